"""What tuning minimises, and its gradient, by variable projection.

The coefficients are solved for exactly, so each objective is a function of the kernel, the knots
and λ alone. With H = FWF', A = H + λD, c = A⁻¹FWy, RSS = r'Wr and J = RSS + λc'Dc:

    "squares"      log J, the paper's least squares with a ridge
    "gcv"          log RSS - 2 log(1 - edf/n), the logarithm of the paper's GCV
    "likelihood"   log J + (log|A| - log|λD|) / (n - q), the restricted likelihood

Several targets are averaged on the log scale, so their units do not matter. The gradient takes a
second pass over the rows. Every derivative with respect to F has the form (U r + Q F) W.
"""

from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np
from scipy.linalg import lapack

from daskrecon._digest import StoredKey
from daskrecon._maths.blas import lower_multiply
from daskrecon._maths.columns import AmongKnots, radial_derivatives
from daskrecon._maths.factor import balance
from daskrecon._maths.features import ridge, tiling
from daskrecon._maths.gp import GPFeatures
from daskrecon._maths.moments import Moments
from daskrecon._types import Array, Partial

if TYPE_CHECKING:
    from daskrecon._maths.sweeps import Sweep

Kind: TypeAlias = Literal["squares", "gcv", "likelihood"]

#: A loss below this share of the target's mean square is rounding, and is not pursued.
_FLOOR = 1e-13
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
        if (sweep := self.features.sweep(self.dtype)) is not None:
            return self._swept(sweep, X, y, w)
        parts = [
            self._run(X[run], y[run], None if w is None else w[run], tiles)
            for run, tiles in tiling(X, len(self.features.lower), self.dtype)
        ] or [self._run(X, y, w, [])]
        return {key: np.sum([part[key] for part in parts], axis=0) for key in parts[0]}

    def _swept(self, sweep: "Sweep", X: Array, y: Array, w: Array | None) -> Partial:
        features = self.features
        t = y.shape[1]
        transform = np.hstack([-self.weights.T, np.eye(t)])
        mix = self.U
        if self.Q is not None:
            to_features = np.hstack([features.lower[features.skip :], np.zeros((features.size, t))])
            transform = np.vstack([to_features, transform])
            mix = np.hstack([self.Q, self.U])
        sums, border = sweep.gradient(X, y, w, transform, mix)
        knots = features.used
        root = features.shape.matrix * features.scale
        m = len(knots)
        derivatives = radial_derivatives(root, knots, sums[:-1, :m].T, sums[-1, :m], sums[:-1, m:])
        return {**derivatives, "squares": border[:, -1], "pivots": border[:, :-1].T}

    def _run(
        self, X: Array, y: Array, w: Array | None, tiles: list[tuple[slice, Array]]
    ) -> Partial:
        features = self.features
        q = self.features.free
        u = self.features.scaled(X)
        lagrange = features.trend.at(X, u)
        kernel = features.columns(u, self.dtype)
        residuals: Array = (y.T - self.weights[:q].T @ lagrange).astype(self.dtype, copy=False)
        pivots = np.zeros((q, y.shape[1]))
        for rows, tile in tiles:
            values = tile[q:]
            slope = kernel.fill(rows, values, with_slope=True)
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
            return lapack.dpotrs(factor, right / scale, lower=1)[0] / scale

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
        kernel = AmongKnots(features.shape.scaled(features.scale), features.used)
        if self.kind == "squares":
            by_R = (alpha * self._share) @ alpha.T
        else:
            by_R = back @ self._by_penalty @ back.T
        among = kernel.derivatives(self.penalty * by_R)
        by_knots = sums["knots"] + 2 * among["knots"]
        if features.trend.option not in ("none", "constant"):
            # The constraint G_A'α = 0 moves with the knots; this is its Lagrange multiplier.
            pull = self.penalty * (kernel.values[:q] @ alpha + jitter * alpha[:q])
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
    diagonal = unit.diagonal().copy()
    for lift in _LIFTS:
        unit.flat[:: len(unit) + 1] = diagonal + lift
        factor, failed = lapack.dpotrf(unit, lower=1)
        if not failed:
            return factor, scale[:, None]
    raise FloatingPointError("the Gram matrix is not finite")
