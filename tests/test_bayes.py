"""The paper's empirical Bayes reading: λ = σ² / (n τ²) gives the quasi-posterior mode."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import daskrecon

THETA = np.array([6.0, 15.0])
VARIANCES = pytest.mark.parametrize(("sigma2", "tau2"), [(0.25, 4.0), (2.0, 0.05)])


def correlation(X, A):
    return np.exp(-((X[:, None] - A) ** 2) @ THETA)


def draw(n, sigma2, tau2):
    rng = np.random.default_rng(n)
    X = rng.random((n, 2))
    y = rng.multivariate_normal(np.zeros(n), tau2 * correlation(X, X) + sigma2 * np.eye(n))
    return X, y, rng.random((30, 2))


def fit(X, y, sigma2, tau2, **options):
    penalty = sigma2 / (len(y) * tau2)
    kernel = daskrecon.Gaussian(THETA)
    return daskrecon.fit(X, y, kernel=kernel, trend="none", tune="none", penalty=penalty, **options)


@VARIANCES
def test_gamma_is_the_quasi_posterior_mode(sigma2, tau2):
    X, y, new = draw(200, sigma2, tau2)
    model = fit(X, y, sigma2, tau2, knots=X[:15])
    A = model.knots
    assert_allclose(np.sort(A, axis=0), np.sort(X[:15], axis=0))

    # γ ~ N(0, τ² R_A) and y | γ ~ N(Bγ, σ² I) are jointly normal, so the mode is E(γ | y).
    R_A = correlation(A, A)
    B = np.linalg.solve(R_A, correlation(A, X)).T
    covariance = tau2 * B @ R_A @ B.T + sigma2 * np.eye(len(y))
    mode = tau2 * R_A @ B.T @ np.linalg.solve(covariance, y)
    assert_allclose(model.gamma, mode, atol=1e-8)
    assert_allclose(model.predict(new), correlation(new, A) @ np.linalg.solve(R_A, mode), atol=1e-8)


@VARIANCES
def test_with_every_row_a_knot_it_is_the_exact_posterior_mean(sigma2, tau2):
    X, y, new = draw(40, sigma2, tau2)
    covariance = tau2 * correlation(X, X) + sigma2 * np.eye(len(y))
    mean = tau2 * correlation(new, X) @ np.linalg.solve(covariance, y)
    assert_allclose(fit(X, y, sigma2, tau2, m="all").predict(new), mean, atol=1e-8)
