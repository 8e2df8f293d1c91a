"""Cutting space into cells, giving each a patch of knots, and blending the patches.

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
#: A patch's weight ends at this share of the excess of its outermost knots. There it is poor.
_REACH = 0.6
#: The direction of a plane is estimated from so many knots.
_DIRECTION_ROWS = 512
#: The room beside a plane is the distance that holds this share of the knots, on its worse side.
_BESIDE = 0.2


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

    @classmethod
    def build(cls, points: Array, metric: Array, size: int, far: float, seed: int) -> Self:
        """Patches of `size` knots, of which the share `far` thin out with distance."""
        m, e = points.shape
        cells = 1 if m <= 2 * size else -(-m * OVERLAP // size)
        size = m if cells == 1 else size
        partition = cls(
            np.zeros((cells - 1, e)), np.zeros(cells - 1), np.full(cells, np.inf),
            np.tile(np.arange(size, dtype=np.int32), (cells, 1)), np.full(cells, size),
        )  # fmt: skip
        if cells > 1:
            builder = _Builder(partition, points @ metric.T, far, seed)
            builder.split(0, np.arange(m), np.zeros(m), m, np.inf)
            partition.normals[:] = partition.normals @ metric
        return partition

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


class _Builder:
    """Fills in a partition from the root down. A node holds its own knots, then some outsiders."""

    def __init__(self, partition: Partition, mapped: Array, far: float, seed: int) -> None:
        self._partition, self._mapped = partition, mapped
        self._cells, self._size = partition.members.shape
        self._far = round(far * self._size)
        random = np.random.default_rng([seed, 6])
        # Scaled by this, each doubling of the distance keeps about as many knots as the last.
        self._discount = random.random(len(mapped)) ** (2 / (mapped.shape[1] + 0.5))
        # The rows of a grid tie in the principal direction, and a slight tilt parts them.
        self._tilt: Array = random.normal(0, 1e-3, mapped.shape[1:])
        self._below = [0] * (self._cells - 1) + [1] * self._cells
        for node in reversed(range(self._cells - 1)):
            self._below[node] = self._below[2 * node + 1] + self._below[2 * node + 2]

    def split(self, node: int, knots: Array, excess: Array, own: int, complete: float) -> None:
        """`knots` has every knot whose excess is below `complete`."""
        if node >= self._cells - 1:
            self._patch(node - self._cells + 1, knots, excess, own, complete)
            return
        points = self._mapped.take(knots, axis=0)
        left = own * self._below[2 * node + 1] // self._below[node]
        normal = self._normal(points[: own : max(own // _DIRECTION_ROWS, 1)], left / own)
        side = points @ normal
        order = np.argpartition(side[:own], left)
        level = (side[order[:left]].max() + side[order[left]]) / 2
        self._partition.normals[node] = normal
        self._partition.levels[node] = level
        side -= level
        outside = np.arange(own, len(knots))
        for child, clip, inside, others in (
            (2 * node + 1, np.maximum, order[:left], np.concatenate([order[left:], outside])),
            (2 * node + 2, np.minimum, order[left:], np.concatenate([order[:left], outside])),
        ):
            total = excess + np.square(clip(side, 0))
            # The outsiders that the cells below may want grow as their common border does.
            count = round(1.5 * self._size * self._below[child] ** 0.7)
            nearest, beyond = self._nearest(others, knots, total, count)
            kept = np.concatenate([inside, nearest])
            self.split(child, knots[kept], total[kept], len(inside), min(complete, beyond))

    def _normal(self, points: Array, share: float) -> Array:
        """The principal axis whose cut at this share of the points has the most room beside it.

        The longest axis alone could cut along a layer or a track, with all its knots at the plane.
        """
        centred = points - points.mean(axis=0)
        axes: Array = np.linalg.eigh(centred.T @ centred)[1]
        axes = axes * np.where(self._tilt @ axes < 0, -1, 1) + self._tilt[:, None]
        places = (share + np.array([-_BESIDE, -0.05, 0.05, _BESIDE])) * len(points)
        quantiles = np.sort(centred @ axes, axis=0)[places.astype(int)]
        room = np.minimum(quantiles[1] - quantiles[0], quantiles[3] - quantiles[2])
        return axes.T[int(np.argmax(room))]

    def _nearest(
        self, among: Array, knots: Array, excess: Array, count: int
    ) -> tuple[Array, float]:
        """`count` of the positions `among`: the nearest, and then far ones at a discount.

        With them comes the excess below which none was left out.
        """
        if len(among) <= count:
            return among, np.inf
        near = count - min(round(count * self._far / self._size * 1.3), count // 2)
        among = among[np.argpartition(excess[among], near)]
        rest = among[near:]
        chosen = np.argpartition(excess[rest] * self._discount[knots[rest]], count - near)
        return np.concatenate([among[:near], rest[chosen[: count - near]]]), excess[among[near]]

    def _patch(self, cell: int, knots: Array, excess: Array, own: int, complete: float) -> None:
        others, beyond = self._nearest(np.arange(own, len(knots)), knots, excess, self._size - own)
        self._partition.members[cell] = np.concatenate([knots[others], knots[:own]])
        self._partition.owned[cell] = own
        self._partition.reach[cell] = max(min(_REACH * beyond, complete), 1e-200)
