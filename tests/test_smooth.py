from dataclasses import FrozenInstanceError

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline, make_smoothing_spline

from daskrecon._errors import DataError, DataWarning
from daskrecon._smooth import smooth
from daskrecon.datasets import damped_cosine

GRID = np.linspace(0, 1, 1001)


def noisy(x, noise=0.3, seed=0):
    return damped_cosine(x) + np.random.default_rng(seed).normal(0, noise, len(x))


def mse(curve):
    return np.mean((curve.predict(GRID) - damped_cosine(GRID)) ** 2)


def dense(x, y, lam):
    """γ, GCV, edf and the noise from the n × n hat matrix. For equal spacing M is the paper's."""
    knots, n = np.unique(x), len(x)
    B = (x[:, None] == knots).astype(float)
    h = np.diff(knots)[:, None] / np.diff(knots).mean()
    M = np.diff(np.diff(np.eye(len(knots)), axis=0) / h, axis=0) / np.sqrt((h[1:] + h[:-1]) / 2)
    S = np.linalg.solve(B.T @ B + n * lam * M.T @ M, B.T)
    rss, edf = np.sum((y - B @ S @ y) ** 2), np.trace(B @ S)
    return S @ y, rss / (n * (1 - edf / n) ** 2), edf, np.sqrt(rss / (n - edf))


DESIGNS = {
    "equal": np.linspace(0, 1, 60),
    "replicated": np.tile(np.linspace(0, 1, 20), 3),
    "uneven with repeats": np.random.default_rng(1).integers(0, 80, 90) / 80,
}


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("penalty", [1e-5, 0.02, 30, "gcv"])
def test_matches_the_dense_formula(design, penalty):
    x = DESIGNS[design]
    curve = smooth(x, noisy(x), penalty)
    gamma, *figures = dense(x, noisy(x), curve.penalty)
    assert penalty in ("gcv", curve.penalty)
    assert_allclose(curve.knots, np.unique(x))
    assert_allclose(curve.gamma, gamma, atol=1e-9)
    assert_allclose([curve.gcv, curve.edf, curve.noise_std], figures, rtol=1e-8)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize(("seed", "noise"), [(0, 0.01), (1, 0.3), (2, 3.0)])
def test_no_penalty_has_lower_gcv(design, seed, noise):
    x = DESIGNS[design]
    y = noisy(x, noise, seed)
    best = min(dense(x, y, lam)[1] for lam in np.logspace(-7, 6, 131))
    assert smooth(x, y).gcv <= best * (1 + 1e-6)


def test_predict_is_the_natural_spline_and_then_a_line():
    x = DESIGNS["uneven with repeats"]
    curve = smooth(x, noisy(x) + 5 * x)
    spline = CubicSpline(curve.knots, curve.gamma, bc_type="natural")
    at = np.linspace(-3, 4, 500)
    inside = np.clip(at, x.min(), x.max())
    assert_allclose(curve.predict(at), spline(inside) + spline(inside, 1) * (at - inside))
    assert isinstance(curve.predict(0.5), float)
    assert curve.predict([[0.1], [0.2]]).shape == (2,)
    assert np.isnan(curve.predict(np.nan))


def test_a_million_rows():
    x = np.linspace(0, 1, 10**6)
    curve = smooth(x, noisy(x))
    assert mse(curve) < 1e-5
    assert 1e14 < len(x) * curve.penalty < 1e17
    assert_allclose(curve.noise_std, 0.3, rtol=0.005)


def test_random_x_with_a_gap():
    x = np.random.default_rng(2).random(30_000)
    x = x[np.abs(x - 0.43) > 0.03]
    assert mse(smooth(x, noisy(x))) < 3e-4


def test_close_pairs_do_not_lure_gcv_into_interpolating():
    x = np.sort(np.random.default_rng(3).random(60))
    y = noisy(x)
    x[31], y[31] = x[30] + 1e-6, y[30] + 1e-3
    curve = smooth(x, y)
    assert smooth(x, y, 0).gcv < curve.gcv
    assert curve.edf < 15


def test_x_that_differ_only_by_rounding_act_as_repeats():
    x = np.tile(np.linspace(0, 1, 15), 2)
    twins = np.r_[x[:15], np.nextafter(x[15:], 2)]
    same, near = smooth(x, noisy(x)), smooth(twins, noisy(x))
    assert_allclose(near.predict(GRID), same.predict(GRID), atol=1e-3)


def test_order_origin_and_units_do_not_matter():
    x = DESIGNS["uneven with repeats"]
    y, order = noisy(x), np.argsort(x)
    plain = smooth(x, y)
    moved = smooth(1.7e9 + 80 * x[order], 1e6 + 1e-3 * y[order])
    assert_allclose(moved.penalty, plain.penalty, rtol=1e-3)
    assert_allclose((moved.predict(1.7e9 + 80 * GRID) - 1e6) * 1e3, plain.predict(GRID), atol=1e-4)


def test_dates():
    days = np.datetime64("2019-03-01") + np.arange(60)
    y = noisy(DESIGNS["equal"])
    curve = smooth(days, y)
    assert_allclose(curve.predict(days.astype("datetime64[ns]")), smooth(range(60), y).gamma)


@pytest.mark.parametrize("design", DESIGNS)
def test_limits(design):
    x = DESIGNS[design]
    y = noisy(x)
    assert_allclose(smooth(x, y, 0).gamma, [y[x == a].mean() for a in np.unique(x)], atol=1e-12)
    assert_allclose(smooth(x, y, np.inf).predict(x), np.polyval(np.polyfit(x, y, 1), x), atol=1e-12)
    assert_allclose(smooth(x, np.full(len(x), 4)).predict(GRID), 4)
    assert_allclose(smooth(x, 3 * x).predict(GRID), 3 * GRID, atol=1e-12)
    assert_allclose(smooth(x, damped_cosine(x)).predict(x), damped_cosine(x), atol=1e-5)


def test_motorcycle_data_agrees_with_the_smoothing_spline(shared_data):
    x, y = np.loadtxt(shared_data / "mcycle.csv", delimiter=",", skiprows=1).T
    curve = smooth(x, y)
    knots, group, counts = np.unique(x, return_inverse=True, return_counts=True)
    lam = len(x) * curve.penalty * np.diff(knots).mean() ** 3
    spline = make_smoothing_spline(knots, np.bincount(group, y) / counts, counts, lam)
    assert np.abs(curve.predict(x) - spline(x)).max() < 0.01 * np.ptp(y)
    assert 10 < curve.edf < 15


def test_result_is_immutable_and_input_is_untouched():
    x, y = np.arange(9.0), np.arange(9.0) ** 2
    curve = smooth(x, y)
    with pytest.raises(FrozenInstanceError):
        curve.penalty = 1
    with pytest.raises(ValueError, match="read-only"):
        curve.gamma[0] = 1
    assert_allclose([x, y], [np.arange(9), np.arange(9) ** 2])


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        ([], [], "0 distinct"),
        ([1, 1, 2], [1, 2, 3], "2 distinct"),
        ([1, 2, 3], [1, 2], "3 rows but y has 2"),
        ([1, 2, 3], [1, np.nan, 3], "y is nan at row 1"),
        ([1, 2, np.inf], [1, 2, 3], "x is inf at row 2"),
        ([1, 2, 3], np.ma.masked_equal([1, 2, 3], 3), "y is nan at row 2"),
        (np.ones((3, 2)), [1, 2, 3], r"shape \(3, 2\).*daskrecon.fit"),
        (["a", "b", "c"], [1, 2, 3], "real numbers"),
        ([1, 2, 3], [1j, 2, 3], "complex"),
    ],
)
def test_bad_data_is_named(x, y, message):
    with pytest.raises(DataError, match=message):
        smooth(x, y)


@pytest.mark.parametrize("penalty", [-1, np.nan, "auto", None, True])
def test_bad_penalty_is_named(penalty):
    with pytest.raises(ValueError, match="penalty must be"):
        smooth([1, 2, 3], [1, 2, 3], penalty)


def test_columns_are_read_as_fit_reads_them():
    zoned = pd.Series(pd.date_range("2023-03-11", periods=60, freq="h", tz="America/Denver"))
    seconds, y = [time.timestamp() for time in zoned], np.sin(np.arange(60) / 9)
    expected = smooth(seconds, y).predict(seconds)
    forms = [pd.Index, list, pl.from_pandas, pd.Series.to_frame, lambda t: t.astype(str)]
    for times in (zoned, *(form(zoned) for form in forms)):
        curve = smooth(times, pd.array(y))
        assert_allclose(curve.knots, seconds)
        assert_allclose(curve.predict(times), expected)
    curve = smooth(zoned, y)
    assert curve.predict(zoned[5]) == pytest.approx(expected[5])
    with pytest.warns(DataWarning, match="read as America/Denver"):
        assert_allclose(curve.predict(zoned.dt.tz_localize(None)), expected)
    days = pd.period_range("1970-01-01", periods=60, freq="D")
    assert_allclose(smooth(days, y).knots, 86_400 * np.arange(60))
