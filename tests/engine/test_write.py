import logging
import os
import shutil
from functools import partial
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

from daskrecon._engine.runner import Runner
from daskrecon._errors import ClusterError, DataError
from daskrecon._outputs import write
from daskrecon._outputs.batch import write_rows
from daskrecon._outputs.stream import Results
from daskrecon._schema.request import Request
from daskrecon._storage.folder import Folder
from tests.data.sources import OUTPUTS, read, sample, store, sum_and_ends, weather, weather_rows

X, y = sample(5000)
BY_POSITION = read(X, y=y)[3]
pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


@pytest.fixture(autouse=True)
def _short_chunks(monkeypatch):
    monkeypatch.setattr(write, "_CHUNK_ROWS", (30, 700))


def run(data, out, function=sum_and_ends, schema=BY_POSITION, client=None, **options):
    options = {"identity": "model", "overwrite": False, "cost": 1e7} | options
    with Runner(client) as runner:
        request = Request(schema=schema)
        results = Results(function, OUTPUTS, options["identity"], options["cost"])
        return write_rows(
            data, out, request, results, overwrite=options["overwrite"], runner=runner
        )


def assert_written(out, X):
    written = xr.open_zarr(out)
    total, pair = sum_and_ends(X)
    np.testing.assert_allclose(written["prediction"].values.ravel(), total)
    np.testing.assert_array_equal(written["pair"].values.reshape(-1, 2), pair)
    assert not list(Path(out).parent.rglob("*unfinished*"))
    return written


def failing_at(row, values):
    if (values == X[row]).all(axis=1).any():
        raise RuntimeError("interrupted")
    return sum_and_ends(values)


def interrupt(data, out, **options):
    # One thread, so that no task is still running afterwards.
    with dask.config.set(num_workers=1), pytest.raises(RuntimeError, match="interrupted"):
        run(data, out, partial(failing_at, 2500), **options)


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", ["numpy", "dask", "small chunks", "one chunk", "frame", "csv"])
def test_row_i_out_is_row_i_in_and_each_chunk_has_one_writer(tmp_path, monkeypatch, form):
    values = X.copy()
    values[17, 1] = np.nan
    data = {
        "numpy": lambda: values,
        "dask": lambda: da.from_array(values, ((1, 2222, 0, 777, 2000), (3,))),
        "small chunks": lambda: store(tmp_path / "in", 130, X=values),
        "one chunk": lambda: store(tmp_path / "in", 5000, X=values),
        "frame": lambda: pd.DataFrame(values),
        "csv": lambda: np.savetxt(tmp_path / "in.csv", values, "%.17g", ",") or tmp_path / "in.csv",
    }[form]()
    keys, put = [], Folder.put
    monkeypatch.setattr(Folder, "put", lambda s, key, b: keys.append(key) or put(s, key, b))
    assert run(data, tmp_path / "out.zarr") == len(X)
    written = assert_written(tmp_path / "out.zarr", values)
    assert written["pair"].dims == ("row", "target")
    assert written["target"].values.tolist() == ["u", "v"]
    chunks = [key for key in keys if key.startswith("prediction/c/")]
    assert 4 < len(chunks) == len(set(chunks))


def test_no_rows_and_chunks_that_equal_the_fill_value(tmp_path):
    assert run(X[:0], tmp_path / "none.zarr") == 0
    assert_written(tmp_path / "none.zarr", X[:0])
    run(X * np.nan, tmp_path / "nan.zarr")
    array = zarr.open_group(tmp_path / "nan.zarr")["prediction"]
    assert array.nchunks_initialized == array.nchunks


@pytest.mark.parametrize("form", ["memory", "dask", 2, 3])
@pytest.mark.parametrize("shape", [(30, 5, 7), (2, 50, 31)])
def test_a_grid_comes_back_with_its_coordinates(tmp_path, form, shape):
    dataset = weather(shape)
    dataset = dataset.assign_coords(
        run="control",
        lead=dataset["time"] - dataset["time"][0],
        area=(dataset["latitude"] * dataset["longitude"]).assign_attrs(units="km2"),
    )
    data = dataset.chunk(time=7, latitude=3) if form == "dask" else dataset
    if form in (2, 3):
        dataset["run"] = dataset["run"].astype(object)
        dataset.to_zarr(data := tmp_path / "in.zarr", zarr_format=form, write_empty_chunks=True)
    schema = read(dataset, target="t2m", features=["time", "latitude", "longitude"])[3]
    run(data, tmp_path / "out.zarr", schema=schema)
    result = assert_written(tmp_path / "out.zarr", weather_rows(dataset)[0])["prediction"]
    assert result.dims == dataset["t2m"].dims
    xr.testing.assert_identical(result.coords.to_dataset(), dataset.coords.to_dataset())


def test_an_existing_output_is_replaced_only_on_request(tmp_path):
    out = store(tmp_path / "out.zarr", old=y)
    before = contents(out)
    with pytest.raises(FileExistsError, match="pass overwrite=True"):
        run(X, out)
    interrupt(X, out, overwrite=True)
    assert contents(out) == before
    run(X, out, overwrite=True)
    assert "old" not in assert_written(out, X)


def test_only_a_zarr_store_is_ever_replaced(tmp_path):
    (tmp_path / "thesis").mkdir()
    (tmp_path / "thesis" / "draft").write_text("years of work")
    for out in (tmp_path / "thesis", tmp_path / "thesis" / "draft"):
        with pytest.raises(DataError, match="is not a zarr store"):
            run(X, out, overwrite=True)
    assert list(contents(tmp_path).values()) == [b"years of work"]
    with pytest.raises(FileNotFoundError, match="folder above it"):
        run(X, tmp_path / "no" / "out.zarr")
    with pytest.raises(ValueError, match=r"end its name in \.zarr"):
        run(X, tmp_path / "out.zip")


def test_the_input_is_never_overwritten(tmp_path):
    outer = store(tmp_path / "outer.zarr")
    path = outer / "in.zarr"
    xr.Dataset({"X": (("row", "input"), X)}).to_zarr(path)
    (tmp_path / "link").symlink_to(path)
    before = contents(outer)
    forms = [path, zarr.open_group(path), zarr.open_group(path)["X"], 2 * da.from_zarr(path, "X")]
    forms += [xr.open_zarr(path), xr.open_zarr(path, chunks=None)["X"], tmp_path / "link"]
    for data in forms:
        for out in (path, path / "X", path / "X" / "new", outer, tmp_path / "link", path.as_uri()):
            with pytest.raises(DataError, match="overlaps the input"):
                run(data, out, overwrite=True)
    assert contents(outer) == before


def test_an_interrupted_output_does_not_open_and_is_finished_by_another_run(tmp_path, caplog):
    data, out = store(tmp_path / "in.zarr", 250, X=X), tmp_path / "out.zarr"
    interrupt(data, out)
    for attempt in (
        partial(zarr.open, mode="r"),
        xr.open_zarr,
        partial(da.from_zarr, component="pair"),
    ):
        with pytest.raises((FileNotFoundError, ValueError)):
            attempt(out)
    with pytest.raises(DataError, match="unfinished predictions"):
        read(out)
    whole = sorted((out / "prediction" / "c").iterdir(), key=lambda file: int(file.name))
    assert len(whole) > 1
    whole[0].write_bytes(b"")
    rows = []
    with caplog.at_level(logging.INFO, "daskrecon"):
        run(data, out, lambda values: rows.append(len(values)) or sum_and_ends(values))
    assert_written(out, X)
    size = zarr.open_group(out)["prediction"].chunks[0]
    reused = sum(len(X[int(file.name) * size :][:size]) for file in whole[1:])
    assert sum(rows) == len(X) - reused
    assert f"{reused:,} rows were written by an earlier run" in caplog.text


@pytest.mark.parametrize(("data", "identity"), [(X, "another model"), (-X, "model")])
def test_only_the_same_job_finishes_an_output(tmp_path, data, identity):
    interrupt(X, tmp_path / "out.zarr")
    with pytest.raises(DataError, match="unfinished predictions of another model or other input"):
        run(data, tmp_path / "out.zarr", identity=identity)
    run(data, tmp_path / "out.zarr", identity=identity, overwrite=True)
    assert_written(tmp_path / "out.zarr", data)


def test_a_run_whose_output_is_taken_away_writes_no_more(tmp_path):
    def removing(values):
        shutil.rmtree(tmp_path / "out.zarr", ignore_errors=True)
        return sum_and_ends(values)

    with pytest.raises(DataError, match="removed or taken over"):
        run(X, tmp_path / "out.zarr", removing)
    assert not (tmp_path / "out.zarr").exists()


def test_tables_are_handed_over(tmp_path):
    run(store(tmp_path / "in.zarr", 1000, X=X), tmp_path / "out.parquet")
    np.testing.assert_allclose(pd.read_parquet(tmp_path / "out.parquet")["prediction"], X.sum(1))


def test_workers_write_and_one_of_them_is_killed(tmp_path, client):
    def dying_once(values):
        if (values == X[2500]).all(axis=1).any() and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return sum_and_ends(values)

    run(store(tmp_path / "in.zarr", 250, X=X), tmp_path / "out.zarr", dying_once, client=client)
    assert (tmp_path / "died").exists()
    assert_written(tmp_path / "out.zarr", X)
    client.wait_for_workers(2)


def test_workers_that_cannot_see_the_output(client):
    with pytest.raises(ClusterError, match=r"worker .* cannot see memory://drivers-own"):
        run(X, "memory://drivers-own/out.zarr", client=client)
