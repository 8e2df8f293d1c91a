"""Learning the local prior: two descents of two phases, and a trial of where they lead.

A map with gaps has nested kernels instead.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from daskrecon._digest import StoredKey
from daskrecon._engine.runner import Runner
from daskrecon._fitting.policy import EVIDENCE_OF_SIGNAL, FEW_LOCAL, FIELD_INPUTS, MAP_INPUTS
from daskrecon._maths.columns import Shape
from daskrecon._maths.local.kernel import RadialSum
from daskrecon._maths.local.knots import Knots
from daskrecon._maths.local.learning import Examples, Learner, Phase
from daskrecon._maths.local.nested import STAGES, Nested, Stage, likelier
from daskrecon._maths.local.prior import Prior
from daskrecon._maths.local.trial import Trial, noise_by_target
from daskrecon._types import Array, Partial

#: A field's gaps are tried among one knot in so many, which makes them that much larger.
_WIDER = 16
#: The fewest and the most knots in a neighbourhood.
_NEIGHBOURS = 100, 160
#: The steps of a phase.
_STEPS = 100
#: With many knots a phase is walked so many times side by side, each with so many neighbourhoods in
#: a step, and the ends are averaged. That is steadier than one walk, and sooner done.
_WALKERS, _SHARED_BATCH = 4, 2
#: The best prior's phase is walked again, up to so often, while its log error falls by so much.
_MOST_LAPS, _STILL_FALLING = 4, 0.02
_LAP_RATE = 0.16
#: The share of the first metric that treats all inputs alike, so that none starts switched off.
_EVEN = 0.3
#: The kernel is never quite the data's, so the error itself is a better guide at the end.
_LEFT_OUT = Phase(True, 0.08, True)


@dataclass(frozen=True)
class _Descent:
    nu: tuple[float, ...]
    share: float
    likelihood: Phase
    left_out: Phase = _LEFT_OUT


@dataclass(frozen=True)
class _Walk:
    """One task: a phase of a descent, from where the last one ended if there is a `start`."""

    descent: _Descent
    phase: Phase
    start: Prior | None = None
    #: How often the phase has been walked before, and which of the walks side by side this is.
    lap: int = 0
    walker: int = 0


_EVERY_SCALE = (1, 6, 1, 36, 1, 216)
#: The first leaves the long ranges to the patches too. The second is for what a smooth function
#: leaves over.
_DESCENTS = (
    _Descent((0.5, 2.5), 0.0, Phase(False, 0.15, False, _EVERY_SCALE)),
    _Descent((0.5, math.inf), 1.0, Phase(False, 0.15, True)),
)
#: In a gap the global level strays, and what it leaves at the knots does not show by how much. So
#: a field with gaps has one descent, without that level and with the long ranges always in view.
_ACROSS_GAPS = replace(_DESCENTS[0], left_out=Phase(True, 0.08, False, _EVERY_SCALE))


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


def is_map(knots: Knots) -> bool:
    return knots.points.shape[1] <= MAP_INPUTS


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
    runner: Runner,
    knots: Knots,
    values: Array,
    metric: Array,
    seed: int,
    *,
    keeps_global: bool,
    has_gaps: bool,
) -> Learned:
    """`values` is the global level at the knots. With `keeps_global` its share stays 1."""
    if not knots.counts.all():
        used = np.flatnonzero(knots.counts)
        knots, values = knots[used], values[used]
    learning = _Learning(knots, values, metric, seed, keeps_global, has_gaps)
    if has_gaps and is_map(knots):
        prior, rival = learning.nested(runner), None
        (trial,) = replace(learning, metric=prior.metric, has_gaps=False).tried(runner, [prior])
    else:
        prior, rival, trial = _descended(runner, learning)
    if values.shape[1] > 1:
        multiples = noise_by_target(prior, knots, values, seed) / prior.noise
        prior = replace(prior, noise=multiples * prior.noise)
        rival = rival and replace(rival, noise=multiples * rival.noise)
        trial = Trial.of(prior, knots, values, seed)
    by_place = trial.before - trial.left_out
    gain = by_place.mean(axis=0)
    std_error = by_place.std(axis=0) / np.sqrt(len(by_place))
    gains = bool((gain > EVIDENCE_OF_SIGNAL * std_error).any())
    return Learned(prior, rival, gain, gains)


def _descended(runner: Runner, learning: "_Learning") -> tuple[Prior, Prior | None, Trial]:
    """The best prior of the descents, its rival, and its trial."""
    descents = (_ACROSS_GAPS,) if learning.has_gaps else _DESCENTS
    likeliest = learning.walked(runner, [_Walk(one, one.likelihood) for one in descents])
    pairs = zip(descents, likeliest, strict=True)
    closest = learning.walked(runner, [_Walk(one, one.left_out, start) for one, start in pairs])
    priors = [prior for pair in zip(likeliest, closest, strict=True) for prior in pair]
    # One metric gives all priors the same neighbourhoods, so that their trials are paired.
    learning = replace(learning, metric=closest[0].metric)
    trials = learning.tried(runner, priors)
    errors = [learning.error(trial) for trial in trials]
    order = np.argsort(errors).tolist()
    best = order[0]
    prior, trial = priors[best], trials[best]

    # Nearly noise-free knots need a long way. Its sign is that the second phase still gained.
    descent, is_left_out = descents[best // 2], best % 2
    phase = replace(descent.left_out if is_left_out else descent.likelihood, rate=_LAP_RATE)
    fall = errors[best // 2 * 2] - errors[best // 2 * 2 + 1]
    for lap in range(1, _MOST_LAPS + 1):
        if fall < _STILL_FALLING:
            break
        (further,) = learning.walked(runner, [_Walk(descent, phase, prior, lap)])
        (its_trial,) = learning.tried(runner, [further])
        fall = learning.error(trial) - learning.error(its_trial)
        if fall <= 0:
            break
        prior, trial = further, its_trial

    # In a field the descents differ little, and the trial has the last word. Elsewhere it flatters
    # a share of the global level, so the better prior of each descent is judged.
    rival = (
        None if is_field(learning.knots) else next(priors[i] for i in order if i // 2 != best // 2)
    )
    return prior, rival, trial


def learn_metric(runner: Runner, knots: Knots, values: Array, metric: Array, seed: int) -> Array:
    """Only which knots are near each other. One phase of one descent is enough for that."""
    learning = _Learning(knots, values, metric, seed, keeps_global=False, has_gaps=False)
    (prior,) = learning.walked(runner, [_Walk(_DESCENTS[0], _DESCENTS[0].likelihood)])
    return prior.metric


@dataclass(frozen=True)
class _Learning:
    """What the tasks share. `metric` is where a first phase starts, and finds a trial's knots."""

    knots: Knots
    values: Array
    metric: Array
    seed: int
    keeps_global: bool
    has_gaps: bool

    def error(self, trial: Trial) -> float:
        """On a log scale. The error in any gaps counts as much as that among the rows."""
        losses = [trial.left_out, trial.gap] if self.has_gaps else [trial.left_out]
        return sum(float(np.log(one.mean(axis=0)).mean()) for one in losses)

    def nested(self, runner: Runner) -> Prior:
        knots, scales = self.knots, self._scales
        nested = Nested.first(*knots.points.shape)
        for stage in STAGES:
            key = StoredKey("NestedDescents", **vars(self), start=nested.vector)
            descend = partial(self._nested, nested, stage)
            numbers = list(range(stage.descents))
            results = runner.map("local-kernel", descend, numbers, label="patches: kernel", key=key)
            nested = Nested.mean([Nested(**result) for result in results])
        level = self._level
        noise = np.full(len(level), nested.noise)
        share = np.full(len(level), float(self.keeps_global))
        metric = nested.metric * scales
        return Prior(nested.kernel(scales), self._centre, metric, noise, level, share)

    def walked(self, runner: Runner, walks: list[_Walk]) -> list[Prior]:
        """The prior at the end of each."""
        walkers = _WALKERS if len(self.knots) >= 2 * FEW_LOCAL else 1
        tasks = []
        for walk in walks:
            phase = replace(walk.phase, steps=_STEPS)
            if walkers > 1 and not walk.lap:
                phase = replace(phase, batch=_SHARED_BATCH)
            tasks += [replace(walk, phase=phase, walker=walker) for walker in range(walkers)]
        given = [[walk.descent.nu, walk.phase.left_out, walk.start, walk.lap] for walk in walks]
        key = StoredKey("LocalWalks", **vars(self), walks=given)
        results = runner.map("local-kernel", self._walk, tasks, label="patches: kernel", key=key)
        ends = [Prior.of(result) for result in results]
        return [_mean(ends[i : i + walkers]) for i in range(0, len(ends), walkers)]

    def tried(self, runner: Runner, priors: list[Prior]) -> list[Trial]:
        key = StoredKey("PairedTrials", **vars(self), priors=priors)
        results = runner.map("local-trial", self._trial, priors, label="patches: trials", key=key)
        return [Trial(**result) for result in results]

    @property
    def _scales(self) -> Array:
        """They give a unit deviation to each input that `metric` uses."""
        return self.metric.any(axis=0) / (self.knots.points.std(axis=0) + 1e-300)

    @property
    def _neighbours(self) -> int:
        """Among many inputs more are better, so they grow with the cost of solving the patches."""
        if is_field(self.knots):
            return _NEIGHBOURS[0]
        return int(np.clip(math.sqrt(len(self.knots)), *_NEIGHBOURS))

    @property
    def _centre(self) -> Array:
        return self.knots.points.mean(axis=0)

    @property
    def _level(self) -> Array:
        return np.average(self.knots.targets, axis=0, weights=self.knots.weights.mean(axis=1))

    def _nested(self, start: Nested, stage: Stage, number: int) -> Partial:
        knots = self.knots
        points = (knots.points - self._centre) * self._scales
        residuals = knots.targets - self.keeps_global * self.values
        random = np.random.default_rng([self.seed, 13, stage.descents, number])
        return vars(likelier(start, stage, points, residuals, knots.weights.mean(axis=1), random))

    def _walk(self, walk: _Walk) -> Partial:
        knots, metric, start = self.knots, self.metric, walk.start
        centre, level = self._centre, self._level
        w = knots.weights.mean(axis=1)
        examples = Examples(knots.points - centre, knots.targets - level, self.values - level, w)
        share = 1.0 if self.keeps_global else walk.descent.share
        if start is not None:
            metric = start.metric
        elif is_field(knots) and not share:
            # From the global kernel's metric, the rough term can stall at a far too long range.
            metric = np.diag(self._scales)
        stream = [self.seed, 5, walk.walker, walk.lap + (start is not None)]
        learner = Learner(examples, metric, walk.descent.nu, share, stream, self._neighbours)
        if start is not None:
            assert isinstance(start.kernel, RadialSum)
            learner.resume(start.kernel, float(start.noise[0]), start.share)
        share_is_free = not self.keeps_global and bool(share or not is_field(knots))
        learner.run(replace(walk.phase, learns_share=walk.phase.learns_share and share_is_free))
        noise = np.full(len(level), learner.noise)
        return Prior(learner.kernel, centre, learner.metric, noise, level, learner.share).arrays()

    def _trial(self, prior: Prior) -> Partial:
        knots, values, seed = self.knots, self.values, self.seed
        prior = replace(prior, metric=self.metric)
        trial = Trial.of(prior, knots, values, seed)
        if self.has_gaps and len(knots) > 200 * _WIDER:
            few = np.random.default_rng([seed, 11]).permutation(len(knots))[: len(knots) // _WIDER]
            trial = replace(trial, gap=Trial.of(prior, knots[few], values[few], seed).gap)
        return vars(trial)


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
