"""A whole partition, cut in one process."""

import numpy as np

from daskrecon._maths.local.cutting import Cutter, Layout, Node
from daskrecon._maths.local.partition import Partition
from daskrecon._maths.local.ranks import random_ranks


def partition_of(points, metric, size, far):
    layout = Layout.of(len(points), size, far, seed=0)
    cutter = Cutter(layout, points, metric, random_ranks(len(points), 0))
    arrays = cutter.cells_of(Node.root(len(points)))
    return Partition.sorted(arrays | {"members": arrays["members"].astype(np.int32)})
