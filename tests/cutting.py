"""A whole partition, cut in one process."""

import numpy as np

from daskrecon._maths.local.cutting import Cutter, Layout, Node
from daskrecon._maths.local.partition import Partition
from daskrecon._maths.local.ranks import random_ranks


def partition_of(points, metric, size, far):
    layout = Layout.of(len(points), size, far, seed=0)
    cutter = Cutter(layout, points, metric, random_ranks(len(points), 0))
    arrays = cutter.cells_of(Node.root(len(points)))
    return in_order(arrays | {"members": arrays["members"].astype(np.int32)})


def in_order(arrays):
    """The partition of the planes and the cells that `Cutter.cells_of` gives."""
    planes, cells = np.argsort(arrays["nodes"]), np.argsort(arrays["cells"])
    by_cell = (arrays[name][cells] for name in ("reach", "members", "owned"))
    return Partition(arrays["normals"][planes], arrays["levels"][planes], *by_cell)
