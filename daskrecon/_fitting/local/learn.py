"""Learning the local prior: two descents, each one task, and a trial of where they lead."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from daskrecon._digest import StoredKey
from daskrecon._engine.runner import Runner
from daskrecon._fitting.policy import FIELD_INPUTS
from daskrecon._maths.columns import Shape
from daskrecon._maths.local.knots import Knots
from daskrecon._maths.local.learning import Examples, Learner, Phase
from daskrecon._maths.local.prior import Prior
from daskrecon._maths.local.trial import Trial, noise_by_target
from daskrecon._types import Array, Partial, prefixed, under

#: The global level has seen the rows of a trial's gap, which flatters its log error by up to this.
_GAP_OPTIMISM = 0.5
#: A field's gaps are tried among one knot in so many, which makes them that much larger.
_WIDER = 16
_STEPS, _USUAL_KNOTS = 160, 40_000
#: The share of the first metric that treats all inputs alike, so that none starts switched off.
_EVEN = 0.3


@dataclass(frozen=True)
class _Descent:
    nu: tuple[float, ...]
    share: float
    likelihood: Phase


#: The first leaves the long ranges to the patches too, since in a gap the global level is no
#: better than its neighbours in space. The second is for what a smooth function leaves over.
_DESCENTS = (
    _Descent((0.5, 2.5), 0.0, Phase(False, _STEPS, 0.15, False, (1, 6, 1, 36, 1, 216))),
    _Descent((0.5, math.inf), 1.0, Phase(False, _STEPS, 0.15, True)),
)
#: The kernel is never quite the data's, so the error itself is a better guide for the last steps.
_LEFT_OUT = Phase(True, _STEPS, 0.08, True)


@dataclass(frozen=True)
class Learned:
    #: The prior that did best in its trial, and another that the validation may prefer.
    prior: Prior
    rival: Prior | None
    #: Whether it did better there than the global level alone.
    gains: bool


def is_field(knots: Knots) -> bool:
    return knots.points.shape[1] <= FIELD_INPUTS


def first_metric(shape: Shape, points: Array) -> Array:
    """Mostly the global kernel's."""
    deviation = points.std(axis=0)
    deviation[deviation < 1e-13 * np.abs(points).max(axis=0)] = 0
    root = shape.matrix * deviation
    root = root / (np.linalg.norm(root) or 1)
    metric = (1 - _EVEN) * root.T @ root + _EVEN * np.eye(len(root)) / len(root)
    values, vectors = np.linalg.eigh(metric)
    inverse = np.divide(1, deviation, out=np.zeros_like(deviation), where=deviation > 0)
    return (vectors * np.sqrt(values)) @ vectors.T * inverse


def learn(
    runner: Runner, knots: Knots, values: Array, metric: Array, seed: int, keeps_global: bool
) -> Learned:
    """`values` is the global level at the knots. With `keeps_global` its share stays 1."""
    if not knots.counts.all():
        used = np.flatnonzero(knots.counts)
        knots, values = knots[used], values[used]
    given = {"knots": knots, "values": values, "metric": metric, "seed": seed}
    descend = partial(_descend, knots, values, metric, seed, keeps_global)
    key = StoredKey("LocalDescents", **given, keeps_global=keeps_global)
    results = runner.map("local-kernel", descend, _DESCENTS, label="patches: kernel", key=key)
    priors = [Prior.of(under(stage, result)) for result in results for stage in ("0", "1")]
    # One metric gives all priors the same neighbourhoods, so that their trials are paired.
    tried = partial(_trial, knots, values, priors[1].metric, seed)
    key = StoredKey("LocalTrials", **given, priors=priors)
    results = runner.map("local-trial", tried, priors, label="patches: trials", key=key)
    trials = [Trial(**result) for result in results]
    errors = np.log([trial.left_out for trial in trials]).mean(axis=1)
    if is_field(knots):
        in_gaps = np.log([trial.gap for trial in trials]).mean(axis=1)
        in_gaps += [_GAP_OPTIMISM * prior.share.mean() for prior in priors]
        errors[in_gaps > in_gaps[0]] = np.inf
    order = np.argsort(errors).tolist()
    # Random validation rows say nothing of a field's gaps, so there the trial has the last word.
    # Elsewhere it flatters a share of the global level, so each descent's better prior is judged.
    rival = next(i for i in order if i // 2 != order[0] // 2)
    ranked = [priors[order[0]]] if is_field(knots) else [priors[order[0]], priors[rival]]
    trial = trials[order[0]]
    if values.shape[1] > 1:
        multiples = noise_by_target(ranked[0], knots, values, seed) / ranked[0].noise
        ranked = [replace(prior, noise=multiples * prior.noise) for prior in ranked]
        trial = Trial.of(ranked[0], knots, values, seed)
    gains = bool((trial.left_out < trial.before).any())
    return Learned(ranked[0], ranked[1] if len(ranked) > 1 else None, gains)


def _descend(
    knots: Knots, values: Array, metric: Array, seed: int, keeps_global: bool, descent: _Descent
) -> Partial:
    """The prior after each of the two phases."""
    centre = knots.points.mean(axis=0)
    w = knots.weights.mean(axis=1)
    level = np.average(knots.targets, axis=0, weights=w)
    examples = Examples(knots.points - centre, knots.targets - level, values - level, w)
    share = 1.0 if keeps_global else descent.share
    if is_field(knots) and not share:
        # From the global kernel's metric, the rough term can stall at a range that is far too long.
        deviation = knots.points.std(axis=0) + 1e-300
        metric = np.diag(metric.any(axis=0) / deviation)
    learner = Learner(examples, metric, descent.nu, share, [seed, 5])
    share_is_free = not keeps_global and bool(share or not is_field(knots))
    # Where the patches will take long, more steps cost little beside them.
    longer = float(np.clip((len(knots) / _USUAL_KNOTS) ** 0.3, 1, 2.5))
    stages: Partial = {}
    for i, phase in enumerate((descent.likelihood, _LEFT_OUT)):
        learns_share = phase.learns_share and share_is_free
        learner.run(replace(phase, learns_share=learns_share, steps=round(phase.steps * longer)))
        noise = np.full(len(level), learner.noise)
        prior = Prior(learner.kernel, centre, learner.metric, noise, level, learner.share)
        stages |= prefixed(str(i), prior.arrays())
    return stages


def _trial(knots: Knots, values: Array, metric: Array, seed: int, prior: Prior) -> Partial:
    prior = replace(prior, metric=metric)
    trial = Trial.of(prior, knots, values, seed)
    if is_field(knots) and len(knots) > 200 * _WIDER:
        few = np.random.default_rng([seed, 11]).permutation(len(knots))[: len(knots) // _WIDER]
        trial = replace(trial, gap=Trial.of(prior, knots[few], values[few], seed).gap)
    return vars(trial)
