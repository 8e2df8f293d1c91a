"""The error of kriging, by Matheron's rule: a draw g of the prior, less its own estimate.

    e(u) = Σₚ shareₚ(u) · scaleₚ(u) · (g(u) - Fₚ(u)' Mₚ (g + ε)(knots of p))

The sum is over patches. They all see the same g and the same noise ε at a knot, so errors are
correlated across their borders. A global basis is one patch without noise.
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from numpy.random import Generator

from daskrecon._maths.error.base import Paths, new_key, normals
from daskrecon._maths.error.waves import Waves
from daskrecon._types import Array, Partial

#: The variance of a sum over up to so many points and knots is exact, at the square of that cost.
#: Beyond them the prior is replaced by its waves.
EXACT_POINTS = 12_000
#: So many draws share one set of waves. Its covariance is then no farther from the kernel's than
#: their sample covariance is from its own, and both errors vanish with more draws.
_DRAWS_PER_SET = 128
_TILE_VALUES = 1 << 20
#: The draws at knots that are kept for the neighbouring patches.
_KEPT_VALUES = 1 << 22


class Whitening(Protocol):
    """The matrix M, which takes values at a patch's knots to coefficients of its features."""

    def times(self, values: Array) -> Array: ...

    def transposed_times(self, coefficients: Array) -> Array: ...


class Tile(NamedTuple):
    """Some points in one patch."""

    patch: int
    rows: Array
    #: The patch's weight at each point, and the factor on its error there.
    share: Array
    scale: Array
    #: F and its dual, (r, points). The unscaled error has the covariance k(a, b) - F(a)'dual(b).
    features: Array
    duals: Array
    #: The variance of the unscaled error.
    variance: Array


class Kriging(ABC):
    """An `Error`. A subclass gives the prior, and each patch's estimate."""

    @property
    @abstractmethod
    def centre(self) -> Array:
        """The prior takes points less this."""

    @property
    @abstractmethod
    def knots(self) -> Array:
        """Centred, (m, e)."""

    @property
    @abstractmethod
    def nuggets(self) -> Array:
        """The variance of ε at each knot, (m,)."""

    @abstractmethod
    def prior(self, A: Array, B: Array) -> Array:
        """The covariance of g between centred points."""

    @abstractmethod
    def waves(self, random: Generator) -> Waves: ...

    @abstractmethod
    def tiles(self, U: Array) -> Iterator[Tile]: ...

    @abstractmethod
    def solver(self, patch: int) -> tuple[Array, Whitening]:
        """The positions of the patch's knots, and its M."""

    def at(self, U: Array) -> "_KrigingMarginal":
        by_patch = defaultdict(list)
        for tile in self.tiles(U):
            by_patch[tile.patch].append(tile)
        return _KrigingMarginal(self, U - self.centre, dict(by_patch))

    def paths(self, draws: int, random: Generator) -> Paths:
        key = new_key(random)
        priors = []
        for first in range(0, draws, _DRAWS_PER_SET):
            own = np.random.default_rng([key, first])
            waves = self.waves(own)
            count = min(_DRAWS_PER_SET, draws - first)
            priors.append((waves, own.standard_normal((count, waves.size)).T))
        return _KrigingPaths(self, priors, draws, key)

    def summed(self, U: Array, weights: Array) -> Partial:
        """As weights on g at the points, and on g + ε at the knots."""
        on_points = np.zeros(weights.shape)
        on_knots = np.zeros((len(self.knots), weights.shape[1]))
        for tile in self.tiles(U):
            own = (tile.share * tile.scale)[:, None] * weights[tile.rows]
            members, whitening = self.solver(tile.patch)
            on_points[tile.rows] += own
            on_knots[members] -= whitening.transposed_times(tile.features @ own)
        return self._bounded(U - self.centre, on_points, on_knots, [])

    def merged(self, parts: Sequence[Partial]) -> Partial:
        points = np.vstack([part["points"] for part in parts])
        on_points = np.vstack([part["on_points"] for part in parts])
        on_knots = np.sum([part["on_knots"] for part in parts], axis=0)
        on_waves = [part["on_waves"] for part in parts if "on_waves" in part]
        return self._bounded(points, on_points, on_knots, on_waves)

    def _bounded(
        self, points: Array, on_points: Array, on_knots: Array, on_waves: list[Array]
    ) -> Partial:
        """Once the points are too many, weights on the waves take their place."""
        if not on_waves and len(points) <= EXACT_POINTS:
            return {"points": points, "on_points": on_points, "on_knots": on_knots}
        total = np.sum([*on_waves, self._fixed_waves.sums(points, on_points)], axis=0)
        none = {"points": points[:0].copy(), "on_points": on_points[:0].copy()}
        return {**none, "on_knots": on_knots, "on_waves": total}

    def variance(self, sums: Partial) -> Array:
        used = np.flatnonzero(sums["on_knots"].any(axis=1))
        on_knots = sums["on_knots"][used]
        of_noise = self.nuggets[used] @ np.square(on_knots)
        points = np.vstack([sums["points"], self.knots[used]])
        weights = np.vstack([sums["on_points"], on_knots])
        if "on_waves" in sums or len(points) > EXACT_POINTS:
            on_waves = sums.get("on_waves", 0) + self._fixed_waves.sums(points, weights)
            return of_noise + np.square(on_waves).sum(axis=0)
        return of_noise + self._prior_variance(points, weights)

    def _prior_variance(self, points: Array, weights: Array) -> Array:
        """w'Kw for each column w, from the lower triangle of K."""
        total = np.zeros(weights.shape[1])
        step = max(_TILE_VALUES // max(len(points), 1), 1)
        for start in range(0, len(points), step):
            rows = slice(start, start + step)
            K = self.prior(points[rows], points[: rows.stop])
            K[:, :start] *= 2
            total += (weights[rows] * (K @ weights[: rows.stop])).sum(axis=0)
        return np.maximum(total, 0)

    @cached_property
    def _fixed_waves(self) -> Waves:
        return self.waves(np.random.default_rng(0))


@dataclass(frozen=True)
class _KrigingMarginal:
    """Its covariance is that within each patch, blended: Σₚ √(shareₚ(a) shareₚ(b)) Cₚ(a, b).

    For one patch that is exact. For several it is positive definite and has the right diagonal,
    and it spares the covariances between the knots of all pairs of patches.
    """

    error: Kriging
    points: Array
    tiles: dict[int, list[Tile]]

    @property
    def variance(self) -> Array:
        total = np.zeros(len(self.points))
        for tiles in self.tiles.values():
            for tile in tiles:
                total[tile.rows] += tile.share * tile.scale**2 * tile.variance
        return total

    def covariance(self, other: "_KrigingMarginal") -> Array:
        total = np.zeros((len(self.points), len(other.points)))
        for patch in sorted(self.tiles.keys() & other.tiles.keys()):
            for a in self.tiles[patch]:
                for b in other.tiles[patch]:
                    block = self.error.prior(self.points[a.rows], other.points[b.rows])
                    block -= a.features.T @ b.duals
                    block *= (np.sqrt(a.share) * a.scale)[:, None]
                    block *= np.sqrt(b.share) * b.scale
                    if block.shape == total.shape:
                        total += block
                    else:
                        total[np.ix_(a.rows, b.rows)] += block
        return total


@dataclass(frozen=True)
class _KrigingPaths:
    error: Kriging
    #: The draws of g: sets of waves, each with its weights in some draws.
    priors: Sequence[tuple[Waves, Array]]
    draws: int
    #: That of the draws of ε.
    key: int

    def prior(self, V: Array) -> Array:
        """g at centred points, (k, draws)."""
        return np.hstack([waves.values(V, z) for waves, z in self.priors])

    def __call__(self, U: Array) -> Array:
        error = self.error
        observed = _Observations(self)
        estimates = np.zeros((len(U), self.draws))
        on_prior = np.zeros((len(U), 1))
        solved = None
        for tile in error.tiles(U):
            if tile.patch != solved:
                members, whitening = error.solver(tile.patch)
                coefficients = whitening.times(observed.at(members))
                solved = tile.patch
            weight = (tile.share * tile.scale)[:, None]
            on_prior[tile.rows] += weight
            estimates[tile.rows] += weight * (tile.features.T @ coefficients)
        result = self.prior(U - error.centre)
        result *= on_prior
        result -= estimates
        return result


class _Observations:
    """g + ε at the knots. Neighbouring patches share most of theirs, so the latest are kept."""

    def __init__(self, paths: _KrigingPaths) -> None:
        self._paths = paths
        self._slots = np.full(len(paths.error.knots), -1)
        self._values = np.empty((0, paths.draws))
        self._filled = 0

    def at(self, members: Array) -> Array:
        paths = self._paths
        draws = paths.draws
        if self._filled + len(members) > len(self._values):
            room = min(_KEPT_VALUES // draws, len(self._slots)) + len(members)
            self._values = np.empty((room, draws))
            self._slots[:] = -1
            self._filled = 0
        new = members[self._slots[members] < 0]
        slots = self._filled + np.arange(len(new))
        noise = np.sqrt(paths.error.nuggets[new, None]) * normals(paths.key, new, draws)
        self._values[slots] = paths.prior(paths.error.knots[new]) + noise
        self._slots[new] = slots
        self._filled += len(new)
        return self._values[self._slots[members]]
