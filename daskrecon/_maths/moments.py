"""The sums over rows that a fit needs: F'WF and its border with the targets."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from daskrecon._digest import StoredKey
from daskrecon._maths.blas import lower_multiply, lower_square, symmetric
from daskrecon._maths.factor import balance, lower_inverse
from daskrecon._maths.features import Features
from daskrecon._types import Array, Partial

#: The fast sum takes the power function on one row in this many.
_POWER_STRIDE = 256
#: Raw correlations are squared if whitening magnifies their rounding by less than this.
_RAW_GROWTH = 1e9


@dataclass(frozen=True)
class Moments:
    """Weighted sums about the residual r = y - F'anchor.

    With an anchor near the fit, the residual sum of squares does not cancel however small the
    noise is.
    """

    gram: Array  #: Σ w F F', (p, p)
    cross: Array  #: Σ w F r, (p, t)
    squares: Array  #: Σ w r², (t,)
    anchor: Array  #: (p, t)
    rows: int  #: with positive weight
    weight: float  #: Σ w
    power: float = 0.0  #: Σ w × the squared power function
    #: From a fast sum: `gram` as it was summed, whitened by the guess. It shows if that was good.
    whitened: Array | None = None

    def about(self, anchor: Array) -> Self:
        """The same rows, summed about another anchor."""
        step = anchor - self.anchor
        cross = self.cross - self.gram @ step
        squares = np.maximum(self.squares - np.einsum("pt,pt->t", step, self.cross + cross), 0)
        return replace(self, cross=cross, squares=squares, anchor=anchor)

    def plus(self, other: Self) -> Self:
        """The sums over the rows of both."""
        other = other.about(self.anchor)
        names = ("gram", "cross", "squares", "rows", "weight", "power")
        return replace(
            self, **{n: getattr(self, n) + getattr(other, n) for n in names}, whitened=None
        )

    def leading(self, p: int) -> Self:
        """The sums for the first p features. The anchor must be zero on the others."""
        return replace(self, gram=self.gram[:p, :p], cross=self.cross[:p], anchor=self.anchor[:p])


class Accumulator:
    """Sums the moments of blocks of rows, all in one precision.

    Each tile is transformed before it is squared. Squaring raw correlations would square their
    condition number, which is 1e10 or more for a well-tuned smooth kernel.
    """

    def __init__(
        self,
        features: Features,
        anchor: Array,
        *,
        dtype: type = np.float64,
        with_power: bool = True,
    ) -> None:
        self.features, self.anchor, self.dtype = features, anchor, dtype
        self.with_power = with_power
        self.lower: Array = _with_residuals(features, features.lower, anchor).astype(dtype)

    def __call__(self, X: Array, y: Array, w: Array | None) -> Partial:
        features = self.features
        if not self.with_power and (sweep := features.sweep(self.dtype)) is not None:
            lower = sweep.moments(X, y, w, self.lower[features.skip :], rounds=False)
            return {"lower": lower, **_counts(y, w), "power": np.zeros(())}
        p, t = self.anchor.shape
        total = np.zeros((p + t, p + t), self.dtype)
        power = 0.0
        for rows, tile in features.tiles(X, t, self.dtype):
            tile[-t:] = y[rows].T
            prior = features.prior_variance(tile) if self.with_power else None
            tile[-t:] = self.lower[-t:] @ tile
            features.combine(tile[:-t])
            if prior is not None:
                powers = features.power(prior, tile)
                power += float(powers.sum() if w is None else powers @ w[rows])
            tile = tile[features.skip :]
            if w is not None:
                tile *= np.sqrt(w[rows]).astype(self.dtype, copy=False)
            lower_square(tile, total, add=True)
        return {"lower": total.astype(float, copy=False), **_counts(y, w), "power": np.array(power)}

    def finish(self, sums: Partial) -> Moments:
        return _moments(symmetric(sums["lower"]), self.anchor, sums)

    def stored_key(self) -> StoredKey:
        return StoredKey(
            "Accumulator",
            features=self.features,
            anchor=self.anchor,
            dtype=self.dtype,
            with_power=self.with_power,
            lower=self.lower,
        )


class FastAccumulator:
    """A faster sum for large data, given a `guess` (p, p) of the Gram matrix.

    The anchor is near the fit, so the Gram matrix only has to give a small correction, and six
    digits of it are plenty once it is whitened by the guess. What involves y keeps all its digits.
    If the conditioning allows, raw correlations are squared, and transformed once at the end. If
    not, each tile is whitened in double precision and squared in single.
    """

    def __init__(self, features: Features, anchor: Array, guess: Array) -> None:
        self.features, self.anchor = features, anchor
        unit, scale = balance(guess)
        self.root = scale[:, None] * np.linalg.cholesky(
            unit + 1e-11 * len(unit) * np.eye(len(unit))
        )
        lower = features.lower.copy()
        lower[features.skip :] = lower_inverse(self.root) @ lower[features.skip :]
        self.lower = _with_residuals(features, lower, anchor)
        self.squares_raw = bool(np.square(lower).sum(axis=1).max() < _RAW_GROWTH)

    def __call__(self, X: Array, y: Array, w: Array | None) -> Partial:
        unit = 1.0 if w is None or not len(w) else float(w.max())  # keeps weights in range
        relative = None if w is None else w / unit
        total = (self._raw if self.squares_raw else self._whitened)(X, y, relative)
        counts = _counts(X, w)
        some = slice(None, None, _POWER_STRIDE)
        powers = [self.features.transform(tile)[1] for _, tile in self.features.tiles(X[some])]
        mean = (
            np.average(np.hstack(powers), weights=None if w is None else w[some]) if powers else 0
        )
        return {"lower": unit * total, **counts, "power": mean * counts["weight"]}

    def _raw(self, X: Array, y: Array, w: Array | None) -> Array:
        t = y.shape[1]
        if (sweep := self.features.sweep(np.float64)) is not None:
            transform = np.vstack([np.eye(len(self.lower))[:-t], self.lower[-t:]])
            return sweep.moments(X, y, w, transform, rounds=False)
        total = np.zeros(self.lower.shape)
        for rows, tile in self.features.tiles(X, t):
            tile[-t:] = y[rows].T
            tile[-t:] = self.lower[-t:] @ tile
            if w is not None:
                tile *= np.sqrt(w[rows])
            lower_square(tile, total, add=True)
        return total

    def _whitened(self, X: Array, y: Array, w: Array | None) -> Array:
        if (sweep := self.features.sweep(np.float64)) is not None:
            return sweep.moments(X, y, w, self.lower[self.features.skip :], rounds=True)
        p, t = self.anchor.shape
        total, square = np.zeros((p + t, p + t)), np.zeros((p, p), np.float32)
        for rows, tile in self.features.tiles(X, t):
            tile[-t:] = y[rows].T
            lower_multiply(self.lower, tile)
            tile = tile[self.features.skip :]
            if w is not None:
                tile *= np.sqrt(w[rows])
            total[p:] += tile[p:] @ tile.T
            lower_square(tile[:p].astype(np.float32), square, add=False)
            total[:p, :p] += square
        return total

    def _whitened_total(self, sums: Partial) -> Array:
        """The sums of the whitened features and the residuals."""
        total = symmetric(sums["lower"])
        p, t = self.anchor.shape
        if not self.squares_raw:
            return total
        transform = self.lower[self.features.skip :].copy()
        transform[p:, :-t] = 0
        return transform @ total @ transform.T

    def finish(self, sums: Partial) -> Moments:
        back = block_diag(self.root, np.eye(self.anchor.shape[1]))
        p = len(self.anchor)
        whitened = self._whitened_total(sums)
        total = back @ whitened @ back.T
        return replace(
            _moments((total + total.T) / 2, self.anchor, sums), whitened=whitened[:p, :p]
        )

    def stored_key(self) -> StoredKey:
        return StoredKey(
            "FastAccumulator",
            features=self.features,
            anchor=self.anchor,
            root=self.root,
            lower=self.lower,
            squares_raw=self.squares_raw,
        )


def _with_residuals(features: Features, lower: Array, anchor: Array) -> Array:
    """The transform, extended to turn the targets below a tile into residuals."""
    height = len(lower)
    extended = np.eye(height + anchor.shape[1])
    extended[:height, :height] = lower
    extended[height:, :height] = -features.raw_weights(anchor).T
    return extended


def _counts(X: Array, w: Array | None) -> Partial:
    return {"rows": np.array(len(X)), "weight": np.array(float(len(X) if w is None else w.sum()))}


def _moments(total: Array, anchor: Array, sums: Partial) -> Moments:
    p = len(anchor)
    counts = int(sums["rows"]), float(sums["weight"]), float(sums["power"])
    return Moments(total[:p, :p], total[:p, p:], np.diag(total)[p:].copy(), anchor, *counts)
