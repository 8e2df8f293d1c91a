"""The methods that the paper compares with. They share no code with daskrecon.

Each takes training data and returns a function that predicts.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_smoothing_spline
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from daskrecon._types import Array

Predictor = Callable[[Array], Array]

# Well-tuned kernels are nearly flat, so a larger jitter would handicap the sparse methods.
_JITTER = 1e-11


def local_linear(x: Array, y: Array) -> Predictor:
    """Local linear regression with a Gaussian window, its width by GCV."""

    def weights(at: Array, width: float) -> Array:
        h = x - at[:, None]
        window = np.exp(-0.5 * (h / width) ** 2)
        s1, s2 = ((window * h**power).sum(axis=1, keepdims=True) for power in (1, 2))
        raw = window * (s2 - h * s1)
        return raw / raw.sum(axis=1, keepdims=True)

    def gcv(width: float) -> float:
        hat = weights(x, width)
        return np.mean((y - hat @ y) ** 2) / (1 - np.trace(hat) / len(x)) ** 2

    width = min(np.geomspace(np.diff(np.sort(x)).max() / 2, np.ptp(x), 60), key=gcv)
    return lambda at: weights(at, width) @ y


def smoothing_spline(x: Array, y: Array) -> Predictor:
    """SciPy's cubic smoothing spline, λ by GCV, for a few dozen ascending x."""
    # SciPy's own search is local and linear in λ, so what it finds depends on the units of x.
    # The fit is linear in y: the fits of the unit vectors are the hat matrix.
    n = len(x)

    def gcv(lam: float) -> float:
        hat = make_smoothing_spline(x, np.eye(n), lam=lam)(x)
        return np.mean((y - hat @ y) ** 2) / (1 - np.trace(hat) / n) ** 2

    lam = min(np.ptp(x) ** 3 * np.geomspace(1e-3 / n**3, n, 60), key=gcv)
    return make_smoothing_spline(x, y, lam=lam)


def gpr(X: Array, y: Array, theta: float, ridge: float | None = None) -> Predictor:
    """Exact GP regression with linear terms fitted by generalised least squares.

    `ridge` is nλ, the ratio of noise variance to process variance. None chooses it by GCV.
    """
    G, R = _linear_terms(X), _gaussian(X, X, theta)
    contrasts = np.linalg.qr(G, mode="complete")[0][:, G.shape[1] :]
    values, vectors = np.linalg.eigh(contrasts.T @ R @ contrasts)
    z = y @ contrasts @ vectors
    if ridge is None:
        grid = np.geomspace(1e-6, 1e6, 241)
        lost = grid[:, None] / (values + grid[:, None])
        ridge = grid[np.argmin(lost**2 @ z**2 / lost.sum(axis=1) ** 2)]
    alpha = contrasts @ (vectors @ (z / (values + ridge)))
    beta = np.linalg.lstsq(G, y - R @ alpha)[0]
    return lambda at: _linear_terms(at) @ beta + _gaussian(at, X, theta) @ alpha


def nystrom(X: Array, y: Array, A: Array) -> Predictor:
    """GP regression with linear terms and the rank-m Nyström kernel `R_XA R_A⁻¹ R_AX`.

    The approximate kernel is used to predict as well as to fit. One length scale for each input
    and the noise are tuned by maximum likelihood on all rows.
    """
    return _sparse_gp(X, y, A, diagonal=False, move=False)


def spgp(X: Array, y: Array, A: Array, move: bool = False) -> Predictor:
    """Snelson and Ghahramani's sparse GP: `nystrom`, plus the variance that it leaves out.

    The pseudo-inputs are A, as in the paper's experiments. With `move` they are tuned too.
    """
    return _sparse_gp(X, y, A, diagonal=True, move=move)


class Evidence(NamedTuple):
    """Minus the log likelihood per row, its gradients, and the posterior mean's coefficients."""

    loss: float
    d_log_theta: Array
    d_log_ridge: float
    d_A: Array
    alpha: Array
    beta: Array


def evidence(X: Array, y: Array, A: Array, theta: Array, ridge: float, diagonal: bool) -> Evidence:
    """The sparse GP's likelihood, with the trend and the process variance profiled out."""
    n, identity = len(X), np.eye(len(A))
    R_A, R_AX = _gaussian(A, A, theta), _gaussian(A, X, theta)
    whiten = solve_triangular(cholesky(R_A + _JITTER * identity, lower=True), identity, lower=True)
    V = whiten @ R_AX
    D = ridge + diagonal * np.maximum(1 - np.einsum("ij,ij->j", V, V), 0)

    # The covariance is Σ = V'V + diag(D). By Woodbury, V Σ⁻¹ = (I + V D⁻¹ V')⁻¹ V D⁻¹.
    scaled = V / np.sqrt(D)
    values, vectors = np.linalg.eigh(scaled @ scaled.T)
    values = 1 + np.maximum(values, 0)
    V_inv = vectors / values @ vectors.T @ (V / D)

    # r'Σ⁻¹r is a sum of squares in these coordinates, which is safer than a difference.
    columns = np.column_stack([_linear_terms(X), y])
    u = V_inv @ columns
    white = np.vstack([(columns - V.T @ u) / np.sqrt(D)[:, None], u])
    beta = np.linalg.lstsq(white[:, :-1], white[:, -1])[0]
    residual = white @ np.r_[-beta, 1]
    a, u, variance = residual[:n] / np.sqrt(D), residual[n:], residual @ residual / n
    loss = (np.log(variance) + (np.log(values).sum() + np.log(D).sum()) / n) / 2

    # d loss = trace(W dΣ) / 2n with W = Σ⁻¹ - aa' / variance.
    w = (1 - np.einsum("ij,ij->j", V, V_inv)) / D - a**2 / variance
    VW = V_inv - np.outer(u / variance, a) - (V * w if diagonal else 0)
    by_AX = whiten.T @ VW * R_AX / n
    by_A = -whiten.T @ (VW @ V.T) @ whiten * R_A / (2 * n)
    d_theta, d_A = np.zeros_like(theta), np.zeros_like(A)
    for weight, B, sides in ((by_AX, X, 1), ((by_A + by_A.T) / 2, A, 2)):
        rows, pulled = weight.sum(axis=1), weight @ B
        d_theta -= rows @ A**2 - 2 * (A * pulled).sum(axis=0) + weight.sum(axis=0) @ B**2
        d_A -= 2 * sides * theta * (rows[:, None] * A - pulled)
    return Evidence(loss, theta * d_theta, ridge * w.sum() / (2 * n), d_A, whiten.T @ u, beta)


def _sparse_gp(X: Array, y: Array, A: Array, diagonal: bool, move: bool) -> Predictor:
    centre, scale, d = X.mean(axis=0), X.std(axis=0), X.shape[1]
    X, A = (X - centre) / scale, (A - centre) / scale

    def unpack(p: Array) -> tuple[Array, Array, float]:
        return p[d + 1 :].reshape(A.shape) if len(p) > d + 1 else A, np.exp(p[:d]), np.exp(p[d])

    def objective(p: Array) -> tuple[float, Array]:
        e = evidence(X, y, *unpack(p), diagonal)
        return e.loss, np.r_[e.d_log_theta, e.d_log_ridge, e.d_A.ravel()][: len(p)]

    def descend(p: Array, steps: int) -> Array:
        bounds = [(-25, 8)] * (d + 1) + [(None, None)] * (len(p) - d - 1)
        options = {"maxiter": steps, "ftol": 1e-6, "maxcor": 30}
        return minimize(objective, p, jac=True, bounds=bounds, options=options).x

    starts = [
        np.log(np.r_[np.full(d, theta / d), ridge])
        for theta in (0.03, 0.3, 3)
        for ridge in (1e-5, 1e-2, 1)
    ]
    best = descend(min(starts, key=lambda p: objective(p)[0]), 100)
    if move:
        best = descend(np.r_[best, A.ravel()], 500)
    A, theta, ridge = unpack(best)
    fit = evidence(X, y, A, theta, ridge, diagonal)

    def predict(at: Array) -> Array:
        at = (at - centre) / scale
        return _linear_terms(at) @ fit.beta + _gaussian(at, A, theta) @ fit.alpha

    return predict


def _linear_terms(X: Array) -> Array:
    return np.column_stack([np.ones(len(X)), X])


def _gaussian(X: Array, A: Array, theta: Array | float) -> Array:
    return np.exp(-cdist(X * np.sqrt(theta), A * np.sqrt(theta), "sqeuclidean"))
