"""Cells of space, each with a patch of knots, and how the patches are blended.

A binary tree of planes cuts the knots into cells of equal size. The *excess* of a point over a
cell is the sum of its squared distances to those of the cell's planes that it is on the wrong side
of. It is 0 in the cell and has a continuous gradient, and so has the weight (1 - excess/reach)².
Every knot at which a patch has weight is one of its members.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from daskrecon._maths.compiled import loops
from daskrecon._types import Array, Partial

#: A patch has this many times the knots of its cell, or more.
OVERLAP = 4


@dataclass(frozen=True)
class Routes:
    """Pairs of a patch and a point in it, sorted by patch."""

    #: Where each patch's pairs end.
    ends: Array
    #: The position of each pair's point, and its weight. A point's weights add up to 1.
    rows: Array
    weights: Array

    def tiles(self, most: int) -> Iterator[tuple[int, slice]]:
        """Each patch that has points, with up to `most` of its pairs at a time."""
        starts = np.concatenate([[0], self.ends[:-1]])
        for patch in np.flatnonzero(starts < self.ends).tolist():
            for first in range(starts[patch], self.ends[patch], most):
                yield patch, slice(first, min(first + most, self.ends[patch]))


@dataclass(frozen=True)
class Partition:
    """Nodes are numbered as in a heap: the children of i are 2i + 1 and 2i + 2."""

    normals: Array  #: (cells - 1, e), on the centred points
    levels: Array  #: (cells - 1,)
    #: The excess at which each cell's weight ends.
    reach: Array
    #: The positions of each patch's knots, with those of its own cell last; (cells, size).
    members: Array
    #: How many those are.
    owned: Array

    def __len__(self) -> int:
        return len(self.members)

    @cached_property
    def widest(self) -> Array:
        """For each node, the largest reach of the cells below it."""
        widest = [0.0] * len(self.levels) + self.reach.tolist()
        for node in reversed(range(len(self.levels))):
            widest[node] = max(widest[2 * node + 1], widest[2 * node + 2])
        return np.array(widest)

    def route(self, V: Array) -> Routes:
        """The patches of the centred points, which are C-contiguous."""
        if (compiled := loops()) is None:
            return self._route_point(V[0]) if len(V) == 1 else self.sloped(V)[0]
        given = (self.normals, self.levels, self.widest, V)
        counts = np.zeros(len(self), np.int64)
        compiled.route(*given, counts, np.empty(0, np.int64), np.empty(0))
        ends = np.cumsum(counts) - counts
        rows = np.empty(counts.sum(), np.int64)
        compiled.route(*given, ends, rows, weights := np.empty(len(rows)))
        return Routes(ends, rows, weights / np.bincount(rows, weights, len(V))[rows])

    def _route_point(self, v: Array) -> Routes:
        inner = len(self.levels)
        widest = self.widest
        weights = {}
        stack = [(0, 0.0)]
        while stack:
            node, excess = stack.pop()
            if node >= inner:
                weights[node - inner] = (1 - excess / widest[node]) ** 2
                continue
            side = float(v @ self.normals[node] - self.levels[node])
            for child, wrong in ((2 * node + 2, min(side, 0)), (2 * node + 1, max(side, 0))):
                if (total := excess + wrong * wrong) < widest[child]:
                    stack.append((child, total))
        cells = sorted(weights)
        shares = np.array([weights[cell] for cell in cells])
        ends = np.searchsorted(cells, np.arange(len(self)), "right")
        return Routes(ends, np.zeros(len(cells), np.int64), shares / shares.sum())

    def sloped(self, V: Array) -> tuple[Routes, Array]:
        """The routes, and the gradient (pairs, e) of each of their weights."""
        inner = len(self.levels)
        stack = [(0, np.arange(len(V)), np.zeros(len(V)), np.zeros(V.shape))]
        by_cell = [(stack[0][1][:0], np.zeros(0), np.zeros((0, V.shape[1])))] * len(self)
        while stack:
            node, rows, excess, slope = stack.pop()
            if node >= inner:
                rest = 1 - excess / (reach := self.widest[node])
                by_cell[node - inner] = rows, rest * rest, slope * (-2 / reach * rest[:, None])
                continue
            side = V[rows] @ self.normals[node] - self.levels[node]
            for child, clip in ((2 * node + 2, np.minimum), (2 * node + 1, np.maximum)):
                wrong = clip(side, 0)
                total = excess + wrong * wrong
                if len(kept := np.flatnonzero(total < self.widest[child])):
                    moved = slope[kept] + 2 * wrong[kept, None] * self.normals[node]
                    stack.append((child, rows[kept], total[kept], moved))
        rows, weights, slopes = map(np.concatenate, zip(*by_cell, strict=True))
        np.add.at(turn := np.zeros(V.shape), rows, slopes)
        total = np.bincount(rows, weights, len(V))[rows]
        routes = Routes(np.cumsum([len(one[0]) for one in by_cell]), rows, weights / total)
        return routes, (slopes - routes.weights[:, None] * turn[rows]) / total[:, None]

    def arrays(self) -> Partial:
        return {
            "normals": self.normals,
            "levels": self.levels,
            "reach": self.reach,
            "members": self.members,
            "owned": self.owned,
        }

    @classmethod
    def of(cls, arrays: Partial) -> Self:
        return cls(*(arrays[name] for name in ("normals", "levels", "reach", "members", "owned")))
