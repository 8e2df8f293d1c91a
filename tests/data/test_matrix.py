"""Every form of the same rows gives the model that the clean arrays give."""

import gzip
import shutil

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import daskrecon
from tests.data.sources import store

NAMES = ["time", "latitude", "longitude"]
AXES = {
    "time": np.datetime64("2024-01-01", "ns") + np.arange(12) * np.timedelta64(5, "h"),
    "latitude": np.arange(50, 55, 0.5),
    "longitude": np.arange(-1, 1, 0.25),
}


def _grid():
    """Multiples of 1/64, so that every form holds the very same numbers."""
    t, u, v = np.meshgrid(np.arange(12), AXES["latitude"], AXES["longitude"], indexing="ij")
    noise = np.random.default_rng(0).normal(0, 0.1, t.shape)
    return xr.Dataset(
        {"y": (NAMES, np.round(64 * (np.sin(t / 2) + v * np.cos(u) + noise)) / 64)}, AXES
    )


GRID = _grid()
FRAME = GRID.to_dataframe().reset_index()
X = np.column_stack([(FRAME["time"] - pd.Timestamp(0)).dt.total_seconds(), FRAME[NAMES[1:]]])
y = FRAME["y"].to_numpy()
# A small whole fit: the sample and the search depend on the row numbers too.
OPTIONS = {
    "m": 12,
    "kernel": daskrecon.Gaussian([1e-9, 0.3, 0.5]),
    "trend": "linear",
    "tune": "none",
    "budget": daskrecon.Budget(subsets=20, sample_rows=300),
}


def group_with(path, **layout):
    group = zarr.open_group(store(path / "data.zarr", 333, y=y))
    group.create_array("X", data=X, **layout)
    return path / "data.zarr"


def saved(path, write, **options):
    write(path, **options)
    return path


def written(path, content):
    path.write_bytes(content)
    return path


def packed(path, version):
    encoding = {"dtype": "i2", "scale_factor": 1 / 64, "add_offset": 3.0, "_FillValue": -9999}
    encoding = {"y": encoding | {"chunks": (5, 4, 8)}}
    GRID.to_zarr(path / "grid.zarr", zarr_format=version, encoding=encoding, consolidated=False)
    return path / "grid.zarr"


def parquet_folder(path):
    dd.from_pandas(FRAME, 3).to_parquet(path / "parts", write_index=False)
    return path / "parts"


def csv(**options):
    return FRAME.to_csv(**{"index": False} | options)


def unknown(values):
    lazy = da.from_array(values, (300, *values.shape[1:]))
    return lazy[da.ones(len(values), dtype=bool, chunks=300)]


BY_NAME = {"features": NAMES}
#: Each is a function of a folder that gives the data, or the data and more arguments.
FORMS = {
    "lists": lambda p: (X.tolist(), {"y": y.tolist()}),
    "memory map": lambda p: (np.load(saved(p / "X.npy", np.save, arr=X), "r"), {"y": y}),
    "Dask arrays": lambda p: (da.from_array(X, (170, 2)), {"y": da.from_array(y, 400)}),
    "Dask arrays of unknown size": lambda p: (unknown(X), {"y": unknown(y)}),
    "zarr arrays": lambda p: (zarr.array(X), {"y": zarr.array(y)}),
    "zarr v2": lambda p: store(p, 200, 2, X=X, y=y),
    "zarr v3": lambda p: store(p, 200, 3, X=X, y=y),
    "zarr, opened": lambda p: zarr.open_group(store(p, 200, X=X, y=y)),
    "zarr, sharded": lambda p: group_with(p, chunks=(100, 3), shards=(400, 3)),
    "zarr, by column": lambda p: group_with(p, chunks=(500, 1)),
    "zarr, big-endian": lambda p: store(p, 200, 2, X=X.astype(">f8"), y=y.astype(">f2")),
    "zarr, zipped": lambda p: shutil.make_archive(p / "data", "zip", group_with(p)),
    "zarr, an array for each column": lambda p: (
        store(p, 200, time=X[:, 0].astype("u4"), latitude=X[:, 1], longitude=X[:, 2], y=y),
        BY_NAME,
    ),
    "Dataset": lambda p: (GRID, BY_NAME),
    "Dataset, chunked": lambda p: GRID.chunk(time=5, longitude=3),
    "DataArray": lambda p: GRID["y"],
    "xarray's store, packed, v2": lambda p: (packed(p, 2), BY_NAME),
    "xarray's store, packed, v3": lambda p: packed(p, 3),
    "pandas": lambda p: FRAME,
    "Dask DataFrame": lambda p: dd.from_pandas(FRAME, 3).query("latitude > 0"),
    "Parquet": lambda p: saved(p / "a.parquet", FRAME.to_parquet, row_group_size=250),
    "Parquet folder": parquet_folder,
    "Parquet pattern": lambda p: parquet_folder(p) / "*.parquet",
    "xlsx": lambda p: saved(p / "a.xlsx", FRAME.to_excel, index=False),
    "CSV": lambda p: written(p / "a.csv", csv().encode()),
    "TSV, gzip": lambda p: written(p / "a.tsv.gz", gzip.compress(csv(sep="\t").encode())),
    "CSV, byte-order mark": lambda p: written(p / "a.csv", csv().encode("utf-8-sig")),
    "CSV, UTF-16": lambda p: written(p / "a.csv", csv().encode("utf-16")),
    "CSV, decimal commas": lambda p: written(p / "a.csv", csv(sep=";", decimal=",").encode()),
    "CSV, saved index": lambda p: written(p / "a.csv", csv(index=True).encode()),
    "CSV, title, cp1252, empty rows": lambda p: written(
        p / "a.csv", f"Température\n\n{csv()}\n\n".encode("cp1252")
    ),
    "CSV, untidy names": lambda p: (
        written(p / "a.csv", csv(header=[" Time", "LATITUDE ", "longitude", "Y"]).encode()),
        BY_NAME,
    ),
    "runs of spaces, no header": lambda p: (
        saved(p / "a.txt", np.savetxt, X=X, fmt="%20.3f"),
        {"y": y},
    ),
    "converted": lambda p: saved(p / "a.zarr", lambda out: daskrecon.convert(FRAME, out)),
}


@pytest.fixture(scope="module")
def clean():
    return daskrecon.fit(X, y, **OPTIONS)


def assert_same(model, clean):
    assert model.n_rows == clean.n_rows
    np.testing.assert_array_equal(model.knots, clean.knots)
    np.testing.assert_allclose(model.gamma, clean.gamma, rtol=0, atol=1e-8)
    assert model.gcv == pytest.approx(clean.gcv, rel=1e-8)


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_clean_model_and_its_predictions(tmp_path_factory, clean, name):
    made = FORMS[name](tmp_path_factory.mktemp("in"))
    data, more = made if isinstance(made, tuple) else (made, {})
    model = daskrecon.fit(data, **more, **OPTIONS)
    assert_same(model, clean)
    expected, out = clean.predict(X), tmp_path_factory.mktemp("out")
    np.testing.assert_allclose(np.ravel(np.asarray(model.predict(data))), expected, atol=1e-8)
    model.predict_to(data, out)
    np.testing.assert_allclose(xr.open_zarr(out)["prediction"].values.ravel(), expected, atol=1e-8)
    assert model.score(data, more.get("y")).rmse == pytest.approx(clean.score(X, y).rmse)


@pytest.mark.parametrize("name", ["zarr, sharded", "Parquet"])
def test_s3(tmp_path, s3, clean, name):
    path = FORMS[name](tmp_path)
    s3.fs.put(str(path), url := f"{s3.url}/{path.name}", recursive=path.is_dir())
    assert_same(daskrecon.fit(url, storage_options=s3.options, **OPTIONS), clean)


def test_masked_cells_are_missing_rows(tmp_path):
    masked = GRID.where(GRID["y"] < 1)
    masked.to_zarr(tmp_path, encoding={"y": {"_FillValue": -999.0}}, consolidated=False)
    expected = daskrecon.fit(X, np.where(y < 1, y, np.nan), missing="drop", **OPTIONS)
    assert expected.n_rows == np.sum(y < 1) < len(y)
    for data in (masked, tmp_path):
        assert_same(daskrecon.fit(data, missing="drop", **OPTIONS), expected)
        with pytest.raises(daskrecon.DataError, match=f"row {np.argmax(y >= 1)}"):
            daskrecon.fit(data, **OPTIONS)


def test_sorted_rows_are_sampled_from_the_whole_store(tmp_path):
    x = np.linspace(0, 1, 20_000)
    options = OPTIONS | {"kernel": daskrecon.Gaussian(10.0)}
    knots = daskrecon.fit(store(tmp_path, 1000, X=x, y=np.cos(x)), **options).knots
    assert knots.min() < 0.25 < 0.75 < knots.max()
