"""The polynomial and spline interpolators through `fit`."""

import numpy as np
import pytest
from numpy.polynomial import Chebyshev
from numpy.testing import assert_allclose
from scipy.interpolate import make_lsq_spline

import daskrecon
from daskrecon.datasets import damped_cosine

both = pytest.mark.parametrize("interpolator", ["polynomial", "spline"])
GRID = np.linspace(0, 1, 101)


def draw(n, noise=0.2):
    rng = np.random.default_rng(n)
    x = np.r_[0, 1, rng.random(n - 2)]
    return x, damped_cosine(x) + rng.normal(0, noise, n)


@pytest.mark.parametrize("m", [1, 2, 8, 60])
@pytest.mark.parametrize(("origin", "width"), [(0, 1), (1.7e9, 3600)])
def test_unpenalised_polynomial_is_polynomial_regression(m, origin, width):
    t, y = draw(2000)
    x, at = origin + width * t, origin + width * GRID
    model = daskrecon.fit(x[:, None], y, m=m, interpolator="polynomial", penalty=0)
    oracle = Chebyshev.fit(x - origin, y, m - 1)
    assert_allclose(model.predict(at[:, None]), oracle(at - origin), atol=1e-8)
    assert_allclose(model.gamma, oracle(model.knots[:, 0] - origin), atol=1e-8)
    slope = model.gradient(at[:, None])[:, 0]
    assert_allclose(width * slope, width * oracle.deriv()(at - origin), atol=1e-5)
    assert_allclose(model.edf, m)


@pytest.mark.parametrize(("origin", "width"), [(0, 1), (1.7e9, 3600)])
def test_unpenalised_spline_is_the_least_squares_spline(origin, width):
    t, y = draw(500)
    model = daskrecon.fit((origin + width * t)[:, None], y, m=9, interpolator="spline", penalty=0)
    knots, order = np.linspace(0, 1, 9), np.argsort(t)
    oracle = make_lsq_spline(t[order], y[order], np.r_[[0] * 4, knots[2:-2], [1] * 4])
    assert_allclose(model.knots[:, 0] - origin, width * knots)
    assert_allclose(model.predict((origin + width * GRID)[:, None]), oracle(GRID), atol=1e-8)


@both
@pytest.mark.parametrize("m", [40, 150])
def test_gcv_tames_many_knots(interpolator, m):
    x, y = draw(400)
    model = daskrecon.fit(x[:, None], y, m=m, interpolator=interpolator)
    assert 6 < model.edf < 20
    assert np.mean((model.predict(GRID[:, None]) - damped_cosine(GRID)) ** 2) < 3e-3


@both
@pytest.mark.parametrize("m", [12, 150])
def test_a_large_penalty_leaves_the_least_squares_line(interpolator, m):
    x, y = draw(400)
    model = daskrecon.fit(x[:, None], y, m=m, interpolator=interpolator, penalty=1e6)
    assert_allclose(model.predict(GRID[:, None]), np.polyval(np.polyfit(x, y, 1), GRID), atol=1e-4)


@both
@pytest.mark.parametrize("interval", [(0, 1), (1e9, 1e9 + 50)])
def test_replication_design_gives_means_and_variances(interpolator, interval, tmp_path):
    rng = np.random.default_rng(0)
    x = daskrecon.replication_design(7, 5, interval=interval, interpolator=interpolator)
    runs = rng.normal(100 + np.arange(7) ** 2, np.geomspace(0.01, 3, 7), (5, 7)).T
    order = rng.permutation(35)
    fitted = daskrecon.fit(x[order, None], runs.ravel()[order], m=7, interpolator=interpolator)
    fitted.save(tmp_path / "model")
    for model in (fitted, daskrecon.load(tmp_path / "model")):
        assert model.penalty == 0
        assert model.knots[:, 0].tolist() == x[::5].tolist()
        assert_allclose(model.gamma, runs.mean(axis=1), rtol=1e-12)
        assert_allclose(model.predict(model.knots), model.gamma, rtol=1e-12)
        assert_allclose(model.knot_variance, runs.var(axis=1, ddof=1), rtol=1e-6)
        assert_allclose(model.gamma_std, np.sqrt(runs.var(axis=1, ddof=1).mean() / 5), rtol=1e-6)


@both
def test_a_plain_vector_is_one_input(interpolator):
    x, y = draw(100)
    vector, column = (daskrecon.fit(X, y, interpolator=interpolator) for X in (x, x[:, None]))
    assert_allclose(vector.predict(GRID), column.predict(GRID[:, None]))


@both
def test_several_inputs_are_refused(interpolator):
    X = np.random.default_rng(0).random((50, 2))
    with pytest.raises(ValueError, match=interpolator):
        daskrecon.fit(X, X[:, 0], interpolator=interpolator)
