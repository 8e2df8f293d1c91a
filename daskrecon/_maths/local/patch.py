"""One patch: the Gaussian process of a few hundred knots, solved exactly."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from daskrecon._maths.blas import (
    cholesky,
    invert_from_factor,
    invert_lower,
    lower_solve,
    lower_triangle,
)
from daskrecon._maths.local.kernel import Covariance
from daskrecon._types import Array

#: The least noise, as a share of the variance, with which every patch can be factorised.
LEAST_NOISE = 1e-11
#: What is added to the diagonal, as a share of it, until a matrix can be factorised.
_LIFTS = (0, *np.geomspace(LEAST_NOISE, 1, 6))
#: A knot whose nugget is this many times the prior's variance is left out of a patch.
_NEGLIGIBLE = 1e9


@dataclass(frozen=True)
class Factor:
    """The Cholesky factor of K + diag(nugget)."""

    lower: Array

    @classmethod
    def of(cls, covariances: Callable[[], Array], nugget: Array) -> "Factor":
        """With the least extra nugget that lets rounding give one."""
        for lift in _LIFTS:
            K = covariances()
            K.flat[:: len(K) + 1] += nugget + lift * K.diagonal()
            if cholesky(K):
                return cls(K)
        raise FloatingPointError("a patch's covariances are not finite")

    def solve(self, right: Array) -> Array:
        result = np.array(right, order="C")
        lower_solve(self.lower, result)
        lower_solve(self.lower, result, transposed=True)
        return result

    def inverse(self) -> Array:
        """The inverse of the matrix. The factor is overwritten."""
        return invert_from_factor(self.lower)

    def precisions(self, count: int) -> Array:
        """The last `count` entries of the inverse's diagonal, which need only a corner of L."""
        corner = self.lower[len(self.lower) - count :, len(self.lower) - count :].copy()
        invert_lower(corner)
        return np.square(np.tril(corner)).sum(axis=0)

    def explained(self, covariances: Array) -> Array:
        """k'(K + diag(nugget))⁻¹k for each column k. The argument is overwritten."""
        lower_solve(self.lower, covariances)
        return np.einsum("ij,ij->j", covariances, covariances)


def whitenings(covariances: Array, nuggets: Array) -> Array:
    """The inverse of the factor of each of b matrices (b, k, k), from their lower triangles."""
    result = np.empty(covariances.shape)
    for out, K, nugget in zip(result, covariances, nuggets, strict=True):
        out[:] = Factor.of(K.copy, nugget).lower
        invert_lower(out)
    result *= lower_triangle(nuggets.shape[1])
    return result


def factors(
    kernel: Covariance, points: Array, nuggets: Array
) -> Iterator[tuple[Array, Array, Factor]]:
    """For each group of targets that have the same nuggets: they, the knots in use, a factor."""
    groups: dict[bytes, list[int]] = {}
    for target, own in enumerate(nuggets.T):
        groups.setdefault(own.tobytes(), []).append(target)
    for targets in groups.values():
        used = np.flatnonzero(nuggets[:, targets[0]] < _NEGLIGIBLE)
        covariances = partial(kernel, points[used], points[used], lower=True)
        yield np.array(targets), used, Factor.of(covariances, nuggets[used, targets[0]])


@dataclass(frozen=True)
class Solved:
    alpha: Array  #: (k, t)
    #: For each of the last few knots, if it is left out: its residual and that one's variance.
    left_out: Array
    variance: Array


def solve(kernel: Covariance, points: Array, residuals: Array, nuggets: Array, own: int) -> Solved:
    """Fit a patch whose last `own` knots are those of its cell."""
    alpha = np.zeros(residuals.shape)
    first = len(points) - own
    left_out = residuals[first:].copy()
    variance = nuggets[first:].copy()
    for targets, used, factor in factors(kernel, points, nuggets):
        alpha[np.ix_(used, targets)] = factor.solve(residuals[np.ix_(used, targets)])
        ours = used[used >= first]
        places = np.ix_(ours - first, targets)
        variance[places] = 1 / factor.precisions(len(ours))[:, None]
        left_out[places] = alpha[np.ix_(ours, targets)] * variance[places]
    if len(idle := np.flatnonzero((nuggets[first:] >= _NEGLIGIBLE).any(axis=1))):
        fitted = kernel.product(points[first + idle], points, alpha)
        left_out[idle] -= fitted * (nuggets[first + idle] >= _NEGLIGIBLE)
    return Solved(alpha, left_out, variance)
