"""r_A(x), the correlations with the knots, for a tile of rows, and its derivatives.

Tiles have one column for each row of data: points are (d, k) and correlations (m, k). Points and
knots are already centred.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from daskrecon._digest import StoredKey
from daskrecon._maths import matern
from daskrecon._maths.correlation import FARTHEST, ORDERS, correlations_and_slopes, profile
from daskrecon._types import Array, Partial


@dataclass(frozen=True)
class Shape:
    """A stationary kernel: a function of `root @ h`, or of `root * h` if `root` is a vector."""

    root: Array
    nu: float  #: infinite for the Gaussian kernel
    product: bool = False

    @property
    def rates(self) -> Array:
        """One over the length scale along each input."""
        return np.abs(self.root) if self.root.ndim == 1 else np.linalg.norm(self.root, axis=0)

    @property
    def matrix(self) -> Array:
        return np.diag(self.root) if self.root.ndim == 1 else self.root

    @property
    def has_closed_form(self) -> bool:
        """Whether `correlation.py` has it."""
        return not self.product and self.nu in ORDERS

    def mapped(self, points: Array) -> Array:
        """Points (k, d), where their Euclidean distance is the kernel's."""
        return points * self.root if self.root.ndim == 1 else points @ self.root.T

    def scaled(self, factor: Array | float) -> Self:
        """The kernel for inputs that were divided by `factor`."""
        return type(self)(self.root * factor, self.nu, self.product)

    def stored_key(self) -> StoredKey:
        return StoredKey("Shape", root=self.root, nu=self.nu, product=self.product)


class Columns(ABC):
    """A kernel between some knots (m, d) and some points (d, k), to be evaluated tile by tile.

    What depends on the points alone is computed once, since tiles are too small to hide the cost
    of many NumPy calls. `rows` picks the points of a tile.
    """

    def __init__(self, shape: Shape, knots: Array, u: Array, dtype: type) -> None:
        self.shape, self.knots, self.u, self.dtype = shape, knots, u, dtype

    def whole(self) -> tuple[Array, Array]:
        """The correlations and the slope at all the points."""
        out: Array = np.empty((len(self.knots), self.u.shape[1]), self.dtype)
        return out, self.fill(slice(None), out, with_slope=True)

    def values(self) -> Array:
        out: Array = np.empty((len(self.knots), self.u.shape[1]), self.dtype)
        self.fill(slice(None), out)
        return out

    @abstractmethod
    def fill(self, rows: slice, out: Array, with_slope: bool = False) -> Array:
        """Write the correlations into `out`.

        With `with_slope`, returns what `push` and `gradient` need, which may be `out` itself.
        """

    @abstractmethod
    def push(self, rows: slice, slope: Array, left: Array, right: Array | None = None) -> None:
        """Add Σ E ∘ r over a tile to what `pulled` differentiates.

        E is `left` (m, k), or `left @ right` with shapes (m, t) and (t, k).
        """

    @abstractmethod
    def pulled(self) -> Partial:
        """The derivatives by "knots", "root" (as a matrix) and the logarithm of "nu"."""

    @abstractmethod
    def gradient(self, slope: Array, alpha: Array) -> Array:
        """The gradient of α'r at all the points, (d, k)."""


class Radial(Columns):
    """A function of the squared distance s, which one matrix product gives for a whole tile.

    Its slope is -dr/ds.
    """

    def __init__(self, shape: Shape, knots: Array, u: Array, dtype: type) -> None:
        super().__init__(shape, knots, u, dtype)
        self._root = shape.matrix
        self._gaussian = math.isinf(shape.nu)
        self._mapped = knots @ self._root.T
        squares = np.einsum("ij,ij->i", self._mapped, self._mapped)
        right = np.empty((len(self._root) + 2, u.shape[1]))
        if shape.root.ndim == 1:
            self._z = np.multiply(shape.root[:, None], u, out=right[:-2])
        else:
            self._z = np.matmul(shape.root, u, out=right[:-2])
        np.einsum("ij,ij->j", self._z, self._z, out=right[-2])
        right[-1] = 1
        left = np.column_stack([-2 * self._mapped, np.ones(len(knots)), squares])
        if not self._gaussian:  # rounding must not leave a negative square
            left[:, -2:] *= 1 + (len(right) + 2) * float(np.finfo(dtype).eps)
        self._left: Array = left.astype(dtype, copy=False)
        self._right: Array = right.astype(dtype, copy=False)
        reach = math.sqrt(right[-2].max(initial=0)) + math.sqrt(squares.max(initial=0))
        self._farthest = reach**2
        self._by_knot = np.zeros((len(knots), len(u) + 1))
        self._by_row = np.zeros(u.shape[1])

    def _distances(self, rows: slice, out: Array) -> None:
        np.matmul(self._left, self._right[:, rows], out=out)
        if self.shape.nu < 1.5 and out.itemsize == 8:
            # A kernel with a cusp would turn the rounding of s into its square root.
            j, i = np.divmod(np.flatnonzero(out < 1e-7 * self._farthest), out.shape[1])
            gaps = self._z[:, rows][:, i].T - self._mapped[j]
            out[j, i] = np.square(gaps).sum(axis=1)

    def fill(self, rows: slice, out: Array, with_slope: bool = False) -> Array:
        self._distances(rows, out)
        if (nu := self.shape.nu) in ORDERS:
            return profile(nu, out, with_slope)
        distance = np.sqrt(out)
        out[:] = np.exp(matern.log_correlation(nu, distance))
        if not with_slope:
            return out
        return -out * _ratio(matern.by_log_distance(nu, distance), 2 * distance**2)

    @cached_property
    def _lifted(self) -> Array:
        return np.vstack([self.u, np.ones(self.u.shape[1])], dtype=self.dtype)

    def push(self, rows: slice, slope: Array, left: Array, right: Array | None = None) -> None:
        lifted = self._lifted[:, rows]
        if right is not None and len(right) == 1:  # E has rank one and need not be formed
            self._by_knot += left * (slope @ (lifted * right).T)
            self._by_row[rows] += (left[:, 0] @ slope) * right[0]
        else:
            weights = slope * (left if right is None else left @ right)
            self._by_knot += weights @ lifted.T
            self._by_row[rows] += weights.sum(axis=0)

    def pulled(self) -> Partial:
        u = self._lifted[:-1]
        of_rows = (u * self._by_row.astype(self.dtype)) @ u.T
        moment, mass = self._by_knot[:, :-1], self._by_knot[:, -1]
        return radial_derivatives(self._root, self.knots, moment, mass, of_rows)

    def gradient(self, slope: Array, alpha: Array) -> Array:
        return 2 * self._root.T @ ((self._mapped.T * alpha) @ slope - self._z * (alpha @ slope))


def radial_derivatives(
    root: Array, knots: Array, moment: Array, mass: Array, of_rows: Array
) -> Partial:
    """As `Columns.pulled`, from sums over the points u with S = E∘slope.

    `moment` is Σ S u and `mass` is Σ S for each knot. `of_rows` is Σ S uu' over all knots.
    """
    toward = moment - mass[:, None] * knots
    scatter = of_rows - knots.T @ toward - moment.T @ knots
    return {"knots": 2 * toward @ root.T @ root, "root": -2 * root @ scatter, "nu": np.zeros(())}


class Product(Columns):
    """The paper's Matérn kernel: one factor for each input. Its slope is its value."""

    def __init__(self, shape: Shape, knots: Array, u: Array, dtype: type) -> None:
        super().__init__(shape, knots, u, dtype)
        self._by = {"knots": np.zeros(knots.shape), "root": np.zeros((len(u),) * 2)}
        self._by["nu"] = np.zeros(())

    def _factors(self, rows: slice) -> Iterator[tuple[int, Array, Array]]:
        """Each input that matters, with the differences in it and their lengths in ranges."""
        for j in np.flatnonzero(self.shape.root).tolist():
            h = self.u[j, rows] - self.knots[:, j, None]
            yield j, h, np.abs(h * self.shape.root[j])

    def fill(self, rows: slice, out: Array, with_slope: bool = False) -> Array:
        total = np.zeros(out.shape)
        for _, _, distance in self._factors(rows):
            total += matern.log_correlation(self.shape.nu, distance)
        return np.exp(np.maximum(total, -FARTHEST[out.itemsize]), out=out)

    def push(self, rows: slice, slope: Array, left: Array, right: Array | None = None) -> None:
        weights = slope * (left if right is None else left @ right)
        for j, h, distance in self._factors(rows):
            stretch = weights * matern.by_log_distance(self.shape.nu, distance)
            self._by["knots"][:, j] -= _ratio(stretch, h).sum(axis=1)
            self._by["root"][j, j] += stretch.sum() / self.shape.root[j]
            self._by["nu"] += np.vdot(weights, matern.by_log_nu(self.shape.nu, distance))

    def pulled(self) -> Partial:
        return self._by

    def gradient(self, slope: Array, alpha: Array) -> Array:
        result = np.zeros(self.u.shape)
        for j, h, distance in self._factors(slice(None)):
            result[j] = alpha @ _ratio(slope * matern.by_log_distance(self.shape.nu, distance), h)
        return result


class AmongKnots:
    """The correlations R of some knots (m, d) with each other, and their derivatives."""

    def __init__(self, shape: Shape, knots: Array) -> None:
        self._shape, self._knots = shape, knots
        self._columns = None
        if shape.has_closed_form:
            mapped = shape.mapped(knots)
            self.values, self._slope = correlations_and_slopes(mapped, mapped, shape.nu)
        else:
            self._columns = columns(shape, knots, knots.T)
            self.values, self._slope = self._columns.whole()

    def derivatives(self, E: Array) -> Partial:
        """Of Σ E∘R for a symmetric E, as `Columns.pulled`: by the knots in one argument alone."""
        if self._columns is not None:
            self._columns.push(slice(None), self._slope, E)
            return self._columns.pulled()
        knots = self._knots
        S = E * self._slope
        mass = S.sum(axis=1)
        of_rows = (knots.T * mass) @ knots
        return radial_derivatives(self._shape.matrix, knots, S @ knots, mass, of_rows)


def columns(shape: Shape, knots: Array, u: Array, dtype: type = np.float64) -> Columns:
    return (Product if shape.product else Radial)(shape, knots, u, dtype)


def _ratio(top: Array, bottom: Array) -> Array:
    """top / bottom, and 0 on a knot: the mean of the slopes on either side of a cusp."""
    return np.divide(top, bottom, out=np.zeros_like(top), where=np.abs(bottom) > 1e-14)
