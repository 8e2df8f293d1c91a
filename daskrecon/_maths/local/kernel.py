"""The local level's covariance: a sum of radial kernels, each with a metric of its own."""

from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from daskrecon._maths.columns import Shape
from daskrecon._maths.compiled import loops
from daskrecon._maths.correlation import (
    ORDERS,
    add_covariances,
    add_product,
    correlations_and_slopes,
    pull,
)
from daskrecon._maths.kernels import describe
from daskrecon._maths.local.partition import Routes
from daskrecon._types import Array, Partial


class Covariance(Protocol):
    """What a patch needs of its kernel. Points are centred, to keep their digits."""

    @property
    def cost(self) -> float:
        """Floating-point operations for one pair of points."""

    @property
    def terms(self) -> list[tuple[float, str]]:
        """Its terms in words, each with its variance."""

    def __call__(self, A: Array, B: Array, *, lower: bool = False) -> Array:
        """Between A (k, e) and B (n, e). With `lower`, only the lower triangle is complete."""

    def variance(self, A: Array) -> Array: ...

    def product(self, A: Array, B: Array, weights: Array) -> Array:
        """K(A, B) @ weights, (k, t)."""

    def gradient(self, A: Array, B: Array, weights: Array) -> Array:
        """The gradient of `product` at each point of A, (k, e, t)."""

    def blended(self, A: Array, routes: Routes, B: Array, members: Array, alpha: Array) -> Array:
        """The weighted sum, over the patches of each point of A, of K(A, B[members]) @ alpha."""
        result = np.zeros((len(A), alpha.shape[2]))
        for patch, pairs in routes.tiles(len(A)):
            rows, weights = routes.rows[pairs], routes.weights[pairs, None]
            result[rows] += weights * self.product(A[rows], B[members[patch]], alpha[patch])
        return result

    def arrays(self) -> Partial: ...


@dataclass(frozen=True)
class RadialSum(Covariance):
    """Σ_c variance_c · M_c(|root_c (u - u')|)."""

    roots: Array  #: (c, e, e)
    nu: Array  #: (c,), infinite for the Gaussian kernel
    variances: Array  #: (c,)

    def _terms(self) -> list[tuple[Array, float, float]]:
        return list(zip(self.roots, self.nu.tolist(), self.variances.tolist(), strict=True))

    @property
    def cost(self) -> float:
        return len(self.nu) * (40.0 + 3 * self.roots.shape[1])

    @property
    def terms(self) -> list[tuple[float, str]]:
        return [(variance, describe(Shape(root, nu))) for root, nu, variance in self._terms()]

    def __call__(self, A: Array, B: Array, *, lower: bool = False) -> Array:
        K = np.zeros((len(A), len(B)))
        for root, nu, variance in self._terms():
            add_covariances(A @ root.T, B @ root.T, nu, variance, K, lower)
        return K

    def variance(self, A: Array) -> Array:
        return np.full(len(A), self.variances.sum())

    def product(self, A: Array, B: Array, weights: Array) -> Array:
        result = np.zeros((len(A), weights.shape[1]))
        for root, nu, variance in self._terms():
            add_product(A @ root.T, B @ root.T, nu, variance * weights, result)
        return result

    def gradient(self, A: Array, B: Array, weights: Array) -> Array:
        result = np.zeros((*A.shape, weights.shape[1]))
        for root, nu, variance in self._terms():
            a, b = A @ root.T, B @ root.T
            slope = correlations_and_slopes(a, b, nu)[1]
            for j, alpha in enumerate(2 * variance * weights.T):
                result[:, :, j] += pull(slope * alpha, a, b) @ root
        return result

    def blended(self, A: Array, routes: Routes, B: Array, members: Array, alpha: Array) -> Array:
        if (compiled := loops()) is None:
            return super().blended(A, routes, B, members, alpha)
        result = np.zeros((len(A), alpha.shape[2]))
        for root, nu, variance in self._terms():
            compiled.add_patches(
                ORDERS[nu], np.ascontiguousarray(root), B, members, alpha, A @ root.T,
                routes.ends, routes.rows, variance * routes.weights, result,
            )  # fmt: skip
        return result

    def arrays(self) -> Partial:
        return {"roots": self.roots, "nu": self.nu, "variances": self.variances}

    @classmethod
    def of(cls, arrays: Partial) -> Self:
        return cls(arrays["roots"], arrays["nu"], arrays["variances"])
