"""The sums over rows that a fit needs: F'WF and its border with the targets."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from daskrecon._maths.blas import lower_multiply, lower_square
from daskrecon._maths.factor import balance, lower_inverse
from daskrecon._maths.features import Features
from daskrecon._types import Array, Partial

#: In mixed precision the power function is summed over one row in this many.
_POWER_STRIDE = 128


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

    @classmethod
    def of(cls, sums: Partial, anchor: Array) -> Self:
        return cls(
            sums["gram"], sums["cross"], sums["squares"], anchor,
            int(sums["rows"]), float(sums["weight"]), float(sums["power"]),
        )  # fmt: skip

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
        return replace(self, **{n: getattr(self, n) + getattr(other, n) for n in names})

    def leading(self, p: int) -> Self:
        """The sums for the first p features. The anchor must be zero on the others."""
        return replace(self, gram=self.gram[:p, :p], cross=self.cross[:p], anchor=self.anchor[:p])


class Accumulator:
    """Sums the moments of blocks of rows.

    Each tile is transformed before it is squared. Squaring raw correlations would square their
    condition number, which is 1e10 or more for a well-tuned smooth kernel.

    Parameters
    ----------
    guess : (p, p) array, optional
        Roughly the Gram matrix. The features are whitened by it, which makes single precision
        enough for their product with each other. All else stays in double precision.
    dtype : type
        The precision of everything, when there is no `guess`.
    """

    def __init__(
        self,
        features: Features,
        anchor: Array,
        *,
        guess: Array | None = None,
        dtype: type = np.float64,
        with_power: bool = True,
    ) -> None:
        self.features, self.anchor, self.dtype = features, anchor, dtype
        self.with_power = with_power
        self.root = None if guess is None else _safe_root(guess)
        height, skip = len(features.lower), features.skip
        lower = np.eye(height + anchor.shape[1])
        lower[:height, :height] = features.lower
        lower[height:, :height] = -features.raw_weights(anchor).T
        if self.root is not None:
            lower[skip:height, :height] = lower_inverse(self.root) @ features.lower[skip:]
        self.lower: Array = lower.astype(dtype, copy=False)

    def __call__(self, X: Array, y: Array, w: Array | None) -> Partial:
        features, (p, t) = self.features, self.anchor.shape
        total, power = np.zeros((p + t, p + t)), 0.0
        mixed, in_double = self.root is not None, self.root is None and self.dtype is np.float64
        # Single precision is summed over one tile only, and the tiles in double.
        square = np.zeros((0 if in_double else p if mixed else p + t,) * 2, np.float32)
        unit = 1.0 if w is None or not len(w) else float(w.max())  # keeps weights in range
        exact_power = self.with_power and not mixed
        for rows, tile in features.tiles(X, t, self.dtype):
            tile[-t:] = y[rows].T
            prior = features.prior_variance(tile) if exact_power else None
            lower_multiply(self.lower, tile)
            if prior is not None:
                power += _weighted_sum(features.power(prior, tile), None if w is None else w[rows])
            tile = tile[features.skip :]
            if w is not None:
                tile *= np.sqrt(w[rows] / unit).astype(self.dtype, copy=False)
            if in_double:
                lower_square(tile, total, add=True)
                continue
            lower_square(tile[: len(square)].astype(np.float32, copy=False), square, add=False)
            total[: len(square), : len(square)] += square
            if mixed:
                total[p:] += tile[p:] @ tile.T
        total = unit * (np.tril(total) + np.tril(total, -1).T)
        weight = float(len(X) if w is None else w.sum())
        if self.with_power and not exact_power and len(X):
            power = weight * self._mean_power(X, w)
        return {
            "gram": total[:p, :p],
            "cross": total[:p, p:],
            "squares": np.diag(total)[p:].copy(),
            "rows": np.asarray(len(X)),
            "weight": np.asarray(weight),
            "power": np.asarray(power),
        }

    def _mean_power(self, X: Array, w: Array | None) -> float:
        some = slice(None, None, _POWER_STRIDE)
        power = [self.features.transform(tile)[1] for _, tile in self.features.tiles(X[some])]
        return float(np.average(np.concatenate(power), weights=None if w is None else w[some]))

    def finish(self, sums: Partial) -> Moments:
        moments = Moments.of(sums, self.anchor)
        if self.root is None:
            return moments
        gram = self.root @ moments.gram @ self.root.T
        return replace(moments, gram=(gram + gram.T) / 2, cross=self.root @ moments.cross)


def _weighted_sum(values: Array, w: Array | None) -> float:
    return float(values.sum() if w is None else values @ w)


def _safe_root(matrix: Array) -> Array:
    unit, scale = balance(matrix)
    return scale[:, None] * np.linalg.cholesky(unit + 1e-11 * len(unit) * np.eye(len(unit)))
