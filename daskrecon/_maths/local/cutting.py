"""Cutting knots into the cells of a partition, from the root of its tree down.

A node has all that is needed to go on below it, so the lower parts of the tree can be cut apart.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from daskrecon._maths.local.partition import OVERLAP
from daskrecon._maths.threads import each
from daskrecon._types import Array, Partial

#: A patch's weight ends at this share of the excess of its outermost knots. There it is poor.
_REACH = 0.6
#: The direction of a plane is estimated from so many knots.
_DIRECTION_ROWS = 512
#: The room beside a plane is the distance that holds this share of the knots, on its worse side.
_BESIDE = 0.2
#: The knots whose cutting repays a thread.
_WORTH_A_THREAD = 50_000


class Plane(NamedTuple):
    node: int
    normal: Array
    level: float


def _plane_arrays(planes: Sequence[Plane]) -> Partial:
    return {
        "nodes": np.array([plane.node for plane in planes], int),
        "normals": np.array([plane.normal for plane in planes]),
        "levels": np.array([plane.level for plane in planes]),
    }


@dataclass(frozen=True)
class Layout:
    """The shape of a tree: its cells, the knots in a patch, and the share that are far ones."""

    cells: int
    size: int
    far: float
    seed: int

    @classmethod
    def of(cls, knots: int, size: int, far: float, seed: int) -> Self:
        if knots <= 2 * size:
            return cls(1, knots, far, seed)
        return cls(-(-knots * OVERLAP // size), size, far, seed)

    def below(self, node: int) -> int:
        """The number of cells under a node."""
        nodes = 2 * self.cells - 1
        first = last = node
        count = 0
        while first < nodes:
            count += min(last + 1, nodes) - first
            first, last = 2 * first + 1, 2 * last + 2
        return (count + 1) // 2

    def parts(self, most: int, node: int = 0) -> int:
        """The number of the highest nodes that have at most `most` cells."""
        if self.below(node) <= most:
            return 1
        return self.parts(most, 2 * node + 1) + self.parts(most, 2 * node + 2)


@dataclass(frozen=True)
class Node:
    number: int
    #: The positions of its own knots, and then of the outsiders that its patches may want.
    knots: Array
    own: int
    excess: Array
    #: Every knot whose excess is below this is among them.
    complete: float
    #: Some of the planes above it. Of the nodes that cover the tree, exactly one has each plane.
    planes: tuple[Plane, ...] = ()

    @classmethod
    def root(cls, knots: int) -> Self:
        return cls(0, np.arange(knots), knots, np.zeros(knots), np.inf)

    def arrays(self) -> Partial:
        return {
            "number": np.array(self.number),
            "knots": self.knots,
            "own": np.array(self.own),
            "excess": self.excess,
            "complete": np.array(self.complete),
            **_plane_arrays(self.planes),
        }

    @classmethod
    def of(cls, arrays: Partial) -> Self:
        planes = map(Plane, arrays["nodes"].tolist(), arrays["normals"], arrays["levels"])
        return cls(
            number=int(arrays["number"]),
            knots=arrays["knots"],
            own=int(arrays["own"]),
            excess=arrays["excess"],
            complete=float(arrays["complete"]),
            planes=tuple(planes),
        )


class Cutter:
    """Cuts some points. Of the far knots, a patch prefers those whose `ranks` are low."""

    def __init__(self, layout: Layout, points: Array, metric: Array, ranks: Array) -> None:
        self._layout = layout
        self._metric = metric
        self._mapped = points @ metric.T
        inputs: int = points.shape[1]
        # Scaled by this, each doubling of the distance keeps about as many knots as the last.
        self._discount = ranks ** (2 / (inputs + 0.5))
        # The power of their number by which the border of some cells grows.
        self._border = 0.5 if inputs <= 2 else 0.7
        # The rows of a grid tie in the principal direction, and a slight tilt parts them.
        self._tilt = np.random.default_rng([layout.seed, 6]).normal(0, 1e-3, (inputs,))

    def parts(self, node: Node, most: int) -> list[Node]:
        """The highest nodes under this one that have at most `most` cells, from left to right."""

        def is_small(node: Node) -> bool:
            return self._layout.below(node.number) <= most

        def divided(node: Node) -> list[Node]:
            return [node] if is_small(node) else list(self._halves(node))

        nodes = [node]
        while not all(map(is_small, nodes)):
            halved = each(divided, nodes, worth=node.own > _WORTH_A_THREAD)
            nodes = [half for halves in halved for half in halves]
        return nodes

    def cells_of(self, node: Node) -> Partial:
        """The planes and the patches under a node."""
        cells = self.parts(node, 1)
        members, reach = zip(*map(self._patch, cells), strict=True)
        return self.planes_of(cells) | {
            "cells": np.array([cell.number for cell in cells]) - (self._layout.cells - 1),
            "members": np.array(members),
            "owned": np.array([cell.own for cell in cells]),
            "reach": np.array(reach),
        }

    def planes_of(self, nodes: Sequence[Node]) -> Partial:
        arrays = _plane_arrays([plane for node in nodes for plane in node.planes])
        # Without any plane, the normals still have a column for each input.
        return arrays | {"normals": arrays["normals"].reshape(-1, len(self._metric.T))}

    def _halves(self, node: Node) -> Iterator[Node]:
        layout, knots, own = self._layout, node.knots, node.own
        points = self._mapped.take(knots, axis=0)
        left = own * layout.below(2 * node.number + 1) // layout.below(node.number)
        normal = self._normal(points[: own : max(own // _DIRECTION_ROWS, 1)], left / own)
        side = points @ normal
        del points
        order = np.argpartition(side[:own], left)
        level = (side[order[:left]].max() + side[order[left]]) / 2
        side -= level
        planes = (*node.planes, Plane(node.number, normal @ self._metric, level))
        for child, clip, chosen in ((1, np.maximum, order[:left]), (2, np.minimum, order[left:])):
            number = 2 * node.number + child
            inside = np.zeros(len(knots), bool)
            inside[chosen] = True
            excess = node.excess + np.square(clip(side, 0))
            # The outsiders that the cells below may want grow as their common border does.
            count = round(1.5 * layout.size * layout.below(number) ** self._border)
            outsiders, beyond = self._nearest(np.flatnonzero(~inside), knots, excess, count)
            kept = np.concatenate([np.flatnonzero(inside), outsiders])
            complete = min(node.complete, beyond)
            yield Node(number, knots[kept], len(chosen), excess[kept], complete, planes)
            planes = ()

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
        near = count - min(round(count * self._layout.far * 1.3), count // 2)
        among = among[np.argpartition(excess[among], near)]
        rest = among[near:]
        chosen = np.argpartition(excess[rest] * self._discount[knots[rest]], count - near)
        return np.concatenate([among[:near], rest[chosen[: count - near]]]), excess[among[near]]

    def _patch(self, cell: Node) -> tuple[Array, float]:
        """Its members, with its own knots last, and its reach."""
        outside = np.arange(cell.own, len(cell.knots))
        others, beyond = self._nearest(
            outside, cell.knots, cell.excess, self._layout.size - cell.own
        )
        members = np.concatenate([cell.knots[others], cell.knots[: cell.own]])
        return members, max(min(_REACH * beyond, cell.complete), 1e-200)
