import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from daskrecon._errors import DataError
from daskrecon._maths.transform import Transform
from daskrecon._outputs import stream as writing
from daskrecon._schema.request import Output, Request
from daskrecon._sources.mapping import map_rows
from daskrecon._sources.tables.detect import is_table_output
from tests.data.tables.reading import encoded, read, sample, write_table

FRAME = sample().set_axis(pd.Index(range(100, 160), name="id"))
X = encoded(FRAME)
TARGET = ("target", ("=1+1", 'é,"b'))
OUTPUTS = (
    Output("prediction"),
    Output("std", (TARGET,)),
    Output("gradient", (("feature", ("a", "b", "c")), TARGET)),
)


@pytest.fixture
def asked():
    return Request(schema=read(FRAME).schema, need_target=False)


def function(X):
    X = Transform.of_features((0, 3, 0, 0, 0))(X)
    return X[:, -1] / 3, X[:, -2:], X[:, 1:].reshape(-1, 3, 2)


def first(X):
    return function(X)[:1]


def test_pandas_keeps_its_labels(asked):
    one, two, three = map_rows(FRAME, asked, function, OUTPUTS)
    pd.testing.assert_series_equal(one, (FRAME["temp"] / 3).rename("prediction"))
    assert list(two.columns) == list(TARGET[1])
    assert_array_equal(two["=1+1"], FRAME["count"])
    assert three.columns.names == ["feature", "target"]
    assert_array_equal(three["c", "=1+1"], FRAME["count"])
    assert [r.shape for r in map_rows(FRAME[:0], asked, function, OUTPUTS)][1:] == [(0, 2), (0, 6)]


def test_dask_stays_lazy(asked):
    frame = dd.from_pandas(FRAME, npartitions=4)
    with dask.config.set(scheduler=lambda *a, **k: pytest.fail("something was computed")):
        lazy = map_rows(frame[frame["count"] > 0], asked, function, OUTPUTS)
        with pytest.raises(DataError, match="no feature 'temp'"):
            map_rows(frame.drop(columns="temp"), asked, function, OUTPUTS)
    eager = map_rows(FRAME, asked, function, OUTPUTS)
    for found, expected in zip(dask.compute(*lazy), eager, strict=True):
        pd.testing.assert_frame_equal(pd.DataFrame(found), pd.DataFrame(expected))


def test_a_file_gives_arrays(asked, saved, monkeypatch):
    monkeypatch.setattr("daskrecon._sources.mapping._THREAD_ROWS", 7)
    found = map_rows(saved(FRAME.to_csv()), asked, function, OUTPUTS)
    for values, expected in zip(found, function(X), strict=True):
        assert_array_equal(values, expected)


@pytest.mark.parametrize(
    "name",
    ["o.csv", "o.TSV", "o.parquet", *(f"o.csv.{z}" for z in ("gz", "bz2", "xz", "zst", "zip"))],
)
def test_written_rows_read_back_exactly(name, asked, tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "PIECE_ROWS", 7)
    monkeypatch.setattr(writing, "_WINDOW_BYTES", 3000)
    out = tmp_path / name
    assert is_table_output(out)
    assert (
        write_table(dd.from_pandas(FRAME, npartitions=9), out, function, OUTPUTS[:3], asked) == 60
    )
    if name.endswith("parquet"):
        found = pd.read_parquet(out)
    else:
        stream = pa.input_stream(out) if name.endswith("zst") else out
        found = pd.read_csv(stream, sep="\t" if "TSV" in name else ",", dtype=str).astype(float)
    assert list(found)[:4] == ["prediction", "std_=1+1", 'std_é,"b', "gradient_a_=1+1"]
    assert_array_equal(found, np.column_stack([r.reshape(60, -1) for r in function(X)]))


def test_a_missing_prediction_is_still_a_line(asked, tmp_path, client):
    data = dd.from_pandas(FRAME, npartitions=3)
    write_table(data, tmp_path / "o.csv", lambda X: [X[:, -1]], OUTPUTS[:1], asked, client=client)
    assert_array_equal(pd.read_csv(tmp_path / "o.csv")["prediction"], FRAME["temp"])


def test_nothing_is_replaced_by_accident_or_half_written(asked, saved, tmp_path):
    data, out = saved(FRAME.to_csv(), "in/data.csv"), saved("old", "o.csv")
    (tmp_path / "link.csv").symlink_to(data)

    def broken(X):
        raise RuntimeError("stopped")

    with pytest.raises(FileExistsError, match="overwrite"):
        write_table(data, out, first, OUTPUTS[:1], asked)
    for path, given in (
        (data, data),
        (tmp_path / "link.csv", data),
        (data, data.parent),
        (data, data.parent / "*.csv"),
    ):
        with pytest.raises(ValueError, match="would change the input"):
            write_table(given, path, first, OUTPUTS[:1], asked, overwrite=True)
    with pytest.raises(ValueError, match=r"\.csv, \.tsv or \.parquet"):
        write_table(data, tmp_path / "o.xlsx", first, OUTPUTS[:1], asked)
    with pytest.raises(RuntimeError, match="stopped"):
        write_table(data, out, broken, OUTPUTS[:1], asked, overwrite=True)
    assert out.read_text() == "old"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in", "link.csv", "o.csv"]
    write_table(data, out, first, OUTPUTS[:1], asked, overwrite=True)
    assert len(pd.read_csv(out)) == 60


def test_a_url_is_written(asked, tmp_path):
    url = f"memory://{tmp_path.name}/o.parquet"
    write_table(FRAME, url, first, OUTPUTS[:1], asked)
    with pytest.raises(FileExistsError):
        write_table(FRAME, url, first, OUTPUTS[:1], asked)
    assert_array_equal(pd.read_parquet(url)["prediction"], X[:, -1] / 3)
