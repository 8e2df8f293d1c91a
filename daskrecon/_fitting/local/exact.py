"""The prior of the exact Gaussian process of a few rows: one patch of them all, over their mean."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from daskrecon._digest import StoredKey
from daskrecon._engine.runner import Runner
from daskrecon._maths.exact.covariance import Structured
from daskrecon._maths.exact.likelihood import Group, rounding
from daskrecon._maths.exact.posterior import LogPosterior, Structure
from daskrecon._maths.local.knots import Knots
from daskrecon._maths.local.prior import Prior
from daskrecon._maths.local.trial import noise_by_target
from daskrecon._types import Array, Partial

#: The last treats the inputs nearly alike, as ridge regression does.
_STRUCTURES = (
    Structure(math.inf, 2.5),
    Structure(math.inf),
    Structure(1.5, 0.5),
    Structure(2.5, None, freedom=0.15),
)
#: It stands unless another gains the log likelihood that chance could give by choosing among the
#: inputs: so much, and so much more for each input.
_CHANCE, _CHANCE_PER_INPUT = 2.0, 0.6
#: The likelihood is that of groups of up to this many knots, and of no more groups than this.
_GROUP, _GROUPS = 800, 2
_EVALUATIONS = 100


def exact_prior(
    runner: Runner,
    knots: Knots,
    inverse: Array,
    penalty: float | None,
    evaluations: int | None,
    seed: int,
) -> Prior:
    """The most probable of the structures. `inverse` is one over each input's deviation."""
    centre = knots.points.mean(axis=0)
    level = np.average(knots.targets, axis=0, weights=knots.weights[:, 0])
    points = (knots.points - centre) * inverse
    standard = replace(knots, points=points, targets=knots.targets - level)[: _GROUP * _GROUPS]
    noise = None if penalty is None else penalty * float(knots.counts.sum())
    evaluations = evaluations or _EVALUATIONS
    results = runner.map(
        "exact-kernel",
        partial(_most_probable, standard, evaluations),
        [replace(structure, noise=noise) for structure in _STRUCTURES],
        label="kernel",
        key=StoredKey("Structures", knots=standard, evaluations=evaluations, noise=noise),
    )
    best = min(results, key=lambda arrays: np.nan_to_num(arrays["loss"], nan=np.inf))
    kernel = Structured.of(best)
    variance = float(kernel.variance(points).mean())
    kernel = replace(kernel.scaled(inverse), constant=variance)
    noises = np.full(len(level), best["noise"] + rounding(len(knots), 2 * variance))
    prior = Prior(kernel, centre, np.diag(kernel.rates), noises, level, np.zeros(len(level)))
    if len(level) > 1 and penalty is None:
        prior = replace(prior, noise=noise_by_target(prior, knots, knots.targets, seed))
    return prior


def _most_probable(knots: Knots, evaluations: int, structure: Structure) -> Partial:
    parts = np.array_split(np.arange(len(knots)), -(-len(knots) // _GROUP))
    groups = [Group(knots[rows], np.full((len(rows), 1), len(rows) ** -0.5)) for rows in parts]
    posterior = LogPosterior(structure, groups)
    loss = posterior.descend(evaluations, max(0.02, 1e-4 * len(knots)))
    if structure.freedom < 1:
        loss -= _CHANCE + _CHANCE_PER_INPUT * knots.points.shape[1]
    kernel, noise = posterior.covariance(posterior.x)
    return {**kernel.arrays(), "loss": np.array(loss), "noise": np.array(noise)}
