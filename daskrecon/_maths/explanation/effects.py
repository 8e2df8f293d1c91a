"""The effect of one input, as combinations of the averages of f over groups of rows.

For a number it is the accumulated local effect: cut the input's range into steps, average the
change in f over each step among the rows that lie in it, and add the changes up. Unlike partial
dependence, it does not evaluate f far from the data when inputs are correlated.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from daskrecon._types import Array

_ROWS = 8000
_STEPS = 60
#: The rows for all levels together, and the fewest and the most for each.
_LEVEL_ROWS, _FEWEST_PER_LEVEL, _MOST_PER_LEVEL = 100_000, 8, 1024
_LEVELS_AT_ONCE = 24


class Contrasts(NamedTuple):
    """The effect at the c values `at` is `mix` (g, c) times f's averages over the g `groups`."""

    at: Array
    groups: list[Array]
    mix: Array


def accumulated(X: Array, j: int) -> Contrasts:
    """Of the number in column j, which has no gaps. `X` is a sample in random order."""
    X = X[:_ROWS]
    edges = _edges(X[:, j])
    if len(edges) == 1:
        return Contrasts(edges, [X[:1]], np.zeros((1, 1)))
    X = X[(X[:, j] >= edges[0]) & (X[:, j] <= edges[-1])]
    steps = np.maximum(np.searchsorted(edges, X[:, j]), 1)
    groups = [
        _set(X[steps == k], j, edge) for k in range(1, len(edges)) for edge in edges[k - 1 : k + 1]
    ]
    # The effect at an edge adds up, over the steps below it, the end less the start.
    mix = np.kron(np.triu(np.ones((len(edges) - 1, len(edges))), 1), [[-1], [1]])
    # The effect averages to zero over the rows; between edges it is a straight line.
    position = np.interp(X[:, j], edges, np.arange(len(edges)))
    share = np.maximum(1 - np.abs(position[:, None] - np.arange(len(edges))), 0).mean(axis=0)
    return Contrasts(edges, groups, mix - (mix @ share)[:, None])


def _edges(x: Array) -> Array:
    """Values that occur, so that no step is empty: evenly spaced by rank, and by size."""
    x = np.sort(x)
    tail = len(x) // 400
    if x[tail] < x[-1 - tail]:  # the few rows of a long tail would take up most of the axis
        x = x[tail : len(x) - tail]
    by_rank = np.linspace(0, len(x) - 1, _STEPS + 1).astype(int)
    by_size = np.searchsorted(x, np.linspace(x[0], x[-1], _STEPS + 1)).clip(max=len(x) - 1)
    return np.unique(x[np.r_[by_rank, by_size]])


def by_level(X: Array, j: int, levels: Array) -> Iterator[Contrasts]:
    """Of a category, a few `levels` at a time.

    Each is the mean of f with the rows set to that level, less its mean with levels drawn from X.
    """
    X = X[:_ROWS]
    most = int(np.clip(_LEVEL_ROWS // len(levels), _FEWEST_PER_LEVEL, _MOST_PER_LEVEL))
    repeats = -(-len(X) // most)
    some = X[: len(X) // repeats]
    drawn = np.tile(some, (repeats, 1))
    drawn[:, j] = np.roll(X[: len(drawn), j], 1)
    for first in range(0, len(levels), _LEVELS_AT_ONCE):
        at = levels[first : first + _LEVELS_AT_ONCE]
        groups = [drawn, *(_set(some, j, level) for level in at)]
        yield Contrasts(at, groups, np.vstack([-np.ones(len(at)), np.eye(len(at))]))


def _set(X: Array, j: int, setting: Array) -> Array:
    moved = np.array(X)
    moved[:, j] = setting
    return moved
