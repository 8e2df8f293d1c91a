"""How many knots pay. Where noise hides the finest detail, each can stand for more rows."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from daskrecon._digest import StoredKey
from daskrecon._engine.runner import Runner
from daskrecon._fitting import policy
from daskrecon._fitting.local.learn import Learned
from daskrecon._maths.local.knots import Knots, Nearest, Seeds, Sums
from daskrecon._maths.local.prior import Prior
from daskrecon._maths.local.trial import Probe
from daskrecon._predictors.basis import GlobalBasis
from daskrecon._predictors.terms import Mean
from daskrecon._types import Array, Partial

_PROBES = 300


class Density(NamedTuple):
    """What a pilot says of the number of knots."""

    #: The power of 2 by which it should be multiplied.
    doublings: int
    #: How often it could be halved before the error on new rows, with their noise, showed that.
    unseen_halvings: int

    def judged(self, count: int) -> int:
        """The fewest knots that validate as well as `count` would."""
        return max(count >> self.unseen_halvings, min(count, policy.FEW_LOCAL))


def density(runner: Runner, basis: GlobalBasis, knots: Knots, learned: Learned) -> Density:
    """From the change in the fit when the knots, which are in random order, are halved in turn."""
    prior = learned.prior
    results = runner.map(
        "density",
        partial(_probed, basis.mean, knots, prior),
        range(policy.MOST_HALVINGS + 1),
        label="patches: density",
        key=StoredKey("Density", basis=basis.identity, knots=knots, prior=prior),
    )
    fine, *coarser = (Probe(**result) for result in results)
    losses = np.array([fine.loss(probe) for probe in coarser])

    def halvings_within(limit: Array) -> int:
        harmless = np.all(losses <= policy.HARMLESS_THINNING * limit, axis=1)
        return int(np.cumprod(harmless).sum())

    error = fine.variance.mean(axis=0) + 1e-300
    unseen = halvings_within(np.minimum(error + fine.noise.mean(axis=0), learned.gain))
    # What knots lose is about inversely proportional to their number. So these lose as much,
    # against a knot at every row, as halving them would add.
    excess = (losses[0] / error).max() / policy.HARMFUL_THINNING
    if excess > 1:
        return Density(math.ceil(math.log2(min(excess, 1e9))), unseen)
    return Density(-halvings_within(error), unseen)


def _probed(basis: Mean, knots: Knots, prior: Prior, times: int) -> Partial:
    """At points between the knots, which are the same for any number of halvings."""
    probes = knots.points[-_PROBES:]
    neighbours = Nearest(knots.points, prior.metric).several(probes, 4)[:, -1]
    between = (probes + knots.points[neighbours]) / 2
    if times:
        seeds = knots.points[: len(knots) >> times]
        sums = Sums(seeds, knots.targets.shape[1], knots.weights.shape[1])
        which = Seeds(seeds, prior.metric)(knots.points)
        sums.add(which, knots, knots.targets - basis.values(knots.points))
        fewer = sums.knots(moved=True)
        knots = fewer.carried(basis.values(fewer.points))
    return vars(Probe.of(prior, knots, basis.values(knots.points), between))
