"""Learning the local prior: two descents of two phases, and a trial of where they lead."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from daskrecon._digest import StoredKey
from daskrecon._engine.runner import Runner
from daskrecon._fitting.policy import EVIDENCE_OF_SIGNAL, FEW_LOCAL, FIELD_INPUTS
from daskrecon._maths.columns import Shape
from daskrecon._maths.local.kernel import RadialSum
from daskrecon._maths.local.knots import Knots
from daskrecon._maths.local.learning import Examples, Learner, Phase
from daskrecon._maths.local.prior import Prior
from daskrecon._maths.local.trial import Trial, noise_by_target
from daskrecon._types import Array, Partial

#: The global level has seen the rows of a trial's gap, which flatters its log error by up to this.
_GAP_OPTIMISM = 0.5
#: A field's gaps are tried among one knot in so many, which makes them that much larger.
_WIDER = 16
#: The steps of a phase.
_STEPS = 160
#: With many knots a phase is walked so many times side by side, each with so many neighbourhoods in
#: a step, and the ends are averaged. That is steadier than one walk, and sooner done.
_WALKERS, _SHARED_BATCH = 4, 2
#: The share of the first metric that treats all inputs alike, so that none starts switched off.
_EVEN = 0.3


@dataclass(frozen=True)
class _Descent:
    nu: tuple[float, ...]
    share: float
    likelihood: Phase


@dataclass(frozen=True)
class _Walk:
    """One task: a phase of a descent, from where the last one ended if there is a `start`."""

    descent: _Descent
    phase: Phase
    start: Prior | None
    number: int


#: The first leaves the long ranges to the patches too, since in a gap the global level is no
#: better than its neighbours in space. The second is for what a smooth function leaves over.
_DESCENTS = (
    _Descent((0.5, 2.5), 0.0, Phase(False, 0.15, False, (1, 6, 1, 36, 1, 216))),
    _Descent((0.5, math.inf), 1.0, Phase(False, 0.15, True)),
)
#: The kernel is never quite the data's, so the error itself is a better guide for the last steps.
_LEFT_OUT = Phase(True, 0.08, True)


@dataclass(frozen=True)
class Learned:
    #: The prior that did best in its trial, and another that the validation may prefer.
    prior: Prior
    rival: Prior | None
    #: By how much its squared error was lower there than the global level's, (t,).
    gain: Array
    #: Whether that is more than chance, for any target.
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
    given = {"knots": knots, "values": values, "seed": seed}
    walked = partial(_walked, runner, knots, values, metric, seed, keeps_global)
    likeliest = walked([(descent, None) for descent in _DESCENTS])
    closest = walked(list(zip(_DESCENTS, likeliest, strict=True)))
    priors = [prior for pair in zip(likeliest, closest, strict=True) for prior in pair]
    # One metric gives all priors the same neighbourhoods, so that their trials are paired.
    tried = partial(_trial, knots, values, priors[1].metric, seed)
    key = StoredKey("PairedTrials", **given, priors=priors)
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
    gain = trial.before - trial.left_out
    gains = bool((gain > EVIDENCE_OF_SIGNAL * trial.std_error).any())
    return Learned(ranked[0], ranked[1] if len(ranked) > 1 else None, gain, gains)


def learn_metric(runner: Runner, knots: Knots, values: Array, metric: Array, seed: int) -> Array:
    """Only which knots are near each other. One phase of one descent is enough for that."""
    (prior,) = _walked(runner, knots, values, metric, seed, False, [(_DESCENTS[0], None)])
    return prior.metric


def _walked(
    runner: Runner,
    knots: Knots,
    values: Array,
    metric: Array,
    seed: int,
    keeps_global: bool,
    starts: list[tuple[_Descent, Prior | None]],
) -> list[Prior]:
    """Each descent's prior after its first phase, or after its second if that has a start."""
    walkers = _WALKERS if len(knots) >= 2 * FEW_LOCAL else 1
    walks = []
    for descent, start in starts:
        phase = replace(descent.likelihood if start is None else _LEFT_OUT, steps=_STEPS)
        if walkers > 1:
            phase = replace(phase, batch=_SHARED_BATCH)
        walks += [_Walk(descent, phase, start, number) for number in range(walkers)]
    key = StoredKey(
        "LocalWalks", knots=knots, values=values, metric=metric, seed=seed,
        keeps_global=keeps_global, starts=[start for _, start in starts],
    )  # fmt: skip
    walk = partial(_walk, knots, values, metric, seed, keeps_global)
    results = runner.map("local-kernel", walk, walks, label="patches: kernel", key=key)
    ends = [Prior.of(result) for result in results]
    return [_mean(ends[i : i + walkers]) for i in range(0, len(ends), walkers)]


def _walk(
    knots: Knots,
    values: Array,
    metric: Array,
    seed: int,
    keeps_global: bool,
    walk: _Walk,
) -> Partial:
    descent, start = walk.descent, walk.start
    centre = knots.points.mean(axis=0)
    w = knots.weights.mean(axis=1)
    level = np.average(knots.targets, axis=0, weights=w)
    examples = Examples(knots.points - centre, knots.targets - level, values - level, w)
    share = 1.0 if keeps_global else descent.share
    if start is not None:
        metric = start.metric
    elif is_field(knots) and not share:
        # From the global kernel's metric, the rough term can stall at a range that is far too long.
        deviation = knots.points.std(axis=0) + 1e-300
        metric = np.diag(metric.any(axis=0) / deviation)
    stream = [seed, 5, walk.number, start is not None]
    learner = Learner(examples, metric, descent.nu, share, stream)
    if start is not None:
        assert isinstance(start.kernel, RadialSum)
        learner.resume(start.kernel, float(start.noise[0]), start.share)
    share_is_free = not keeps_global and bool(share or not is_field(knots))
    learner.run(replace(walk.phase, learns_share=walk.phase.learns_share and share_is_free))
    noise = np.full(len(level), learner.noise)
    return Prior(learner.kernel, centre, learner.metric, noise, level, learner.share).arrays()


def _mean(priors: list[Prior]) -> Prior:
    """Of walks from one start. Sizes are averaged on a log scale."""
    if len(priors) == 1:
        return priors[0]
    kernels = [prior.kernel.arrays() for prior in priors]
    by_term = np.array([kernel["roots"] for kernel in kernels]).transpose(1, 0, 2, 3)
    variances = _geometric([kernel["variances"] for kernel in kernels])
    roots = np.array([_mean_root(roots) for roots in by_term])
    return replace(
        priors[0],
        kernel=RadialSum(roots, kernels[0]["nu"], variances / variances.sum()),
        metric=_mean_root(np.array([prior.metric for prior in priors])),
        noise=_geometric([prior.noise for prior in priors]) / variances.sum(),
        share=np.mean([prior.share for prior in priors], axis=0),
    )


def _geometric(values: list[Array]) -> Array:
    return np.exp(np.log(np.add(values, 1e-300)).mean(axis=0))


def _mean_root(roots: Array) -> Array:
    """A root whose squared distances are the mean of theirs, once all have the same size."""
    columns = np.linalg.norm(roots, axis=1).mean(axis=0) + 1e-300
    sizes = np.linalg.norm(roots / columns, axis=(1, 2)) + 1e-300
    stacked = np.vstack(roots / sizes[:, None, None]) / np.sqrt(len(roots))
    return np.linalg.qr(stacked).R * _geometric([*sizes])


def _trial(knots: Knots, values: Array, metric: Array, seed: int, prior: Prior) -> Partial:
    prior = replace(prior, metric=metric)
    trial = Trial.of(prior, knots, values, seed)
    if is_field(knots) and len(knots) > 200 * _WIDER:
        few = np.random.default_rng([seed, 11]).permutation(len(knots))[: len(knots) // _WIDER]
        trial = replace(trial, gap=Trial.of(prior, knots[few], values[few], seed).gap)
    return vars(trial)
