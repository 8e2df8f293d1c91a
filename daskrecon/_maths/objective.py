"""What tuning minimises, and its gradient, by variable projection.

The coefficients are solved for exactly, so each objective is a function of the kernel, the knots
and λ alone. With H = FWF', A = H + λD, c = A⁻¹FWy, RSS = r'Wr and J = RSS + λc'Dc:

    "squares"      log J, the paper's least squares with a ridge
    "gcv"          log RSS - 2 log(1 - edf/n), the logarithm of the paper's GCV
    "likelihood"   log J + (log|A| - log|λD|) / (n - q), the restricted likelihood

Several targets are averaged on the log scale, so their units do not matter. The gradient takes a
second pass over the rows. Every derivative with respect to F has the form (U r + Q F) W.
"""

from collections.abc import Iterable, Iterator
from typing import Any, Literal, TypeAlias

import numpy as np
from scipy.linalg import cho_solve, lapack

from daskrecon._digest import StoredKey
from daskrecon._maths.blas import lower_multiply
from daskrecon._maths.columns import Columns
from daskrecon._maths.factor import balance
from daskrecon._maths.features import ridge, tiling
from daskrecon._maths.gp import GPFeatures
from daskrecon._maths.moments import Moments
from daskrecon._types import Array, Partial

Kind: TypeAlias = Literal["squares", "gcv", "likelihood"]

#: A loss below this share of the target's mean square is rounding, and is not pursued.
_FLOOR = 1e-13
_KEPT_TILE = 2016
_LIFTS = np.geomspace(1e-14, 1, 8)


class Backward:
    """The share of a block of rows in the gradient."""

    def __init__(
        self, features: GPFeatures, weights: Array, U: Array, Q: Array | None, dtype: type
    ) -> None:
        self.features, self.dtype = features, dtype
        self.weights: Array = weights.astype(dtype)
        self.U: Array = U.astype(dtype)
        self.Q = Q

    def __call__(self, X: Array, y: Array, w: Array | None) -> Partial:
        parts = [
            self._run(X[run], y[run], None if w is None else w[run], tiles)
            for run, tiles in tiling(X, len(self.features.lower), self.dtype)
        ] or [self._run(X, y, w, [])]
        return {key: np.sum([part[key] for part in parts], axis=0) for key in parts[0]}

    def _run(
        self, X: Array, y: Array, w: Array | None, tiles: list[tuple[slice, Array]]
    ) -> Partial:
        features = self.features
        q = self.features.free
        u = self.features.scaled(X)
        lagrange = features.trend.at(X, u)
        kernel = features.columns(u, self.dtype)
        filled = (
            (rows, tile[q:], kernel.fill(rows, tile[q:], with_slope=True)) for rows, tile in tiles
        )
        return self.of_tiles(kernel, lagrange, y, w, filled)

    def of_tiles(
        self,
        kernel: Columns,
        lagrange: Array,
        y: Array,
        w: Array | None,
        tiles: Iterable[tuple[slice, Array, Array]],
    ) -> Partial:
        """From the kernel's values and slopes for each run of the rows."""
        features, q = self.features, self.features.free
        residuals: Array = (y.T - self.weights[:q].T @ lagrange).astype(self.dtype, copy=False)
        pivots = np.zeros((q, y.shape[1]))
        for rows, values, slope in tiles:
            r = residuals[:, rows]
            r -= self.weights[q:].T @ values
            weighted = r if w is None else (r * w[rows]).astype(self.dtype, copy=False)
            pivots += values[:q] @ weighted.T
            if self.Q is None:
                kernel.push(rows, slope, self.U, weighted)
            else:
                F = np.vstack([lagrange[:, rows], values])
                lower_multiply(features.lower, F)
                dense = self.U @ r + self.Q @ F[q:]
                kernel.push(rows, slope, dense if w is None else dense * w[rows])
        squares = np.square(residuals, dtype=float)
        total = squares.sum(axis=1) if w is None else squares @ w
        return {**kernel.pulled(), "squares": total, "pivots": pivots}

    def stored_key(self) -> StoredKey:
        return StoredKey(
            "Backward",
            features=self.features,
            dtype=self.dtype,
            weights=self.weights,
            U=self.U,
            Q=self.Q,
        )


class KeptTiles:
    """A few rows in memory, whose kernel values the gradient's pass reuses from the Gram pass."""

    def __init__(
        self, features: GPFeatures, X: Array, dtype: type, buffers: dict[Any, Array]
    ) -> None:
        """`buffers` keeps the memory from one evaluation for the next."""
        u = features.scaled(X)
        self._dtype = dtype
        self._buffers = buffers
        self.lagrange = features.trend.at(X, u)
        self.kernel = features.columns(u, dtype)
        #: The rows of each tile, with the kernel's values and slopes there.
        self.tiles = []
        for start in range(0, len(X), _KEPT_TILE):
            rows = slice(start, min(start + _KEPT_TILE, len(X)))
            values = self._buffer(start, (features.size, rows.stop - start))
            self.tiles.append((rows, values, self.kernel.fill(rows, values, with_slope=True)))

    def _buffer(self, name: object, shape: tuple[int, int]) -> Array:
        if (key := (name, shape, self._dtype)) not in self._buffers:
            self._buffers[key] = np.empty(shape, self._dtype)
        return self._buffers[key]

    def raw(self, spare: int) -> Iterator[tuple[slice, Array]]:
        """As `Features.tiles`."""
        q = len(self.lagrange)
        for rows, values, _ in self.tiles:
            tile = self._buffer("raw", (q + len(values) + spare, values.shape[1]))
            tile[:q] = self.lagrange[:, rows]
            tile[q : q + len(values)] = values
            yield rows, tile


class Objective:
    """One evaluation, between its two passes: make it from the moments, run `backward`, `finish`.

    The moments must be about a zero anchor. The gradient with respect to the knots is complete for
    "squares" only.
    """

    def __init__(self, kind: Kind, features: GPFeatures, moments: Moments, penalty: float) -> None:
        self.kind, self.features, self.penalty = kind, features, penalty
        self._weight = moments.weight
        H, b = moments.gram / moments.weight, moments.cross / moments.weight
        D = ridge(features.free, features.size, 1.0)
        factor, scale = _cholesky(H + np.diag(penalty * D))

        def solve(right: Array) -> Array:
            return cho_solve((factor, True), right / scale, check_finite=False) / scale

        c = self.coefficients = solve(b)
        n = float(moments.rows)
        t = b.shape[1]
        mean_square = moments.squares / moments.weight
        self._floor = _FLOOR * mean_square + 1e-300
        self._ridge = penalty * D @ np.square(c)
        J = np.maximum(mean_square - np.einsum("pt,pt->t", c, b), self._ridge)
        if kind == "gcv":
            J = J - self._ridge
            self._ridge = np.zeros(t)
        self._share = 1 / (t * (J + self._floor))
        self._U = -2 * c * self._share
        self._Q = None
        self._rest = 0.0
        #: The derivative with respect to the matrix λD.
        self._by_penalty = (c * self._share) @ c.T
        if kind == "likelihood":
            inverse = solve(np.eye(len(D)))
            spare = max(n - features.free, 1)
            log_det = 2 * np.log(np.diag(factor) * scale[:, 0]).sum() - D.sum() * np.log(penalty)
            self._rest, self._Q = log_det / spare, 2 * inverse / spare
            self._by_penalty += (inverse - np.diag(D / penalty)) / spare
        elif kind == "gcv":
            inverse = solve(np.eye(len(D)))
            M = penalty * (inverse * D) @ inverse
            spare = max(n - len(D) + penalty * D @ np.diag(inverse), 1e-9)
            e = inverse @ (penalty * D[:, None] * c)
            ce = (c * self._share) @ e.T
            self._rest = -2 * np.log(spare / n)
            self._U = self._U - 2 * e * self._share
            self._Q = 2 * ce + 4 * M / spare
            self._by_penalty = ce + ce.T - 2 * (inverse - M) / spare

    def backward(self, dtype: type = np.float64) -> Backward:
        features, weight = self.features, self._weight
        back = features.lower[features.skip :, features.free :].T
        Q = None if self._Q is None else back @ self._Q / weight
        weights = features.raw_weights(self.coefficients)
        return Backward(features, weights, back @ self._U / weight, Q, dtype)

    def finish(self, sums: Partial, jitter: float) -> tuple[float, Partial]:
        """The value, and the gradient by "knots", "root", log "nu" and log "penalty"."""
        features, q = self.features, self.features.free
        back = features.lower[q:, q:].T
        alpha = back @ self.coefficients
        kernel = features.columns(features.scaled(features.knots[features.order]))
        R, slope = kernel.whole()
        if self.kind == "squares":
            by_R = (alpha * self._share) @ alpha.T
        else:
            by_R = back @ self._by_penalty @ back.T
        kernel.push(slice(None), slope, self.penalty * by_R)
        among = kernel.pulled()
        by_knots = sums["knots"] + 2 * among["knots"]
        if features.trend.option not in ("none", "constant"):
            # The constraint G_A'α = 0 moves with the knots; this is its Lagrange multiplier.
            pull = self.penalty * (R[:q] @ alpha + jitter * alpha[:q])
            multiplier = (sums["pivots"] / self._weight - pull) * self._share
            slopes = features.trend.gradient(features.knots[features.order], features.scale)
            by_knots += 2 * np.einsum("mq,qdm->md", alpha @ multiplier.T, slopes)
        everywhere = np.zeros(features.knots.shape)
        everywhere[features.order] = by_knots / features.scale
        loss = sums["squares"] / self._weight + self._ridge + self._floor
        return float(np.log(loss).mean() + self._rest), {
            "knots": everywhere,
            "root": (sums["root"] + among["root"]) * features.scale,
            "nu": sums["nu"] + among["nu"],
            "penalty": np.asarray(self.penalty * np.diag(self._by_penalty)[q:].sum()),
        }


def _cholesky(matrix: Array) -> tuple[Array, Array]:
    """The factor of the balanced matrix, with the least ridge that gives one, and the scale."""
    unit, scale = balance(matrix)
    for lift in _LIFTS:
        factor, failed = lapack.dpotrf(unit + lift * np.eye(len(unit)), lower=1)
        if not failed:
            return factor, scale[:, None]
    raise FloatingPointError("the Gram matrix is not finite")
