"""Adding knots: the border that they give the Gram matrix, and which of many to keep."""

import numpy as np
from scipy.linalg import solve_triangular

from daskrecon._digest import StoredKey
from daskrecon._maths.factor import balance, pivoted_cholesky
from daskrecon._maths.features import Features, ridge
from daskrecon._maths.moments import Moments
from daskrecon._types import Array, Partial

#: A candidate is passed over once the chosen knots explain all but this share of it.
_EXPLAINED = 1e-7


class Border:
    """Sums of c new functions, and of the residual, with the old features and with each other.

    The new functions are `old @ raw[:height] + new @ raw[height:]`, where `new` may be None for
    the identity. A row costs O(c·m) in place of the O(m²) of the whole matrix.
    """

    def __init__(self, features: Features, old: Array, new: Array | None, fitted: Array) -> None:
        self.features, self.new = features, new
        self.old = np.vstack([old, -fitted.T])

    def __call__(self, X: Array, y: Array, w: Array | None) -> Partial:
        size, height = self.old.shape
        t = y.shape[1]
        with_old, with_new = np.zeros((size, height)), np.zeros((size, size))
        for rows, tile in self.features.tiles(X, t):
            tile[-t:] = y[rows].T
            if w is not None:
                tile *= np.sqrt(w[rows])
            raw, values = tile[:height], tile[height:]
            if self.new is not None:
                values[:-t] = self.new @ values[:-t]
            values += self.old @ raw
            with_old += values @ raw.T
            with_new += values @ values.T
        return {"old": with_old, "new": with_new}

    def stored_key(self) -> StoredKey:
        return StoredKey("Border", features=self.features, new=self.new, old=self.old)


def bordered(moments: Moments, features: Features, coefficients: Array, sums: Partial) -> Moments:
    """The moments of `features` followed by the new functions, about the current fit."""
    t = coefficients.shape[1]
    side = sums["old"] @ features.lower[features.skip :].T
    corner = (sums["new"] + sums["new"].T) / 2
    return Moments(
        gram=np.block([[moments.gram, side[:-t].T], [side[:-t], corner[:-t, :-t]]]),
        cross=np.vstack([side[-t:].T, corner[:-t, -t:]]),
        squares=np.diag(corner)[-t:].copy(),
        anchor=np.vstack([coefficients, np.zeros((len(corner) - t, t))]),
        rows=moments.rows,
        weight=moments.weight,
        power=max(moments.power - float(np.trace(corner[:-t, :-t])), 0.0),
    )


def choose(joint: Moments, free: int, among: Array, penalties: Array, count: int) -> Array:
    """Forward selection: each time, the candidate that lowers the penalised loss most.

    `joint` has the candidates' remainders after the current features, and `among` is their
    penalty matrix. Returns at most `count` candidates, in the order chosen.
    """
    p = len(joint.gram) - len(among)
    penalty = float(np.median(penalties))
    H = joint.gram / joint.weight
    unit, scale = balance(H[:p, :p] + np.diag(ridge(free, p, penalty)))
    factor, order = pivoted_cholesky(unit, 1e-13)
    used = order[: factor.shape[1]]
    known = H[used, p:] / scale[used, None]
    if len(used):
        known = solve_triangular(factor[: len(used)], known, lower=True, check_finite=False)
    whole = H[p:, p:] + penalty * among
    rest = whole - known.T @ known
    size = np.sqrt(np.maximum(joint.squares, 1e-300))
    pull = joint.cross[p:] / size
    left = np.diag(rest).copy()
    least = _EXPLAINED * np.abs(np.diag(whole))
    directions = np.zeros((min(count, len(rest)), len(rest)))
    chosen = list[int]()
    for k in range(len(directions)):
        usable = left > least
        if not usable.any():
            break
        gains = np.where(usable, np.square(pull).sum(axis=1) / np.where(usable, left, 1), -1)
        j = int(np.argmax(gains))
        root = np.sqrt(left[j])
        directions[k] = (rest[j] - directions[:k, j] @ directions[:k]) / root
        pull = pull - np.outer(directions[k], pull[j] / root)
        left -= directions[k] ** 2
        left[j] = -np.inf
        chosen.append(j)
    return np.array(chosen, dtype=int)
