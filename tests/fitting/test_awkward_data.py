"""Degenerate data just works, and bad data or arguments are named."""

import time

import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import daskrecon
from daskrecon import DataError
from tests.oracle import QUICK, close, fixed, problem, surface

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

X, y = problem(600)
NEW = problem(300, seed=1)[0]
CHANGES = {
    "constant column": lambda X: np.column_stack([X, np.full(len(X), 0.1)]),
    "duplicate columns": lambda X: np.column_stack([X, X[:, 0], 2 * X[:, 1] - X[:, 0]]),
    "timestamps": lambda X: X * [3600, 1, 1] + [1.7e9, 0, 0],
    "nanoseconds": lambda X: X * [8.64e13, 1, 1] + [1.7e18, 0, 0],
    "extreme units": lambda X: X * [1e-30, 1, 1e30],
    "single precision": lambda X: X.astype(np.float32),
}


@pytest.mark.parametrize("options", [{}, {"trend": "linear", "tune": "kernel"}], ids=str)
@pytest.mark.parametrize("name", CHANGES)
def test_awkward_columns_cost_no_accuracy(name, options):
    model = daskrecon.fit(CHANGES[name](X), y, m=25, budget=QUICK, **options)
    assert model.score(CHANGES[name](NEW), surface(NEW)).rmse < 0.035


@pytest.mark.parametrize("value", [0.0, 7.3, -1e12])
@pytest.mark.parametrize("m", [None, "auto"])
def test_a_constant_target(value, m):
    model = daskrecon.fit(X, np.full(len(X), value), m=m, budget=QUICK)
    np.testing.assert_allclose(model.predict(NEW), value, rtol=1e-10)
    assert model.noise_std <= 1e-10 * abs(value)
    assert model.score(X, np.full(len(X), value)).r2 == 1


def test_fewer_distinct_rows_than_knots():
    model = daskrecon.fit(np.tile(X[:6], (100, 1)), np.tile(y[:6], 100), m=30, budget=QUICK)
    assert len(model.knots) == 6
    assert "6 knots in place of 30" in model.summary()
    close(model.predict(X[:6]), y[:6], 1e-5)


def test_coinciding_knots_are_recorded_and_change_nothing():
    twice = daskrecon.fit(X, y, **fixed(X, knots=np.vstack([X[:20], X[:5]])), penalty=1e-5)
    close(twice.predict(NEW), daskrecon.fit(X, y, **fixed(X), penalty=1e-5).predict(NEW))
    assert any("5 knots are redundant" in note for note in twice.notes)


def test_a_rare_level_that_the_sample_misses_is_harmless():
    inputs, target = problem(5000)
    inputs = np.column_stack([inputs, np.arange(5000) == 77])
    budget = daskrecon.Budget(subsets=50, sample_rows=300, iterations=10)
    model = daskrecon.fit(inputs, target, m=25, trend="linear", budget=budget)
    assert model.score(inputs, target).rmse < 0.11


@settings(max_examples=80, derandomize=True, deadline=None, database=None)
@given(
    n=st.sampled_from([1, 2, 3, 5, 12, 40, 230]),
    d=st.sampled_from([1, 2, 7]),
    levels=st.sampled_from([0, 1, 3, 10**6]),
    m=st.sampled_from([None, 1, 2, 6, "all", "auto"]),
    trend=st.sampled_from(["auto", "linear", "none"]),
    tune=st.sampled_from(["all", "kernel", "gcv", "none"]),
    kernel=st.sampled_from(["auto", "matern12", daskrecon.Gaussian(1e-9), daskrecon.Gaussian(1e9)]),
    penalty=st.sampled_from(["gcv", 0.0, 1e3]),
)
def test_tiny_and_tied_data_never_fails(n, d, levels, **options):
    random = np.random.default_rng(n * d)
    inputs, target = np.round(levels * random.uniform(size=(n, d))), random.normal(size=n)
    budget = daskrecon.Budget(subsets=20, iterations=6, max_knots=30)
    model = daskrecon.fit(inputs, target, budget=budget, **options)
    values, std = model.predict(inputs, return_std=True)
    assert np.sum((values - target) ** 2) <= np.sum(target**2) * (1 + 1e-6)
    assert (std >= 0).all()
    assert np.isfinite(model.gradient(inputs)).all()
    assert "daskrecon model" in model.summary()


@pytest.mark.parametrize(
    ("row", "column", "value", "message"),
    [
        (417, 2, np.nan, r"NaN\) in row 417, column 2 \('x2'\).*missing=\"drop\""),
        (0, 0, -np.inf, r"infinity \(-inf\) in row 0, column 0"),
        (599, 3, np.inf, "row 599, the target 'y'"),
        (5, 1, 1e300, "too large to square, in row 5"),
    ],
)
@pytest.mark.parametrize("options", [{}, fixed(X)], ids=["searched", "fixed"])
def test_a_bad_value_is_named_by_row_and_column(row, column, value, message, options):
    table = np.column_stack([X, y])
    table[row, column] = value
    with pytest.raises(DataError, match=message):
        daskrecon.fit(da.from_array(table[:, :3], 100), table[:, 3], **options)


def test_dropped_rows_are_counted_and_the_model_is_that_of_the_others():
    holed_X, holed_y = X.copy(), y.copy()
    holed_X[[3, 50], [0, 2]], holed_y[[50, 400]] = np.nan, np.inf
    good = np.setdiff1d(np.arange(len(X)), [3, 50, 400])
    model = daskrecon.fit(holed_X, holed_y, m=15, missing="drop", budget=QUICK)
    assert (model.n_rows, model.n_dropped) == (597, 3)
    assert "3 rows with missing values were dropped" in model.notes
    close(model.gamma, daskrecon.fit(X[good], y[good], m=15, budget=QUICK).gamma)
    assert model.score(holed_X, holed_y).n_dropped == 3


def test_mostly_missing_data_still_gets_a_full_sample():
    inputs, target = problem(40_000)
    target[np.random.default_rng(0).uniform(size=40_000) < 0.99] = np.nan
    budget = daskrecon.Budget(subsets=50, sample_rows=500, iterations=10)
    model = daskrecon.fit(inputs, target, m=25, missing="drop", budget=budget)
    assert len(model.knots) == 25
    assert model.score(NEW, surface(NEW)).rmse < 0.05


def test_no_usable_rows():
    with pytest.raises(DataError, match="no rows to use: of 600, 600 have a missing value"):
        daskrecon.fit(X, y * np.nan, missing="drop")
    with pytest.raises(DataError, match="no rows"):
        daskrecon.fit(X[:0], y[:0])


@pytest.mark.parametrize(
    ("m", "message"), [(10**10, r"need about [\d.]+ TiB"), ("all", 'use m="auto"')]
)
def test_too_many_knots_are_refused_before_any_row_is_read(m, message):
    def unreadable(block):
        time.sleep(1e4)

    inputs = da.zeros((10**10, 2), chunks=(10**7, 2)).map_blocks(unreadable, meta=np.empty((0, 0)))
    with pytest.raises(DataError, match=message):
        daskrecon.fit(inputs, inputs[:, 0], m=m)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"m": 0}, "m must be an integer of at least 1"),
        ({"m": 2.5}, "m must be an integer"),
        ({"m": "many"}, 'm must be .*"auto" or "all", not \'many\''),
        ({"kernel": "rbf"}, '"gaussian"'),
        ({"kernel": daskrecon.Gaussian([1, 2])}, "for 2 inputs; the data has 3"),
        ({"trend": "cubic"}, "trend must be"),
        ({"trend": lambda X: np.ones(2)}, "trend returned shape"),
        ({"tune": True}, "tune must be"),
        ({"penalty": -1}, "penalty must be"),
        ({"penalty": np.nan}, "penalty must be"),
        ({"missing": "ignore"}, "missing must be"),
        ({"seed": -1}, "seed must be"),
        ({"budget": {"subsets": 5}}, "daskrecon.Budget"),
        ({"read": {"sep": ";"}}, "daskrecon.ReadOptions"),
        ({"knots": X[:5, :2]}, "knots have 2 columns, and the data has 3"),
        ({"knots": X[:5], "m": 9}, "m is 9, but 5 knots"),
        ({"knots": X[:5] * np.nan}, "knots has NaN"),
        ({"interpolator": "spline"}, "exactly one input, and the data has 3"),
        ({"interpolator": "spline", "kernel": "gaussian"}, "no use for kernel"),
        ({"client": "127.0.0.1:8786"}, "distributed.Client"),
    ],
)
def test_a_bad_argument_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        daskrecon.fit(X, y, **options)


def test_a_budget_takes_whole_numbers():
    assert daskrecon.Budget(sample_rows=1e5).sample_rows == 100_000
    with pytest.raises(ValueError, match=r"Budget\.subsets must be"):
        daskrecon.Budget(subsets=0)
