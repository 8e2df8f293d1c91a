"""The same rows give the same model, the same predictions and the same errors from anywhere."""

import warnings

import cftime
import dask.dataframe as dd
import deltalake
import fsspec
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import daskrecon
from daskrecon import Budget, DataError

QUICK = {"m": 6, "tune": "none", "budget": Budget(subsets=10)}
READ = daskrecon.ReadOptions(na_values=[-999])


def _saved(suffix, write):
    def save(frame, folder):
        write(frame, path := str(folder / f"t{suffix}"))
        return path

    return save


def _dataset(frame):
    return xr.Dataset({name: ("row", np.asarray(own)) for name, own in frame.items()})


CONTAINERS = {
    "pandas": lambda frame, _: frame,
    "dict of series": lambda frame, _: dict(frame),
    "dict of arrays": lambda frame, _: {name: own.to_numpy() for name, own in frame.items()},
    "records": lambda frame, _: frame.to_records(index=False),
    "dask": lambda frame, _: dd.from_pandas(frame, npartitions=3),
    "arrow": lambda frame, _: pa.Table.from_pandas(frame),
    "polars": lambda frame, _: pl.from_pandas(frame),
    "lazy polars": lambda frame, _: pl.from_pandas(frame).lazy(),
    "xarray": lambda frame, _: _dataset(frame),
    "csv": _saved(".csv", lambda frame, path: frame.to_csv(path, index=False)),
    "workbook": _saved(".xlsx", lambda frame, path: frame.to_excel(path, index=False)),
    "arrow dataset": lambda frame, _: pyarrow.dataset.dataset(pa.Table.from_pandas(frame)),
    "dict of arrow": lambda frame, _: {name: pa.array(own) for name, own in frame.items()},
    "parquet": _saved(".parquet", pd.DataFrame.to_parquet),
    "json lines": _saved(
        ".jsonl", lambda f, path: f.to_json(path, orient="records", lines=True, date_format="iso")
    ),
    "delta": _saved("", lambda frame, path: deltalake.write_deltalake(path, frame)),
    "converted": _saved(".zarr", lambda frame, path: daskrecon.convert(frame, path, read=READ)),
    "netcdf": _saved(".nc", lambda frame, path: _dataset(frame).to_netcdf(path)),
}
#: A group's arrays have no order of their own.
EVERY = CONTAINERS | {"zarr": _saved(".zarr", lambda f, to: _dataset(f).to_zarr(to, zarr_format=2))}


def table(seed):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {"x": random.random(60).round(4), "site": random.choice(["Köln", "a b"], 60)}
    )
    frame["when"] = pd.Timestamp("2020") + pd.to_timedelta(random.integers(10**7, size=60), "s")
    frame["y"] = (frame["x"] + random.normal(size=60)).round(4)
    frame.loc[3, "x"] = -999
    return frame


def values(found):
    return np.ravel(np.asarray(found.collect() if isinstance(found, pl.LazyFrame) else found))


def put(frame, root, names=CONTAINERS):
    found = {}
    for name in names:
        (root / name).mkdir(parents=True)
        found[name] = EVERY[name](frame, root / name)
    return found


def test_every_pairing_of_fit_and_predict_agrees(tmp_path):
    frame = table(0)
    fitted, reordered = (
        put(frame, tmp_path / "a"),
        put(frame[["when", "y", "site", "x"]], tmp_path / "b"),
    )
    first = daskrecon.fit(frame, missing="drop", read=READ, **QUICK)
    expected = first.predict(frame)
    assert np.isnan(expected[3])
    for name, data in fitted.items():
        model = daskrecon.fit(data, missing="drop", read=READ, **QUICK)
        assert (model.feature_names, model.n_dropped) == (first.feature_names, 1), name
        for other, rows in reordered.items():
            np.testing.assert_allclose(
                values(model.predict(rows)), expected, rtol=1e-7, err_msg=f"{name}, {other}"
            )


WORDS = st.lists(
    st.text("abcé漢-,'", min_size=1, max_size=4).map("k{}".format),
    min_size=3,
    max_size=3,
    unique=True,
)
KINDS = {
    "float": lambda random, n: random.normal(0, 1000, n).round(3),
    "int": lambda random, n: random.integers(-50, 50, n),
    "bool": lambda random, n: random.random(n) < 0.5,
    "time": lambda random, n: pd.to_datetime(random.integers(10**9, size=n), unit="s"),
}
CLASSES = [[0, 1], [-3, 7, 20], [False, True], [0.5, 2.25], ["no", "yes"], ["é", "b c", "Z"]]


@st.composite
def tables(draw):
    """A frame with gaps, and with a target `y` of classes."""
    random, n = np.random.default_rng(draw(st.integers(0, 999))), 48
    kinds = draw(st.lists(st.sampled_from(list(KINDS)), max_size=3))
    columns = {f"c{j}": KINDS[kind](random, n) for j, kind in enumerate(kinds)}
    columns["site"] = random.permutation(np.resize(draw(WORDS), n))
    columns["x"] = np.where(np.arange(n) == draw(st.integers(1, n - 2)), np.nan, random.random(n))
    columns["y"] = random.permutation(np.resize(draw(st.sampled_from(CLASSES)), n))
    return pd.DataFrame(columns).round({"x": 4})


def as_numbers(frame):
    inputs = frame.drop(columns="y")
    times = inputs.select_dtypes("datetime")
    seconds = {name: (own - pd.Timestamp(0)).dt.total_seconds() for name, own in times.items()}
    hot = pd.get_dummies(inputs["site"])
    parts = [hot if name == "site" else own for name, own in inputs.assign(**seconds).items()]
    return np.column_stack(parts).astype(float)


@pytest.mark.parametrize("fitted", EVERY)
@settings(max_examples=3, deadline=None, derandomize=True, database=None)
@given(frame=tables(), data=st.data())
def test_a_random_table_gives_the_same_numbers_and_labels(fitted, frame, data, tmp_path_factory):
    others = data.draw(st.permutations(list(EVERY)))[:3]
    shuffled = frame[data.draw(st.permutations(list(frame)))]
    (rows,) = put(frame, tmp_path_factory.mktemp("fit"), [fitted]).values()
    options = {"family": "multinomial", "missing": "drop", "penalty": 0.01, **QUICK}
    model = daskrecon.fit(rows, features=list(frame)[:-1], **options)
    classes = sorted(set(frame["y"].tolist()))
    assert list(map(repr, model.classes.tolist())) == list(map(repr, classes))
    assert model.n_dropped == 1
    expected = daskrecon.fit(frame, **options).predict(as_numbers(frame))
    labels = [None if np.isnan(row[0]) else classes[row.argmax()] for row in expected]
    for name, rows in put(shuffled, tmp_path_factory.mktemp("new"), others).items():
        found = values(model.predict(rows))
        np.testing.assert_allclose(found, expected.ravel(), atol=1e-7, err_msg=name)
        found = values(model.predict_class(rows))
        assert [None if pd.isna(label) else label for label in found] == labels, name


@pytest.mark.parametrize("name", CONTAINERS)
def test_the_errors_agree(name, tmp_path):
    frame = table(0)
    model = daskrecon.fit(frame[4:], **QUICK)
    for i, (wrong, message) in enumerate(
        [
            (frame.drop(columns="x"), "no feature 'x'"),
            (frame.assign(site="Oslo"), "'Oslo'.*not seen"),
        ]
    ):
        with pytest.raises(DataError, match=message):
            model.score(put(wrong[4:], tmp_path / str(i), [name])[name])
    with pytest.raises(DataError, match=r"missing value.*row 3, column 0 \('x'\)"):
        daskrecon.fit(put(frame, tmp_path, [name])[name], read=READ, **QUICK)


DAYS = pd.date_range("2020-01-01", periods=30)
TIMES = {
    "zone": DAYS.tz_localize("UTC").tz_convert("Asia/Tokyo"),
    "period": DAYS.to_period("D"),
    "seconds": DAYS.as_unit("s"),
    "text": DAYS.strftime("%Y-%m-%d"),
    "dates": DAYS.date,
    "cftime": np.array([cftime.DatetimeGregorian(2020, 1, day) for day in range(1, 31)]),
}


@pytest.mark.parametrize("form", TIMES)
def test_times_in_any_form_are_the_same_times(form, tmp_path):
    y = np.sin(np.arange(30) / 4)
    model, frame = (
        daskrecon.fit({"t": DAYS, "y": y}, **QUICK),
        pd.DataFrame({"t": TIMES[form], "y": y}),
    )
    given = [frame, dict(frame), {"t": TIMES[form], "y": y}]
    if form != "cftime":
        frame.to_parquet(path := tmp_path / "t.parquet")
        given.append(path)
    for data in given:
        np.testing.assert_allclose(daskrecon.fit(data, **QUICK).knots, model.knots)
        np.testing.assert_allclose(model.predict(data), model.predict({"t": DAYS}))


@pytest.mark.parametrize(
    ("unit", "each"),
    [("weeks", 1 / 7), ("days", 1), ("hours", 24), ("minutes", 1440), ("s", 86_400)],
)
def test_cf_units_of_times_and_durations(unit, each):
    steps, y = np.arange(30.0), np.sin(np.arange(30) / 4)
    for values, units in ((DAYS, f"{unit} since 2020-01-01"), (DAYS - DAYS[0], unit)):
        model = daskrecon.fit(pd.DataFrame({"t": values, "y": y}), **QUICK)
        raw = xr.Dataset({"t": ("row", steps * each, {"units": units})})
        np.testing.assert_allclose(model.predict(raw), model.predict({"t": values}), atol=1e-9)


def test_another_calendar_is_refused_from_any_container():
    dates = np.array([cftime.Datetime360Day(2020, 2, day) for day in range(1, 31)])
    own, ordinary = (pd.DataFrame({"t": t, "y": np.arange(30.0)}) for t in (dates, DAYS))
    for fitted, other in ((own, ordinary), (ordinary, own)):
        for form in (pd.DataFrame, dict, _dataset):
            model = daskrecon.fit(form(fitted), **QUICK)
            assert model.score(fitted).r2 > 0.99
            for data in (other, _dataset(other)):
                with pytest.raises(DataError, match="360_day calendar"):
                    model.predict(data)


def test_netcdf_by_pattern_list_and_url_and_out_again(tmp_path):
    coords = {"time": DAYS[:8], "depth": ("depth", [0.0, 5, 20], {"units": "m"})}
    field = xr.Dataset(
        {"v": (("time", "depth"), np.arange(24.0).reshape(8, 3), {"units": "K"})}, coords
    )
    paths = [tmp_path / "b.nc", tmp_path / "a.nc"]
    for path, part in zip(paths, (slice(4), slice(4, 8)), strict=True):
        field.isel(time=part).to_netcdf(path)
        fsspec.filesystem("memory").put_file(path, f"/{tmp_path.name}/{path.name}")
    model = daskrecon.fit(field, target="v", **QUICK)
    for data in (paths, tmp_path / "?.nc", f"memory://{tmp_path.name}/*.nc"):
        np.testing.assert_allclose(daskrecon.fit(data, target="v", **QUICK).gamma, model.gamma)
    model.predict_to(paths, tmp_path / "out.nc", return_std=True)
    with xr.open_dataset(tmp_path / "out.nc") as out:
        xr.testing.assert_allclose(out["prediction"], model.predict(paths).compute())
        assert (out["std"].attrs["units"], out["depth"].attrs["units"]) == ("K", "m")
    with pytest.raises(ValueError, match="would change the input"):
        model.predict_to(paths, paths[0], overwrite=True)


def test_delta_lake_gives_its_live_rows_only(tmp_path):
    deltalake.write_deltalake(tmp_path, table(0))
    deltalake.write_deltalake(tmp_path, table(1)[10:].reset_index(drop=True), mode="overwrite")
    assert daskrecon.fit(tmp_path, **QUICK).n_rows == 50


def test_a_field_lacks_its_land_chunks_and_valid_time_is_no_input(tmp_path):
    values = np.add.outer(np.arange(20.0), np.arange(30))
    values[:10, :10] = np.nan
    coords = {
        "time": DAYS[:20],
        "x": np.arange(30.0),
        "valid_time": ("time", DAYS[:20] + pd.Timedelta("6h")),
    }
    xr.Dataset({"y": (("time", "x"), values)}, coords).chunk(10).to_zarr(
        tmp_path / "a.zarr", consolidated=False
    )
    with warnings.catch_warnings(action="error", category=daskrecon.DataWarning):
        model = daskrecon.fit(tmp_path / "a.zarr", missing="drop", **QUICK)
    assert (model.n_rows, model.feature_names) == (500, ("time", "x"))


def test_a_gap_is_found_by_its_line_beside_a_long_cell(tmp_path):
    (tmp_path / "a.csv").write_text(
        f"Export\n\nx,y,note\n1,2,{'w' * 200_000}\n,3,a\n" + "4,5,b\n" * 9
    )
    with pytest.raises(DataError, match="line 5"):
        daskrecon.fit(tmp_path / "a.csv", features=["x"])
