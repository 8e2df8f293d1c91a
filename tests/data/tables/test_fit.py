"""Tables with times and labels, through the public interface."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import daskrecon
from tests.data.tables.reading import encoded, sample

FRAME = sample(200)
QUICK = {"m": 10, "tune": "none", "missing": "drop", "budget": daskrecon.Budget(subsets=20)}


@pytest.fixture(scope="module")
def model():
    return daskrecon.fit(FRAME, **QUICK)


def test_the_model_is_that_of_the_encoded_arrays(model, saved, client):
    arrays = daskrecon.fit(encoded(FRAME), FRAME["y"].to_numpy(), **QUICK)
    assert_allclose(model.gamma, arrays.gamma, rtol=1e-8)
    path = saved(FRAME.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y %H:%M").encode("utf-16"))
    for given in (None, client):
        assert_array_equal(daskrecon.fit(path, client=given, **QUICK).gamma, model.gamma)


def test_a_saved_model_predicts_every_form(model, saved, tmp_path):
    expected = model.predict(encoded(FRAME))
    assert np.flatnonzero(np.isnan(expected)).tolist() == [3]
    model.save(tmp_path / "model")
    loaded, shuffled = daskrecon.load(tmp_path / "model"), FRAME.iloc[:, ::-1]
    path = saved(shuffled.to_csv())
    daskrecon.convert(path, tmp_path / "t.zarr")
    for data in (shuffled, dd.from_pandas(shuffled, 3), path, tmp_path / "t.zarr"):
        assert_allclose(np.asarray(loaded.predict(data)), expected, rtol=1e-10)
    loaded.predict_to(path, tmp_path / "out.csv", return_std=True)
    written = pd.read_csv(tmp_path / "out.csv")
    assert list(written) == ["prediction", "std"]
    assert_allclose(written["prediction"], expected, rtol=1e-10)
    assert loaded.score(path, missing="drop").n_rows == 199


@pytest.mark.parametrize("suffix", ["csv", "parquet", "jsonl"])
def test_an_input_can_be_the_weights_too(tmp_path, suffix):
    frame = pd.DataFrame(np.random.default_rng(0).uniform(1, 2, (200, 3)), columns=["a", "b", "y"])
    model = daskrecon.fit(frame, m=5, tune="none")
    path = tmp_path / f"rows.{suffix}"
    frame.to_csv(tmp_path / "rows.csv", index=False)
    frame.to_parquet(tmp_path / "rows.parquet")
    frame.to_json(tmp_path / "rows.jsonl", orient="records", lines=True)
    squares = np.square(frame.y - model.predict(frame))
    expected = np.sqrt(np.average(squares, weights=frame.a))
    assert model.score(path, weights="a").rmse == pytest.approx(expected)
