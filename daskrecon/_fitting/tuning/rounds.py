"""The rounds in which knots move: each one's rows, evaluations and ridge.

Far from the optimum, more steps on fewer rows gain more. So only the last round has all rows.
"""

import math
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from daskrecon._engine.rows import Rows
from daskrecon._fitting.tuning.descent import Problem
from daskrecon._fitting.tuning.sample import TuningSample
from daskrecon._maths.coordinates import Point

#: Each round's share of the evaluations.
_SHARES = (0.08, 0.62, 0.3)
#: By how much each round's ridge may raise GCV. A firm ridge keeps knots from clumping into
#: cancelling pairs, which would stall the descent.
_EXCESSES = (0.02, 0.005, 0.0005)
#: Each round loses what its optimiser had learned, so fewer evaluations than this make one round.
FEW_EVALUATIONS, _FEWEST_IN_A_ROUND = 40, 3
#: A batch has at least so many rows, which cost about as much as the rest of an evaluation, and so
#: many for each knot, so that the coefficients follow little of its noise.
_BATCH, _BATCH_PER_KNOT = 3000, 15
#: A lone batch is a third of the rows, and at least so many, and so many for each knot coordinate.
_LONE_BATCH, _LONE_BATCH_PER_PARAMETER = 5000, 8


@dataclass(frozen=True)
class Round:
    #: L-BFGS descends on one, and Adam on several.
    batches: list[Problem]
    evaluations: int
    excess: float

    @property
    def work(self) -> int:
        """The rows that it evaluates."""
        return self.evaluations * self.batches[0].n_rows


@dataclass(frozen=True)
class Schedule:
    """For knots as many as those of `point`. `most` caps the evaluations."""

    #: It holds the batches, wherever their rows are.
    stack: ExitStack
    sample: TuningSample
    #: The problem over `rows`.
    whole: Problem
    rows: Rows
    point: Point
    most: int

    def rounds(self, starts: list[Point]) -> list[Round]:
        sample = self.sample
        rough = any(math.isfinite(start.shape.nu) for start in starts)
        parts = _batches(self.rows, self.point, rough and not sample.streams)
        early = sample.evaluations(self.point, len(parts[0]), self.most)
        late = sample.evaluations(self.point, len(self.rows), self.most)
        if early < FEW_EVALUATIONS:
            return [Round([self.whole], late, _EXCESSES[1])]
        batches = list(map(self._problem, parts))
        if len(batches) > 1:  # Adam has seen every row, and leaves little to gain
            late = early // len(batches)
        counts = np.round(np.multiply(_SHARES, [early, early, late])).clip(min=_FEWEST_IN_A_ROUND)
        return list(map(Round, [batches[:1], batches, [self.whole]], map(int, counts), _EXCESSES))

    def _problem(self, part: Rows) -> Problem:
        if len(part) == len(self.rows):
            return self.whole
        problem = self.sample.problem(part, len(self.point.knots), self.whole.trend)
        return self.stack.enter_context(problem)


def _batches(rows: Rows, point: Point, rough: bool) -> list[Rows]:
    """Small ones suit a rough kernel. A Gaussian one makes the descent so ill-conditioned that it
    needs the curvature which L-BFGS learns, and so one fixed batch.
    """
    count = len(rows) // max(_BATCH, _BATCH_PER_KNOT * len(point.knots))
    if rough and count > 1:
        edges = np.linspace(0, len(rows), count + 1).astype(int)
        return [rows[start:stop] for start, stop in pairwise(edges)]
    return [rows[: max(len(rows) // 3, _LONE_BATCH, _LONE_BATCH_PER_PARAMETER * point.knots.size)]]
