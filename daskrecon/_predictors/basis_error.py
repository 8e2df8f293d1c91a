"""The error of a global basis: that of its coefficients, and that of interpolation."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from numpy.random import Generator

from daskrecon._maths.columns import columns
from daskrecon._maths.error import waves
from daskrecon._maths.error.base import Error, Linear, Sum
from daskrecon._maths.error.kriging import Kriging, Tile, Whitening
from daskrecon._maths.gp import GPFeatures
from daskrecon._predictors.basis import BasisPosterior
from daskrecon._types import Array


def of_basis(posterior: BasisPosterior, column: int) -> Error:
    coefficients = of_coefficients(posterior, column)
    features = posterior.mean.features
    if not isinstance(features, GPFeatures):
        return coefficients
    return Sum([coefficients, _Interpolation(features)], [1.0, posterior.tau[column]])


def of_coefficients(posterior: BasisPosterior, column: int) -> Linear:
    loadings = partial(_loadings, posterior, column)
    return Linear(loadings, len(loadings(posterior.mean.features.knots[:1])))


def _loadings(posterior: BasisPosterior, column: int, U: Array) -> Array:
    features = posterior.mean.features
    F = np.empty((features.size, len(U)))
    for rows, tile in features.tiles(U):
        F[:, rows] = features.transform(tile)[0]
    inverse = posterior.covariances[column if len(posterior.covariances) > 1 else 0]
    known, unknown = inverse.roots(F, posterior.penalty[column])
    scale = np.sqrt(posterior.scale[column])
    return np.vstack([scale * known, np.sqrt(posterior.tau[column]) * unknown])


@dataclass(frozen=True)
class _Matrix:
    matrix: Array

    def times(self, values: Array) -> Array:
        return self.matrix @ values

    def transposed_times(self, coefficients: Array) -> Array:
        return self.matrix.T @ coefficients


@dataclass(frozen=True)
class _Interpolation(Kriging):
    """A process of variance 1, less its interpolant at the knots. `_maths/gp.py` has the symbols.

    Its covariance is R(a, b) - ℓ(a)'h(b) - h(a)'ℓ(b) - N(a)'N(b), where h = r₁ - R₁₁ℓ/2 and N are
    the penalised features. So F is [ℓ, h, N] and its dual is [h, ℓ, N].
    """

    basis: GPFeatures

    @property
    def centre(self) -> Array:
        return self.basis.centre

    @cached_property
    def knots(self) -> Array:
        return self.basis.knots[self.basis.order] - self.centre

    @property
    def nuggets(self) -> Array:
        return np.zeros(len(self.knots))

    def prior(self, A: Array, B: Array) -> Array:
        if not len(A):
            return np.zeros((0, len(B)))
        return columns(self.basis.shape, A, np.ascontiguousarray(B.T)).values()

    def waves(self, random: Generator) -> waves.Waves:
        # These are one over the power function at each knot, given the knots before it.
        inverse_powers = self.basis.lower.diagonal()[2 * self.basis.free :]
        return waves.of_shape(self.basis.shape, inverse_powers.max(initial=1) ** -2, random)

    def tiles(self, U: Array) -> Iterator[Tile]:
        q = self.basis.free
        among_pivots = self.prior(self.knots[:q], self.knots[:q])
        for rows, raw in self.basis.tiles(U):
            h = raw[q : 2 * q] - among_pivots @ raw[:q] / 2
            F, power = self.basis.transform(raw)
            features = np.vstack([F[:q], h, F[q:]])
            duals = np.vstack([h, F])
            ones = np.ones(len(power))
            yield Tile(0, np.arange(rows.start, rows.stop), ones, ones, features, duals, power)

    def solver(self, patch: int) -> tuple[Array, Whitening]:
        """The coefficients of ℓ are the values at the pivots, and h has none."""
        q = self.basis.free
        m = len(self.knots)
        matrix = np.vstack([np.eye(q, m), np.zeros((q, m)), self.basis.lower[2 * q :, q:]])
        return np.arange(m), _Matrix(matrix)
