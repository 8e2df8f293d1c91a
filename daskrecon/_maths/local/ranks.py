"""The order in which knots serve as the far knots of patches."""

import numpy as np

from daskrecon._maths.repeats import scrambled
from daskrecon._types import Array

#: So many knots are spread evenly. The others are needed only close by, where any will do.
_SPREAD = 1 << 17


def random_ranks(count: int, seed: int) -> Array:
    """Each knot's place in a random order, as a share of their number."""
    return scrambled(np.arange(count), seed)


def even_ranks(points: Array, metric: Array, seed: int) -> Array:
    """The same for an order whose first knots, however many, cover the points evenly.

    A random sample has holes and clumps, and misses the few knots that lie inside a gap.
    """
    ranks = random_ranks(len(points), seed)
    first = np.flatnonzero(ranks * len(points) < _SPREAD)
    first = first[np.argsort(ranks[first])]
    levels = _levels(points[first] @ metric.T)
    ranks[first[np.argsort(-levels, kind="stable")]] = ranks[first]
    return ranks


def _levels(points: Array) -> Array:
    """How many ever coarser grids keep each point, as the most central one of its cell."""
    count, inputs = points.shape
    points = points - points.min(axis=0)
    points /= points.max() or 1.0
    levels = np.zeros(count, int)
    kept = np.arange(count)
    for halvings in reversed(range(round(np.log2(count) / inputs) + 2)):
        cells, offsets = np.divmod(points[kept] * 2**halvings, 1)
        numbers = cells @ (2.0**halvings + 1) ** np.arange(inputs)
        by_centrality = np.argsort(np.square(offsets - 0.5).sum(axis=1), kind="stable")
        central = np.unique(numbers[by_centrality], return_index=True)[1]
        kept = kept[by_centrality[central]]
        levels[kept] += 1
    return levels
