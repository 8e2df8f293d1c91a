"""Kernels of one-input correlations m_j: the sum Σ b_j m_j and the product Π (1 - c_j + c_j m_j).

The product holds the interactions of every order, each weighted by the c_j of its inputs. An m_j is
a Matérn correlation p(t) exp(-t) for a quadratic p, where t is the decay rate times the distance.
"""

import importlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskrecon._maths.compiled import loops
from daskrecon._types import Array

#: The coefficients of t and t² in p, by the order ν.
POLYNOMIALS = {0.5: (0.0, 0.0), 1.5: (1.0, 0.0), 2.5: (1.0, 1 / 3)}
#: Points are cut off here, so that a product of two exponentials stays a normal number.
FARTHEST = 340.0


def _compiled() -> Any:
    return loops() and importlib.import_module("daskrecon._maths.exact.loops")


@dataclass(frozen=True)
class Marginals:
    nu: float
    decay: Array  #: (e,)
    additive: Array  #: b, (e,)
    mix: Array  #: c, (e,), below 1
    product: float  #: the variance of the product

    @property
    def variance(self) -> float:
        return float(self.additive.sum() + self.product)

    def add(self, A: Array, B: Array, out: Array, *, lower: bool = False) -> None:
        """Add the kernel between the points A (k, e) and B (n, e) to `out`, or its lower half."""
        if compiled := _compiled():
            compiled.add(self._tables(A), self._tables(B), *self._figures, lower, out)
            return
        if len(A) == 1:
            out += self._of_point(A[0], B)
            return
        product = self.product
        for j, (b, c) in enumerate(zip(self.additive, self.mix, strict=True)):
            m = self._one(A, B, j)[0]
            out += b * m
            product = product * (1 - c + c * m)
        out += product

    def _of_point(self, a: Array, B: Array) -> Array:
        """The kernel (n,) between one point and B, with all inputs at once."""
        z = (np.vstack([a, B]) * self.decay).T.clip(-FARTHEST, FARTHEST, order="C")
        t = np.abs(z[:, 1:] - z[:, :1])
        p1, p2 = POLYNOMIALS[self.nu]
        m = np.exp(-t) * (1 + t * (p1 + t * p2))
        return self.additive @ m + self.product * (1 + self.mix[:, None] * (m - 1)).prod(axis=0)

    def slopes(self, A: Array, B: Array, W: Array, *, lower: bool = False) -> tuple[Array, Array]:
        """The derivatives of Σ W∘K.

        First those by A times `decay`, (k, e). With `lower`, B is A, the sum is over the pairs
        below the diagonal, and both points of a pair move. Then those by b, by c, and (in the
        first place of the last row) by the product's variance, (3, e).
        """
        by_points = np.zeros(A.shape[::-1])
        by_weights = np.zeros((3, A.shape[1]))
        if compiled := _compiled():
            given = self._tables(A), self._tables(B), *self._figures, lower
            compiled.slopes(*given, np.ascontiguousarray(W), by_points, by_weights)
            return by_points.T, by_weights
        product = W = np.tril(W, -1) if lower else W
        for j, c in enumerate(self.mix):
            product = product * (1 - c + c * self._one(A, B, j)[0])
        by_weights[2, 0] = product.sum()
        for j, (b, c) in enumerate(zip(self.additive, self.mix, strict=True)):
            m, slope = self._one(A, B, j)
            others = self.product * product / (1 - c + c * m)
            by_weights[:2, j] = np.vdot(W, m), np.vdot(others, m - 1)
            pull = (b * W + c * others) * slope
            by_points[j] = pull.sum(axis=1) - (pull.sum(axis=0) if lower else 0)
        return by_points.T, by_weights

    def _one(self, A: Array, B: Array, j: int) -> tuple[Array, Array]:
        """m_j, and its derivative by the first point times the decay rate."""
        a, b = (np.clip(Z[:, j] * self.decay[j], -FARTHEST, FARTHEST) for Z in (A, B))
        t = np.abs(h := a[:, None] - b)
        p1, p2 = POLYNOMIALS[self.nu]
        fall = np.exp(-t)
        slope = fall * (p1 - 1 + t * (2 * p2 - p1 - t * p2)) * np.sign(h)
        return fall * (1 + t * (p1 + t * p2)), slope

    @property
    def _figures(self) -> tuple[Any, ...]:
        weights = np.array([self.additive, self.mix])
        return weights, float(self.product), *POLYNOMIALS[self.nu]

    def _tables(self, Z: Array) -> Array:
        t = np.clip(Z * self.decay, -FARTHEST, FARTHEST).T
        return np.array([t, np.exp(t), np.exp(-t)], order="C")
