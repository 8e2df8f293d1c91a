"""The effect of one input on the fitted function, with its standard deviation.

For a number it is the accumulated local effect: cut the input's range into steps,
average the change in f over each step among the rows that lie in it, and add the changes up.
Unlike partial dependence, it does not evaluate f far from the data when inputs are correlated.
Every effect is a combination of averages of f, whose variance the model knows.
"""

from dataclasses import dataclass

import numpy as np

from daskrecon._api.inspection import Inspection
from daskrecon._api.model import Model
from daskrecon._report.inputs import Input
from daskrecon._types import Array

_ROWS = 8000
_ROWS_PER_LEVEL = 1000
_STEPS = 60
_CURVE_POINTS = 400
_LEVELS = 12
#: An input with no more distinct values than this is drawn as points.
_DISCRETE = 3


@dataclass(frozen=True)
class Effect:
    input: Input
    #: Values of the input; for a category, the positions of levels.
    at: Array
    values: Array
    std: Array
    #: Whether the values are changes from the average, and not f itself.
    centred: bool = True
    #: The input's deciles, to show where the rows are.
    deciles: Array | None = None

    @property
    def discrete(self) -> bool:
        return self.input.column.kind == "category" or len(self.at) <= _DISCRETE


def effect(model: Model, X: Array, one: Input, target: int) -> Effect:
    """`X` is a sample of rows, in random order."""
    deciles = None
    if one.column.kind == "category":
        at, groups, mix = _levels(X, one.index, len(one.column.levels))
    else:
        X = X[np.isfinite(X[:, one.index])]
        x = X[:, one.index]
        deciles = np.quantile(x, np.linspace(0.1, 0.9, 9), method="nearest")
        if X.shape[1] == 1:
            at = np.unique(np.linspace(x.min(), x.max(), _CURVE_POINTS))
            values, std = Inspection(model).spread(at[:, None])
            return Effect(one, at, values[:, target], std[:, target], False, deciles)
        at, groups, mix = _accumulated(X[:_ROWS], one.index)
    values, variance = Inspection(model).contrasts(groups, mix)
    return Effect(one, at, values[:, target], np.sqrt(variance[:, target]), True, deciles)


def effect_name(model: Model, target: int, found: list[Effect]) -> str:
    """Changes are on the link's scale."""
    name = model.target_names[target]
    return Inspection(model).effect_scale.format(name) if found and found[0].centred else name


def _accumulated(X: Array, j: int) -> tuple[Array, list[Array], Array]:
    """Values of input j, groups of rows, and the mix of their averages that is the effect."""
    edges = _edges(X[:, j])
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
    return edges, groups, mix - (mix @ share)[:, None]


def _edges(x: Array) -> Array:
    """Values that occur, so that no step is empty: evenly spaced by rank, and by size."""
    x, tail = np.sort(x), len(x) // 400
    if x[tail] < x[-1 - tail]:  # the few rows of a long tail would take up most of the axis
        x = x[tail : len(x) - tail]
    by_rank = np.linspace(0, len(x) - 1, _STEPS + 1).astype(int)
    by_size = np.searchsorted(x, np.linspace(x[0], x[-1], _STEPS + 1)).clip(max=len(x) - 1)
    return np.unique(x[np.r_[by_rank, by_size]])


def _levels(X: Array, j: int, count: int) -> tuple[Array, list[Array], Array]:
    """The commonest levels, the rows set to each, and the mix that centres their averages."""
    share = np.bincount(X[X[:, j] >= 0, j].astype(int), minlength=count) + 1e-9
    shown = np.sort(np.argsort(-share, kind="stable")[:_LEVELS])
    X = X[:_ROWS_PER_LEVEL]
    groups = [_set(X, j, level) for level in shown]
    return shown, groups, np.eye(len(shown)) - (share[shown] / share[shown].sum())[:, None]


def _set(X: Array, j: int, setting: Array) -> Array:
    moved = np.array(X)
    moved[:, j] = setting
    return moved
