"""Learning the local prior: two descents, each one task, and a trial of where they lead."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from daskrecon._digest import StoredKey
from daskrecon._engine.base import Pass
from daskrecon._engine.memory import Count
from daskrecon._engine.runner import Runner
from daskrecon._maths.columns import Shape
from daskrecon._maths.local.knots import Knots
from daskrecon._maths.local.learning import Examples, Learner, Phase
from daskrecon._maths.local.prior import Prior
from daskrecon._maths.local.trial import Trial, noise_by_target
from daskrecon._sources.source import Block
from daskrecon._types import Array, Partial, prefixed, under

#: With up to this many inputs the data is a field, in which users predict inside gaps.
FIELD_INPUTS = 3
#: The global level has seen the rows of a trial's gap, which flatters its log error by up to this.
_FLATTERY = 0.5
#: A field's gaps are tried among one knot in so many, which makes them that much larger.
_WIDER = 16
_STEPS, _USUAL_KNOTS = 160, 40_000
#: The share of the first metric that treats all inputs alike, so that none starts switched off.
_EVEN = 0.3


@dataclass(frozen=True)
class _Recipe:
    nu: tuple[float, ...]
    share: float
    likelihood: Phase


#: The first leaves the long ranges to the patches too, since in a gap the global level is no
#: better than its neighbours in space. The second is for what a smooth function leaves over.
_DESCENTS = (
    _Recipe((0.5, 2.5), 0.0, Phase(False, _STEPS, 0.15, False, (1, 6, 1, 36, 1, 216))),
    _Recipe((0.5, math.inf), 1.0, Phase(False, _STEPS, 0.15, True)),
)
#: The kernel is never quite the data's, so the error itself is a better guide for the last steps.
_LEFT_OUT = Phase(True, _STEPS, 0.08, True)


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
    judged: int,
    keeps_global: bool,
) -> tuple[Prior, Trial]:
    """`values` is the global level at the knots. With `keeps_global` its share stays 1."""
    if not knots.counts.all():
        used = np.flatnonzero(knots.counts)
        knots, values = knots[used], values[used]
    op = _Learn(knots, values, metric, seed, judged, keeps_global)
    return runner.run(op, Count(len(_DESCENTS), per_task=1), "patches: kernel", "descents")


@dataclass
class _Learn(Pass[tuple[Prior, Trial]]):
    knots: Knots
    values: Array
    metric: Array
    seed: int
    judged: int
    keeps_global: bool

    name = "local-kernel"

    @property
    def _field(self) -> bool:
        return self.knots.points.shape[1] <= FIELD_INPUTS

    def block(self, block: Block) -> Partial:
        knots, values, descent = self.knots, self.values, _DESCENTS[block.start]
        centre, w = knots.points.mean(axis=0), knots.weights.mean(axis=1)
        level = np.average(knots.targets, axis=0, weights=w)
        examples = Examples(knots.points - centre, knots.targets - level, values - level, w)
        share = 1.0 if self.keeps_global else descent.share
        learner = Learner(examples, self.metric, descent.nu, share, [self.seed, 5])
        found: Partial = {}
        # Where the patches will take long, more steps cost little beside them.
        longer = float(np.clip((len(knots) / _USUAL_KNOTS) ** 0.3, 1, 2.5))
        for i, phase in enumerate((descent.likelihood, _LEFT_OUT)):
            learns = phase.learns_share and not self.keeps_global and bool(share or not self._field)
            learner.run(replace(phase, learns_share=learns, steps=round(phase.steps * longer)))
            noise = np.full(len(level), learner.noise)
            prior = Prior(learner.kernel, centre, learner.metric, noise, level, learner.share)
            trial = Trial.of(prior, knots, values, self.seed, self.judged)
            if self._field and len(knots) > 200 * _WIDER:
                few = slice(len(knots) // _WIDER)
                trial = replace(
                    trial, gap=Trial.of(prior, knots[few], values[few], self.seed, 0).gap
                )
            arrays = {
                **prior.arrays(),
                "trial": np.array([trial.before, trial.left_out, trial.gap]),
            }
            found |= prefixed(str(2 * block.start + i), arrays)
        return found

    def merge(self, parts: Sequence[Partial]) -> Partial:
        return {name: array for part in parts for name, array in part.items()}

    def finish(self, total: Partial) -> tuple[Prior, Trial]:
        arrays = [under(str(i), total) for i in range(2 * len(_DESCENTS))]
        found = [(Prior.of(one), Trial(*one["trial"])) for one in arrays]
        errors = np.log([[trial.left_out, trial.gap] for _, trial in found]).mean(axis=2)
        if self._field:
            errors[:, 1] += [_FLATTERY * prior.share.mean() for prior, _ in found]
            errors[errors[:, 1] > errors[0, 1]] = np.inf  # worse in a gap than the first
        prior, trial = found[int(np.argmin(errors[:, 0]))]
        if len(prior.noise) > 1:
            given = self.knots, self.values, self.seed, self.judged
            prior = replace(prior, noise=noise_by_target(prior, *given))
            trial = Trial.of(prior, *given)
        return prior, trial

    def stored_key(self) -> StoredKey:
        return StoredKey(
            "Learn", knots=self.knots, values=self.values, metric=self.metric, seed=self.seed,
            judged=self.judged, keeps_global=self.keeps_global,
        )  # fmt: skip
