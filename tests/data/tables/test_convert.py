from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray
import zarr
from numpy.testing import assert_array_equal

from daskrecon import convert
from daskrecon._errors import DataError, DataWarning
from daskrecon._outputs import converting
from daskrecon._schema.options import ReadOptions
from daskrecon._schema.request import Request
from daskrecon._sources.open import open_source
from tests.data.tables.reading import Whole, assert_sample, read, sample

pytestmark = pytest.mark.filterwarnings("error::daskrecon._errors.DataWarning")

FRAME = sample()
FIXTURES = Path(__file__).parents[2] / "fixtures"


def stored(path, **given):
    with open_source(path, Request(**given)) as source:
        return Whole(source)


@pytest.mark.parametrize("chunk", [7, 30, 1000])
@pytest.mark.parametrize("form", ["csv", "pandas", "dask"])
def test_the_store_reads_as_the_table(form, chunk, saved, tmp_path, small_blocks, monkeypatch):
    monkeypatch.setattr(converting, "CHUNK_ROWS", chunk)
    data = {"csv": saved(FRAME.to_csv()), "pandas": FRAME, "dask": dd.from_pandas(FRAME, 4)}[form]
    assert convert(data, tmp_path / "t.zarr") == 60
    found = stored(tmp_path / "t.zarr")
    assert_sample(found, FRAME)
    assert found.schema == read(data).schema


def test_any_name_is_safe_and_xarray_opens_the_store(tmp_path):
    names = ["a/b", "../up", "zarr.json", "T", "t", "row", "温度", "__x", "y"]
    frame = pd.DataFrame(np.arange(18.0).reshape(2, 9), columns=names)
    frame = frame.assign(zero=0.0, label=["b", None], when=pd.to_datetime(["2024-01-02", None]))
    frame.to_parquet(tmp_path / "t.parquet")
    convert(tmp_path / "t.parquet", tmp_path / "t.zarr")
    found, expected = stored(tmp_path / "t.zarr"), read(frame)
    assert found.schema == expected.schema
    assert_array_equal(found.X, expected.X)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["t.parquet", "t.zarr"]
    dataset = xarray.open_zarr(tmp_path / "t.zarr", consolidated=False)
    assert_array_equal(dataset["when"], frame["when"])
    assert_array_equal(dataset["a_b"], frame["a/b"])


@pytest.mark.parametrize("spell", ["k{}".format, lambda i: str(i) if i % 3 else f"PC {i}"])
def test_identifiers_are_left_out(spell, saved, tmp_path, monkeypatch):
    monkeypatch.setattr(converting, "CHUNK_ROWS", 50)
    monkeypatch.setattr("daskrecon._sources.tables.text.BLOCK_BYTES", 700)
    path = saved("id,x,y\n" + "".join(f"{spell(i)},{i},1\n" for i in range(300)))
    with pytest.warns(DataWarning, match="not converted: column 'id' .* different values"):
        assert convert(path, tmp_path / "t.zarr") == 300
    assert sorted(zarr.open_group(tmp_path / "t.zarr")) == ["x", "y"]
    assert_array_equal(stored(tmp_path / "t.zarr", features=["x"]).X[:, 0], range(300))
    with pytest.raises(DataError, match="'id'"):
        stored(tmp_path / "t.zarr", features=["id"])


@pytest.mark.parametrize("remote", [False, True])
def test_a_store_is_replaced_only_on_request_and_by_a_whole_one(remote, saved, tmp_path):
    out = f"memory://{tmp_path.name}/t.zarr" if remote else tmp_path / "t.zarr"
    good, bad = saved(FRAME.to_csv(), "good.csv"), saved("x,y\n1,2\n3,4\nlost,5\n", "bad.csv")
    with pytest.raises(DataError, match="line 4, column 'x'"):
        convert(bad, out)
    convert(good, out)
    with pytest.raises(FileExistsError, match="overwrite"):
        convert(good, out)
    with pytest.raises(DataError, match="line 4"):
        convert(bad, out, overwrite=True)
    assert_sample(stored(out), FRAME)
    convert(bad, out, overwrite=True, read=ReadOptions(na_values=["lost"]))
    assert_array_equal(stored(out).X[:, 0], [1, 3, np.nan])
    assert sorted(zarr.open_group(out, mode="r")) == ["x", "y"]
    assert len(list(tmp_path.iterdir())) == 3 - remote


def test_inputs_and_other_folders_are_never_replaced(saved, tmp_path):
    data = saved(FRAME.to_csv(), "in/data.csv")
    saved("mine", "work/notes.md")
    for source, out in ((data, data), (data, data.parent), (data.parent, data.parent / "t.zarr")):
        with pytest.raises(ValueError, match="would change the input"):
            convert(source, out, overwrite=True)
    for out in ("work", "work/notes.md"):
        with pytest.raises(FileExistsError, match="not a zarr store"):
            convert(data, tmp_path / out, overwrite=True)
    with pytest.raises(DataError, match="no rows"):
        convert(saved("x,y\n"), tmp_path / "t.zarr")
    assert (tmp_path / "work" / "notes.md").read_text() == "mine"
    assert not (tmp_path / "t.zarr").exists()


def test_progress_is_reported(tmp_path, capsys):
    convert(FRAME, tmp_path / "t.zarr", progress="log")
    assert "convert: done" in capsys.readouterr().err


def test_a_store_of_format_1_opens():
    found = stored(FIXTURES / "converted-1.zarr")
    assert found.names == ["when", "wait", "site=a", "site=b", "m/s"]
    expected = [[86400.5, 90, 0, 1, 1.5], [0, 3600, 1, 0, np.nan], [60, 0, np.nan, np.nan, -2]]
    assert_array_equal(found.X, expected)
    assert_array_equal(found.y[:, 0], [1, 2, 3])
