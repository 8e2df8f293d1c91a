"""Least squares with weights that are not negative, by Lawson and Hanson's active set.

A monotone model solves one such problem when it is loaded, and importing `scipy.optimize` for it
would take longer than the rest of a first prediction.
"""

import numpy as np
from scipy.linalg import qr_delete, qr_insert, solve_triangular

from daskrecon._maths.factor import EPS
from daskrecon._types import Array

#: A column that lies this near the span of those in use adds only rounding.
_DEPENDENT = 1e-11
#: The method ends in about one step a column. This many guards against cycling by rounding.
_STEPS_PER_COLUMN = 50


def nonnegative_least_squares(A: Array, b: Array) -> Array:
    """The x ≥ 0 that minimises |Ax - b|, for columns of A (p, n) that have length 1 or 0."""
    p, n = A.shape
    x = np.zeros(n)
    used: list[int] = []
    refused = np.zeros(n, bool)
    Q = np.eye(p, order="F")
    R = np.zeros((p, 0))
    tolerance = 4 * EPS * np.linalg.norm(b)
    for _ in range(_STEPS_PER_COLUMN * n):
        beyond = Q[:, len(used) :]
        slopes = A.T @ (beyond @ (beyond.T @ b))
        slopes[used] = 0
        slopes[refused] = 0
        j = int(np.argmax(slopes))
        if slopes[j] <= tolerance:
            break
        if np.linalg.norm(beyond.T @ A[:, j]) <= _DEPENDENT:
            refused[j] = True
            continue
        Q, R = qr_insert(Q, R, A[:, j], len(used), "col", check_finite=False)
        used.append(j)
        refused[:] = False
        while (free := _solved(Q, R, b)).min(initial=1) <= 0:
            # Go towards the unconstrained solution until a weight reaches 0, and drop that column.
            falling = np.flatnonzero(free <= 0)
            weights = x[used]
            shares = weights[falling] / (weights[falling] - free[falling] + 1e-300)
            first = falling[np.argmin(shares)]
            x[used] = np.maximum(weights + shares.min() * (free - weights), 0)
            dropped = used.pop(first)
            x[dropped] = 0
            refused[j] |= dropped == j
            Q, R = qr_delete(Q, R, first, which="col", check_finite=False)
        x[used] = free
    return x


def _solved(Q: Array, R: Array, b: Array) -> Array:
    count = R.shape[1]
    return solve_triangular(R[:count], Q[:, :count].T @ b, check_finite=False)
