"""Counting rows in the cells of the report's pictures."""

from dataclasses import dataclass, replace

import numpy as np

from daskrecon._engine.rows import RowPass, Rows, Screen
from daskrecon._predictors.functions import Values
from daskrecon._types import Array, Partial

#: Cells along each axis of a picture.
CELLS = 80


@dataclass(frozen=True)
class Span:
    """An axis, cut into `CELLS` equal cells."""

    low: float
    high: float

    @property
    def edges(self) -> Array:
        return np.linspace(self.low, self.high, CELLS + 1)

    def cells(self, values: Array) -> Array:
        """The cell of each value, or `CELLS` for one that is off the axis."""
        position = (values - self.low) * (CELLS / (self.high - self.low))
        return np.where((position >= 0) & (position < CELLS), position, CELLS).astype(np.intp)


@dataclass(frozen=True)
class View:
    """The axes of one target's pictures."""

    target: int
    values: Span  #: observed and predicted
    predicted: Span  #: alone, for the residuals
    residuals: Span
    #: The columns of [X, y] that the knots are drawn in, each with its axis; none, or two.
    plane: tuple[tuple[int, Span], ...]


@dataclass
class Bins(RowPass):
    """For each view, square tables of counts whose last row and column are off the axes.

    "observed" and "residuals" are by predicted value, and "plane" is by the view's two columns.
    "powers" sums the residuals that are on the axes, and their squares, by predicted value.
    """

    screen: Screen | None
    values: Values
    views: tuple[View, ...]

    name = "bins"

    @property
    def cost(self) -> float:  # type: ignore[override]
        return self.values.cost + 2e3 * len(self.views)

    @property
    def size(self) -> int:  # type: ignore[override]
        return 24 * CELLS**2 * len(self.views)

    def rows(self, rows: Rows) -> Partial:
        predicted = self.values.predictions(rows.X, rows.offset)
        assert self.screen is not None
        observed = self.values.family.as_predicted(rows.y)
        rows = replace(rows, X=self.screen.schema.by_input(rows.X), y=observed)
        found = [_count(view, rows, predicted[:, view.target]) for view in self.views]
        return {key: np.stack([one[key] for one in found]) for key in found[0]}


def _count(view: View, rows: Rows, predicted: Array) -> Partial:
    observed, d = rows.y[:, view.target], rows.X.shape[1]
    across, up = view.predicted.cells(predicted), view.residuals.cells(observed - predicted)
    shown = np.where(up < CELLS, observed - predicted, 0)
    counts = {
        "observed": _table(view.values.cells(predicted), view.values.cells(observed)),
        "residuals": _table(across, up),
        "powers": np.array([np.bincount(across, r, CELLS + 1) for r in (shown, shown**2)]),
    }
    plane = [span.cells(rows.X[:, j] if j < d else observed) for j, span in view.plane]
    if not plane:
        return {**counts, "plane": np.zeros(0, np.int64), "plane_residuals": np.zeros(0)}
    return {
        **counts,
        "plane": _table(*plane),
        "plane_residuals": _table(plane[0], plane[1], observed - predicted),
    }


def _table(across: Array, up: Array, weights: Array | None = None) -> Array:
    side = CELLS + 1
    return np.bincount(across * side + up, weights, minlength=side**2).reshape(side, side)
