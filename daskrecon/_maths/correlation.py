"""Radial correlations of squared distances s, for the Gaussian kernel and half-integer Matérns.

The Gaussian is exp(-s), and a Matérn is M(t) with t² = 4νs. The slope is -dr/ds. Points are rows,
already mapped so that their Euclidean distance is the kernel's.
"""

import math

import numpy as np

from daskrecon._maths.compiled import FEW_ROWS, loops
from daskrecon._maths.deferred import cdist
from daskrecon._types import Array

#: The values of ν that have a closed form, and what the compiled loops call each.
ORDERS = {math.inf: 0, 0.5: 1, 1.5: 3, 2.5: 5}
#: Exponents are cut off here, by precision, because subnormal numbers are slow on many processors.
FARTHEST = {4: 40.0, 8: 200.0}
_TILE_VALUES = 1 << 16


def squared_distances(A: Array, B: Array) -> Array:
    """Between the points A (k, e) and B (n, e), as (k, n)."""
    if len(A) > FEW_ROWS:
        return cdist(A, B, "sqeuclidean")
    s = np.empty((len(A), len(B)))
    for i in range(len(A)):
        differences = B - A[i]
        np.einsum("ij,ij->i", differences, differences, out=s[i])
    return s


def profile(nu: float, s: Array, with_slope: bool = False) -> Array:
    """Turn the C-contiguous `s` into correlations in place. Returns the slope if asked."""
    slope = np.empty_like(s) if with_slope and math.isfinite(nu) else s
    if (compiled := loops()) is not None:
        run = compiled.profile if s.itemsize == 8 else compiled.single_profile
        run(ORDERS[nu], s.reshape(-1), s.reshape(-1)[:0] if slope is s else slope.reshape(-1))
        return slope
    t = s if math.isinf(nu) else np.sqrt(np.abs(4 * nu * s))
    decay = np.exp(-np.minimum(t, FARTHEST[s.itemsize]))
    if slope is not s and nu == 0.5:
        slope[:] = np.divide(decay, t, out=np.zeros_like(t), where=t > 1e-14)
    elif slope is not s:
        slope[:] = 3 * decay if nu == 1.5 else (1 + t) * decay * (5 / 3)
    if nu in (0.5, math.inf):
        s[:] = decay
    else:
        np.multiply(decay, 1 + t if nu == 1.5 else 1 + t * (1 + t / 3), out=s)
    return slope


def correlations_and_slopes(A: Array, B: Array, nu: float) -> tuple[Array, Array]:
    """Between the points A (k, e) and B (n, e). Both are (k, n), and may be the same array."""
    s = np.empty((len(A), len(B)))
    _fill_distances(A, B, s)
    return s, profile(nu, s, with_slope=True)


def correlations_within(A: Array, nu: float) -> tuple[Array, Array]:
    """As `correlations_and_slopes`, among the points of each of b sets (b, k, e)."""
    s = np.empty((len(A), A.shape[1], A.shape[1]))
    for points, out in zip(A, s, strict=True):
        _fill_distances(points, points, out)
    return s, profile(nu, s, with_slope=True)


def _fill_distances(A: Array, B: Array, out: Array) -> None:
    if (compiled := loops()) is None:
        out[:] = squared_distances(A, B)
    else:
        compiled.distances(_rows(A), _rows(B.T), out)


def pull(weights: Array, A: Array, B: Array) -> Array:
    """Σ_j weights_ij (b_j - a_i) for each point of A, (k, e), or for each of a stack of them.

    With weights of W∘slope it is half the gradient of Σ W∘correlations by the points A.
    """
    return weights @ B - weights.sum(axis=-1)[..., None] * A


def add_covariances(
    A: Array, B: Array, nu: float, variance: float, out: Array, lower: bool = False
) -> None:
    """out += variance × correlations. With `lower`, only the lower triangle is sure to be done."""
    if (compiled := loops()) is not None:
        compiled.add(ORDERS[nu], variance, _rows(A), _rows(B.T), lower, out)
    else:
        profile(nu, s := squared_distances(A, B))
        out += variance * s


def add_product(A: Array, B: Array, nu: float, weights: Array, out: Array) -> None:
    """out (k, t) += correlations @ weights (n, t)."""
    if (compiled := loops()) is not None:
        compiled.add_product(ORDERS[nu], _rows(A), _rows(B.T), _rows(weights.T), out)
        return
    step = max(_TILE_VALUES // max(len(B), 1), 1)
    for first in range(0, len(A), step):
        profile(nu, s := squared_distances(A[first : first + step], B))
        out[first : first + step] += s @ weights


def _rows(array: Array) -> Array:
    return np.ascontiguousarray(array, dtype=np.float64)
