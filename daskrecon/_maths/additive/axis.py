"""One argument of an additive model: a number with its nodes, or a category with its levels."""

from bisect import bisect_right
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from daskrecon._maths.transform import Transform
from daskrecon._types import Array

#: A number has a node at each of its values if it has no more than this many.
_EVERY_VALUE = 200
#: If not, its nodes are these quantiles. The tails have more, since there the values are far apart.
_TAIL = np.array([0, 0.0005, 0.001, 0.002, 0.005, 0.01])
_QUANTILES = np.r_[_TAIL, np.linspace(0.02, 0.98, 49), 1 - _TAIL[::-1]]


@dataclass(frozen=True)
class Location:
    """Each point lies `fraction` of the way from the row `row` of a table to the next."""

    row: Array
    fraction: Array

    def __getitem__(self, which: slice) -> "Location":
        return Location(self.row[which], self.fraction[which])

    def values(self, table: Array) -> Array:
        """The functions in the table's columns at the points, (points, functions)."""
        steps = np.diff(table, axis=0, append=table[-1:])
        values = steps.take(self.row, axis=0)
        values *= self.fraction[:, None]
        values += table.take(self.row, axis=0)
        return values

    def sums(self, values: Array, size: int) -> Array:
        """The transpose of `values`, for a table of `size` rows."""
        sums = np.zeros((size + 1, values.shape[1]))
        for total, column in zip(sums.T, values.T, strict=True):
            upper = np.bincount(self.row, self.fraction * column, size)
            total[:-1] = np.bincount(self.row, column, size) - upper
            total[1:] += upper
        return sums[:-1]

    def gram(self, w: Array, size: int) -> Array:
        """Σ w b b' for the hat functions b. It is tridiagonal."""
        overlap = np.bincount(self.row, w * self.fraction * (1 - self.fraction), size)[:-1]
        beside = np.diag(overlap, 1) + np.diag(overlap, -1)
        return beside + np.diag(self.sums(w[:, None], size)[:, 0] - beside.sum(axis=0))


@dataclass(frozen=True)
class Axis:
    """A function of it is a table: a row for each node or level, one for a gap, and one for a
    level that is unknown. Beyond the outermost nodes it goes on in a straight line.
    """

    #: Its first column among the points, and the column that marks its gaps, or -1.
    column: int
    mark: int
    #: A category's number of indicators; 0 for a number.
    levels: int
    #: A number's nodes, ascending. The first and the last lie a whole range beyond the rows.
    nodes: Array

    @property
    def size(self) -> int:
        """The rows of a table."""
        return (self.levels or len(self.nodes)) + 2

    def locate(self, U: Array) -> Location:
        if self.levels:
            indicators = U[:, self.column : self.column + self.levels]
            row = np.where(indicators.max(axis=1) > 0.5, indicators.argmax(axis=1), self.size - 1)
            fraction = np.zeros(len(U))
        else:
            x = U[:, self.column]
            row = np.searchsorted(self.nodes[1:-1], x, "right")
            fraction = (x - self.nodes[row]) / np.diff(self.nodes)[row]
        if self.mark >= 0:
            gaps = U[:, self.mark] > 0.5
            row[gaps] = self.size - 2
            fraction[gaps] = 0
        return Location(row, fraction)

    def locate_point(self, u: list[float]) -> tuple[int, float]:
        """The row and the fraction that `locate` gives for one point."""
        if self.mark >= 0 and u[self.mark] > 0.5:
            return self.size - 2, 0.0
        if self.levels:
            indicators = u[self.column : self.column + self.levels]
            largest = max(indicators)
            return indicators.index(largest) if largest > 0.5 else self.size - 1, 0.0
        x = u[self.column]
        nodes = self._node_list
        row = bisect_right(nodes, x, 1, len(nodes) - 1) - 1
        return row, (x - nodes[row]) / (nodes[row + 1] - nodes[row])

    @cached_property
    def _node_list(self) -> list[float]:
        return list(self.nodes.tolist())

    def slopes(self, table: Array, at: Location) -> Array:
        """The derivatives of the table's functions by a number, (points, functions).

        On a node it is the mean of the slopes on either side.
        """
        slopes = np.zeros(table.shape)
        count = len(self.nodes)
        slopes[: count - 1] = np.diff(table[:count], axis=0) / np.diff(self.nodes)[:, None]
        on_node = (at.fraction == 0) & (at.row > 0) & (at.row < count)
        return (slopes[at.row] + slopes[at.row - on_node]) / 2


def axes_of(transform: Transform, U: Array) -> dict[int, list[Axis]]:
    """Those of each map of the transform, by its first input, from a sample of points."""
    first_mark = U.shape[1] - len(transform.marked)
    axes: dict[int, list[Axis]] = {}
    for one, place in zip(transform.maps, transform.places, strict=True):
        j = one.inputs[0]
        mark = first_mark + transform.marked.index(j) if j in transform.marked else -1
        if one.kind == "levels" and one.plain and j not in transform.linear:
            axes[j] = [Axis(place.start, mark, one.width, np.zeros(0))]
            continue
        known = U[:, mark] == 0 if mark >= 0 else slice(None)
        columns = range(place.start, place.stop)
        axes[j] = [Axis(i, mark, 0, _nodes(U[known, i])) for i in columns]
    return axes


def _nodes(x: Array) -> Array:
    ordered = np.sort(x) if len(x) else np.zeros(1)
    nodes = np.unique(ordered)
    if len(nodes) > _EVERY_VALUE:
        nodes = np.unique(ordered[np.round(_QUANTILES * (len(ordered) - 1)).astype(int)])
    span = (nodes[-1] - nodes[0]) or max(abs(nodes[0]), 1.0)
    # Values that differ by rounding alone would make a step of no width.
    rounding = 1e-13 * np.maximum(np.abs(nodes), np.median(np.abs(nodes)))
    nodes = nodes[np.diff(nodes, prepend=-np.inf) > rounding]
    return np.r_[nodes[0] - span, nodes, nodes[-1] + span]
