"""Blocks, Groups and Latest: which rows are left out, and what their figures are good for."""

import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskrecon
from daskrecon import Blocks, DataError, Groups, Latest
from daskrecon.sklearn import ReconstructionRegressor
from tests.data.sources import store

#: A plane, fitted in a moment.
QUICK = {"m": 3, "tune": "none", "trend": "linear", "budget": daskrecon.Budget(subsets=1)}


def stations(count, each, seed=0, own=1.0):
    """Each station has an effect of its own, which nothing about it predicts."""
    random = np.random.default_rng(seed)
    station = np.repeat(np.arange(count), each)
    lon, lat = random.random((2, count))[:, station]
    day = np.tile(np.arange(each), count)
    y = 2 * lon + random.normal(0, own, count)[station] + random.normal(0, 0.1, len(station))
    return pd.DataFrame(
        {"station": [f"s{i}" for i in station], "lon": lon, "lat": lat, "day": day, "y": y}
    )


def fitted_rows(data, holdout, **options):
    """Targets that are powers of 2 spell the fitted rows in their sum."""
    data = data.assign(y=2.0 ** np.arange(len(data)))
    level = QUICK | {"m": 1, "trend": "constant"}
    model = daskrecon.fit(data, holdout=holdout, **level, **options)
    total = round(float(np.mean(model.predict(data))) * model.n_rows)
    fitted = np.array([total >> i & 1 for i in range(len(data))], bool)
    assert (fitted.sum(), (~fitted).sum()) == (model.n_rows, model.validation.n_rows)
    return fitted


@pytest.mark.parametrize("features", [None, ["day"]])
def test_whole_groups_blocks_and_the_latest_rows_are_left_out(features):
    data = stations(10, 4)
    inputs = {"inputs": {"station": "ignore"}, "features": features}
    fitted = fitted_rows(data, Groups("station", share=0.3), features=features)
    assert sorted(pd.Series(fitted).groupby(data.station).mean()) == [0] * 3 + [1] * 7

    fitted = fitted_rows(data, Blocks(["lon", "lat"], size=(0.5, 0.25)), **inputs)
    by_block = pd.Series(fitted).groupby([data.lon // 0.5, data.lat // 0.25]).mean()
    assert set(by_block) == {0, 1}

    assert (fitted_rows(data, Latest("day", share=0.25), **inputs) == (data.day < 3)).all()


def test_a_row_with_no_place_is_fitted():
    data = stations(10, 4).assign(when=lambda rows: rows.day.where(rows.index >= 4))
    fitted = fitted_rows(data, Latest("when", share=0.25), features=["lon"])
    assert (fitted == ~(data.when == 3)).all()


def test_the_label_of_a_group_is_an_input_only_on_request():
    data = stations(12, 10)
    assert daskrecon.fit(data, holdout=Groups("station"), **QUICK).feature_names == (
        "lon",
        "lat",
        "day",
    )
    model = daskrecon.fit(data, features=["lon", "day"], holdout=Groups("day"), **QUICK)
    assert model.feature_names == ("lon", "day")


def test_nearly_every_row_may_be_a_group_of_its_own():
    data = stations(100, 1)
    assert daskrecon.fit(data, holdout=Groups("station"), **QUICK).validation.n_rows == 20


@pytest.mark.parametrize("holdout", [Groups("station"), Blocks(["lon", "lat"]), Latest("day")])
def test_every_container_leaves_out_the_same_rows(holdout, tmp_path, client):
    data = stations(40, 10).assign(station=lambda rows: rows.station.str[1:].astype(int))
    columns = {name: values.to_numpy() for name, values in data.items()}
    data.to_csv(tmp_path / "rows.csv", index=False)
    data.to_parquet(tmp_path / "rows.parquet", row_group_size=70)
    options = {"features": ["lon"], "holdout": holdout, **QUICK}
    expected = daskrecon.fit(data, **options).validation
    zarr = store(tmp_path / "rows.zarr", chunks=37, **columns)
    models = [
        daskrecon.fit(one, **options) for one in (columns, zarr, *tmp_path.glob("rows.[cp]*"))
    ]
    for model in [*models, daskrecon.fit(zarr, client=client, **options)]:
        assert model.validation.n_rows == expected.n_rows
        assert model.validation.rmse == pytest.approx(expected.rmse, rel=1e-6)


def test_columns_of_a_matrix_go_by_position_even_if_they_are_ignored():
    data = stations(20, 5)
    X = np.c_[data.lon, np.repeat(np.arange(20), 5)]
    model = daskrecon.fit(X, data.y, holdout=Groups(1), inputs={1: "ignore"}, **QUICK)
    assert (model.validation.n_rows, model.feature_names) == (20, ("x0",))


def test_a_grid_is_cut_by_its_coordinates_and_a_time_by_a_duration(tmp_path):
    time = pd.date_range("2024-01-01", periods=20)
    values = np.random.default_rng(0).normal(size=(20, 10))
    grid = xr.Dataset({"y": (("time", "x"), values)}, {"time": time, "x": np.arange(10.0)})
    model = daskrecon.fit(grid, holdout=Latest("time"), **QUICK)
    model.save(tmp_path / "a.model")
    words = "On 40 unseen rows with 'time' after 2024-01-16T00:00:00 the RMSE is"
    assert words in daskrecon.load(tmp_path / "a.model").summary()
    model = daskrecon.fit(grid, holdout=Blocks(["time", "x"], [datetime.timedelta(2), 5]), **QUICK)
    assert "in blocks of 2 days × 5 in 'time' and 'x'" in model.summary()
    assert "flatters" not in model.summary()


def test_groups_tell_the_error_at_new_stations_and_steer_the_fit():
    data, new = stations(150, 8), stations(2000, 1, seed=1)
    options = {"m": "auto", "features": ["lon", "lat"]}
    at_random = daskrecon.fit(data, holdout=0.2, **options)
    by_group = daskrecon.fit(data, holdout=Groups("station"), **options)
    assert at_random.validation.rmse < 0.2
    assert "lie in clusters or along tracks" in at_random.summary()
    assert "use daskrecon.Blocks or daskrecon.Groups" in at_random.summary()
    assert "unseen rows in whole groups of 'station'" in by_group.summary()
    # No model does better at a new station than the deviation of the stations' effects.
    score = by_group.score(new)
    assert score.rmse < 1.05
    assert by_group.validation.rmse == pytest.approx(score.rmse, rel=0.25)
    assert 0.92 < score.coverage < 0.99


def test_scattered_rows_are_not_called_clustered():
    random = np.random.default_rng(0)
    for X in (
        random.random((500, 2)),
        random.lognormal(size=(3000, 3)),
        random.normal(size=(3000, 2)) @ [[1, 1], [0, 0.05]],
        random.integers(40, size=(20_000, 2)),
    ):
        assert "clusters" not in daskrecon.fit(X, X[:, 0], **QUICK).summary()


def test_the_latest_rows_choose_a_model_that_forecasts():
    """A random walk over a slope: following its wiggles is no help beyond the last row."""
    random = np.random.default_rng(0)
    t = np.arange(600.0)
    y = 0.05 * t + np.convolve(random.normal(size=609), np.ones(10) / 3, "valid")
    model = daskrecon.fit({"t": t, "y": y}, m="auto", holdout=Latest("t"))
    line = np.polyval(np.polyfit(t[:480], y[:480], 1), t[480:])
    assert model.n_rows == 480
    assert model.validation.rmse < 1.1 * np.sqrt(np.mean(np.square(line - y[480:])))
    assert model.validation.coverage > 0.85


def test_a_family_and_an_estimator_take_a_scheme():
    data = stations(60, 10, own=0.1)
    counts = data.assign(y=np.random.default_rng(0).poisson(np.exp(data.y)))
    model = daskrecon.fit(counts, m=5, family="poisson", holdout=Groups("station"))
    assert model.validation.n_rows == 120
    assert 0.8 < model.validation.deviance < 1.5
    estimator = ReconstructionRegressor(holdout=Groups("station"), **QUICK)
    estimator.fit(X := data.drop(columns="y"), data.y)
    expected = daskrecon.fit(data, holdout=Groups("station"), **QUICK)
    np.testing.assert_allclose(estimator.predict(X), expected.predict(data))


def test_two_groups_are_enough():
    model = daskrecon.fit(stations(2, 30), m="auto", holdout=Groups("station"))
    assert (model.n_rows, model.validation.n_rows) == (30, 30)


@pytest.mark.parametrize(
    ("holdout", "error", "words"),
    [
        (lambda: Blocks([]), ValueError, "one or more different columns"),
        (lambda: Blocks(["lon", "lat"], size=(1, 2, 3)), ValueError, "one for each column"),
        (lambda: Blocks("lon", size=0), ValueError, "positive number"),
        (lambda: Groups("station", share=1), ValueError, "share between 0 and 1"),
        (lambda: Groups(np.arange(5)), ValueError, "name or position"),
        (lambda: Groups("site"), DataError, "has no column 'site'"),
        (lambda: Latest(9), DataError, "the position 9"),
        (lambda: Latest("station"), DataError, "needs numbers or times"),
        (lambda: Blocks(["lon", "lat"], size=5), DataError, "make the blocks smaller"),
    ],
)
def test_a_scheme_that_cannot_work_is_refused(holdout, error, words):
    with pytest.raises(error, match=words):
        daskrecon.fit(stations(6, 10), holdout=holdout(), **QUICK)
