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
from typing import Self

import numpy as np

from daskrecon._digest import StoredKey
from daskrecon._maths.columns import Columns, Shape, columns
from daskrecon._maths.correlation import ORDERS, add_product
from daskrecon._maths.factor import EPS, lower_inverse, pivoted_cholesky
from daskrecon._maths.features import Features
from daskrecon._maths.kernels import describe
from daskrecon._maths.trend import Trend, TrendOption
from daskrecon._stored import Stored
from daskrecon._types import Array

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
        centre = np.where(low == high, low, knots.mean(axis=0))
        scale = np.where(low == high, 1.0, (high - low) / 2)
        lagrange, pivots = Trend.through(trend, knots, ((knots - centre) / scale).T)
        q = len(pivots)
        lower = np.eye(2 * q, k=-q)
        only_trend = cls(knots, shape, lagrange, centre, scale, pivots, lower)
        return only_trend._using(np.setdiff1d(np.arange(len(knots)), pivots), jitter)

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
        u = self.scaled(points)
        return columns(self.shape.scaled(self.scale), u.T, u).values()

    def columns(self, u: Array, dtype: type = np.float64) -> Columns:
        """The kernel between the knots in use and the scaled points `u`."""
        knots = self.scaled(self.knots[self.order]).T
        return columns(self.shape.scaled(self.scale), knots, u, dtype)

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

    def direct(self, weights: Array) -> Callable[[Array], Array] | None:
        if self.shape.product or self.shape.nu not in ORDERS or callable(self.trend.option):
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
        grown = replace(self, knots=np.vstack([self.knots, knots]))
        return grown._using(np.arange(len(self.knots), len(grown.knots)), 0.0, in_order=True)

    def remainder(self, points: Array, jitter: float = 0.0) -> tuple[Array, Array, float]:
        """What the features leave of the kernel centred on each of c points.

        Returns the weights (c, height) on raw(x) to which R(x, point) must be added, the (c, c)
        values of these functions at the points, and the size below which those are rounding.
        """
        q = self.free
        raw = np.empty((len(self.lower), len(points)))
        self.filler(points, np.float64)(slice(None), raw)
        lagrange, to_pivots = raw[:q], raw[q : 2 * q]
        known = self.lower[2 * q :] @ raw
        weights = -known.T @ self.lower[2 * q :]
        weights[:, :q] += lagrange.T @ self._among_pivots - to_pivots.T
        weights[:, q : 2 * q] -= lagrange.T
        half = lagrange.T @ ((self._among_pivots + jitter * np.eye(q)) @ lagrange / 2 - to_pivots)
        among = self._among(points)
        among += half + half.T - known.T @ known
        among[np.diag_indices_from(among)] += jitter
        growth = np.square(lagrange).sum(axis=0).max(initial=0)
        return weights, among, _REDUNDANT * (1 + growth)

    def _using(self, indices: Array, jitter: float, in_order: bool = False) -> Self:
        if not len(indices):
            return self
        weights, among, tolerance = self.remainder(self.knots[indices], jitter)
        if in_order:
            factor, kept = _cholesky_skipping(among, tolerance)
        else:
            factor, kept = pivoted_cholesky(among, tolerance)
            kept = kept[: factor.shape[1]]
        inverse = lower_inverse(factor[: len(kept)])
        height = len(self.lower)
        lower = np.zeros((height + len(kept),) * 2)
        lower[:height, :height] = self.lower
        lower[height:, :height] = inverse @ weights[kept]
        lower[height:, height:] = inverse
        return replace(self, order=np.r_[self.order, indices[kept]], lower=lower)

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
