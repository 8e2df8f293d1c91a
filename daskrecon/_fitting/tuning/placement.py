"""Moving the knots and bending the metric, for as long as held-out rows say that it pays."""

import copy
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np

from daskrecon._engine.rows import Rows
from daskrecon._errors import option
from daskrecon._fitting.tuning.descent import Evaluation, Problem, descend
from daskrecon._fitting.tuning.result import Tuned
from daskrecon._fitting.tuning.sample import TuningSample
from daskrecon._fitting.tuning.trials import learns_nu
from daskrecon._maths import paired
from daskrecon._maths.coordinates import JointCoordinates
from daskrecon._types import Array

#: Each round's share of the evaluations, and by how much its ridge may raise GCV. A firm ridge
#: keeps knots from clumping into cancelling pairs, which would stall the descent.
_ROUNDS = ((0.1, 0.02), (0.45, 0.005), (0.45, 0.0005))
#: Each round loses what L-BFGS had learned, so fewer evaluations than this make one round.
FEW_EVALUATIONS, _ONE_ROUND = 40, ((1.0, 0.005),)
_EARLY_ROWS, _EARLY_ROWS_PER_PARAMETER = 5000, 8
#: Below this rows × m², sharing out an early evaluation does not shorten it.
_BRIEF = 1.5e8
#: Held-out rows are scored after this many evaluations.
_CHECK_EVERY = 3
#: A round ends when held-out error has not fallen for this many, or for half of all so far.
_PATIENCE = 30
#: Moved knots are kept if they did better, and even this many standard errors lower they would
#: not be worse by more than this share of the error.
_EVIDENCE, _HARMLESS = 1.5, 0.02
#: A fall in log error over the last fifth of the descent that is worth telling the user about.
_FAST = 0.05
_CUT_SHORT = (
    "tuning was still gaining when its budget ran out; a larger "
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
    point = still.tuned.point
    # Far from the optimum, more steps on fewer rows gain more.
    few = rows[: max(len(rows) // 3, _EARLY_ROWS, _EARLY_ROWS_PER_PARAMETER * point.knots.size)]
    early, late = (sample.evaluations(point, len(some), most) for some in (few, rows))
    rounds = _ROUNDS if early >= FEW_EVALUATIONS else _ONE_ROUND
    counts = [max(round(share * early), 2) for share, _ in rounds[:-1]]
    counts.append(max(round(rounds[-1][0] * late), 2))
    with ExitStack() as stack:
        problems = [problem] * len(rounds)
        if len(rounds) > 1:
            here = len(few) * len(point.knots) ** 2 < _BRIEF
            early_problem = sample.problem(few, len(point.knots), problem.trend, here)
            problems[:-1] = [stack.enter_context(early_problem)] * 2
        work = [count * p.n_rows for count, p in zip(counts, problems, strict=True)]
        # Each start has the first round, and the leader's rival may have the first two.
        most_work = work[0] * len(starts) + sum(work[:2]) + sum(work[1:])
        tick = stack.enter_context(sample.progress(most_work))
        first, *later = map(_Round, problems, counts, [excess for _, excess in rounds])
        runs = _first_round([_Descent(sample, scored, tick) for scored in starts], first)
        for step in later:
            for run in runs:
                run.advance(step, full=run.point.shape.root.ndim == 2)
            runs = [min(runs, key=lambda run: run.best.loss)]
    run = min(runs, key=lambda run: run.best.loss)
    if run.losses[-1] < run.losses[-1 - len(run.losses) // 5] - _FAST:
        return replace(run.best, tuned=replace(run.best.tuned, notes=(_CUT_SHORT,))), still
    return run.best, still


@dataclass(frozen=True)
class _Round:
    problem: Problem
    evaluations: int
    excess: float


def _first_round(runs: list["_Descent"], first: _Round) -> list["_Descent"]:
    """Pick the kernel and the trend, and try the winner without a full metric too.

    If length scales alone are ahead, both go on, since a metric takes longer to pay.
    """
    rivals = [copy.copy(run) for run in runs]
    for run in runs:
        run.advance(first, full=run.may_bend)
    leader, rival = min(zip(runs, rivals, strict=True), key=lambda pair: pair[0].best.loss)
    if not leader.may_bend or rival.point.shape.root.ndim == 2:
        return [leader]
    rival.advance(first, full=False)
    return [leader] if leader.best.loss < rival.best.loss else [rival, leader]


class _Descent:
    """One descent, and the best point on it as the held-out rows see it."""

    def __init__(self, sample: TuningSample, start: Scored, tick: Callable[[int], None]) -> None:
        self.sample, self.tick, self.best = sample, tick, start
        self.point, self.trend = start.tuned.point, start.tuned.trend
        self.used = self.idle = 0
        self.losses: tuple[float, ...] = (start.loss,)

    @property
    def may_bend(self) -> bool:
        return not self.point.shape.product and self.sample.spread.axes.shape[1] > 1

    def advance(self, step: _Round, *, full: bool) -> None:
        options = self.sample.options
        problem = replace(step.problem, trend=self.trend)
        start = problem.solve(self.point, options.penalty, step.excess)[0]
        steps = JointCoordinates(start.point, self.sample.spread, full=full, nu=learns_nu(options))
        self.idle = 0
        last = descend(
            problem, "squares", steps, step.evaluations,
            dtype=np.float32 if start.suits_single else np.float64,
            tick=self.tick, watch=self._watch,
        )  # fmt: skip
        self._check(last)
        self.point = last.point

    def _watch(self, best: Evaluation) -> bool:
        self.used += 1
        self.idle += 1
        if self.used % _CHECK_EVERY == 0:
            self._check(best)
        return self.idle < max(_PATIENCE, self.used // 2)

    def _check(self, evaluation: Evaluation) -> None:
        candidate = Tuned(evaluation.point, self.trend)
        scored = Scored(candidate, evaluation.errors(self.sample.held_out))
        if scored.loss < self.best.loss:
            self.best, self.idle = scored, 0
        self.losses += (self.best.loss,)


def score_held_out(sample: TuningSample, problem: Problem, candidate: Tuned) -> Scored:
    """The candidate fitted to the problem's rows and scored on the held-out ones."""
    problem = replace(problem, trend=candidate.trend)
    fitted, _ = problem.solve(candidate.point, sample.options.penalty)
    return Scored(Tuned(fitted.point, candidate.trend), fitted.errors(sample.held_out))
