"""The two-level predictor: the global basis, and patches that fit what it leaves."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np

from daskrecon._maths.families import Latent, Statistics
from daskrecon._maths.local.knots import Knots
from daskrecon._maths.local.partition import OVERLAP, Partition
from daskrecon._maths.local.patch import Factor, factors
from daskrecon._maths.local.prior import Prior
from daskrecon._predictors.basis import GlobalBasis
from daskrecon._predictors.basis_form import Functions
from daskrecon._predictors.terms import Mean, Posterior
from daskrecon._stored import Stored
from daskrecon._types import Array, Partial, prefixed, under

#: Factors are made again when a variance is wanted. So many bytes of the latest are kept.
_KEPT_BYTES = 160 << 20
#: The covariances between points and knots that are held at a time.
_TILE_VALUES = 1 << 20


@dataclass(frozen=True)
class PatchedMean:
    basis: Mean
    prior: Prior
    partition: Partition
    points: Array  #: the knots less the prior's centre, (m, e)
    alpha: Array  #: (patches, size, t)

    @property
    def cost(self) -> float:
        overlap = 1 if len(self.partition) == 1 else OVERLAP - 1
        return self.basis.cost + overlap * self.alpha.shape[1] * self.prior.kernel.cost

    def base(self, U: Array) -> Array:
        if not self.prior.share.any():
            return np.full((len(U), self.alpha.shape[2]), self.prior.level)
        return self.prior.base(self.basis.values(U))

    def knots_of(self, patch: int) -> Array:
        return self.points.take(self.partition.members[patch], axis=0)

    @property
    def tile(self) -> int:
        """How many points' covariances with a patch are held at a time."""
        return max(_TILE_VALUES // self.alpha.shape[1], 1)

    def values(self, U: Array) -> Array:
        V = np.subtract(U, self.prior.centre, order="C")
        if len(V) == 1 == len(self.partition):
            return self.base(U) + self.prior.kernel.product(V, self.knots_of(0), self.alpha[0])
        members = self.partition.members
        routes = self.partition.route(V)
        return self.base(U) + self.prior.kernel.blended(V, routes, self.points, members, self.alpha)

    def gradient(self, U: Array) -> Array:
        V = np.subtract(U, self.prior.centre, order="C")
        kernel = self.prior.kernel
        result = self.prior.share * self.basis.gradient(U)
        routes, slopes = self.partition.sloped(V)
        for patch, pairs in routes.tiles(self.tile):
            rows = routes.rows[pairs]
            given = (self.knots_of(patch), self.alpha[patch])
            result[rows] += routes.weights[pairs, None, None] * kernel.gradient(V[rows], *given)
            result[rows] += slopes[pairs, :, None] * kernel.product(V[rows], *given)[:, None]
        return result


@dataclass(frozen=True)
class Calibration:
    """What the left-out knots of each cell say of the variances. All are (patches, t)."""

    #: The kernel's variance there, and a row's noise variance.
    scale: Array
    noise: Array
    #: The variance of η at a left-out knot, for a scale of 1. Only so much of a variance takes the
    #: cell's own scale: the rest comes of a gap, which the cell's knots say little about.
    usual: Array

    def arrays(self) -> Partial:
        return {"scale": self.scale, "noise": self.noise, "usual": self.usual}


@dataclass(frozen=True)
class PatchedPosterior:
    mean: PatchedMean
    basis: Posterior
    nuggets: Array  #: (m, t)
    calibration: Calibration
    dispersion: Array

    def __getstate__(self) -> dict[str, Any]:
        """The kept factors do not travel."""
        return {name: value for name, value in vars(self).items() if name != "_factors"}

    @property
    def cost(self) -> float:
        size = self.mean.alpha.shape[1]
        return 2 * self.mean.cost + (OVERLAP - 1.0) * size**2 + self.basis.cost

    def __call__(self, U: Array) -> Latent:
        mean, calibration = self.mean, self.calibration
        V = np.subtract(U, mean.prior.centre, order="C")
        overall = calibration.scale.mean(axis=0)
        variance, noise = np.zeros((2, len(U), len(overall)))
        routes = mean.partition.route(V)
        for patch, pairs in routes.tiles(mean.tile):
            rows, w = routes.rows[pairs], routes.weights[pairs, None]
            unit = self._unit_variance(patch, V[rows])
            near = np.minimum(unit, calibration.usual[patch])
            variance[rows] += w * (calibration.scale[patch] * near + overall * (unit - near))
            noise[rows] += w * calibration.noise[patch]
        if mean.prior.share.any():
            # The patches mend the global level's errors, except where they know nothing.
            unknown = variance / (overall * mean.prior.kernel.variance(V)[:, None] + 1e-300)
            variance += np.square(mean.prior.share * unknown.clip(max=1)) * self.basis(U).excess
        return Latent(mean.values(U), variance, variance + noise - self.dispersion)

    @cached_property
    def _factors(self) -> Callable[[int], list[tuple[Array, Array, Factor]]]:
        """Those of a patch. The latest are kept."""
        mean = self.mean
        nuggets = self.nuggets
        each = 8 * mean.alpha.shape[1] ** 2 * len(np.unique(mean.prior.noise))

        @lru_cache(max(_KEPT_BYTES // each, 1))
        def of_patch(patch: int) -> list[tuple[Array, Array, Factor]]:
            members = mean.partition.members[patch]
            return [*factors(mean.prior.kernel, mean.knots_of(patch), nuggets[members])]

        return of_patch

    def _unit_variance(self, patch: int, V: Array) -> Array:
        kernel = self.mean.prior.kernel
        knots = self.mean.knots_of(patch)
        result = np.repeat(kernel.variance(V)[:, None], self.nuggets.shape[1], axis=1)
        for targets, used, factor in self._factors(patch):
            result[:, targets] -= factor.explained(kernel(knots[used], V))[:, None]
        return np.maximum(result, 0)


@dataclass(frozen=True, kw_only=True)
class Patched:
    basis: GlobalBasis
    local: Knots
    prior: Prior
    partition: Partition
    alpha: Array
    calibration: Calibration
    #: The loss, the effective degrees of freedom and the left-out error of each target, (3, t).
    figures: Array

    @property
    def patches(self) -> Self:
        return self

    @property
    def exact(self) -> bool:
        """Whether it is a Gaussian process alone: the global level is no more than the mean."""
        return self.basis.n_knots == 1 and not self.prior.share.any()

    @property
    def n_knots(self) -> int:
        return len(self.local) + (0 if self.exact else self.basis.n_knots)

    @cached_property
    def statistics(self) -> Statistics:
        loss, edf, error = self.figures
        noise = self.calibration.noise.mean(axis=0)
        statistics = replace(self.basis.statistics, loss=loss, edf=edf, gcv=error, noise=noise)
        if not self.exact:
            return statistics
        return replace(statistics, penalty=self.prior.noise / statistics.rows)

    @property
    def description(self) -> str:
        count, size = self.partition.members.shape
        if self.exact and count == 1:
            return "the exact Gaussian process of every row"
        patches = f"{count:,} patches" if count > 1 else "one patch"
        basis = f"{self.basis.n_knots:,} global knots of a {self.basis.description}"
        return f"{patches} of {size:,} knots, over {basis}"

    @cached_property
    def mean(self) -> PatchedMean:
        points = np.subtract(self.local.points, self.prior.centre, order="C")
        return PatchedMean(self.basis.mean, self.prior, self.partition, points, self.alpha)

    def posterior(self, dispersion: Array) -> PatchedPosterior:
        basis = self.basis.posterior(dispersion)
        nuggets = self.local.nuggets(self.prior.noise)
        return PatchedPosterior(self.mean, basis, nuggets, self.calibration, dispersion)

    @property
    def identity(self) -> object:
        return [self.basis.identity, self.local, self.prior]

    def stored(self) -> Stored:
        arrays = {
            **prefixed("knots", self.local.arrays()),
            **prefixed("prior", self.prior.arrays()),
            **prefixed("partition", self.partition.arrays()),
            **prefixed("calibration", self.calibration.arrays()),
            "alpha": self.alpha,
            "figures": self.figures,
        }
        return self.basis.stored() | Stored({"predictor": "patches"}, prefixed("local", arrays))

    @classmethod
    def restore(cls, stored: Stored, functions: Functions) -> Self:
        arrays = under("local", stored.arrays)
        calibration = (arrays[f"calibration/{name}"] for name in ("scale", "noise", "usual"))
        return cls(
            basis=GlobalBasis.restore(stored, functions),
            local=Knots.of(under("knots", arrays)),
            prior=Prior.of(under("prior", arrays)),
            partition=Partition.of(under("partition", arrays)),
            alpha=arrays["alpha"],
            calibration=Calibration(*calibration),
            figures=arrays["figures"],
        )
