"""Regions of space that hold about equal numbers of some points."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from daskrecon._digest import StoredKey
from daskrecon._maths.local.cutting import Cutter, Layout, Node
from daskrecon._maths.local.ranks import random_ranks
from daskrecon._types import Array


@dataclass(frozen=True)
class Regions:
    """The leaves of a complete tree of planes. Those with near numbers are near in space."""

    centre: Array
    normals: Array  #: (regions - 1, e), numbered as in a heap
    levels: Array

    def __len__(self) -> int:
        return len(self.levels) + 1

    @classmethod
    def of(cls, points: Array, metric: Array, depth: int, seed: int) -> Self:
        """Cuts at least 2^depth distinct points into that many regions."""
        centre = points.mean(axis=0)
        layout = Layout(2**depth, 0, 0.0, seed)
        cutter = Cutter(layout, points - centre, metric, random_ranks(len(points), seed))
        planes = cutter.planes_of(cutter.parts(Node.root(len(points)), 1))
        order = np.argsort(planes["nodes"])
        return cls(centre, planes["normals"][order], planes["levels"][order])

    def __call__(self, points: Array) -> Array:
        """The region of each point. It does not depend on the other points, even by rounding."""
        centred = np.ascontiguousarray((points - self.centre).T)
        nodes = np.zeros(len(points), np.intp)
        for _ in range(len(self.levels).bit_length()):
            side = -self.levels.take(nodes)
            for coordinate, normal in zip(centred, self.normals.T, strict=True):
                side += coordinate * normal.take(nodes)
            nodes = 2 * nodes + 1 + (side > 0)
        return nodes - len(self.levels)

    def stored_key(self) -> StoredKey:
        return StoredKey("Regions", centre=self.centre, normals=self.normals, levels=self.levels)


def shares(count: int, sizes: Array) -> Array:
    """`count` divided in proportion to the sizes. Each gets at least 1 and at most its size."""
    least = np.minimum(sizes, 1)
    rest = np.cumsum(sizes - least)
    spare = min(count, sizes.sum()) - least.sum()
    ends = np.array([int(total) * int(spare) // max(int(rest[-1]), 1) for total in rest])
    return least + np.diff(ends, prepend=0)
