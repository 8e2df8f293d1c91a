"""Standard deviations, intervals, gradients, scores and the summary."""

import dask.array as da
import numpy as np
import pytest
from sklearn import metrics
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel

import daskrecon
from daskrecon import Gaussian, Matern
from tests.oracle import QUICK, Dense, close, fixed, gaussian, gp_basis, problem

X, y = problem()
NEW = problem(50, seed=1)[0]


@pytest.fixture(scope="module")
def model():
    return daskrecon.fit(X, y, **fixed(X))


def test_with_every_row_a_knot_the_std_is_the_gaussian_processes():
    options = {"kernel": Gaussian(5.0), "trend": "none", "tune": "none", "penalty": 1e-4}
    model = daskrecon.fit(X[:150], y[:150], m="all", **options)
    noise = model.noise_std**2
    kernel = ConstantKernel(noise / (150 * 1e-4)) * RBF(np.sqrt(1 / 10))
    process = GaussianProcessRegressor(kernel, alpha=noise, optimizer=None).fit(X[:150], y[:150])
    points = np.vstack([NEW, 3 * NEW, X[:5]])
    for ours, theirs in zip(
        model.predict(points, True), process.predict(points, True), strict=True
    ):
        close(ours, theirs)


def test_standard_errors_of_gamma_are_the_dense_posteriors(model):
    dense = Dense(*gp_basis(X[:20], gaussian(6.0), "linear"), X, y, model.penalty)
    close(model.noise_std**2, dense.rss / (len(X) - dense.edf))
    close(model.gamma_std, model.noise_std * np.sqrt(np.diag(dense.inverse)))


@pytest.mark.parametrize("trend", ["none", "constant", "linear"])
@pytest.mark.parametrize("penalty", ["gcv", 0.0])
def test_uncertainty_grows_away_from_the_data(trend, penalty):
    model = daskrecon.fit(X, y, **fixed(X, trend=trend), penalty=penalty)
    path = 0.5 + np.outer([0, 0.6, 1, 5], np.ones(3))
    _, std = model.predict(path, return_std=True)
    lower, upper = model.predict_interval(path)
    assert 0 < std[0] < std[1] < std[2] <= std[3]
    assert (np.diff(upper - lower) >= 0).all()


@pytest.mark.parametrize("level", [0.5, 0.95])
def test_intervals_cover_their_share_of_new_rows(level):
    model = daskrecon.fit(*problem(3000), m=25, budget=QUICK)
    new_X, new_y = problem(20_000, seed=9)
    lower, upper = model.predict_interval(new_X, level)
    assert np.mean((lower < new_y) & (new_y < upper)) == pytest.approx(level, abs=0.02)


def test_the_level_is_a_probability(model):
    with pytest.raises(ValueError, match="between 0 and 1"):
        model.predict_interval(NEW, level=95)


SCALE = np.array([1.0, 1000.0, 0.01])
METRIC = np.array([[8.0, 2, 0], [2, 5, 1], [0, 1, 7]])


@pytest.mark.parametrize(
    "kernel",
    [
        Gaussian(6 / SCALE**2),
        Gaussian(METRIC / np.outer(SCALE, SCALE)),
        Matern(1.5, SCALE, radial=True, metric=METRIC),
        *(Matern(nu, SCALE, radial) for nu in (0.5, 1.5, 2.5, 3.1) for radial in (False, True)),
    ],
    ids=range(11),
)
@pytest.mark.parametrize("trend", ["constant", "linear", lambda X: np.sin(X[:, ::2])])
def test_the_gradient_is_the_finite_difference(kernel, trend):
    model = daskrecon.fit(X * SCALE, y, **fixed(X * SCALE, kernel=kernel, trend=trend))
    points, steps = NEW * SCALE, np.diag(1e-6 * SCALE)
    changes = [(model.predict(points + h) - model.predict(points - h)) / 2e-6 for h in steps]
    close(model.gradient(points) * SCALE, np.transpose(changes), 1e-6)


def test_chunked_input_is_lazy_and_gives_the_same(model):
    lazy = da.from_array(NEW, (7, 2))
    for name in ("predict", "gradient"):
        result = getattr(model, name)(lazy)
        assert isinstance(result, da.Array)
        close(result.compute(), getattr(model, name)(NEW), 1e-12)
    close(da.compute(*model.predict_interval(lazy)), model.predict_interval(NEW), 1e-12)


def test_a_row_with_a_missing_input_gives_nan_and_the_others_are_untouched(model):
    holed = NEW.copy()
    holed[[2, 9], [0, 1]] = np.nan, np.inf
    values, std = model.predict(holed, return_std=True)
    assert np.flatnonzero(np.isnan(values)).tolist() == [2, 9]
    assert np.flatnonzero(np.isnan(std)).tolist() == [2, 9]
    close(values[10:], model.predict(NEW[10:]), 1e-12)


def test_the_wrong_number_of_columns(model):
    with pytest.raises(daskrecon.DataError, match=r"2 .*3|3 .*2"):
        model.predict(NEW[:, :2])


def test_scores_are_scikit_learns(model):
    score, predicted = model.score(da.from_array(X, 37), y), model.predict(X)
    close(score.rmse, metrics.root_mean_squared_error(y, predicted), 1e-12)
    close(score.mae, metrics.mean_absolute_error(y, predicted), 1e-12)
    close(score.r2, metrics.r2_score(y, predicted), 1e-12)
    assert score.n_rows == 400


def test_importance_is_the_share_of_variance_of_an_additive_function():
    inputs = problem(4000)[0] * SCALE
    model = daskrecon.fit(inputs, inputs @ ([2, 1, 0] / SCALE), m=10, trend="linear", tune="none")
    np.testing.assert_allclose(model.importance, [0.8, 0.2, 0], atol=0.02)
    lines = model.summary().splitlines()
    shares = [line for line in lines if "%" in line and not line.startswith("95% intervals")]
    assert [line.split()[0] for line in shares] == ["x0", "x1", "x2"]
    assert repr(model) == model.summary()


def test_a_model_is_immutable(model):
    with pytest.raises(AttributeError, match="immutable"):
        model.gamma = 0
    for array in (model.knots, model.gamma):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0
