"""The rounds in which knots move: each one's rows, evaluations and ridge.

Far from the optimum, more steps on fewer rows gain more. So only the last round has all rows.
"""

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


def rounds(
    stack: ExitStack,
    sample: TuningSample,
    whole: Problem,
    rows: Rows,
    point: Point,
    most: int,
    rough: bool,
) -> list[Round]:
    """`whole` is over `rows`, and `stack` holds any parts of them. `most` caps the evaluations."""
    parts = _batches(rows, point, rough and not sample.streams)
    early, late = (sample.evaluations(point, len(some), most) for some in (parts[0], rows))
    if early < FEW_EVALUATIONS:
        return [Round([whole], late, _EXCESSES[1])]
    batches = [whole]
    if len(parts[0]) < len(rows):
        problems = (sample.problem(part, len(point.knots), whole.trend) for part in parts)
        batches = list(map(stack.enter_context, problems))
    if len(batches) > 1:  # Adam has seen every row, and leaves little to gain
        late = early // len(batches)
    counts = np.round(np.multiply(_SHARES, [early, early, late])).clip(min=_FEWEST_IN_A_ROUND)
    return list(map(Round, [batches[:1], batches, [whole]], map(int, counts), _EXCESSES))


def _batches(rows: Rows, point: Point, rough: bool) -> list[Rows]:
    """Small ones suit a rough kernel. A Gaussian one makes the descent so ill-conditioned that it
    needs the curvature which L-BFGS learns, and so one fixed batch.
    """
    count = len(rows) // max(_BATCH, _BATCH_PER_KNOT * len(point.knots))
    if rough and count > 1:
        edges = np.linspace(0, len(rows), count + 1).astype(int)
        return [rows[start:stop] for start, stop in pairwise(edges)]
    return [rows[: max(len(rows) // 3, _LONE_BATCH, _LONE_BATCH_PER_PARAMETER * point.knots.size)]]
