"""The prior of a map with gaps: three nested kernels, by their likelihood at every scale.

A gap is filled from knots as far apart as it is wide. So neighbourhoods are taken among all knots,
among a quarter of them and so on, until one spans the map.
The terms share one anisotropy, since a map's few large features show one by chance.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from numpy.random import Generator

from daskrecon._maths.correlation import profile
from daskrecon._maths.local.kernel import RadialSum
from daskrecon._maths.local.knots import Nearest
from daskrecon._maths.local.patch import LEAST_NOISE, whitenings
from daskrecon._maths.optimise import minimise
from daskrecon._types import Array

#: Smooth detail, a rough term and a smooth trend. A rough term that had to carry the trend too
#: would draw streaks along the trend's contours into the gaps.
_NU = np.array([2.5, 0.5, 2.5])
#: Their first ranges, on a log scale from the knots' spacing to their extent, and first variances.
_FIRST_RANGES, _FIRST_VARIANCES, _FIRST_NOISE = (0.0, 0.6, 1.0), (0.05, 0.3, 1.0), 0.01
#: About the width of points that have a unit deviation.
_EXTENT = 4.0
#: Knots in a neighbourhood, and the factor by which each scale has fewer knots than the last.
_NEIGHBOURS, _THINNING = 64, 4
#: A descent ends early if so many evaluations lower a knot's deviance by less than so much.
_PATIENCE, _TOLERANCE = 5, 5e-5
#: What a knot's deviance must gain for a squared unit by which a parameter leaves its first value.
#: It settles those that the knots leave open, and keeps a term from vanishing early on.
_RIDGE = 1e-4
#: Parameters are cut off here, so that a long step of the line search stays finite.
_FARTHEST = 30.0


class Stage(NamedTuple):
    """Descents from one start, each on neighbourhoods of its own. Their ends are averaged."""

    descents: int
    neighbourhoods: int
    evaluations: int


#: A lone descent settles which term has which scale, so that the later ones can be averaged.
STAGES = (Stage(1, 48, 35), Stage(4, 80, 18))


@dataclass(frozen=True)
class Nested:
    """Σ_c variance_c · M_c(rate_c · |metric (u - u')|) and noise, on points of unit deviation."""

    log_rates: Array  #: (c,)
    #: Of the terms, and last of the noise. Only their ratios matter.
    log_variances: Array
    #: The metric stretches each input and then shears them; (e,), and (e, e) above the diagonal.
    log_stretches: Array
    shears: Array

    @classmethod
    def first(cls, knots: int, inputs: int) -> Self:
        shortest = _EXTENT * min(3 / knots ** (1 / inputs), 0.25)
        log_ranges = np.interp(_FIRST_RANGES, [0, 1], np.log([shortest, _EXTENT]))
        log_variances = np.log([*_FIRST_VARIANCES, _FIRST_NOISE])
        return cls(-log_ranges, log_variances, np.zeros(inputs), np.zeros((inputs, inputs)))

    @classmethod
    def mean(cls, ends: Sequence["Nested"]) -> "Nested":
        return ends[0].moved(np.mean([end.vector for end in ends], axis=0) - ends[0].vector)

    @property
    def vector(self) -> Array:
        return np.concatenate(list(vars(self).values()), axis=None)

    def moved(self, step: Array) -> "Nested":
        vector = np.clip(self.vector + step, -_FARTHEST, _FARTHEST)
        ends = np.cumsum([len(self.log_rates), len(self.log_variances), len(self.log_stretches)])
        log_rates, log_variances, log_stretches, shears = np.split(vector, ends)
        return Nested(log_rates, log_variances, log_stretches, shears.reshape(self.shears.shape))

    @property
    def metric(self) -> Array:
        return (np.eye(len(self.shears)) + self.shears) * np.exp(self.log_stretches)

    @property
    def shares(self) -> Array:
        """The variances of the terms and of the noise, over the sum of the terms'."""
        variances = np.exp(self.log_variances)
        return variances / variances[:-1].sum()

    @property
    def noise(self) -> float:
        return float(self.shares[-1]) + LEAST_NOISE

    def kernel(self, scales: Array) -> RadialSum:
        """For points that have a unit deviation once they are multiplied by `scales`."""
        roots = np.exp(self.log_rates)[:, None, None] * self.metric * scales
        return RadialSum(roots, _NU, self.shares[:-1])


@dataclass(frozen=True)
class Neighbourhoods:
    """n neighbourhoods of k knots. Their pairs are those below the diagonal."""

    #: The difference between the points of each pair, (e, n · pairs).
    lags: Array
    targets: Array  #: (n, k, t)
    weights: Array  #: (n, k)

    @classmethod
    def of(cls, points: Array, targets: Array, weights: Array) -> Self:
        rows, columns = np.tril_indices(points.shape[1], -1)
        lags = (points[:, rows] - points[:, columns]).reshape(-1, points.shape[2])
        return cls(lags.T.copy(), targets - targets[:, :1], weights)

    def deviance(self, nested: Nested) -> tuple[float, Nested]:
        """Minus twice the restricted log likelihood for a knot and target, and its gradient.

        Each neighbourhood has a mean of its own, and each target a variance of its own.
        """
        variances, noise = nested.shares[:-1], nested.shares[-1]
        mapped = nested.metric @ self.lags
        squares = np.einsum("ip,ip->p", mapped, mapped)
        squared_rates = np.exp(2 * nested.log_rates)
        correlations = np.outer(squared_rates, squares)
        slopes = [profile(nu, s, with_slope=True) for nu, s in zip(_NU, correlations, strict=True)]
        diagonals = 1 + nested.noise / self.weights
        value, by_pair, by_knot = self._by_covariances(variances @ correlations, diagonals)

        by_squares = np.zeros(len(squares))
        by_rates = np.empty(len(_NU))
        for c, slope in enumerate(slopes):
            slope *= by_pair
            slope *= -variances[c] * squared_rates[c]
            by_rates[c] = 2 * (slope @ squares)
            by_squares += slope
        by_metric = 2 * (mapped * by_squares) @ self.lags.T
        by_stretches = (by_metric * nested.metric).sum(axis=0)
        by_shears = np.triu(by_metric * np.exp(nested.log_stretches), 1)
        by_terms = variances * (correlations @ by_pair + by_knot.sum())
        by_noise = noise * np.sum(by_knot / self.weights)
        by_terms -= variances * (by_terms.sum() + by_noise)
        return value, Nested(by_rates, np.r_[by_terms, by_noise], by_stretches, by_shears)

    def _by_covariances(self, covariances: Array, diagonals: Array) -> tuple[float, Array, Array]:
        """The deviance, and its derivatives by each pair's covariance and each knot's variance."""
        n, k, t = self.targets.shape
        below = np.flatnonzero(np.tri(k, k, -1))
        K = np.zeros((n, k * k))
        K[:, below] = covariances.reshape(n, -1)
        whitening = whitenings(K.reshape(n, k, k), diagonals)
        ones = whitening.sum(axis=2, keepdims=True)
        information = np.square(ones).sum(axis=1, keepdims=True)
        log_determinant = np.log(information).sum()
        log_determinant -= 2 * np.log(np.einsum("nkk->nk", whitening)).sum()
        whitening -= (ones / information) * (ones.transpose(0, 2, 1) @ whitening)
        residuals = whitening @ self.targets
        freedom = n * max(k - 1, 1)
        variances = np.square(residuals).sum(axis=(0, 1)) / freedom + 1e-250
        alpha = whitening.transpose(0, 2, 1) @ (residuals / np.sqrt(t * variances))
        W = whitening.transpose(0, 2, 1) @ whitening
        W -= np.einsum("nit,njt->nij", alpha, alpha)
        value = log_determinant / freedom + np.log(variances).mean()
        by_pair = W.reshape(n, -1).take(below, axis=1).ravel() * (2 / freedom)
        return float(value), by_pair, np.einsum("nkk->nk", W) / freedom


def likelier(
    start: Nested, stage: Stage, points: Array, targets: Array, weights: Array, random: Generator
) -> Nested:
    """One descent, for points (m, e) of unit deviation, with targets (m, t) and weights (m,)."""
    members = _members(points, start.metric, stage.neighbourhoods, random)
    neighbourhoods = Neighbourhoods.of(points[members], targets[members], weights[members])
    step, _ = minimise(
        partial(_penalised, neighbourhoods, Nested.first(*points.shape), start),
        len(start.vector),
        first_step=lambda slope: min(slope, 1.0),
        evaluations=stage.evaluations,
        tolerance=_TOLERANCE,
        patience=_PATIENCE,
    )
    return start.moved(step)


def _penalised(
    neighbourhoods: Neighbourhoods, first: Nested, start: Nested, step: Array
) -> tuple[float, Array]:
    nested = start.moved(step)
    deviance, gradient = neighbourhoods.deviance(nested)
    moves = nested.vector - first.vector
    return deviance + _RIDGE * float(moves @ moves), gradient.vector + 2 * _RIDGE * moves


def _members(points: Array, metric: Array, count: int, random: Generator) -> Array:
    """About `count` neighbourhoods. Thinned knots are drawn many times.

    Half are shared evenly among the scales. The rest go to the finest, which serves between knots.
    """
    size = min(_NEIGHBOURS, len(points))
    scales = round(np.log(len(points) / size) / np.log(_THINNING)) + 1
    counts = np.full(scales, -(-count // (2 * scales)))
    counts[0] += count // 2
    sizes = np.geomspace(len(points), size, scales).round().astype(int)
    members = []
    for kept, each in zip(sizes, counts.clip(max=len(points) // size), strict=True):
        draws = min(len(points) // kept, each)
        subsets = random.permutation(len(points))[: draws * kept].reshape(draws, kept)
        for among in subsets:
            centres = points[among[: round(each / draws)]]
            members.append(among[Nearest(points[among], metric).several(centres, size)])
    return np.vstack(members)
