"""What the left-out knots say of the variances, and of the error.

A task sums them up for each of its cells. Only those sums are joined.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from daskrecon._maths.local.knots import Knots
from daskrecon._maths.local.prior import Prior
from daskrecon._predictors.patches import Calibration
from daskrecon._types import Array, Partial

#: A cell's variance is drawn towards the overall one as if by this many knots.
_BORROWED = 8
#: Errors are seldom quite normal. Intervals of this level cover the left-out knots exactly.
_LEVEL = 0.95
#: With fewer knots than this, that quantile is less sure than the normal's.
_FEWEST_FOR_QUANTILE = 400
#: The quantile is taken among as many knots as so many cells have.
_QUANTILE_CELLS = 2000


@dataclass(frozen=True)
class LeftOut:
    """Some cells' knots, each as the patch of its own cell sees it."""

    knots: Knots
    cell: Array
    #: A knot's residual if it is left out, that residual's variance, and the share of it that the
    #: fit leaves. All are (m, t).
    residuals: Array
    variance: Array
    rest: Array

    def with_measured_scatter(self, squares: Array, knot: Array) -> "LeftOut":
        """A knot's rows scatter by the noise and by the slope of f. The weighted squared residuals
        of some rows, which went into the knots `knot`, tell the noise alone in each cell.
        """
        counts = self.knots.counts
        freedom = 1 - (1 - self.rest[knot]) / np.maximum(counts[knot], 1)[:, None]
        overall = squares.sum(axis=0) / (freedom.sum(axis=0) + 1e-300)
        noise = self._summed(squares, knot) + _BORROWED * overall
        noise /= self._summed(freedom, knot) + _BORROWED
        scatter = np.maximum(counts - 1, 0)[:, None] * noise[self.cell]
        return replace(self, knots=replace(self.knots, scatter=scatter))

    def by_cell(self) -> Partial:
        knots = self.knots
        used = knots.counts[:, None] > 0
        counts = np.maximum(knots.counts, 1)[:, None]
        loss = knots.weights * np.square(self.rest * self.residuals) + knots.scatter
        terms = {
            "knots": used,
            "rows": knots.counts[:, None],
            "weight": knots.weights,
            "squares": used * np.square(self.residuals) / self.variance,
            "scatter": knots.scatter,
            "variance": used * self.variance * (1 - self.rest),
            "loss": loss,
            "edf": 1 - self.rest,
            "error": loss / np.square((counts - 1 + self.rest) / counts),
        }
        return {name: self._summed(values, slice(None)) for name, values in terms.items()}

    def squares(self, numbers: Array, cells: int) -> Partial:
        """Some squared standardised residuals and their cells, which have these `numbers`."""
        some = np.flatnonzero(self.knots.counts)[:: -(-cells // _QUANTILE_CELLS)]
        squares = np.square(self.residuals[some]) / self.variance[some]
        return {"squares": squares, "cell": numbers[self.cell[some]]}

    def _summed(self, values: Array, knot: Array | slice) -> Array:
        cells = self.cell.max() + 1
        return np.column_stack([np.bincount(self.cell[knot], v, cells) for v in values.T])


def calibration(cells: Partial, some: Partial, prior: Prior) -> Calibration:
    """From `LeftOut.by_cell` and `LeftOut.squares` of all cells."""
    count = cells["knots"]
    overall = cells["squares"].sum(axis=0) / count.sum()
    scale = (cells["squares"] + _BORROWED * overall) / (count + _BORROWED)
    if len(some["cell"]) >= _FEWEST_FOR_QUANTILE:
        standardised = some["squares"] / (scale[some["cell"]] + 1e-300)
        ratio = np.quantile(standardised, _LEVEL, axis=0) / ndtri(0.5 + _LEVEL / 2) ** 2
        scale *= np.maximum(ratio, 0.5)  # a target that is mostly one value would get no width
    # A knot's mean has the noise that the prior says, and its other rows show theirs.
    noise = ((count + 1) * scale * prior.noise + cells["scatter"]) / (cells["rows"] + 1)
    return Calibration(scale, noise, cells["variance"] / np.maximum(count, 1))


def figures(cells: Partial) -> Array:
    """The loss, the effective degrees of freedom, and the error of rows left out one at a time."""
    loss, edf, error, weight = (
        cells[name].sum(axis=0) for name in ("loss", "edf", "error", "weight")
    )
    return np.array([loss / weight, edf, error / weight])
