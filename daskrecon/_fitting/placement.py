"""Moving the knots and bending the metric, for as long as held-out rows say that it pays."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from daskrecon._fitting.descent import Evaluation, Problem, descend
from daskrecon._fitting.race import Entrant, learns_nu
from daskrecon._fitting.studio import Studio
from daskrecon._maths.coordinates import JointCoordinates
from daskrecon._types import Array

#: Each round's share of the evaluations, and by how much its ridge may raise GCV. A firm ridge
#: keeps knots from clumping into cancelling pairs, which would stall the descent.
_ROUNDS = ((0.1, 0.02), (0.3, 0.005), (0.6, 0.0005))
#: Each round loses what L-BFGS had learned, so fewer evaluations than this make one round.
FEW_EVALUATIONS, _ONE_ROUND = 40, ((1.0, 0.005),)
#: Held-out rows are scored after this many evaluations.
_CHECK_EVERY = 3
#: A round ends when held-out error has not fallen for this many, or for half of all so far.
_PATIENCE = 30
#: Moved knots are kept if they did better, and even this many standard errors lower they would
#: not be worse by more than this share of the error.
_EVIDENCE, _HARMLESS = 1.5, 0.02
#: A fall in log error over the last fifth of the descent that is worth telling the user about.
_FAST = 0.05


@dataclass(frozen=True)
class Placed:
    entrant: Entrant
    #: The held-out rows' squared errors, (k, t).
    errors: Array
    #: Whether the budget ran out while the held-out error was still falling fast.
    cut_short: bool = False

    @property
    def loss(self) -> float:
        return float(np.log(self.errors.mean(axis=0) + 1e-26).mean())

    def safely_beats(self, other: "Placed") -> bool:
        scale = self.errors.mean(axis=0) + other.errors.mean(axis=0) + 1e-26
        gains = (2 * (other.errors - self.errors) / scale).mean(axis=1)
        doubt = _EVIDENCE * gains.std() / np.sqrt(len(gains))
        return bool(gains.mean() > max(doubt - _HARMLESS, 0))


def place(
    studio: Studio, problem: Problem, field: list[Placed], evaluations: int
) -> tuple[Placed, Placed]:
    """The best that moving reaches from any entrant, and the best entrant as it stands.

    `problem` must not contain the studio's held-out rows.
    """
    rounds = _ROUNDS if evaluations >= FEW_EVALUATIONS else _ONE_ROUND
    counts = [max(round(share * evaluations), 2) for share, _ in rounds]
    still = min(field, key=lambda placed: placed.loss)
    expected = counts[0] * (len(field) - (len(rounds) == 1)) + sum(counts)
    with studio.progress(expected, problem.n_rows) as tick:
        runs = [_Run(studio, problem, placed, tick) for placed in field]
        # The first round picks the kernel and the trend, and with the winner tries length scales
        # against a full metric. If length scales win, the second round asks again.
        plain = [run.fork() for run in runs]
        for run in runs:
            run.advance(counts[0], rounds[0][1], full=run.may_bend)
        leader, rival = min(zip(runs, plain, strict=True), key=lambda pair: pair[0].best.loss)
        if leader.may_bend and rival.point.shape.root.ndim == 1:
            rival.advance(counts[0], rounds[0][1], full=False)
            runs = [leader] if leader.best.loss < rival.best.loss else [rival, leader]
        else:
            runs = [leader]
        for count, (_, excess) in zip(counts[1:], rounds[1:], strict=True):
            for run in runs:
                run.advance(count, excess, full=run.point.shape.root.ndim == 2)
            runs = [min(runs, key=lambda run: run.best.loss)]
    run = min(runs, key=lambda run: run.best.loss)
    losses = run.losses
    cut_short = losses[-1] < losses[-1 - len(losses) // 5] - _FAST
    return replace(run.best, cut_short=cut_short), still


class _Run:
    """One descent, and the best point on it as the held-out rows see it."""

    def __init__(
        self, studio: Studio, problem: Problem, start: Placed, tick: Callable[[], None]
    ) -> None:
        self.studio, self.tick, self.best = studio, tick, start
        self.problem = replace(problem, trend=start.entrant.trend)
        self.point, self.used, self.idle = start.entrant.point, 0, 0
        self.losses: tuple[float, ...] = (self.best.loss,)

    @property
    def may_bend(self) -> bool:
        return not self.point.shape.product and self.studio.spread.axes.shape[1] > 1

    def fork(self) -> "_Run":
        return copy.copy(self)

    def advance(self, evaluations: int, excess: float, *, full: bool) -> None:
        options = self.studio.options
        start = self.problem.solve(self.point, options.penalty, excess)[0]
        steps = JointCoordinates(start.point, self.studio.spread, full=full, nu=learns_nu(options))
        dtype = np.float32 if start.suits_single else np.float64
        self.idle = min(self.idle, _PATIENCE // 2)
        last = descend(
            self.problem,
            "squares",
            steps,
            evaluations,
            dtype=dtype,
            tick=self.tick,
            watch=self._watch,
        )
        self._check(last)
        self.point = last.point

    def _watch(self, best: Evaluation) -> bool:
        self.used += 1
        self.idle += 1
        if self.used % _CHECK_EVERY == 0:
            self._check(best)
        return self.idle < max(_PATIENCE, self.used // 2)

    def _check(self, evaluation: Evaluation) -> None:
        entrant = Entrant(evaluation.point, self.problem.trend)
        placed = Placed(entrant, evaluation.errors(self.studio.held_out))
        if placed.loss < self.best.loss:
            self.best, self.idle = placed, 0
        self.losses += (self.best.loss,)


def judge(studio: Studio, problem: Problem, entrant: Entrant) -> Placed:
    """The entrant fitted to the problem's rows and scored on the held-out ones."""
    fitted = replace(problem, trend=entrant.trend).solve(entrant.point, studio.options.penalty)[0]
    return Placed(Entrant(fitted.point, entrant.trend), fitted.errors(studio.held_out))
