"""Which patches have weight at each point. A point visits only the branches that it is near."""

from typing import NamedTuple

import numpy as np

from daskrecon._export.functions import square
from daskrecon._export.graph import DOUBLE, Tensor, concatenate
from daskrecon._maths.local.partition import Partition
from daskrecon._types import Array


class Routes(NamedTuple):
    """Pairs of a point and a patch; each array is (pairs,). The weights are not normalised."""

    rows: Tensor
    patches: Tensor
    weights: Tensor


class _Tree(NamedTuple):
    """A partition's heap with all its leaves at one depth."""

    depth: int
    normals: Array
    levels: Array
    widest: Array
    #: The patch of each node that is a leaf.
    patches: Array


def _completed(partition: Partition) -> _Tree:
    """A leaf above the last level passes every point to its left child, and none to its right."""
    planes = len(partition.levels)
    depth = planes.bit_length()
    inner = 2**depth - 1
    shallow = np.arange(planes, inner)
    normals = np.pad(partition.normals, [(0, len(shallow)), (0, 0)])
    levels = np.pad(partition.levels, (0, len(shallow)))
    widest = np.pad(partition.widest, (0, 2 * len(shallow)))
    widest[2 * shallow + 1] = widest[shallow]
    patches = np.arange(len(widest)) - planes
    patches[2 * shallow + 1] = patches[shallow]
    return _Tree(depth, normals, levels, widest, patches)


def route(partition: Partition, V: Tensor) -> Routes:
    """For the centred points V (k, e). Every pair goes down the tree one level at a time."""
    graph = V.graph
    tree = _completed(partition)
    normals = graph.constant(tree.normals)
    levels = graph.constant(tree.levels)
    widest = graph.constant(tree.widest)
    rows = graph.integers(0).op("Range", V.length().take(0), 1)
    nodes = rows * 0
    excess = nodes.cast(DOUBLE)
    for _ in range(tree.depth):
        side = (V.take(rows) * normals.take(nodes)).sum(1) - levels.take(nodes)
        left = excess + square(side.at_least(0))
        right = excess + square(side.at_most(0))
        excess = concatenate([left, right], 0)
        nodes = concatenate([2 * nodes + 1, 2 * nodes + 2], 0)
        rows = concatenate([rows, rows], 0)
        near = excess < widest.take(nodes)
        rows, nodes, excess = (each.op("Compress", near, axis=0) for each in (rows, nodes, excess))
    weights = square(1 - excess / widest.take(nodes))
    return Routes(rows, graph.integers(tree.patches).take(nodes), weights)
