"""The error of patches: the correlations of their kriging, with the calibrated variance."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import Generator

from daskrecon._maths.blas import lower_solve
from daskrecon._maths.error import waves
from daskrecon._maths.error.kriging import Kriging, Tile, Whitening
from daskrecon._maths.local.patch import Factor, factors
from daskrecon._predictors.patches import Patched
from daskrecon._predictors.terms import Posterior
from daskrecon._types import Array

#: The covariances between points and knots that are held at a time.
_TILE_VALUES = 1 << 20


@dataclass(frozen=True)
class _InverseFactor:
    lower: Array

    def times(self, values: Array) -> Array:
        result = np.array(values, order="C")
        lower_solve(self.lower, result)
        return result

    def transposed_times(self, coefficients: Array) -> Array:
        result = np.array(coefficients, order="C")
        lower_solve(self.lower, result, transposed=True)
        return result


class PatchFactors:
    """The Cholesky factors of a term's patches. Those of the latest are kept, and do not travel."""

    def __init__(self, term: Patched) -> None:
        self.mean = term.mean
        self.nuggets = term.local.nuggets(term.prior.noise)
        #: The variance of each target at a left-out knot, in the cell where that is least.
        self.resolution = term.calibration.usual.min(axis=0)
        self._latest: tuple[int, list[tuple[Array, Array, Factor]]] = (-1, [])

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_latest": (-1, [])}

    def solver(self, patch: int, target: int) -> tuple[Array, Whitening]:
        members = self.mean.partition.members[patch]
        latest, groups = self._latest
        if latest != patch:
            knots = self.mean.points[members]
            groups = [*factors(self.mean.prior.kernel, knots, self.nuggets[members])]
            self._latest = (patch, groups)
        _, used, factor = next(group for group in groups if target in group[0])
        return members[used], _InverseFactor(factor.lower)


@dataclass(frozen=True)
class PatchError(Kriging):
    """Each patch's error is scaled to the variance that `posterior` gives for `column`.

    That holds the calibration, the global level's part, and the slope of a family's head.
    """

    factors: PatchFactors
    target: int
    posterior: Posterior
    column: int

    @property
    def centre(self) -> Array:
        return self.factors.mean.prior.centre

    @property
    def knots(self) -> Array:
        return self.factors.mean.points

    @cached_property
    def nuggets(self) -> Array:
        return self.factors.nuggets[:, self.target]

    def prior(self, A: Array, B: Array) -> Array:
        return self.factors.mean.prior.kernel(A, B)

    def waves(self, random: Generator) -> waves.Waves:
        resolution = self.factors.resolution[self.target]
        return waves.of_covariance(self.factors.mean.prior.kernel, resolution, random)

    def solver(self, patch: int) -> tuple[Array, Whitening]:
        return self.factors.solver(patch, self.target)

    def tiles(self, U: Array) -> Iterator[Tile]:
        mean = self.factors.mean
        V = np.subtract(U, self.centre, order="C")
        wanted = self.posterior(U).variance[:, self.column]
        routes = mean.partition.route(V)
        for patch, pairs in routes.tiles(max(_TILE_VALUES // mean.partition.members.shape[1], 1)):
            rows = routes.rows[pairs]
            members, whitening = self.solver(patch)
            F = whitening.times(self.prior(self.knots[members], V[rows]))
            prior = mean.prior.kernel.variance(V[rows])
            variance = np.maximum(prior - np.einsum("ij,ij->j", F, F), np.spacing(prior))
            scale = np.sqrt(wanted[rows] / variance)
            yield Tile(patch, rows, routes.weights[pairs], scale, F, F, variance)
