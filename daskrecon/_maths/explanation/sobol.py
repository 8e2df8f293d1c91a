"""Sobol indices: the shares of the variance of f that independent inputs account for.

A and B are independent samples of the inputs, and Δ_j(A, B) is the change in f(A) when input j is
taken from B. Then

    first order   V_j  = E[f(B) Δ_j(A, B)]
    total         T_j  = E[Δ_j(A, B)²] / 2       (Jansen's estimate)
    second order  V_ij = E[Δ_i(B, A) Δ_j(A, B)]

Each is exactly 0 for an input that f ignores.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from daskrecon._maths.explanation import ROUNDING, VALUES_AT_ONCE, Function
from daskrecon._types import Array

#: Independent scramblings of the Sobol sequence. Their scatter gives the sampling errors.
_REPLICATES = 8
#: The base-2 logarithms of the fewest and the most points in each.
_FEWEST, _MOST = 5, 13


@dataclass(frozen=True)
class Estimate:
    value: Array
    std_error: Array


@dataclass(frozen=True)
class Indices:
    first: Estimate  #: (d, t)
    total: Estimate  #: (d, t)
    pairs: Estimate  #: (d, d, t), of which the diagonal means nothing


def changes(f: Function, A: Array, B: Array, values: Array) -> Array:
    """Δ_j(A, B) for every input, (d, k, t). `values` is f(A)."""
    inputs = np.arange(A.shape[1])
    # Patches are set up once for each call, so the calls are few.
    count = min(-(-A.size * len(inputs) // VALUES_AT_ONCE), len(inputs))
    moved = []
    for batch in np.array_split(inputs, count):
        mixed = np.where(inputs == batch[:, None, None], B, A)
        moved.append(f(mixed.reshape(-1, len(inputs))))
    deltas = np.vstack(moved).reshape(len(inputs), *values.shape) - values
    # A row's rounding depends on its place in the call.
    return np.where(np.abs(deltas) > ROUNDING * np.abs(values).max(axis=0), deltas, 0.0)


def total_variances(deltas: Array) -> Array:
    """T_j (d, t), from the result of `changes`."""
    return np.asarray(np.square(deltas).mean(axis=1) / 2)


def indices(f: Function, rows_at: Callable[[Array], Array], d: int, evaluations: float) -> Indices:
    """With about so many evaluations of f. `rows_at` maps points of [0, 1)^d to rows."""
    from scipy.stats import qmc  # slow to import

    size = int(np.clip(np.log2(evaluations / (_REPLICATES * (2 * d + 2))), _FEWEST, _MOST))
    replicates = []
    for seed in range(_REPLICATES):
        points = qmc.Sobol(2 * d, seed=seed).random_base2(size)
        replicates.append(_variances(f, rows_at(points[:, 0::2]), rows_at(points[:, 1::2])))
    whole, first, total, pairs = map(np.array, zip(*replicates, strict=True))
    return Indices(_ratio(first, whole), _ratio(total, whole), _ratio(pairs, whole))


def _variances(f: Function, A: Array, B: Array) -> tuple[Array, Array, Array, Array]:
    """The variance of f, V_j, T_j and V_ij. A and B take each role in turn."""
    values = np.array([f(A), f(B)])
    from_a = changes(f, A, B, values[0])
    from_b = changes(f, B, A, values[1])
    at_a, at_b = values - values.mean(axis=(0, 1))
    whole = values.var(axis=(0, 1))
    varies = whole > np.square(1e-12 * values).mean(axis=(0, 1))
    first = (at_b * from_a + at_a * from_b).mean(axis=1) / 2
    total = (total_variances(from_a) + total_variances(from_b)) / 2
    products = (from_b.transpose(2, 0, 1) @ from_a.transpose(2, 1, 0)).T / len(A)
    pairs = (products + products.transpose(1, 0, 2)) / 2
    return whole * varies, first * varies, total * varies, pairs * varies


def _ratio(parts: Array, whole: Array) -> Estimate:
    """Of their means over the replicates, with its error by the delta method; 0 for 0/0."""
    whole = np.expand_dims(whole, tuple(range(1, parts.ndim - 1)))
    scale = np.where(whole.any(axis=0), whole.mean(axis=0), 1)
    share = parts.mean(axis=0) / scale
    scatter = (parts - share * whole).std(axis=0, ddof=1)
    return Estimate(share, scatter / (scale * np.sqrt(len(parts))))
