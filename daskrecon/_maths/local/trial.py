"""Judging a local prior on a few neighbourhoods, at a small share of the cost of every patch."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from daskrecon._maths.local.knots import Knots, Nearest
from daskrecon._maths.local.patch import Factor, factors
from daskrecon._maths.local.prior import Prior
from daskrecon._types import Array

_NEIGHBOURS = 160
#: The fewest and the most. Between them there are as many as the knots would fill once.
_NEIGHBOURHOODS = 48, 256
#: The neighbours that predict each point at which two sets of knots are compared.
_WIDE = 200
#: Several targets share a kernel, but each takes the best of these multiples of its noise.
_MULTIPLES = (1e-3, 3e-2, 1.0, 30.0, 1e3)


@dataclass(frozen=True)
class Trial:
    """Weighted squared residuals of the inner knots of k neighbourhoods. All are (k, t).

    Their mean over the neighbourhoods is a mean squared error.
    """

    #: Under the global level alone.
    before: Array
    #: If one knot is left out, and if all of them are, as in a gap.
    left_out: Array
    gap: Array

    @classmethod
    def of(cls, prior: Prior, knots: Knots, values: Array, seed: int) -> "Trial":
        """`values` is the global level at the knots. A seed gives every prior the same centres."""
        size = min(_NEIGHBOURS, len(knots))
        inner = -(-size * 2 // 5)
        count = int(np.clip(len(knots) // size, *_NEIGHBOURHOODS))
        each = []
        centres = np.random.default_rng([seed, 7]).integers(len(knots), size=count)
        nearest = Nearest(knots.points, prior.metric)
        total = 1e-290
        for near in nearest.several(knots.points[np.unique(centres)], size)[:, ::-1]:
            sums = np.zeros((3, values.shape[1]))
            some = knots[near]
            residuals = some.targets - prior.base(values[near])
            w = some.weights.mean(axis=1)[-inner:]
            points = some.points - prior.centre
            for noise in np.unique(prior.noise):
                own = prior.noise == noise
                covariances = partial(prior.kernel, points, points, lower=True)
                factor = Factor.of(covariances, noise / some.weights.mean(axis=1))
                alpha = factor.solve(residuals[:, own])[-inner:]
                corner = np.tril(factor.lower[-inner:, -inner:])
                sums[1, own] += w @ np.square(alpha / factor.precisions(inner)[:, None])
                sums[2, own] += w @ np.square(corner @ (corner.T @ alpha))
            total += w.sum()
            sums[0] += w @ np.square(some.targets - values[near])[-inner:]
            each.append(sums)
        return cls(*(np.stack(each, axis=1) + 1e-290) * len(each) / total)


def noise_by_target(prior: Prior, knots: Knots, values: Array, seed: int) -> Array:
    noises = np.outer(_MULTIPLES, prior.noise)
    priors = (replace(prior, noise=noise) for noise in noises)
    errors = [Trial.of(one, knots, values, seed).left_out.mean(axis=0) for one in priors]
    return np.take_along_axis(noises, np.argmin(errors, axis=0)[None], axis=0)[0]


@dataclass(frozen=True)
class Probe:
    """The local level at a few points, each from its own nearest knots. All are (k, t)."""

    mean: Array
    variance: Array
    #: The variance of a row's noise.
    noise: Array

    @classmethod
    def of(cls, prior: Prior, knots: Knots, values: Array, at: Array) -> "Probe":
        mean, variance, noise = np.zeros((3, len(at), values.shape[1]))
        neighbours = Nearest(knots.points, prior.metric).several(at, min(_WIDE, len(knots)))
        for i, (point, near) in enumerate(zip(at[:, None] - prior.centre, neighbours, strict=True)):
            some = knots[near]
            points = some.points - prior.centre
            residuals = some.targets - prior.base(values[near])
            for targets, used, factor in factors(prior.kernel, points, some.nuggets(prior.noise)):
                k = prior.kernel(points[used], point)
                r = residuals[np.ix_(used, targets)]
                mean[i, targets] = k[:, 0] @ (alpha := factor.solve(r))
                rest = prior.kernel.variance(point) - factor.explained(k)
                scale = (alpha * r).sum(axis=0) / max(len(used), 1)
                variance[i, targets] = np.maximum(rest, 0) * scale
                noise[i, targets] = prior.noise[targets] * scale
        return cls(mean, variance, noise)

    def loss(self, coarser: "Probe") -> Array:
        """How much the mean squared error grows with the other's knots, (t,)."""
        return np.square(self.mean - coarser.mean).mean(axis=0)
