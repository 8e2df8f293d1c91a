"""Gridded results keep what places them, and kept variables their gaps. netCDF4 is the oracle."""

import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import daskrecon

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

CRS = {
    "grid_mapping_name": "lambert_conformal_conic",
    "standard_parallel": [33.0, 45.0],
    "longitude_of_central_meridian": -97.0,
    "latitude_of_projection_origin": 40.0,
}
OUTPUTS = ["out.nc", "out.zarr", "lazy"]


def field(mapping="crs"):
    north, east = np.linspace(0, 1e5, 6), np.linspace(0, 2e5, 9)
    heights = ("n", "e"), np.add.outer(north, east), {"grid_mapping": mapping, "units": "m"}
    coordinates = {"n": ("n", north, {"units": "m"}), "e": ("e", east, {"units": "m"})}
    return xr.Dataset({"h": heights, "crs": ((), 0, CRS)}, coordinates)


@pytest.fixture(scope="module")
def model():
    return daskrecon.fit(field(), target="h", m=5, tune="none")


def in_form(dataset, form, folder):
    if form.startswith("zarr"):
        dataset.to_zarr(folder / "in.zarr", zarr_format=int(form[-1]), write_empty_chunks=True)
        return folder / "in.zarr"
    dataset.to_netcdf(path := folder / "in.nc")
    if form == "netcdf":
        return path
    return xr.load_dataset(path, decode_coords="all" if form == "coordinates" else True)


def written(model, data, name, folder, **options):
    """The output as a netCDF file. Other kinds are saved as one with nothing decoded."""
    if name == "lazy":
        data = xr.open_zarr(data) if str(data).endswith(".zarr") else data
        model.predict(data).to_netcdf(folder / "out.nc")
    else:
        model.predict_to(data, folder / name, **options)
    if name == "out.zarr":
        xr.open_zarr(folder / name, decode_cf=False).drop_attrs(deep=False).to_netcdf(
            folder / "out.nc"
        )
    return netCDF4.Dataset(folder / "out.nc")


@pytest.mark.parametrize("name", OUTPUTS)
@pytest.mark.parametrize("form", ["netcdf", "zarr 2", "zarr 3", "variables", "coordinates"])
@pytest.mark.parametrize("mapping", ["crs", "crs: e n"])
def test_results_have_the_grid_mapping_units_and_a_fill_value(model, tmp_path, mapping, form, name):
    with written(model, in_form(field(mapping), form, tmp_path), name, tmp_path) as file:
        result = file["prediction"]
        assert (result.grid_mapping, result.units, file["e"].units) == (mapping, "m", "m")
        assert np.isnan(result._FillValue)
        for key, value in CRS.items():
            assert_array_equal(file["crs"].getncattr(key), value)


def two_planes():
    other = xr.DataArray(np.ones((2, 2)), dims=("a", "b"), attrs={"grid_mapping": "polar"})
    return field().assign(other=other, polar=((), 0, {"grid_mapping_name": "stereographic"}))


def marked(variable):
    return variable.assign_attrs(spatial_ref="EPSG:4326")


GRIDS = {
    "coordinates alone": (lambda: field().drop_vars("h"), "crs"),
    "another variable": (lambda: field().rename(h="depth"), "crs"),
    "another plane too": (lambda: two_planes().rename(h="depth"), "crs"),
    "only another plane": (lambda: two_planes().drop_vars(["h", "crs"]), None),
    "the target's": (lambda: two_planes().assign(g=field("polar")["h"]), "crs"),
    "in doubt": (lambda: two_planes().assign(g=field("polar")["h"]).rename(h="depth"), None),
    "a name of nothing": (lambda: field().drop_vars("crs"), None),
    "on an axis of its own": (
        lambda: field().drop_vars("crs").assign(crs=("crs", [3], CRS)),
        "crs",
    ),
    "no mapping, but a mark": (lambda: field().drop_vars("crs").map(marked), None),
    "a DataArray": (lambda: field().set_coords("crs")["h"], "crs"),
}


@pytest.mark.parametrize("name", OUTPUTS)
@pytest.mark.parametrize("grid", GRIDS)
def test_which_grid_mapping_results_get(model, tmp_path, grid, name):
    make, expected = GRIDS[grid]
    with written(model, make(), name, tmp_path) as file:
        assert getattr(file["prediction"], "grid_mapping", None) == expected
        assert expected is None or file[expected].grid_mapping_name == CRS["grid_mapping_name"]


@pytest.mark.filterwarnings("ignore:Variable.* referenced in grid_mapping")
@pytest.mark.parametrize("name", OUTPUTS)
@pytest.mark.parametrize("form", ["two files", "a group"])
def test_the_grid_mapping_of_several_files_or_of_the_group_above(model, tmp_path, form, name):
    if form == "a group":
        groups = {"/": field()[["crs"]], "product": field().drop_vars("crs")}
        xr.DataTree.from_dict(groups).to_netcdf(tmp_path / "in.nc")
    else:
        for i, rows in enumerate([slice(3), slice(3, None)]):
            field().isel(n=rows).to_netcdf(tmp_path / f"in{i}.nc")
    with written(model, tmp_path / "in*.nc", name, tmp_path) as file:
        assert file[file["prediction"].grid_mapping].grid_mapping_name == CRS["grid_mapping_name"]


PACKED = {"scale_factor": 0.5, "add_offset": 100.0}
#: The stored type, the attributes, and a stored value that is a gap.
GAPS = {
    "fill": ("i2", {"_FillValue": np.int16(-9)}, -9),
    "packed fill": ("i2", {"_FillValue": np.int16(-9), **PACKED}, -9),
    "packed range": ("i2", {"valid_range": np.int16([0, 60]), **PACKED}, 61),
    "missing values": ("f4", {"missing_value": np.float32([-1, -2])}, -2),
    "least": ("f8", {"valid_min": 0.0}, -1),
    "unsigned": ("i1", {"_FillValue": np.int8(-1), "_Unsigned": "true"}, -1),
    "default fill": ("i4", {}, netCDF4.default_fillvals["i4"]),
}


@pytest.mark.filterwarnings("ignore:variable 'obs' has multiple fill values")
@pytest.mark.parametrize("name", OUTPUTS[:2])
@pytest.mark.parametrize("form", ["netcdf", "opened", "zarr"])
@pytest.mark.parametrize("kind", GAPS)
def test_a_kept_variable_has_its_gaps_units_and_grid_mapping(model, tmp_path, kind, form, name):
    dtype, attributes, gap = GAPS[kind]
    stored = np.arange(54).reshape(6, 9).astype(dtype)
    stored[0, 0], stored[1, 1] = gap, -100 if kind == "unsigned" else 1
    if form == "zarr" and kind == "default fill":
        attributes = {"_FillValue": gap}
    dataset = field().assign(obs=(("n", "e"), stored, attributes | {"units": "K"}))
    data = in_form(dataset, "netcdf", tmp_path)
    with netCDF4.Dataset(data) as file:
        expected = file["obs"][:].astype(float).filled(np.nan)
    assert np.isnan(expected).sum() == 1
    if form != "netcdf":
        data = xr.load_dataset(data) if form == "opened" else in_form(dataset, "zarr 3", tmp_path)
    with written(model, data, name, tmp_path, keep="obs") as file:
        assert_allclose(file["obs"][:].astype(float).filled(np.nan), expected)
        assert (file["obs"].units, file["obs"].grid_mapping) == ("K", "crs")
    with xr.open_dataset(tmp_path / name) as found:
        assert_allclose(found["obs"], expected)
