"""What the left-out knots say of the variances, and of the error."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from daskrecon._fitting.local.solve import PatchSolution
from daskrecon._maths.local.knots import Knots, Nearest
from daskrecon._maths.local.prior import Prior
from daskrecon._predictors.patches import Calibration, PatchedMean
from daskrecon._types import Array

#: A cell's variance is drawn towards the overall one as if by this many knots.
_BORROWED = 8
#: Errors are seldom quite normal. Intervals of this level cover the left-out knots exactly.
_LEVEL = 0.95
#: With fewer knots than this, that quantile is less sure than the normal's.
_FEWEST_FOR_QUANTILE = 400
#: The rows on which the noise is measured.
_ROWS_PER_CELL, _FEWEST_ROWS = 40, 20_000


def with_measured_scatter(
    knots: Knots, solution: PatchSolution, mean: PatchedMean, rows: Knots
) -> Knots:
    """A knot's rows scatter by the noise and by the slope of f. The residuals of some rows tell
    the noise alone, in each cell.
    """
    rows = rows[: _ROWS_PER_CELL * len(mean.partition) + _FEWEST_ROWS]
    knot = Nearest(knots.points, mean.prior.metric)(rows.points)
    squares = rows.weights * np.square(rows.targets - mean.values(rows.points))
    freedom = 1 - (1 - solution.rest[knot]) / np.maximum(knots.counts[knot], 1)[:, None]
    sums = np.zeros((2, len(mean.partition), squares.shape[1]))
    for total, values in zip(sums, (squares, freedom), strict=True):
        np.add.at(total, solution.cell[knot], values)
    overall = squares.sum(axis=0) / (freedom.sum(axis=0) + 1e-300)
    noise = (sums[0] + _BORROWED * overall) / (sums[1] + _BORROWED)
    return replace(knots, scatter=np.maximum(knots.counts - 1, 0)[:, None] * noise[solution.cell])


def calibration(knots: Knots, prior: Prior, solution: PatchSolution) -> Calibration:

    def by_cell(values: Array) -> Array:
        return np.column_stack([np.bincount(solution.cell, v) for v in values.T])

    used = knots.counts[:, None] > 0
    squares = used * np.square(solution.left_out) / solution.variance
    count = by_cell(used)
    scale = (by_cell(squares) + _BORROWED * squares.sum(axis=0) / used.sum()) / (count + _BORROWED)
    standardised = (squares / (scale[solution.cell] + 1e-300))[used[:, 0]]
    if len(standardised) >= _FEWEST_FOR_QUANTILE:
        # A target that is mostly one value would get no width at all.
        ratio = np.quantile(standardised, _LEVEL, axis=0) / ndtri(0.5 + _LEVEL / 2) ** 2
        scale *= np.maximum(ratio, 0.5)
    # A knot's mean has the noise that the prior says, and its other rows show theirs.
    rows = by_cell(knots.counts[:, None]) + 1
    noise = ((count + 1) * scale * prior.noise + by_cell(knots.scatter)) / rows
    usual = by_cell(used * solution.variance * (1 - solution.rest)) / np.maximum(count, 1)
    return Calibration(scale, noise, usual)


def figures(knots: Knots, solution: PatchSolution) -> Array:
    """The loss, the effective degrees of freedom, and the error of rows left out one at a time."""
    squares = knots.weights * np.square(solution.rest * solution.left_out) + knots.scatter
    counts = np.maximum(knots.counts, 1)[:, None]
    left_out = squares / np.square((counts - 1 + solution.rest) / counts)
    loss = squares.sum(axis=0) / knots.weights.sum(axis=0)
    error = left_out.sum(axis=0) / knots.weights.sum(axis=0)
    return np.array([loss, (1 - solution.rest).sum(axis=0), error])
