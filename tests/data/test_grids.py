"""xarray Datasets and the stores that xarray writes, with xarray and pandas as the oracles."""

import dask
import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

from daskrecon._errors import DataError, DataWarning
from daskrecon._schema.request import Request
from daskrecon._sources.arrays import source as cutting
from daskrecon._sources.arrays.encoding import from_attributes
from daskrecon._sources.open import open_source
from tests.data.sources import assert_reads, read, sample, store, weather, weather_rows

AXES = ["time", "latitude", "longitude"]
PACKED = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 280.0, "_FillValue": -32767}
pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


def test_a_grid_is_its_cells():
    dataset = weather()
    schema = assert_reads(dataset, *weather_rows(dataset), target="t2m", features=AXES)
    assert [column.kind for column in schema.inputs] == ["time", "number", "number"]
    assert assert_reads(dataset, *weather_rows(dataset), target="t2m") == schema
    assert assert_reads(dataset["t2m"], *weather_rows(dataset)) == schema
    for y in (dataset["t2m"], dataset["t2m"].values, dataset["t2m"].values.ravel()):
        assert_reads(dataset, *weather_rows(dataset), y=y, features=AXES)


@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(st.tuples(*[st.integers(2, 6)] * 3), st.integers(3, 130), st.integers(8, 1000))
def test_any_chunks_and_any_slabs(chunks, rows, slab_bytes):
    dataset = weather()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cutting, "_SLAB_BYTES", slab_bytes)
        patch.setattr(cutting, "_BLOCK_BYTES", slab_bytes // 2)
        patch.setattr(cutting, "_TOLERATED_REREADS", 1000)
        lazy = dataset.chunk(dict(zip(AXES, chunks, strict=True)))
        assert_reads(lazy, *weather_rows(dataset), target="t2m", rows=rows)


def test_chunks_that_are_long_in_time_get_a_warning(monkeypatch):
    monkeypatch.setattr(cutting, "_SLAB_BYTES", 8 * 20)
    dataset = weather((12, 5, 4))
    with pytest.warns(DataWarning, match="long in 'time', so each may be read 12 times"):
        assert_reads(dataset.chunk(latitude=2), *weather_rows(dataset), target="t2m")


def test_coordinates_are_broadcast_lazily():
    shape = (10_000, 700, 1400)
    coordinates = {name: np.arange(float(n)) for name, n in zip(AXES, shape, strict=True)}
    field = dask.array.ones(shape, chunks=(5, 700, 1400))
    with open_source(xr.Dataset({"y": (AXES, field)}, coordinates), Request()) as source:
        piece = source.piece(source.n_rows - 2, source.n_rows)
        assert next(piece.read()).X.tolist() == [[9999, 699, 1398], [9999, 699, 1399]]


def test_other_variables_are_aligned_by_dimension():
    dataset = weather()
    dataset["height"] = ("longitude", "latitude"), np.arange(20.0).reshape(4, 5)
    dataset["bounds"] = ("time", "side"), np.zeros((6, 2))
    dataset["u"] = -dataset["t2m"].transpose()
    dataset["area"] = np.cos(np.radians(dataset["latitude"]))
    frame = dataset.drop_vars("bounds").to_dataframe(dim_order=AXES)
    X, y, w, schema = read(dataset, target=["t2m", "u"], weights="area")
    assert schema.feature_names == (*AXES, "height")
    np.testing.assert_array_equal(X[:, 3], frame["height"])
    np.testing.assert_array_equal(y, frame[["t2m", "u"]])
    np.testing.assert_array_equal(w, frame["area"])


def test_bands_become_columns_and_are_found_again():
    values = np.random.default_rng(0).normal(size=(3, 4, 5))
    dataset = xr.Dataset({"image": (("band", "r", "c"), values), "y": (("r", "c"), values[0])})
    expected = values.reshape(3, -1).T
    schema = assert_reads(dataset, expected, values[0].ravel(), features=["image"])
    turned = dataset.drop_vars("y").transpose("r", "band", "c")
    np.testing.assert_array_equal(read(turned, schema=schema, need_target=False)[0], expected)


def test_tables_in_xarray(tmp_path):
    X, y = sample()
    matrix = xr.DataArray(X, dims=("row", "input"), coords={"input": ["a", "b", "c"]})
    schema = assert_reads(matrix, X, y, y=xr.DataArray(y, dims="row"))
    assert schema.feature_names == ("a", "b", "c")
    assert_reads(matrix[:, ::-1], X, y, y=y, schema=schema)
    dataset = xr.Dataset({"X": matrix, "y": (("row", "target"), X[:, :2])})
    dataset.to_zarr(tmp_path, zarr_format=2)
    for data in (dataset, tmp_path):
        assert assert_reads(data, X, X[:, :2]).feature_names == ("a", "b", "c")
    columns = matrix.to_pandas().assign(y=y).to_xarray()
    assert assert_reads(columns, X, y).feature_names == ("a", "b", "c")


def test_a_text_coordinate_is_a_category(tmp_path):
    dataset = xr.Dataset({"y": (("station", "t"), np.eye(2))}, {"station": ["b", "a"], "t": [3, 4]})
    dataset.to_zarr(tmp_path, zarr_format=2)
    for data in (dataset, tmp_path):
        assert_reads(data, [[0, 1, 3], [0, 1, 4], [1, 0, 3], [1, 0, 4]], [1, 0, 0, 1])


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    "encoding",
    [
        {},
        PACKED,
        {"dtype": "float32", "_FillValue": 9.96921e36},
        {"missing_value": -999.0, "_FillValue": None},
        {**PACKED, "dtype": "int8", "_Unsigned": "true", "scale_factor": 0.2, "add_offset": 255.0}
        | {"_FillValue": -1},
    ],
)
def test_stores_are_decoded_as_xarray_decodes_them(tmp_path, version, encoding):
    dataset = weather()
    dataset["t2m"].encoding = {**encoding, "chunks": (4, 2, 3)}
    dataset.to_zarr(tmp_path, zarr_format=version)
    X, y = weather_rows(xr.open_zarr(tmp_path))
    assert np.isnan(y).sum() == 1
    opened = (xr.open_zarr(tmp_path, chunks=None), xr.open_zarr(tmp_path, decode_cf=False))
    for data in (tmp_path, *opened):
        got_X, got_y, _, schema = read(data, target="t2m")
        np.testing.assert_array_equal(got_X, X)
        np.testing.assert_allclose(got_y[:, 0], y, rtol=1e-15)
        assert schema.inputs[0].kind == "time"
    assert not opened[0]["t2m"].variable._in_memory


@pytest.mark.parametrize("version", [2, 3])
def test_missing_times_and_durations(tmp_path, version):
    times = np.array(["2020-01-01", "NaT", "2020-01-03T00:00:00.25"], "M8[ns]")
    dataset = xr.Dataset({"a": ("i", times), "b": ("i", times - times[2]), "y": ("i", np.ones(3))})
    dataset.to_zarr(tmp_path, zarr_format=version)
    expected = [[1_577_836_800, -172_800.25], [np.nan, np.nan], [1_578_009_600.25, 0]]
    for data in (dataset, tmp_path):
        schema = assert_reads(data, expected, np.ones(3))
        assert [column.kind for column in schema.inputs] == ["time", "duration"]


@pytest.mark.parametrize(
    ("units", "calendar", "value", "date"),
    [
        ("hours since 1900-01-01 00:00:00.0", "gregorian", 1_086_960, "2024-01-01"),
        ("days since 2000-3-1", "standard", 1.5, "2000-03-02T12"),
        ("seconds since 2020-01-01T06:00:00+05:30", "standard", 0, "2020-01-01T00:30"),
        ("minutes since 2020-01-01 00:00 UTC", "standard", -1, "2019-12-31T23:59"),
        ("days since 0001-01-01", "proleptic_gregorian", 719_162, "1970-01-01"),
        # The standard calendar is Julian before 1582: the day after 4 October was the 15th.
        ("days since 1582-10-04", "standard", 1, "1582-10-15"),
        ("hours since 1-1-1 00:00:0.0", "standard", 17_067_072, "1948-01-01"),
    ],
)
def test_time_units(units, calendar, value, date):
    kind, encoding = from_attributes("t", np.dtype(float), {"units": units, "calendar": calendar})
    assert kind == "time"
    assert encoding.decode(np.array([value], float)) == np.datetime64(date, "s").astype(float)


@pytest.mark.parametrize(
    ("calendar", "days"), [("noleap", 365), ("all_leap", 366), ("360_day", 360)]
)
def test_model_calendars_count_their_own_days(calendar, days):
    attributes = {"units": "days since 2000-01-01", "calendar": calendar}
    encoding = from_attributes("t", np.dtype(float), attributes)[1]
    assert encoding.decode(np.array([1.0])) == (30 * days + 1) * 86_400


def test_dimensions_that_do_not_fit():
    dataset = weather().assign(other=(("a", "b"), np.ones((2, 2))))
    with pytest.raises(DataError, match=r"'other' has the shape \{'a': 2, 'b': 2\}"):
        read(dataset, target="t2m", features=["time", "other"])
    with pytest.raises(DataError, match="no feature 'lat'; it has 't2m'"):
        read(dataset, target="t2m", features=["lat"])


def test_a_target_that_is_taken_from_the_data_is_not_an_input(tmp_path):
    dataset = weather()
    assert read(dataset, y=np.log(dataset["t2m"]))[3].feature_names == tuple(AXES)
    X, y = sample()
    columns = {"a": X[:, 0], "b": X[:, 1], "c": y}
    assert read(columns, y=y, weights=X[:, 1])[3].feature_names == ("a",)
    group = zarr.open_group(store(tmp_path, **columns))
    assert read(tmp_path, y=group["c"])[3].feature_names == ("a", "b")


def test_a_target_with_other_coordinates_is_refused():
    dataset = weather()
    with pytest.raises(DataError, match="coordinate 'latitude' of y differs"):
        read(dataset, y=dataset["t2m"].sortby("latitude"))


def test_stacked_dimensions_and_those_without_a_coordinate():
    dataset = weather()
    X, y = weather_rows(dataset)
    assert_reads(dataset.stack(place=AXES[1:]), X, y, target="t2m")
    X[:, 2] = np.arange(len(X)) % 4
    assert_reads(dataset.drop_vars("longitude"), X, y, target="t2m", features=AXES)
    image = xr.DataArray(np.eye(2), {"y": [5, 6], "x": [7, 8]}, ("y", "x"))
    assert_reads(image, [[5, 7], [5, 8], [6, 7], [6, 8]], [1, 0, 0, 1])
