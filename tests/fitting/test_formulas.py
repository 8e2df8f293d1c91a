"""With knots and kernel fixed, a fit is the paper's dense formula."""

import dask.array as da
import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.kernel_ridge import KernelRidge

import daskrecon
from daskrecon._fitting import gram
from tests.oracle import Dense, close, fixed, gaussian, gp_basis, matern, problem

X, y = problem()
NEW = problem(50, seed=1)[0]
METRIC = np.array([[8.0, 2.0, 0.0], [2.0, 5.0, 1.0], [0.0, 1.0, 7.0]])
KERNELS = {
    "gaussian": (daskrecon.Gaussian([4.0, 9.0, 6.0]), gaussian(np.array([4.0, 9.0, 6.0]))),
    "metric": (daskrecon.Gaussian(METRIC), gaussian(METRIC)),
    "product": (daskrecon.Matern(1.8, 0.9), matern(1.8, 0.9)),
    "radial 1/2": (daskrecon.Matern(0.5, 0.7, radial=True), matern(0.5, 0.7, radial=True)),
    "radial 5/2": (daskrecon.Matern(2.5, 0.7, radial=True), matern(2.5, 0.7, radial=True)),
}


def quadratic(X):
    return np.column_stack([np.ones(len(X)), X[:, 0], X[:, 1] ** 2])


def assert_matches(model, dense, new=NEW):
    close(model.gamma, dense.gamma)
    close(model.predict(new), dense.predict(new))
    close(model.predict(model.knots), model.gamma, 1e-12)
    close(model.gcv, dense.gcv)
    close(model.edf, dense.edf)


@pytest.mark.parametrize("penalty", [0.0, 1e-4])
@pytest.mark.parametrize("trend", ["none", "constant", "linear", quadratic])
@pytest.mark.parametrize("name", KERNELS)
def test_gamma_predictions_and_gcv(name, trend, penalty):
    ours, theirs = KERNELS[name]
    model = daskrecon.fit(X, y + 3, **fixed(X, kernel=ours, trend=trend), penalty=penalty)
    assert_matches(model, Dense(*gp_basis(X[:20], theirs, trend), X, y + 3, penalty))
    assert (model.kernel, model.trend, model.penalty) == (ours, trend, penalty)
    np.testing.assert_array_equal(model.knots, X[:20])


@settings(max_examples=12, derandomize=True, deadline=None, database=None)
@given(rows=st.integers(7, 500), columns=st.integers(1, 3), y_rows=st.integers(7, 500))
def test_any_chunking(tmp_path_factory, rows, columns, y_rows):
    dense = Dense(*gp_basis(X[:20], gaussian(6.0), "linear"), X, y, 1e-5)
    path = tmp_path_factory.mktemp("chunks") / "data.zarr"
    group = zarr.create_group(path, zarr_format=2 + rows % 2)
    group.create_array("X", data=X, chunks=(rows, columns))
    group.create_array("y", data=y, chunks=(y_rows,))
    assert_matches(daskrecon.fit(path, **fixed(X), penalty=1e-5), dense)
    lazy = da.from_array(X, (rows, columns)), da.from_array(y, y_rows)
    assert_matches(daskrecon.fit(*lazy, **fixed(X), penalty=1e-5), dense)


def test_gcv_chooses_the_penalty_that_minimises_the_dense_formula():
    model = daskrecon.fit(X, y, **fixed(X, m=40))
    basis = gp_basis(X[:40], gaussian(6.0), "linear")
    assert_matches(model, Dense(*basis, X, y, model.penalty))
    others = model.penalty * np.r_[np.geomspace(1e-4, 1e4, 16), 0.99, 1.01]
    assert all(model.gcv < Dense(*basis, X, y, penalty).gcv for penalty in others)


@pytest.mark.parametrize("raw_growth", [0, np.inf], ids=["whitened", "raw"])
def test_the_fast_pass_of_large_data_is_as_accurate(raw_growth, monkeypatch, caplog):
    monkeypatch.setattr("daskrecon._maths.moments._RAW_GROWTH", raw_growth)
    big_X, big_y = problem(gram._FAST_ROWS + 1000)
    w = 1 + (big_X[:, 0] > 0.9)
    with caplog.at_level("INFO", "daskrecon"):
        model = daskrecon.fit(big_X, big_y, weights=1e60 * w, **fixed(big_X, m=26), penalty=1e-8)
    assert caplog.text.count("Gram matrix: done") == 1
    basis = gp_basis(big_X[:26], gaussian(6.0), "linear")
    dense = Dense(*basis, big_X.repeat(w, axis=0), big_y.repeat(w), 1e-8)
    close(model.gamma, dense.gamma)
    close(model.gcv * (1 - model.edf / len(w)) ** 2, dense.rss / w.sum())


def test_a_misleading_pilot_costs_a_second_pass_and_no_accuracy(monkeypatch, caplog):
    big_X, big_y = problem(20_000)
    monkeypatch.setattr(gram, "_FAST_ROWS", 0)
    corner = daskrecon._engine.rows.Rows(big_X[:4096] / 20, big_y[:4096, None], None)
    plan = gram._plan
    monkeypatch.setattr(gram, "_plan", lambda features, _, *rest: plan(features, corner, *rest))
    with caplog.at_level("INFO", "daskrecon"):
        model = daskrecon.fit(big_X, big_y, **fixed(big_X, m=26), penalty=1e-9)
    assert caplog.text.count("Gram matrix: done") == 2
    assert_matches(model, Dense(*gp_basis(big_X[:26], gaussian(6.0), "linear"), big_X, big_y, 1e-9))


def test_tiny_noise_on_a_large_offset_does_not_cancel():
    basis, _ = gp_basis(X[:20], gaussian(6.0), "linear")
    noise = 1e-7 * np.random.default_rng(0).normal(size=len(X))
    model = daskrecon.fit(X, 1000 + basis(X) @ y[:20] + noise, **fixed(X), penalty=0.0)
    assert model.noise_std == pytest.approx(noise.std(), rel=0.05)


def test_a_flat_kernel_is_as_accurate_as_least_squares_by_svd():
    inputs, target = problem(3000, noise=1e-3)
    model = daskrecon.fit(inputs, target, **fixed(inputs, 80, 0.4, trend="none"), penalty=0.0)
    K = gaussian(0.4)(inputs, inputs[:80])
    assert np.linalg.cond(K[:80]) > 1e12
    best = np.std(target - K @ np.linalg.lstsq(K, target)[0])
    assert model.score(inputs, target).rmse == pytest.approx(best, rel=0.01)


def test_every_row_a_knot_is_kernel_ridge_regression():
    kernel = daskrecon.Gaussian(5.0)
    model = daskrecon.fit(X, y, m="all", kernel=kernel, trend="none", tune="none", penalty=1e-4)
    ridge = KernelRidge(alpha=len(X) * 1e-4, kernel="rbf", gamma=5.0).fit(X, y)
    np.testing.assert_array_equal(model.knots, X)
    close(model.predict(NEW), ridge.predict(NEW))
    close(model.gamma, ridge.predict(X))


def test_every_row_a_knot_with_a_trend_and_gcv():
    ours, theirs = KERNELS["radial 5/2"]
    model = daskrecon.fit(X[:90], y[:90], m="all", kernel=ours, trend="linear", tune="none")
    assert_matches(model, Dense(*gp_basis(X[:90], theirs, "linear"), X[:90], y[:90], model.penalty))


class Hats:
    """Piecewise linear interpolation, with a penalty on first differences."""

    knots = np.linspace(0, 1, 12)[:, None]
    penalty = np.diff(np.eye(12), axis=0).T @ np.diff(np.eye(12), axis=0)

    def __call__(self, X):
        return np.maximum(1 - 11 * np.abs(X - self.knots.T), 0)


def test_a_users_own_basis(tmp_path):
    x = X[:, :1]
    model = daskrecon.fit(x, y, interpolator=Hats())
    assert_matches(model, Dense(Hats(), Hats.penalty, x, y, model.penalty), NEW[:, :1])
    assert model.penalty > 0
    with pytest.raises(ValueError, match="no gradient"):
        model.gradient(x)
    model.save(tmp_path / "m")
    with pytest.raises(daskrecon.DataError, match=r"load\(path, interpolator="):
        daskrecon.load(tmp_path / "m")
    close(daskrecon.load(tmp_path / "m", interpolator=Hats()).predict(x), model.predict(x), 0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"penalty": -np.eye(12)}, "not positive semi-definite"),
        ({"penalty": np.eye(3)}, r"finite \(12, 12\) matrix"),
        ({"__call__": lambda self, X: X}, r"returned shape \(\d+, 1\)"),
        ({"__call__": lambda self, X: np.full((len(X), 12), np.nan)}, "NaN"),
    ],
)
def test_a_faulty_basis_is_named(change, message):
    with pytest.raises(daskrecon.DataError, match=message):
        daskrecon.fit(X[:, :1], y, interpolator=type("Faulty", (Hats,), change)())
