"""r_A(x), the correlations with the knots, for a tile of rows, and its derivatives.

Tiles have one column for each row of data: points are (d, k) and correlations (m, k). Points and
knots are already centred.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from daskrecon._maths import matern
from daskrecon._types import Array, Partial

#: Exponents are cut off here, by precision, because subnormal numbers are slow on many processors.
_FARTHEST = {4: 30.0, 8: 150.0}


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

    def scaled(self, factor: Array | float) -> Self:
        """The kernel for inputs that were divided by `factor`."""
        return replace(self, root=self.root * factor)


class Columns(ABC):
    """A kernel bound to its knots."""

    def __init__(self, shape: Shape, knots: Array) -> None:
        self.shape, self.knots = shape, knots

    def at(self, u: Array) -> Array:
        out = np.empty((len(self.knots), u.shape[1]))
        self.fill(u, out)
        return out

    @abstractmethod
    def fill(self, u: Array, out: Array) -> None:
        """Write the correlations into `out`, in its precision."""

    @abstractmethod
    def fill_with_slope(self, u: Array, out: Array) -> Array:
        """As `fill`, and return what `pull` and `gradient` need. It may be `out` itself."""

    @abstractmethod
    def pull(self, u: Array, slope: Array, left: Array, right: Array | None = None) -> Partial:
        """Differentiate Σ E ∘ r by "knots", "root" (as a matrix) and "nu" (its logarithm).

        E is `left` (m, k), or `left @ right` with shapes (m, t) and (t, k).
        """

    @abstractmethod
    def gradient(self, u: Array, slope: Array, alpha: Array) -> Array:
        """The gradient of α'r at each point, (d, k)."""


class Radial(Columns):
    """A function of the squared distance s, which one matrix product gives for the whole tile."""

    def __init__(self, shape: Shape, knots: Array) -> None:
        super().__init__(shape, knots)
        self._root = shape.matrix
        self._mapped = knots @ self._root.T
        squares = np.einsum("ij,ij->i", self._mapped, self._mapped)
        self._reach = math.sqrt(squares.max(initial=0))
        self._gaussian = math.isinf(shape.nu)
        # The product yields the Gaussian's exponent to base 2, or the Matérn's t² = 4νs.
        self._factor = -math.log2(math.e) if self._gaussian else 4 * shape.nu
        self._left = self._factor * np.column_stack(
            [-2 * self._mapped, np.ones(len(knots)), squares]
        )

    def fill(self, u: Array, out: Array) -> None:
        self._evaluate(u, out, with_slope=False)

    def fill_with_slope(self, u: Array, out: Array) -> Array:
        """Returns -dr/ds."""
        return self._evaluate(u, out, with_slope=True)

    def _distances(self, u: Array, out: Array) -> None:
        right = np.empty((len(self._root) + 2, u.shape[1]))
        z = np.matmul(self._root, u, out=right[:-2])
        np.einsum("ij,ij->j", z, z, out=right[-2])
        right[-1] = 1
        farthest = (math.sqrt(right[-2].max(initial=0)) + self._reach) ** 2
        left, eps = self._left, float(np.finfo(out.dtype).eps)
        if not self._gaussian:  # rounding must not leave a negative square
            left = left.copy()
            left[:, -2:] *= 1 + (len(right) + 2) * eps
        np.matmul(left.astype(out.dtype, copy=False), right.astype(out.dtype, copy=False), out=out)
        if self.shape.nu < 1.5 and out.itemsize == 8:
            # A kernel with a cusp would turn the rounding of s into its square root.
            j, i = np.divmod(np.flatnonzero(out < 1e-6 * self._factor * farthest), out.shape[1])
            out[j, i] = self._factor * np.square(z[:, i].T - self._mapped[j]).sum(axis=1)
        limit = _FARTHEST[out.itemsize]
        if self._gaussian and farthest > limit:
            np.clip(out, self._factor * limit, 0, out=out)
        elif self.shape.nu <= 2.5 and self._factor * farthest > limit**2:
            np.clip(out, 0, limit**2, out=out)

    def _evaluate(self, u: Array, out: Array, with_slope: bool) -> Array:
        self._distances(u, out)
        nu = self.shape.nu
        if self._gaussian:
            return np.exp2(out, out=out)
        t = np.sqrt(out, out=out)
        if nu not in (0.5, 1.5, 2.5):
            distance = t / (2 * math.sqrt(nu))
            out[:] = np.exp(matern.log_correlation(nu, distance))
            if not with_slope:
                return out
            return -out * _ratio(matern.by_log_distance(nu, distance), 2 * distance**2)
        decay = np.multiply(t, -math.log2(math.e))
        np.exp2(decay, out=decay)
        if nu == 0.5:
            slope = _ratio(decay, t) if with_slope else out
            out[:] = decay
            return slope
        if nu == 1.5:
            t += 1
            t *= decay
            return np.multiply(decay, 3, out=decay) if with_slope else out
        tail = np.multiply(t, decay)
        decay += tail
        t *= tail
        t *= 1 / 3
        t += decay
        return np.multiply(decay, 5 / 3, out=decay) if with_slope else out

    def pull(self, u: Array, slope: Array, left: Array, right: Array | None = None) -> Partial:
        lifted = np.ones((len(u) + 1, u.shape[1]), dtype=slope.dtype)
        lifted[:-1] = u
        if right is not None and len(right) == 1:  # E has rank one and need not be formed
            by_knot = left * (slope @ (lifted * right).T)
            by_row = (left[:, 0] @ slope) * right[0]
        else:
            weights = slope * (left if right is None else left @ right)
            by_knot, by_row = weights @ lifted.T, weights.sum(axis=0)
        moment, mass = by_knot[:, :-1].astype(float), by_knot[:, -1:].astype(float)
        toward = moment - mass * self.knots
        scatter = (u * by_row) @ u.T - self.knots.T @ toward - moment.T @ self.knots
        return {
            "knots": 2 * toward @ self._root.T @ self._root,
            "root": -2 * self._root @ scatter,
            "nu": np.zeros(()),
        }

    def gradient(self, u: Array, slope: Array, alpha: Array) -> Array:
        toward = (self._mapped.T * alpha) @ slope - (self._root @ u) * (alpha @ slope)
        return 2 * self._root.T @ toward


class Product(Columns):
    """The paper's Matérn kernel: one factor for each input."""

    def _inputs(self) -> list[tuple[int, Array]]:
        """Each input that matters, with the knots' values of it as a column."""
        return [(j, self.knots[:, j, None]) for j in np.flatnonzero(self.shape.root).tolist()]

    def fill(self, u: Array, out: Array) -> None:
        total = np.zeros(out.shape)
        for j, knots in self._inputs():
            distance = np.abs((u[j] - knots) * self.shape.root[j])
            total += matern.log_correlation(self.shape.nu, distance)
        np.exp(np.maximum(total, -_FARTHEST[out.itemsize]), out=out)

    def fill_with_slope(self, u: Array, out: Array) -> Array:
        self.fill(u, out)
        return out

    def pull(self, u: Array, slope: Array, left: Array, right: Array | None = None) -> Partial:
        weights = slope * (left if right is None else left @ right)
        by_knots, by_root, by_nu = np.zeros(self.knots.shape), np.zeros(len(u)), 0.0
        for j, knots in self._inputs():
            h = u[j] - knots
            distance = np.abs(h * self.shape.root[j])
            stretch = weights * matern.by_log_distance(self.shape.nu, distance)
            by_knots[:, j] = -_ratio(stretch, h).sum(axis=1)
            by_root[j] = stretch.sum() / self.shape.root[j]
            by_nu += float(np.vdot(weights, matern.by_log_nu(self.shape.nu, distance)))
        return {"knots": by_knots, "root": np.diag(by_root), "nu": np.asarray(by_nu)}

    def gradient(self, u: Array, slope: Array, alpha: Array) -> Array:
        result = np.zeros(u.shape)
        for j, knots in self._inputs():
            h = u[j] - knots
            stretch = matern.by_log_distance(self.shape.nu, np.abs(h * self.shape.root[j]))
            result[j] = alpha @ _ratio(slope * stretch, h)
        return result


def columns(shape: Shape, knots: Array) -> Columns:
    return (Product if shape.product else Radial)(shape, knots)


def _ratio(top: Array, bottom: Array) -> Array:
    """top / bottom, and 0 on a knot: the mean of the slopes on either side of a cusp."""
    return np.divide(top, bottom, out=np.zeros_like(top), where=np.abs(bottom) > 1e-14)
