"""The penalised least-squares fit for every λ, from one decomposition of the Gram matrix.

The loss is Σw r²/Σw + λ|c|² over the penalised coefficients c.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh, solve_triangular

from daskrecon._digest import StoredKey
from daskrecon._maths.factor import EPS, balance, pivoted_cholesky, thin_svd
from daskrecon._maths.moments import Moments
from daskrecon._types import Array

#: From this size on, the eigenvalues of a well-conditioned matrix replace the slower SVD.
_LARGE = 400


@dataclass(frozen=True)
class Solution:
    """A fit of each of t targets. All but `coefficients` (p, t) have shape (t,)."""

    coefficients: Array
    penalty: Array
    loss: Array  #: Σw r²/Σw
    edf: Array
    gcv: Array

    def stored_key(self) -> StoredKey:
        return StoredKey(
            "Solution",
            coefficients=self.coefficients,
            penalty=self.penalty,
            loss=self.loss,
            edf=self.edf,
            gcv=self.gcv,
        )


@dataclass(frozen=True)
class InverseGram:
    """(H + λD)⁻¹ for any λ, in factored form, where H = Σw FF'/Σw."""

    lift: Array
    overlap: Array
    s: Array
    V: Array

    def forms(self, F: Array, penalties: Array) -> tuple[Array, Array]:
        """F'(H + λD)⁻¹F for each column of `F` and each λ, (k, t).

        Directions that no row informs are left out, and their squared length (k,) comes second.
        """
        free, along, unknown = self._split(F)
        known = np.square(along).T @ (1 / (self.s[:, None] ** 2 + penalties))
        return known + np.square(free).sum(axis=0)[:, None], np.square(unknown).sum(axis=0)

    def roots(self, F: Array, penalty: float) -> tuple[Array, Array]:
        """Two matrices, linear in `F`, whose columns have the squared lengths of `forms`."""
        free, along, unknown = self._split(F)
        return np.vstack([free, along / np.sqrt(self.s[:, None] ** 2 + penalty)]), unknown

    def _split(self, F: Array) -> tuple[Array, Array, Array]:
        """The parts of `F` that are unpenalised, that lie along V, and that no row informs."""
        free = self.lift.T @ F[: len(self.lift)]
        rest = F[len(self.lift) :] - self.overlap.T @ free
        along = self.V.T @ rest
        return free, along, rest - self.V @ along if len(self.s) < len(rest) else rest[:0]


class Spectrum:
    """The penalised features' singular values, once the unpenalised ones are projected out."""

    def __init__(self, moments: Moments, free: int) -> None:
        self.moments, self.free = moments, free
        root, z = _square_root(moments.gram / moments.weight, moments.cross / moments.weight)
        size = np.linalg.norm(root[:, :free], axis=0)
        size[size == 0] = 1
        span, sizes, turn = thin_svd(root[:, :free] / size)
        rank = self.free_rank = int(np.count_nonzero(sizes > 1e-7))
        span = span[:, :rank]
        #: Maps coordinates along `span` to the unpenalised coefficients.
        self._lift = turn[:rank].T / sizes[:rank] / size[:, None]
        self._overlap, self._z_free = span.T @ root[:, free:], span.T @ z
        rest = root[:, free:] - span @ self._overlap
        floor = 50 * EPS * np.linalg.norm(root[:, free:])
        self.s, self.V, along = _decompose(rest, z - span @ self._z_free, floor, len(root) - rank)
        explained = np.square(self._z_free).sum(axis=0) + np.square(along).sum(axis=0)
        self._least = np.maximum(moments.squares / moments.weight - explained, 0)
        self._data = along + self.s[:, None] * (self.V.T @ moments.anchor[free:])

    def curve(self, penalties: Array, target: int) -> tuple[Array, Array, Array]:
        """The loss, the trace of the hat matrix, and the paper's GCV, at each λ."""
        shrink = penalties[:, None] / (self.s**2 + penalties[:, None])
        loss = self._least[target] + np.square(shrink) @ np.square(self._data[:, target])
        n = self.moments.rows
        spare = n - self.free_rank - len(self.s) + shrink.sum(axis=1)
        gcv = np.divide(
            loss * n**2, spare**2, out=np.full_like(loss, np.inf), where=spare > 1e-9 * n
        )
        return loss, n - spare, gcv

    def span(self) -> tuple[float, float]:
        """The range of log λ outside which the fit hardly changes."""
        if not len(self.s):
            return 0.0, 0.0
        lowest = max(self.s.min() ** 2 * 1e-6, self.s.max() ** 2 * 1e-24)
        return float(np.log(lowest)), float(np.log(self.s.max() ** 2 * 1e6))

    def best_penalty(self, target: int) -> float:
        """The λ that minimises GCV: a grid for the valley, then the root of the slope."""
        if not len(self.s):
            return 0.0
        low, high = self.span()
        grid = np.exp(np.arange(np.floor(low), high + 1, 0.25))
        _, edf, gcv = self.curve(grid, target)
        n = self.moments.rows
        # As the fit nears interpolation GCV tends to 0/0, and is often lowest there by chance.
        allowed = n - edf >= min(0.02 * n + 0.5, (n - edf[-1]) / 2)
        best = int(np.argmin(np.where(allowed, gcv, np.inf)))
        if best in (0, len(grid) - 1) or not allowed[best - 1]:
            return float(grid[best])
        left, right = grid[best - 1], grid[best + 1]
        for _ in range(5):
            grid = np.geomspace(left, right, 33)
            rising = self._slope(grid, target) > 0
            first = int(np.clip(np.argmax(rising) if rising.any() else 32, 1, 32))
            left, right = grid[first - 1], grid[first]
        below, above = self._slope(np.array([left, right]), target)
        return float(left + (right - left) * (below / (below - above) if below < 0 < above else 0))

    def largest_penalty(self, target: int, excess: float) -> float:
        """The largest λ whose GCV is within the share `excess` of the least."""
        best = self.best_penalty(target)
        grid = best * np.exp(np.arange(0, 25, 0.1))
        gcv = self.curve(grid, target)[2] if best else np.zeros(1)
        return float(grid[np.flatnonzero(gcv <= gcv[0] * (1 + excess))[-1]])

    def _slope(self, penalties: Array, target: int) -> Array:
        """Has the sign of dGCV/dλ, and unlike a difference of GCVs does not cancel."""
        shrink = penalties[:, None] / (self.s**2 + penalties[:, None])
        change = shrink * (1 - shrink)
        loss, edf, _ = self.curve(penalties, target)
        rise = (shrink * change) @ np.square(self._data[:, target])
        return rise * (self.moments.rows - edf) - loss * change.sum(axis=1)

    def solve(self, penalty: float | Array | None = None) -> Solution:
        """Fit at the given λ, or with None at each target's best by GCV."""
        anchor = self.moments.anchor
        targets = range(self._data.shape[1])
        chosen = [self.best_penalty(k) for k in targets] if penalty is None else penalty
        penalties = np.ones(len(targets)) * chosen
        s = self.s[:, None]
        penalised = self.V @ (s / (s**2 + penalties) * self._data)
        moved = self._overlap @ (penalised - anchor[self.free :])
        free = anchor[: self.free] + self._lift @ (self._z_free - moved)
        loss, edf, gcv = np.hstack([self.curve(penalties[k : k + 1], k) for k in targets])
        return Solution(np.vstack([free, penalised]), penalties, loss, edf, gcv)

    @property
    def covariance(self) -> InverseGram:
        return InverseGram(self._lift, self._overlap, self.s, self.V)


def _square_root(gram: Array, cross: Array) -> tuple[Array, Array]:
    """R (rank, p) and z with R'R = gram and R'z = cross, accurate however the features scale."""
    unit, scale = balance(gram)
    factor, order = pivoted_cholesky(unit, 4 * EPS * len(unit))
    rank = factor.shape[1]
    root = np.zeros((rank, len(gram)))
    root[:, order] = factor.T
    z = (cross / scale[:, None])[order[:rank]]
    if rank:
        z = solve_triangular(factor[:rank], z, lower=True, check_finite=False)
    return root * scale, z


def _decompose(matrix: Array, z: Array, floor: float, most: int) -> tuple[Array, Array, Array]:
    """s, V and U'z for the at most `most` singular values of matrix = U diag(s) V' over `floor`."""
    if most >= matrix.shape[1] >= _LARGE:
        values, vectors = eigh(matrix.T @ matrix, driver="evd", check_finite=False)
        if values[0] > 1e-11 * values[-1]:
            s = np.sqrt(values)
            return s, vectors, vectors.T @ (matrix.T @ z) / s[:, None]
    left, s, right = thin_svd(matrix)
    rank = min(int(np.count_nonzero(s > floor)), most)
    return s[:rank], right[:rank].T, left[:, :rank].T @ z
