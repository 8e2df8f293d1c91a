"""A label, a level or a time means the same whatever holds it."""

import csv
import datetime
import subprocess
import sys
import zoneinfo

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import daskrecon
from daskrecon import DataError, DataWarning, ReadOptions
from daskrecon._sources import tables
from tests.data.sources import read, store
from tests.data.test_everywhere import QUICK, put, values

pytestmark = pytest.mark.filterwarnings("error::daskrecon._errors.DataWarning")

x = np.linspace(0, 1, 60)
TYPED = ["pandas", "dict of series", "dict of arrays", "dask", "lazy polars", "parquet", "xarray"]


def codes(data, schema, **request):
    """The place among the levels of the last input, row by row."""
    X = read(data, schema=schema, need_target=False, **request)[0]
    return X[:, -len(schema.inputs[-1].levels) :].argmax(axis=1).tolist()


@pytest.mark.parametrize("name", [*TYPED, "json lines", "csv", "workbook"])
@pytest.mark.parametrize("labels", [["01", "02", "10"], ["1.1", "1.10", "2"]], ids=str)
def test_classes_of_text_stay_text(name, labels, tmp_path):
    frame = pd.DataFrame({"x": x, "y": np.repeat(labels, 20)})
    data = put(frame, tmp_path, [name])[name]
    model = daskrecon.fit(data, family="multinomial", **QUICK)
    assert model.classes.tolist() == labels
    assert model.predict_class(x[[0, 30, 59]]).tolist() == labels
    assert model.score(data).accuracy > 0.9


@pytest.mark.parametrize(
    "labels",
    [
        ["0", "1"],
        ["false", "true"],
        [" <=50K", " >50K"],
        ["2020-01", "2020-02"],
        [2**60, 2**60 + 1],
    ],
    ids=str,
)
def test_classes_passed_beside_the_data_come_back_as_they_were_given(labels):
    y = np.repeat(labels, 30)
    for X in (x, pd.DataFrame({"x": x})):
        for given in (y, y.tolist(), pd.Series(y), pl.Series(y)):
            model = daskrecon.fit(X, given, family="binomial", penalty=1e-3, **QUICK)
            assert model.classes.tolist() == labels
            assert model.score(X, given).accuracy > 0.9


def test_plain_numbers_in_a_text_file_are_classes_of_numbers_until_a_late_label(
    tmp_path, monkeypatch
):
    monkeypatch.setattr("daskrecon._sources.tables.text.BLOCK_BYTES", 300)
    for labels, expected in ((["1.1", "2", "3"], [1.1, 2, 3]), (["1.1", "2", "1.10"], None)):
        pd.DataFrame({"x": x, "y": np.repeat(labels, 20)}).to_csv(tmp_path / "a.csv")
        model = daskrecon.fit(tmp_path / "a.csv", family="multinomial", **QUICK)
        assert model.classes.tolist() == (expected or sorted(labels))


def test_a_conversion_says_when_it_drops_leading_zeros(tmp_path):
    frame = pd.DataFrame({"x": x, "y": ["01", "02"] * 30})
    with pytest.warns(DataWarning, match="'y' .* such as '01', which are stored as numbers"):
        daskrecon.convert(frame, tmp_path / "a.zarr")
    daskrecon.convert(frame, tmp_path / "b.zarr", read=ReadOptions(categorical="y"))
    model = daskrecon.fit(tmp_path / "b.zarr", family="binomial", **QUICK)
    assert model.classes.tolist() == ["01", "02"]


def test_versions_are_levels_and_a_text_file_of_them_gets_a_warning(tmp_path):
    frame = pd.DataFrame({"y": x, "version": ["1.1", "1.10", "1.2"] * 20})
    for data in put(frame, tmp_path, TYPED).values():
        schema = read(data)[3]
        assert schema.inputs[0].levels == ("1.1", "1.10", "1.2")
    path = put(frame, tmp_path, ["csv"])["csv"]
    assert codes(path, schema) == [0, 1, 2] * 20
    with pytest.warns(DataWarning, match=r"'1\.1' and '1\.10', which were read as one number"):
        read(path)
    for unseen in (pd.DataFrame({"version": ["1.20"]}), {"version": ["1.20"]}):
        with pytest.raises(DataError, match=r"'1\.20', a level that the model has not seen"):
            codes(unseen, schema)


@pytest.mark.parametrize("name", [*TYPED, "csv", "converted"])
def test_a_level_in_another_spelling(name, tmp_path):
    def holding(shops, folder):
        frame = pd.DataFrame({"y": 1.0, "shop": shops})
        return put(frame, tmp_path / folder, [name])[name]

    schema = read(holding(["east", "St. Anne", "unit 1"] * 2, "clean"))[3]
    odd = ["EAST", "east.", "ｅａｓｔ", "st anne", "Unit １.", "east"]
    assert codes(holding(odd, "odd"), schema) == [1, 1, 1, 0, 2, 1]
    with pytest.warns(DataWarning, match="'shop' .* kept apart: 'AA' and 'Aa'; 'b' and 'b.'"):
        schema = read(holding(["AA", "Aa", "b", "b."], "twins"))[3]
    assert codes(holding(["Aa", "AA"], "exact"), schema) == [1, 0]
    with pytest.raises(DataError, match="'aa', a level that the model has not seen"):
        codes(holding(["aa"], "either"), schema)


@pytest.mark.parametrize(
    "levels", [[10, 2, 33], [0.1, 0.25, 3.0], [False, True], [2**60, 2**60 + 1]], ids=str
)
def test_levels_that_are_numbers_match_in_any_type(levels, tmp_path):
    given, options = np.resize(levels, 12), ReadOptions(categorical="k")
    schema = read(pd.DataFrame({"k": pd.Categorical(given), "y": x[:12]}))[3]
    assert read({"k": given, "y": x[:12]}, read=options)[3] == schema
    expected = [schema.inputs[0].levels.index(str(v).lower().removesuffix(".0")) for v in given]
    forms = [given, given.astype(object), given.astype(str), pl.Series(given), da.from_array(given)]
    forms += [given.astype("f4")] if given.max() < 100 else []
    for form in forms:
        assert codes({"k": form}, schema) == expected
    for data in put(pd.DataFrame({"k": given}), tmp_path, ["pandas", "csv", "netcdf"]).values():
        assert codes(data, schema) == expected


@pytest.mark.parametrize("form", ["numpy", "dask", "zarr", "DataArray", "objects"])
def test_a_column_of_a_matrix_may_be_a_category(form, tmp_path):
    X = np.c_[x, np.resize([10, 2, 33], 60)]
    y = x + (X[:, 1] == 2)
    data = {
        "numpy": X,
        "dask": da.from_array(X, 25),
        "zarr": store(tmp_path, 25, X=X) / "X",
        "DataArray": xr.DataArray(X),
        "objects": X.astype(object),
    }[form]
    frame = pd.DataFrame({"x": x, "code": pd.Categorical(X[:, 1].astype(int))})
    expected = daskrecon.fit(frame, y, **QUICK)
    options = {"features": ["x", "code"], "read": ReadOptions(categorical="code"), **QUICK}
    model = daskrecon.fit(data, y, **options)
    assert model.feature_names == ("x", "code=10", "code=2", "code=33")
    for given in (data, frame):
        assert_allclose(values(model.predict(given)), expected.predict(frame))
    assert_allclose(model.predict(X[1]), expected.predict(frame)[1])
    assert_allclose(model.predict(model.knots), model.gamma)
    assert read(data, y=y, read=ReadOptions(categorical="x1"))[3].inputs[1].kind == "category"
    with pytest.raises(DataError, match="no categorical column 'code'"):
        read(data, y=y, read=ReadOptions(categorical="code"))


def test_a_field_on_a_grid_may_be_a_category():
    cover = np.resize(np.int8([4, 9, -1]), (5, 3))
    grid = xr.Dataset({"cover": (("a", "b"), cover, {"_FillValue": -1}), "y": (("a", "b"), cover)})
    X, _, _, schema = read(grid, read=ReadOptions(categorical="cover"))
    assert schema.feature_names == ("cover=4", "cover=9")
    assert_array_equal(X, [[1, 0], [0, 1], [np.nan] * 2] * 5)


@pytest.mark.parametrize("spell", [int, "shop {}".format, lambda k: str(k) if k > 1 else "other"])
def test_an_array_holds_the_labels_of_a_large_category_and_so_do_knots(spell, tmp_path):
    shop = np.tile(np.arange(1, 121), 5)
    frame = pd.DataFrame({"x": np.linspace(0, 1, 600), "shop": pd.Categorical(map(spell, shop))})
    y = frame["x"] + np.sin(shop)
    daskrecon.fit(frame, y, **QUICK).save(tmp_path / "model")
    model = daskrecon.load(tmp_path / "model")
    expected = model.predict(frame)
    assert np.corrcoef(expected, y)[0, 1] > 0.9
    assert_allclose(model.predict(frame.to_numpy()), expected)
    assert_allclose(model.predict(model.knots), model.gamma)
    if spell is int:
        assert_allclose(model.predict(frame.to_numpy(float)), expected)
        assert_allclose(model.predict([frame["x"][7], 8]), expected[7])
        with pytest.warns(DataWarning, match="has not seen"):
            model.predict([0.5, 0])
    again = daskrecon.fit(frame, y, knots=model.knots, tune="none")
    assert sorted(again.knots[:, 1]) == sorted(model.knots[:, 1])


@pytest.mark.parametrize("installed", [True, False])
def test_a_matrix_of_objects_is_read_column_by_column(installed, monkeypatch):
    times = pd.date_range("2020-01-01", periods=60, freq="D")
    frame = pd.DataFrame({"x": x, "when": times, "site": ["a", " b"] * 30, "k": [1, 2, 5] * 20})
    options = ReadOptions(categorical=["x3"])
    expected = read(frame.astype({"k": "category"}), y=x)[0]
    monkeypatch.setattr(tables, "is_installed", lambda: installed)
    assert_array_equal(read(frame.to_numpy(), y=x, read=options)[0], expected)


# Summer time begins on the second day.
ZONED = pd.date_range("2023-03-11", periods=60, freq="h", tz="America/Denver")
CLOCK = ZONED.tz_localize(None)
SECONDS = np.array([[time.timestamp()] for time in ZONED])


@pytest.mark.parametrize(
    "name", ["pandas", "dict of series", "dict of arrays", "dask", "polars", "parquet", "converted"]
)
def test_clock_times_are_read_in_the_zone_of_the_fit(name, tmp_path):
    zoned = put(pd.DataFrame({"t": ZONED, "y": x}), tmp_path / "zoned", [name])[name]
    daskrecon.fit(zoned, **QUICK).save(tmp_path / "model")
    model = daskrecon.load(tmp_path / "model")
    expected = model.predict(SECONDS)
    for data in (zoned, {"t": ZONED.tz_convert("Asia/Tokyo")}, {"t": ZONED.astype(str)}):
        assert_allclose(values(model.predict(data)), expected)
    frame = pd.DataFrame({"t": CLOCK})
    clocks = [*put(frame, tmp_path, [name, "csv", "json lines"]).values(), CLOCK.to_numpy()]
    for data in [*clocks, {"t": CLOCK.to_pydatetime()}, {"t": CLOCK.astype(str)}]:
        with pytest.warns(DataWarning, match="without a zone.* read as America/Denver"):
            assert_allclose(values(model.predict(data)), expected)


def test_other_meetings_of_times_with_and_without_a_zone():
    zoned, clock = (read({"t": t, "y": x})[3] for t in (ZONED, CLOCK))
    utc = xr.Dataset({"t": ("row", ZONED.tz_convert(None))})
    with pytest.warns(DataWarning, match="read as UTC"):
        assert_array_equal(read(utc, schema=zoned, need_target=False)[0], SECONDS)
    with pytest.warns(DataWarning, match="in America/Denver.* converted to UTC"):
        assert_array_equal(read({"t": ZONED, "y": x}, schema=clock)[0], SECONDS)
    mixed = pd.DataFrame({"t": [*map(str, ZONED[:30]), *map(str, CLOCK[30:])], "y": x})
    assert_array_equal(read(mixed, schema=zoned)[0], SECONDS)
    written = read(pd.DataFrame({"t": ["2023-01-01 10:00+05:30"], "y": [1]}))[3]
    india = datetime.datetime(2023, 1, 2, tzinfo=zoneinfo.ZoneInfo("Asia/Kolkata"))
    with pytest.warns(DataWarning, match=r"read as \+05:30"):
        found = read({"t": [india.date()], "y": [1]}, schema=written)[0]
    assert found.item() == india.timestamp()


def test_a_daily_cycle_says_that_it_ignores_summer_time():
    options = {"inputs": {"t": daskrecon.Periodic("day")}, **QUICK}
    with pytest.warns(DataWarning, match="follows UTC, and not summer time in America/Denver"):
        daskrecon.fit({"t": ZONED, "y": x}, **options)
    notes = daskrecon.fit({"t": ZONED.tz_convert("Asia/Tokyo"), "y": x}, **options).notes
    assert "follows UTC" in " ".join(notes)
    assert "UTC" not in " ".join(daskrecon.fit({"t": CLOCK, "y": x}, **options).notes)


def test_periods_in_parquet_are_times_in_a_process_that_never_had_one(tmp_path):
    months = pd.period_range("2000-01", periods=60, freq="M")
    pd.DataFrame({"t": months, "y": x}).to_parquet(tmp_path / "a.parquet")
    script = """
import sys, pyarrow.dataset, pyarrow.parquet
path = sys.argv[1]
forms = [pyarrow.parquet.read_table(path), pyarrow.dataset.dataset(path), path]
from tests.data.tables.reading import read
print(*(read(data).X[1, 0] for data in forms))
"""
    printed = subprocess.check_output([sys.executable, "-c", script, tmp_path / "a.parquet"])
    assert list(map(float, printed.split())) == [pd.Timestamp("2000-02-01").timestamp()] * 3


def test_polars_types_that_arrow_lacks():
    frame = pl.DataFrame({"x": x, "y": x}).with_columns(k=pl.int_range(60).cast(pl.Int128))
    odd = frame.with_columns(both=pl.concat_list("k"), thing=pl.Series([object()] * 60))
    for data in (odd, odd.lazy()):
        assert_array_equal(read(data, features=["x", "k"])[0], np.c_[x, range(60)])


def test_a_category_of_digits_is_one_in_parquet_from_any_writer(tmp_path):
    frame = pl.DataFrame({"zip": pl.Series(["01", "10"] * 30, dtype=pl.Categorical), "y": x})
    frame.write_parquet(tmp_path / "a.parquet")
    for data in (frame, tmp_path / "a.parquet", {"zip": frame["zip"], "y": pa.array(x)}):
        assert read(data)[3].feature_names == ("zip=01", "zip=10")


@pytest.mark.parametrize(
    ("dims", "values", "attributes", "is_input"),
    [
        ("time", 24 * np.arange(6), {"units": "hours"}, False),
        ("time", np.float32(0.1 * np.arange(6) + 3), {"standard_name": "forecast_period"}, False),
        ("time", pd.to_timedelta(np.arange(6), "D"), {}, False),
        ("time", np.full(6, np.datetime64("2020-01-01")), {}, False),
        (("step", "time"), np.add.outer([0, 6, 9], 24 * np.arange(6)), {"units": "h"}, False),
        ("time", [0, 6, 0, 6, 0, 6], {"units": "hours"}, True),
        ("time", np.arange(6), {"units": "ppm"}, True),
    ],
)
def test_a_coordinate_that_restates_the_times_is_no_input(dims, values, attributes, is_input):
    axes = {"time": pd.date_range("2020", periods=6), "step": pd.to_timedelta([0, 6, 9], "h")}
    cube = xr.Dataset({"y": (tuple(axes), x[:18].reshape(6, 3))}, axes)
    names = read(cube.assign_coords(extra=(dims, values, attributes)))[3].feature_names
    assert names == (("time", "step", "extra") if is_input else ("time", "step"))


def test_a_long_cell_is_read_and_the_limit_of_the_csv_module_stays(tmp_path):
    before = csv.field_size_limit()
    (tmp_path / "a.csv").write_text(f"x,y,note\n1,2,{'w' * (before + 9)}\n3,4,b\n")
    assert_array_equal(read(tmp_path / "a.csv", features=["x"])[0], [[1], [3]])
    assert csv.field_size_limit() == before
