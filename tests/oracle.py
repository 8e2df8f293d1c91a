"""The paper's dense formulas, written without any of the package's code, and a small problem."""

import numpy as np
from scipy.special import gamma as gamma_function
from scipy.special import kv

import daskrecon

QUICK = daskrecon.Budget(subsets=200, iterations=30)


def surface(X):
    return np.sin(3 * X[:, 0]) + X[:, 1] ** 2 + X[:, 0] * X[:, -1]


def problem(n=400, d=3, noise=0.1, seed=0):
    random = np.random.default_rng(seed)
    X = random.uniform(size=(n, d))
    return X, surface(X) + noise * random.normal(size=n)


def fixed(X, m=20, theta=6.0, **changes):
    """Arguments of `fit` that leave nothing to choose but λ."""
    kernel = daskrecon.Gaussian(theta)
    return {"knots": X[:m], "kernel": kernel, "trend": "linear", "tune": "none", **changes}


def gaussian(theta):
    def kernel(A, B):
        h = A[:, None] - B[None]
        if np.ndim(theta) == 2:
            return np.exp(-np.einsum("ijk,kl,ijl->ij", h, theta, h))
        return np.exp(-(theta * h**2).sum(axis=2))

    return kernel


def matern(nu, phi, radial=False):
    def kernel(A, B):
        u = np.abs(A[:, None] - B[None]) / phi
        t = 2 * np.sqrt(nu) * (np.linalg.norm(u, axis=2, keepdims=True) if radial else u)
        safe = np.where(t > 0, t, 1)
        factors = safe**nu * kv(nu, safe) / (gamma_function(nu) * 2 ** (nu - 1))
        return np.where(t > 0, factors, 1).prod(axis=2)

    return kernel


TRENDS = {
    "none": lambda X: np.zeros((len(X), 0)),
    "constant": lambda X: np.ones((len(X), 1)),
    "linear": lambda X: np.column_stack([np.ones(len(X)), X]),
}


def gp_basis(knots, kernel, trend):
    """b(x) = U g(x) + V r(x), and the penalty matrix V R V'."""
    g = TRENDS.get(trend, trend)
    R, G = kernel(knots, knots), g(knots)
    inverse = np.linalg.inv(R)
    U = inverse @ G @ np.linalg.inv(G.T @ inverse @ G)
    V = (np.eye(len(knots)) - U @ G.T) @ inverse
    return lambda X: g(X) @ U.T + kernel(X, knots) @ V.T, V @ R @ V.T


class Dense:
    """γ = (B'B + nλΣ)⁻¹B'y, with its GCV."""

    def __init__(self, basis, penalty_matrix, X, y, penalty):
        n, B = len(X), basis(X)
        self.basis = basis
        self.inverse = np.linalg.inv(B.T @ B + n * penalty * penalty_matrix)
        self.gamma = self.inverse @ B.T @ y
        self.edf = np.trace(self.inverse @ B.T @ B)
        self.rss = np.sum((y - B @ self.gamma) ** 2)
        self.gcv = self.rss / (n * (1 - self.edf / n) ** 2)

    def predict(self, X):
        return self.basis(X) @ self.gamma


def close(actual, expected, tolerance=1e-8):
    """Equal to within a share of the largest expected value."""
    expected = np.asarray(expected)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max())
