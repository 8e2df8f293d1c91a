"""netCDF files, with the netCDF4 library's own reading as the oracle."""

import http.server
import os
import threading
import warnings
from functools import partial

import fsspec
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import daskrecon
from daskrecon import DataError, DataWarning
from daskrecon._schema.request import Request
from daskrecon._sources.arrays.netcdf import open_netcdf
from daskrecon._sources.arrays.netcdf_classic import open_classic
from daskrecon._sources.open import open_source
from daskrecon._storage.locate import place
from daskrecon._storage.remote import Remote
from tests.data.sources import (
    assert_reads,
    blocks_of,
    fingerprint,
    read,
    weather,
    weather_rows,
)

QUICK = {"m": 6, "tune": "none"}
PACKED = {"scale_factor": np.float32(0.1), "add_offset": np.float32(-2)}
#: The stored type and the attributes. Some cells of each variable are never written.
VARIABLES = {
    **{
        f"default fill of {kind}": (kind, {})
        for kind in ("i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8")
    },
    "packed default fill": ("i2", PACKED),
    "own fill": ("i2", {"_FillValue": np.int16(5)}),
    "own fill of ids": ("i8", {"_FillValue": 5}),
    "missing values": ("f4", {"missing_value": np.float32([0, 100])}),
    "missing value and fill": ("i4", {"missing_value": np.int32(1), "_FillValue": np.int32(5)}),
    "missing value in words": ("f4", {"missing_value": "N/A"}),
    "range": ("f8", {"valid_range": [1.0, 100.0]}),
    "least": ("f4", {"valid_min": np.float32(1)}),
    "greatest": ("i4", {"valid_max": np.int32(100)}),
    "range before limits": ("i2", {"valid_range": np.int16([1, 100]), "valid_max": np.int16(5)}),
    "packed range": ("i2", {**PACKED, "valid_range": np.int16([1, 100])}),
    "packed range as floats": ("u1", {**PACKED, "valid_range": [1.0, 100.0]}),
    "negative scale": ("i2", {"scale_factor": -0.3, "valid_min": np.int16(5)}),
    "unsigned": ("i1", {"_Unsigned": "true", "valid_range": np.int8([1, -6]), **PACKED}),
    "unsigned default fill": ("i2", {"_Unsigned": "true"}),
    "unsigned fill": ("i1", {"_Unsigned": "true", "_FillValue": np.int8(-5)}),
    "range that the type cannot hold": ("i2", {"valid_range": [1, 100_000]}),
}


def uploaded(path):
    fsspec.filesystem("memory").put_file(path, f"/{path.parent.name}/{path.name}")
    return f"memory://{path.parent.name}/{path.name}"


def write(path, kind, attributes, start=0):
    """Stored values as they are, and what netCDF4 reads of them."""
    attributes = dict(attributes)
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("x", 11)
        file.createVariable("x", "f8", "x")[:] = start + np.arange(11)
        variable = file.createVariable(
            "y", kind, "x", fill_value=attributes.pop("_FillValue", None)
        )
        variable.setncatts(attributes)
        variable.set_auto_maskandscale(False)
        variable[:9] = np.array([0, 1, 5, 99, 100, 101, -1, -5, -6]).astype(kind)
    with netCDF4.Dataset(path) as file, warnings.catch_warnings(action="ignore"):
        return np.ma.filled(file["y"][:].astype(float), np.nan)


def target(data, **request):
    return read(data, **request)[1][:, 0]


@pytest.mark.filterwarnings("ignore:.*multiple fill values", "ignore:Consolidated")
@pytest.mark.parametrize("case", VARIABLES)
def test_values_and_gaps_are_those_of_netcdf4(tmp_path, case):
    kind, attributes = VARIABLES[case]
    expected = write(path := tmp_path / "a.nc", kind, attributes)
    assert np.isnan(expected).any()
    for data in (path, uploaded(path)):
        assert_allclose(target(data), expected, rtol=1e-6, atol=1e-6)
    for how in ({}, {"chunks": 4}, {"decode_cf": False}):
        with xr.open_dataset(path, **how) as opened:
            assert_allclose(target(opened), expected, rtol=1e-6, atol=1e-6)


def test_every_byte_is_data(tmp_path):
    expected = write(path := tmp_path / "a.nc", "u1", {})
    assert expected[6] == 255
    for data in (path, uploaded(path)):
        assert_array_equal(target(data), expected)


def test_a_valid_range_in_unpacked_units(tmp_path):
    write(tmp_path / "a.nc", "i2", {**PACKED, "valid_range": np.float32([-1.9, 8])})
    expected = [np.nan, -1.9, -1.5, 7.9, 8, *[np.nan] * 6]
    assert_allclose(target(tmp_path / "a.nc"), expected, rtol=1e-6)


def test_each_file_has_its_own_packing_and_gaps(tmp_path):
    cases = ["packed range", "own fill", "negative scale", "default fill of i2", "own fill of ids"]
    paths = [tmp_path / f"{i}.nc" for i in range(len(cases))]
    expected = [write(paths[i], *VARIABLES[case], start=11 * i) for i, case in enumerate(cases)]
    assert_allclose(target(paths), np.concatenate(expected), rtol=1e-6)


def test_a_valid_range_holds_in_zarr_but_not_after_arithmetic(tmp_path):
    expected = write(
        tmp_path / "a.nc", "i2", {"_FillValue": np.int16(-9), **VARIABLES["packed range"][1]}
    )
    with xr.open_dataset(tmp_path / "a.nc") as opened:
        opened.to_zarr(tmp_path / "a.zarr", consolidated=False)
        with xr.set_options(keep_attrs=True):
            shifted = opened + 273
    assert_allclose(target(tmp_path / "a.zarr"), expected, rtol=1e-6)
    with pytest.warns(DataWarning, match="'y' has values outside its valid range"):
        assert_array_equal(target(shifted), shifted["y"])


def test_unwritten_times_are_gaps_and_ids_stay_whole(tmp_path):
    ids = 2**60 + np.arange(20)
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w") as file:
        file.createDimension("obs", None)
        file.createVariable("y", "f8", "obs")[:] = np.arange(20)
        file.createVariable("id", "i8", "obs")[:] = ids
        for name, kind in [("a", "f8"), ("b", "i4"), ("c", "i8")]:
            file.createVariable(name, kind, "obs")[:18] = np.arange(18)
            file[name].units = "minutes since 1970-01-01"
    seconds = np.append(60.0 * np.arange(18), [np.nan] * 2)
    assert_reads(path, np.column_stack([seconds] * 3), np.arange(20), features=list("abc"))
    model = daskrecon.fit(path, features=["a"], missing="drop", **QUICK)
    model.predict_to(path, tmp_path / "out.parquet", keep=["id"])
    assert pd.read_parquet(tmp_path / "out.parquet")["id"].tolist() == ids.tolist()
    for name in ("out.nc", "out.zarr"):
        model.predict_to(path, tmp_path / name, keep=["id"])
        with xr.open_dataset(tmp_path / name) as out:
            assert out["id"].values.tolist() == ids.tolist()


@pytest.fixture
def tree():
    field = weather()
    other = field.drop_vars(list(field.coords))
    return xr.DataTree.from_dict(
        {
            "/": field[["time"]],
            "product": field.drop_vars("time"),
            "product/support": (2 * other).rename(t2m="angle"),
            "elsewhere": xr.Dataset({"t2m": ("n", [1.0, 2]), "z": ("n", [3.0, 4])}),
        }
    )


@pytest.mark.parametrize("form", ["path", "url", "tree"])
def test_groups(tmp_path, tree, form):
    tree.to_netcdf(path := tmp_path / "a.nc")
    data = {"path": path, "url": uploaded(path), "tree": tree}[form]
    X, y = weather_rows(weather())
    assert_reads(data, X, y, target="/product/t2m")
    assert_reads(data, X, 2 * y, target="angle")
    features = ["latitude", "product/support/angle"]
    assert_reads(data, np.column_stack([X[:, 1], 2 * y]), y, target="t2m", features=features)
    assert_reads(data, [[3], [4]], [1, 2], target="elsewhere/t2m")
    with pytest.raises(DataError, match=r"several groups.*'product/t2m'"):
        read(data, target="t2m")
    with pytest.raises(DataError, match="has the shape"):
        read(data, target="angle", features=["z"])
    model = daskrecon.fit(data, target="product/t2m", missing="drop", **QUICK)
    xr.testing.assert_allclose(model.predict(data), model.predict(weather()))


def test_a_node_of_a_tree_and_a_file_with_one_group(tmp_path, tree):
    weather().to_netcdf(tmp_path / "a.nc", group="deep/down")
    for data in (tmp_path / "a.nc", tree["product"]):
        assert_reads(data, *weather_rows(weather()), target="t2m")


def files(folder, parts):
    for i, part in enumerate(parts):
        part.to_netcdf(folder / f"{9 - i}.nc")
    return folder / "*.nc"


@pytest.mark.parametrize("declared", [True, False])
def test_a_file_a_day(tmp_path, declared):
    field = weather((3, 5, 4)).assign_coords(height=2.0).assign(crs=0)
    field = field.assign_coords(valid_time=field["time"] + np.timedelta64(6, "h"))
    days = [field.isel(time=i) for i in range(3)]
    pattern = files(tmp_path, days if declared else [day.reset_coords("time") for day in days])
    schema = assert_reads(pattern, *weather_rows(field), target="t2m")
    assert schema.feature_names == ("time", "latitude", "longitude")


def test_a_file_a_day_in_a_model_calendar_with_bounds(tmp_path):
    time = {"units": "days since 1970-01-01", "calendar": "360_day", "bounds": "ends"}
    days = [
        xr.Dataset(
            {"y": ("x", [day, day + 0.5]), "ends": ("side", [day, day + 1])},
            {"x": [1.0, 2], "time": ((), day, time)},
        )
        for day in (0.0, 1.0, 2.0)
    ]
    X = [[86_400 * day, x] for day in range(3) for x in (1, 2)]
    schema = assert_reads(files(tmp_path, days), X, np.arange(6) / 2)
    assert_reads(tmp_path / "8.nc", X[2:4], [1, 1.5], schema=schema)


def test_packing_that_is_no_number_matters_only_where_it_is_used(tmp_path):
    packed = ("n", np.int16([1, 2]), {"scale_factor": "N/A"})
    xr.Dataset({"x": ("n", [1, 2]), "y": ("n", [3, 4]), "z": packed}).to_netcdf(tmp_path / "a.nc")
    assert_reads(tmp_path / "a.nc", [[1], [2]], [3, 4], features=["x"])
    with pytest.raises(DataError, match="scale_factor or add_offset of 'z' is not a number"):
        read(tmp_path / "a.nc")


def test_files_of_one_day_and_level_or_one_tile(tmp_path):
    field = weather((2, 4, 4))
    for name, pieces in [("rows", range(4)), ("tiles", [slice(2), slice(2, 4)])]:
        (tmp_path / name).mkdir()
        parts = [field.isel(time=t, latitude=at) for t in range(2) for at in pieces]
        X, y, *_ = read(files(tmp_path / name, parts), target="t2m")
        order = np.lexsort((X[:, 2], -X[:, 1], X[:, 0]))
        assert_array_equal(X[order], weather_rows(field)[0])
        assert_array_equal(y[order, 0], weather_rows(field)[1])


def test_a_single_value_in_each_table_is_a_column(tmp_path):
    parts = [xr.Dataset({"y": ("obs", np.full(n, 1.0 * n))}, {"lat": 10.0 * n}) for n in (3, 2)]
    assert_reads(files(tmp_path, parts), [[20]] * 2 + [[30]] * 3, [2, 2, 3, 3, 3])


def test_grids_that_differ_by_rounding_are_one(tmp_path):
    field = weather((3, 7, 4))
    field = field.assign_coords(area=field["latitude"] * field["longitude"])
    parts = [field.isel(time=[i]) for i in range(3)]
    rounded = {name: field[name].variable.to_base_variable() for name in ("latitude", "area")}
    rounded = {name: values.astype("f4") for name, values in rounded.items()}
    parts[2] = parts[2].assign_coords(rounded)
    parts[1] = parts[1].assign_coords(longitude=field["longitude"] + 1e-12)
    pattern, features = files(tmp_path, parts), ["time", "latitude", "longitude"]
    X, y, *_ = read(pattern, target="t2m", features=features)
    assert_allclose(X, weather_rows(field)[0], rtol=1e-11)
    assert_array_equal(y[:, 0], weather_rows(field)[1])


def test_grids_that_really_differ_are_named(tmp_path):
    first, second = (weather((2, 5, 4)).isel(time=[i]) for i in range(2))
    shifted = second.assign_coords(longitude=second["longitude"] + 0.01)
    with pytest.raises(DataError, match=r"do not fit together.*longitude"):
        read(files(tmp_path, [first, shifted]), target="t2m")
    with pytest.warns(DataWarning, match="'longitude', and do not fill one grid"):
        read(files(tmp_path, [first, second.isel(longitude=[0, 1, 3])]), target="t2m")


@pytest.mark.parametrize(
    ("shape", "stored", "expected"),
    [
        ((40, 500, 500), None, (2, 500, 500)),
        ((3000, 3), (1, 3), (3000, 3)),
        ((10_000, 2), (1, 1), (2048, 2)),
        ((9, 1000, 1000), (1, 100, 100), (1, 500, 1000)),
    ],
)
def test_reads_have_a_useful_size(tmp_path, shape, stored, expected):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        dims = [file.createDimension(f"d{i}", n) for i, n in enumerate(shape)]
        file.createVariable("y", "f4", dims, chunksizes=stored, contiguous=not stored)
    with open_netcdf(tmp_path / "a.nc", Request()) as dataset:
        assert dataset["y"].data.chunksize == expected


class Handler(http.server.SimpleHTTPRequestHandler):
    def log_message(self, *args):
        pass


@pytest.fixture
def url(tmp_path):
    with http.server.ThreadingHTTPServer(
        ("127.0.0.1", 0), partial(Handler, directory=tmp_path)
    ) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4"])
def test_workers_read_a_url_and_a_change_is_seen(tmp_path, url, client, form):
    field, path = weather(), tmp_path / "a.nc"
    field.to_netcdf(path, format=form, engine="netcdf4")
    with open_source(f"{url}/a.nc", Request(target="t2m", client=client)) as source:
        found = np.concatenate([block.y for block in blocks_of(source, get=client.get)])
    assert_array_equal(found[:, 0], weather_rows(field)[1])
    before = fingerprint(f"{url}/a.nc", target="t2m")
    assert fingerprint(f"{url}/a.nc", target="t2m") == before
    os.utime(path, (0, 0))
    assert fingerprint(f"{url}/a.nc", target="t2m") != before


def test_a_file_that_xarray_opens_again_is_the_same_data_until_it_changes(tmp_path):
    def opened(times=slice(0, 3)):
        with xr.open_dataset(path) as dataset:
            return fingerprint(dataset.isel(time=times), target="t2m", features=["latitude"])

    weather().to_netcdf(path := tmp_path / "a.nc")
    before = opened()
    assert opened() == before != opened(slice(3, 6))
    os.utime(path, (0, 0))
    assert opened() != before


CLASSIC = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"]


@pytest.mark.parametrize("form", CLASSIC)
@pytest.mark.parametrize("records", [0, 1, 7])
@pytest.mark.parametrize("kinds", [["i2"], ["i1", "S1", "i2", "i4", "f4", "f8"]], ids=len)
def test_a_classic_file_at_a_url_has_what_the_library_reads(tmp_path, form, records, kinds):
    rng = np.random.default_rng(0)
    if form == "NETCDF3_64BIT_DATA" and kinds[1:]:
        kinds = [*kinds, "u1", "u2", "u4", "i8", "u8"]
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w", format=form) as file:
        file.setncatts({"title": "Köln", "none": "", "pair": [1.5, 2.5]})
        for dim, length in {"t": None, "a": 5, "é": 3}.items():
            file.createDimension(dim, length)
        for kind in kinds:
            for dims in [(), ("a", "é"), ("t", "a", "é")]:
                shape = (records, 5, 3)[3 - len(dims) :]
                variable = file.createVariable(f"{kind} on {len(dims)}", kind, dims)
                variable[...] = rng.integers(1, 10, shape).astype(kind)
                if kind != "S1":
                    variable.setncatts({"one": np.ones(1, kind), "three": np.ones(3, kind)})
    ours = open_classic(place(uploaded(path), None), path.stat().st_size)
    with xr.open_dataset(path, decode_cf=False) as theirs:
        for part in ({"a": 2, "é": slice(None, None, -2)}, {"t": slice(1, 6, 2), "a": [4, 0]}, {}):
            xr.testing.assert_identical(ours.isel(part), theirs.isel(part))
        assert dict(ours.dtypes) == dict(theirs.dtypes)


@pytest.mark.parametrize("unlimited", [[], ["time"]])
def test_only_the_wanted_parts_of_a_classic_file_are_fetched(tmp_path, monkeypatch, unlimited):
    field = weather((12, 20, 20))
    field["other"] = ("time", "cell"), np.zeros((12, 100_000))
    field.to_netcdf(path := tmp_path / "a.nc", format="NETCDF3_CLASSIC", unlimited_dims=unlimited)
    sizes, fetch = [], Remote.fetch

    def counted(store, wanted):
        found = list(fetch(store, wanted))
        sizes.extend(map(len, found))
        return iter(found)

    monkeypatch.setattr(Remote, "fetch", counted)
    assert_reads(uploaded(path), *weather_rows(field), target="t2m", rows=10_000)
    assert sum(sizes) < path.stat().st_size / 20


def test_a_damaged_classic_header_at_a_url_is_named(tmp_path):
    weather().to_netcdf(path := tmp_path / "a.nc", format="NETCDF3_CLASSIC")
    whole = path.read_bytes()
    for data in (whole[:6], whole[:90], whole[:4] + b"\x7f" * 200, whole[:-8]):
        path.write_bytes(data)
        with pytest.raises(DataError, match=r"a\.nc (is truncated|cannot be read as netCDF)"):
            read(uploaded(path), target="t2m")


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_a_truncated_file_is_refused(tmp_path, form):
    weather((20, 20, 20)).to_netcdf(path := tmp_path / "a.nc", format=form)
    os.truncate(path, path.stat().st_size // 2)
    for data in (path, uploaded(path)):
        with pytest.raises(DataError, match=r"a\.nc (is truncated|cannot be read as netCDF)"):
            read(data, target="t2m")


def test_a_folder_of_partitions_on_a_web_server(tmp_path, url):
    frame = pd.DataFrame({"x": [1.0, 2], "y": [3.0, 4], "year": [2023, 2024]})
    frame.to_parquet(tmp_path / "sales", partition_cols=["year"])
    assert_reads(f"{url}/sales", frame[["x", "year"]], frame["y"])
