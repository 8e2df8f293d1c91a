"""The Gaussian process interpolator in its Newton basis.

The interpolator is g(x)'β + r_A(x)'α with G_A'α = 0, and its penalty is α'R_A α. Let q pivot knots
determine the trend, with Lagrange functions ℓ. What is left of the kernel once its interpolant at
the pivots is taken away from both arguments is

    k(x, a) = R(x, a) - ℓ(x)'r₁(a) - r₁(x)'ℓ(a) + ℓ(x)'R₁₁ℓ(a).

With LL' = k(A₂, A₂) over the other knots, F(x) = [ℓ(x), L⁻¹k(A₂, x)] spans the paper's b(x), and
the penalty is the squared length of the coefficients after the first q. Each feature involves
earlier knots only, so new knots add features and change none.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Self

import numpy as np

from daskrecon._digest import StoredKey
from daskrecon._maths.columns import AmongKnots, Columns, Shape, columns
from daskrecon._maths.compiled import sweeps
from daskrecon._maths.correlation import add_product
from daskrecon._maths.factor import EPS, lower_inverse, pivoted_cholesky
from daskrecon._maths.features import Features
from daskrecon._maths.kernels import describe
from daskrecon._maths.trend import Trend, TrendOption
from daskrecon._stored import Stored
from daskrecon._types import Array

if TYPE_CHECKING:
    from daskrecon._maths.sweeps import Sweep

#: A knot whose value the others fix to within this variance adds only rounding error.
_REDUNDANT = 100 * EPS
#: Over this share of its length scale, a Gaussian kernel's fit is linear to a part in a million.
FLAT = 1e-3


@dataclass(frozen=True, eq=False)
class GPFeatures(Features):
    """raw(x) is [ℓ(x), r(x)], with r over the knots `order`: the pivots, then the others in use."""

    knots: Array
    shape: Shape
    trend: Trend
    centre: Array
    scale: Array
    order: Array
    lower: Array

    nested = True

    @classmethod
    def build(cls, knots: Array, shape: Shape, trend: TrendOption, jitter: float = 0.0) -> Self:
        """Costs O(m³). `jitter` is added to the diagonal of R_A."""
        low, high = knots.min(axis=0), knots.max(axis=0)
        constant = low == high
        centre = np.where(constant, low, knots.mean(axis=0))
        scale = np.where(constant, 1.0, (high - low) / 2)
        u = (knots - centre) * (1 / scale)
        through, pivots = Trend.through(trend, knots, u.T)
        q = len(pivots)
        lower = np.eye(2 * q, k=-q)
        is_other = np.ones(len(knots), bool)
        is_other[pivots] = False
        order = np.concatenate([pivots, np.flatnonzero(is_other)])
        R = AmongKnots(shape.scaled(scale), u[order]).values
        raw = np.vstack([through.at(knots, u.T)[:, order[q:]], R[:q, q:]])
        weights, among, tolerance = _remainder(lower, raw, R[:q, :q], R[q:, q:], jitter)
        factor, kept = pivoted_cholesky(among, tolerance)
        kept = kept[: factor.shape[1]]
        lower = _with_features(lower, factor, weights[kept])
        order = np.concatenate([pivots, order[q + kept]])
        return cls(knots, shape, through, centre, scale, order, lower)

    @property
    def free(self) -> int:  # type: ignore[override]
        return len(self.trend.mix)

    @property
    def skip(self) -> int:  # type: ignore[override]
        return self.free

    @property
    def trend_option(self) -> TrendOption:
        return self.trend.option

    @property
    def description(self) -> str:
        if len(self.knots) == 1 and self.trend.option == "constant":
            return "constant"
        return "penalised linear fit" if self.is_flat else describe(self.shape)

    @property
    def is_flat(self) -> bool:
        """Whether they span no more than a constant or a linear function."""
        if len(self.knots) == 1:
            return self.trend.option == "constant"
        reach = self.shape.rates * np.ptp(self.knots, axis=0)
        return bool(np.isinf(self.shape.nu) and 0 < reach.max() < 2 * FLAT)

    @property
    def notes(self) -> tuple[str, ...]:
        notes = []
        if idle := len(self.knots) - len(self.order):
            notes.append(f"{idle} knots are redundant: the others fix the function's value there")
        if lost := self.trend.mix.shape[1] - self.free:
            notes.append(f"{lost} trend terms were left out: on the knots they repeat the others")
        return tuple(notes)

    def stored(self) -> Stored:
        option = self.trend.option
        arrays = {
            "shape/root": self.shape.root,
            "shape/nu": np.asarray(self.shape.nu),
            "shape/product": np.asarray(self.shape.product),
            "features/knots": self.knots,
            "features/centre": self.centre,
            "features/scale": self.scale,
            "features/order": self.order,
            "features/lower": self.lower,
            "features/mix": self.trend.mix,
        }
        return Stored({"trend": option if isinstance(option, str) else "custom"}, arrays)

    @property
    def raw_cost(self) -> float:
        d = len(self.scale)
        tabulated = self.shape.nu not in (0.5, 1.5, 2.5, np.inf)
        each = (1000.0 if tabulated else 300.0) * d if self.shape.product else 60 + 2.0 * d
        return len(self.lower) * (each + 1000 * tabulated) + 200.0 * d

    @cached_property
    def _among_pivots(self) -> Array:
        return self._among(self.knots[self.order[: self.free]])

    def _among(self, points: Array) -> Array:
        return AmongKnots(self.shape.scaled(self.scale), self.scaled(points).T).values

    @cached_property
    def used(self) -> Array:
        """The knots in use, centred and scaled, (m, d)."""
        return (self.knots[self.order] - self.centre) * (1 / self.scale)

    def columns(self, u: Array, dtype: type = np.float64) -> Columns:
        """The kernel between the knots in use and the scaled points `u`."""
        return columns(self.shape.scaled(self.scale), self.used, u, dtype)

    def scaled(self, X: Array) -> Array:
        """Rows as centred, scaled columns, (d, k)."""
        u = np.subtract(X.T, self.centre[:, None], order="C")
        u *= 1 / self.scale[:, None]
        return u

    def filler(self, X: Array, dtype: type) -> Callable[[slice, Array], object]:
        u = self.scaled(X)
        lagrange, kernel = self.trend.at(X, u), self.columns(u, dtype)

        def fill(rows: slice, out: Array) -> None:
            out[: len(lagrange)] = lagrange[:, rows]
            kernel.fill(rows, out[len(lagrange) :])

        return fill

    def sweep(self, dtype: type) -> "Sweep | None":
        if not self.shape.has_closed_form or (compiled := sweeps()) is None:
            return None
        shape = self.shape.scaled(self.scale)
        return compiled.Sweep(shape, self.centre, self.scale, self.used, self._trend_rows, dtype)

    def _trend_rows(self, X: Array) -> Array:
        """ℓ at the rows, (k, q)."""
        if self.trend.option in ("none", "constant"):
            return np.ones((len(X), self.free))
        return self.trend.at(X, self.scaled(X)).T

    def direct(self, weights: Array) -> Callable[[Array], Array] | None:
        if not self.shape.has_closed_form or callable(self.trend.option):
            return None
        q = self.free
        d = len(self.scale)
        root = self.shape.matrix.T.copy()
        corners = np.vstack([np.zeros(d), np.eye(d)])
        trend = self.trend.at(corners, corners.T).T @ weights[:q]
        slopes = (trend[1:] - trend[0]) / self.scale[:, None]
        # In this order of memory they are what the compiled loop takes, with no copy.
        knots = np.asfortranarray((self.knots[self.order] - self.centre) @ root)
        own = np.asfortranarray(weights[q:])
        return partial(_direct, self.centre, root, trend[0], slopes, knots, self.shape.nu, own)

    def prior_variance(self, raw: Array) -> Array:
        q = self.free
        return 1 + np.einsum("ij,ij->j", raw[:q], self._among_pivots @ raw[:q] - 2 * raw[q : 2 * q])

    def raw_gradient(self, X: Array, weights: Array) -> Array:
        q = self.free
        kernel = self.columns(self.scaled(X))
        _, slope = kernel.whole()
        result = np.stack([kernel.gradient(slope, alpha) for alpha in weights[q:].T])
        result += np.einsum("qt,qdk->tdk", weights[:q], self.trend.gradient(X, self.scale))
        return result.T / self.scale[:, None]

    def extended(self, knots: Array) -> Self:
        """The same features, followed by those of more knots in the order given."""
        if not len(knots):
            return self
        weights, among, tolerance = self.remainder(knots)
        factor, kept = _cholesky_skipping(among, tolerance)
        return replace(
            self,
            knots=np.vstack([self.knots, knots]),
            order=np.concatenate([self.order, len(self.knots) + kept]),
            lower=_with_features(self.lower, factor, weights[kept]),
        )

    def remainder(self, points: Array) -> tuple[Array, Array, float]:
        """What the features leave of the kernel centred on each of c points.

        Returns the weights (c, height) on raw(x) to which R(x, point) must be added, the (c, c)
        values of these functions at the points, and the size below which those are rounding.
        """
        raw = np.empty((len(self.lower), len(points)))
        self.filler(points, np.float64)(slice(None), raw)
        return _remainder(self.lower, raw, self._among_pivots, self._among(points), 0.0)

    def stored_key(self) -> StoredKey:
        return StoredKey(
            "GPFeatures",
            knots=self.knots,
            shape=self.shape,
            trend=self.trend,
            centre=self.centre,
            scale=self.scale,
            order=self.order,
            lower=self.lower,
        )


def _remainder(
    lower: Array, raw: Array, among_pivots: Array, among_points: Array, jitter: float
) -> tuple[Array, Array, float]:
    """As `GPFeatures.remainder`, from raw(x) at the points."""
    q = len(among_pivots)
    lagrange, to_pivots = raw[:q], raw[q : 2 * q]
    interpolated = among_pivots @ lagrange
    half = lagrange.T @ ((interpolated + jitter * lagrange) / 2 - to_pivots)
    among = among_points + (half + half.T)
    among.flat[:: len(among) + 1] += jitter
    weights = np.zeros(raw.T.shape)
    weights[:, :q] = (interpolated - to_pivots).T
    weights[:, q : 2 * q] = -lagrange.T
    if len(lower) > 2 * q:
        known = lower[2 * q :] @ raw
        weights -= known.T @ lower[2 * q :]
        among -= known.T @ known
    growth = np.square(lagrange).sum(axis=0).max(initial=0)
    return weights, among, _REDUNDANT * (1 + growth)


def _with_features(lower: Array, factor: Array, weights: Array) -> Array:
    """`lower` with the rows for more knots, from the Cholesky factor of their remainder."""
    inverse = lower_inverse(factor[: len(weights)])
    height = len(lower)
    larger = np.zeros((height + len(weights),) * 2)
    larger[:height, :height] = lower
    larger[height:, :height] = inverse @ weights
    larger[height:, height:] = inverse
    return larger


def _direct(
    centre: Array,
    root: Array,
    level: Array,
    slopes: Array,
    knots: Array,
    nu: float,
    weights: Array,
    X: Array,
) -> Array:
    result = (centred := X - centre) @ slopes + level
    add_product(centred @ root, knots, nu, weights, result)
    return result


def _cholesky_skipping(matrix: Array, tolerance: float) -> tuple[Array, Array]:
    """The Cholesky factor in the given order, leaving out rows that earlier ones explain."""
    factor = np.zeros(matrix.shape)
    kept = list[int]()
    for j in range(len(matrix)):
        done = factor[j:, : len(kept)]
        column = matrix[j:, j] - done @ done[0]
        # Without pivoting, a small pivot magnifies the rounding of every later one.
        if column[0] > 100 * tolerance:
            factor[j:, len(kept)] = column / np.sqrt(column[0])
            kept.append(j)
    return factor[kept, : len(kept)], np.array(kept, dtype=int)
