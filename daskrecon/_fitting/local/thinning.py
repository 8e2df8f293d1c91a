"""How few knots do as well. Where noise hides the finest detail, each can stand for more rows."""

from functools import partial

import numpy as np

from daskrecon._digest import StoredKey
from daskrecon._engine.runner import Runner
from daskrecon._fitting.policy import HARMLESS_THINNING
from daskrecon._maths.local.knots import Knots, Nearest, Seeds, Sums
from daskrecon._maths.local.prior import Prior
from daskrecon._maths.local.trial import Probe
from daskrecon._predictors.basis import GlobalBasis
from daskrecon._predictors.terms import Mean
from daskrecon._types import Partial

_PROBES = 300


def harmless_halvings(
    runner: Runner, basis: GlobalBasis, knots: Knots, prior: Prior, most: int
) -> int:
    """How often, up to `most`, knots of this density can be halved. They are in random order."""
    if not most:
        return 0
    results = runner.map(
        "thinning",
        partial(_probed, basis.mean, knots, prior),
        range(most + 1),
        label="patches: density",
        key=StoredKey("Thinning", basis=basis.identity, knots=knots, prior=prior),
    )
    fine, *coarser = (Probe(**result) for result in results)
    harmless = [fine.loss(probe) <= HARMLESS_THINNING for probe in coarser]
    return int(np.argmin([*harmless, False]))


def _probed(basis: Mean, knots: Knots, prior: Prior, halvings: int) -> Partial:
    """At points between the knots, which are the same for any number of halvings."""
    probes = knots.points[-_PROBES:]
    neighbours = Nearest(knots.points, prior.metric).several(probes, 4)[:, -1]
    between = (probes + knots.points[neighbours]) / 2
    if halvings:
        seeds = knots.points[: len(knots) >> halvings]
        sums = Sums(seeds, knots.targets.shape[1], knots.weights.shape[1])
        which = Seeds(seeds, prior.metric)(knots.points)
        sums.add(which, knots, knots.targets - basis.values(knots.points))
        fewer = sums.knots(moved=True)
        knots = fewer.carried(basis.values(fewer.points))
    return vars(Probe.of(prior, knots, basis.values(knots.points), between))
