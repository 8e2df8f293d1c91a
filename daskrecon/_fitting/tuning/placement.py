"""Moving the knots and bending the metric, for as long as held-out rows say that it pays."""

import copy
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from daskrecon._engine.rows import Rows
from daskrecon._errors import option
from daskrecon._fitting.tuning.descent import Evaluation, Problem, descend, descend_on_batches
from daskrecon._fitting.tuning.result import Tuned
from daskrecon._fitting.tuning.rounds import Round, Schedule
from daskrecon._fitting.tuning.sample import TuningSample
from daskrecon._fitting.tuning.trials import learns_nu
from daskrecon._maths import paired
from daskrecon._maths.coordinates import JointCoordinates, Point
from daskrecon._types import Array

#: Held-out rows are scored after this many evaluations.
_CHECK_EVERY = 6
#: A round ends when held-out error has not fallen for half of its evaluations, and at least for the
#: first of these numbers. If it has risen by more than chance, the second is enough.
_PATIENCE, _PATIENCE_IF_WORSE = 42, 18
#: Moved knots are kept if they did better, and even this many standard errors lower they would
#: not be worse by more than this share of the error.
_EVIDENCE, _HARMLESS = 1.5, 0.02
#: A fall in log error over the second half of the last round that is worth telling the user about.
_FAST = 0.05
_CUT_SHORT = (
    "the fit was still improving when tuning had to stop; a larger "
    + option("Budget.iterations")
    + " would help"
)


@dataclass(frozen=True)
class Scored:
    tuned: Tuned
    #: The held-out rows' squared errors, (k, t).
    errors: Array

    @property
    def loss(self) -> float:
        return paired.level(self.errors)

    def safely_beats(self, other: "Scored") -> bool:
        gain, std_error = paired.gain(self.errors, other.errors)
        return gain > max(_EVIDENCE * std_error - _HARMLESS, 0)


def move_knots(
    sample: TuningSample, problem: Problem, rows: Rows, starts: list[Scored], most: int
) -> tuple[Scored, Scored]:
    """The best that moving reaches from any candidate, and the best candidate as it stands.

    `problem` is over `rows`, which are not held out. `most` caps the evaluations.
    """
    still = min(starts, key=lambda scored: scored.loss)
    with ExitStack() as stack:
        schedule = Schedule(stack, sample, problem, rows, still.tuned.point, most)
        first, *later = schedule.rounds([scored.tuned.point for scored in starts])
        # Each start has the first round, and the leader's rival may have the first two.
        most_work = sum(step.work for step in (*[first] * (len(starts) + 1), *later[:1], *later))
        tick = stack.enter_context(sample.progress(most_work))
        runs = _first_round([_Descent(sample, problem, scored, tick) for scored in starts], first)
        # The later rounds suit the kernel that has won.
        for step in schedule.rounds([runs[0].point])[1:]:
            for run in runs:
                run.advance(step, full=run.bends)
            runs = [min(runs, key=lambda run: run.best.loss)]
    run = min(runs, key=lambda run: run.best.loss)
    if run.last_gain > _FAST:
        return replace(run.best, tuned=replace(run.best.tuned, notes=(_CUT_SHORT,))), still
    return run.best, still


def _first_round(runs: list["_Descent"], first: Round) -> list["_Descent"]:
    """Pick the kernel and the trend, and try the winner without a full metric too.

    If length scales alone are ahead, both go on, since a metric takes longer to pay.
    """
    rivals = [copy.copy(run) for run in runs]
    for run in runs:
        run.advance(first, full=run.may_bend)
    leader, rival = min(zip(runs, rivals, strict=True), key=lambda pair: pair[0].best.loss)
    if not leader.may_bend or rival.bends:
        return [leader]
    rival.advance(first, full=False)
    return [leader] if leader.best.loss < rival.best.loss else [rival, leader]


class _Descent:
    """One descent, and the best point on it as the held-out rows see it."""

    def __init__(
        self, sample: TuningSample, whole: Problem, start: Scored, tick: Callable[[int], None]
    ) -> None:
        self.sample, self.whole, self.tick, self.best = sample, whole, tick, start
        self.point, self.trend = start.tuned.point, start.tuned.trend
        #: The rows that the last round was overfitting, if it was. As few again would gain nothing.
        self._overfitted = 0
        #: The fall in held-out log error over the second half of the last round.
        self.last_gain = 0.0

    @property
    def may_bend(self) -> bool:
        return not self.point.shape.product and self.sample.spread.axes.shape[1] > 1

    @property
    def bends(self) -> bool:
        return self.point.shape.root.ndim == 2

    def advance(self, step: Round, *, full: bool) -> None:
        n_rows = sum(batch.n_rows for batch in step.batches)
        if len(step.batches) == 1 and n_rows <= self._overfitted:
            return
        options = self.sample.options
        batches = [replace(batch, trend=self.trend) for batch in step.batches]
        start = batches[0].solve(self.point, options.penalty, step.excess)[0]
        steps = JointCoordinates(start.point, self.sample.spread, full=full, nu=learns_nu(options))
        watch = _Watch(self.sample.held_out, start)
        dtype = np.float32 if start.suits_single else np.float64
        descent = partial(descend, batches[0], "squares")
        if len(batches) > 1:
            descent = partial(descend_on_batches, batches)
        last = descent(steps, step.evaluations, dtype=dtype, tick=self.tick, watch=watch)
        watch.check(last)
        self._overfitted = n_rows * (watch.has_stopped and len(batches) == 1)
        self.last_gain = watch.losses[len(watch.losses) // 2] - watch.losses[-1]
        scored = score_held_out(self.sample, self.whole, Tuned(watch.best, self.trend))
        self.best = min(self.best, scored, key=lambda scored: scored.loss)
        # Steps on batches may end where the rows are fitted worse than before.
        goes_on = len(batches) == 1 and not watch.has_stopped
        self.point = last.point if goes_on else self.best.tuned.point


class _Watch:
    """Follows a round with the held-out rows, and says whether it should go on."""

    def __init__(self, held_out: Rows, start: Evaluation) -> None:
        self._held_out = held_out
        #: The evaluations so far, and those since the best point.
        self._used = 0
        self._idle = 0
        #: The least loss so far, at each check.
        self.losses: list[float] = []
        self.best: Point
        self._least_errors: Array
        self._is_worse = False
        self.check(start)

    @property
    def has_stopped(self) -> bool:
        patience = _PATIENCE_IF_WORSE if self._is_worse else _PATIENCE
        return self._idle >= max(patience, self._used // 2)

    def __call__(self, evaluation: Evaluation) -> bool:
        self._used += 1
        self._idle += 1
        if self._used % _CHECK_EVERY == 0:
            self.check(evaluation)
        return not self.has_stopped

    def check(self, evaluation: Evaluation) -> None:
        errors = evaluation.errors(self._held_out)
        loss = paired.level(errors)
        if not self.losses or loss < self.losses[-1]:
            self.best = evaluation.point
            self._least_errors = errors
            self._idle = 0
        rise, std_error = paired.gain(self._least_errors, errors)
        self._is_worse = rise > _EVIDENCE * std_error
        self.losses.append(min([loss, *self.losses[-1:]]))


def score_held_out(sample: TuningSample, problem: Problem, candidate: Tuned) -> Scored:
    """The candidate fitted to the problem's rows and scored on the held-out ones."""
    problem = replace(problem, trend=candidate.trend)
    fitted, _ = problem.solve(candidate.point, sample.options.penalty)
    return Scored(Tuned(fitted.point, candidate.trend), fitted.errors(sample.held_out))
