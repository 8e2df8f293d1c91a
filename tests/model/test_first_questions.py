"""Is it any good, can its output be joined to its input, and can it be asked for one point?"""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskrecon
from daskrecon import Budget

QUICK = {"m": 12, "budget": Budget(subsets=20, iterations=10)}
RANDOM = np.random.default_rng(0)
FRAME = pd.DataFrame({"a": RANDOM.random(2000), "b": RANDOM.random(2000)})
FRAME["y"] = np.sin(5 * FRAME["a"]) + FRAME["b"] + 0.1 * RANDOM.normal(size=2000)


@pytest.fixture(scope="module")
def model():
    return daskrecon.fit(FRAME, holdout=0.2, **QUICK)


def test_held_out_rows_are_unseen_whatever_the_chunks(model, tmp_path):
    X, y = FRAME[["a", "b"]].to_numpy(), FRAME["y"].to_numpy()
    other = daskrecon.fit(da.from_array(X, (77, 2)), da.from_array(y, 77), holdout=0.2, **QUICK)
    assert model.n_rows + model.validation.n_rows == 2000
    assert model.validation.n_rows == other.validation.n_rows == pytest.approx(400, abs=50)
    assert other.validation.rmse == pytest.approx(model.validation.rmse)
    memorised = daskrecon.fit(X[:300], y[:300], m="all", penalty=0, kernel="matern12", holdout=0.2)
    unseen = np.abs(memorised.predict(X[:300]) - y[:300]) > 1e-6
    assert memorised.score(X[:300][unseen], y[:300][unseen]).rmse == pytest.approx(
        memorised.validation.rmse
    )
    model.save(tmp_path / "model")
    assert daskrecon.load(tmp_path / "model").validation == model.validation
    assert model.update(FRAME).validation is None


def test_the_verdict_says_which_rows_it_speaks_of(model):
    assert f"unseen rows the RMSE is {model.validation.rmse:.4g}" in model.summary()
    assert "flatters" not in model.summary()
    ordered = daskrecon.fit(FRAME.sort_values("a"), m=3).summary()
    for words in (
        "On new rows expect the RMSE",
        "a linear fit",
        "flatters",
        "More knots would help",
        'm="auto"',
    ):
        assert words in ordered


@pytest.mark.parametrize("name", ["o.csv", "o.parquet", "o.zarr", "o.nc"])
def test_kept_columns_are_unchanged(model, name, tmp_path):
    ids = [f"{i:05}" for i in range(2000)]
    FRAME.assign(id=ids, note=["=1+1", "-2"] * 1000).to_csv(tmp_path / "in.csv", index=False)
    model.predict_to(tmp_path / "in.csv", out := tmp_path / name, keep=["id", "note"], interval=0.9)
    if name == "o.csv":
        found = pd.read_csv(out, dtype={"id": str, "note": str})
    else:
        found = pd.read_parquet(out) if name == "o.parquet" else xr.load_dataset(out)
    assert np.asarray(found["id"]).tolist() == ids
    assert np.asarray(found["note"])[:2].tolist() == ["'" * (name == "o.csv") + "=1+1", "-2"]
    np.testing.assert_allclose([found["lower"], found["upper"]], model.predict_interval(FRAME, 0.9))


@pytest.mark.parametrize(
    "point",
    [
        {"b": 0.6, "a": 0.3},
        pd.Series({"y": 9, "b": 0.6, "a": 0.3}),
        [0.3, 0.6],
        np.array([0.3, 0.6]),
    ],
    ids=type,
)
def test_one_point_gives_bare_results(model, point):
    row = pd.DataFrame({"a": [0.3], "b": [0.6]})
    assert isinstance(model.predict(point), float)
    assert model.predict(point) == pytest.approx(model.predict(row)[0], rel=1e-9)
    np.testing.assert_allclose(model.gradient(point), model.gradient(row).iloc[0])
    np.testing.assert_allclose(model.predict_interval(point), np.ravel(model.predict_interval(row)))


def test_one_point_with_a_label_and_a_time():
    frame = FRAME.assign(c=["p", "q"] * 1000, t=pd.date_range("2020", periods=2000))
    model = daskrecon.fit(frame, **QUICK)
    for point in (frame.iloc[3], dict(frame.iloc[3]), frame.iloc[3].drop("y").tolist()):
        assert model.predict(point) == pytest.approx(model.predict(frame)[3])
