"""What `Model.explain`, `Model.effect` and `Model.sensitivity` take and return."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from daskrecon._api.values import as_given, checked_bounds, input_names, position
from daskrecon._imports import is_dask_array
from daskrecon._predictors import explanation
from daskrecon._predictors.state import State, per_target
from daskrecon._schema.request import Output
from daskrecon._types import Array

#: The operations to spend on Sobol indices.
_SOBOL_WORK = 3e10


@dataclass(frozen=True, eq=False)
class Explanation:
    """The result of `Model.explain`: `base + values.sum(axis=1)` is the link of the prediction.

    With several targets, classes or quantiles, `base` and `values` gain a last axis.

    Attributes
    ----------
    base : float or (n,) array
        The mean over the fitted rows. With an offset there is one for each row, which includes it.
    values : (n, inputs) array
        Each input's contribution. It is a Dask array if the data is lazy.
    names : tuple of str
        The inputs.

    Examples
    --------
    >>> import daskrecon
    >>> rows = {"a": [0, 0, 1, 1, 2, 2], "b": [0, 1, 0, 1, 0, 1], "y": [0, 1, 3, 4, 6, 7]}
    >>> model = daskrecon.fit(rows)  # y = 3a + b
    >>> why = model.explain({"a": [2], "b": [1]})
    >>> (why.base + why.values.sum(axis=1)).round(1)
    array([7.])
    """

    base: Any
    values: Any
    names: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Effect:
    """The result of `Model.effect`.

    Attributes
    ----------
    x : (k,) array
        Values of the input: numbers, times, durations, or the levels of a category as text.
    value, std : (k,) array
        The effect and its standard deviation. Several targets, classes or quantiles add an axis.

    Examples
    --------
    >>> import daskrecon
    >>> rows = {"a": [0, 0, 1, 1, 2, 2], "b": [0, 1, 0, 1, 0, 1], "y": [0, 1, 3, 4, 6, 7]}
    >>> model = daskrecon.fit(rows)  # y = 3a + b
    >>> effect = model.effect("b")
    >>> print(f"{effect.value[-1] - effect.value[0]:.1f}")
    1.0
    """

    x: Array
    value: Array
    std: Array


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """The result of `Model.sensitivity`: shares of the variance on the link's scale.

    With several targets, classes or quantiles, each number is an array.

    Attributes
    ----------
    first, total : dict
        By name: the share of an input alone, and with all its interactions.
    pairs : dict
        By two names, in either order: the share of their interaction alone.
    first_error, total_error, pairs_error : dict
        The standard errors that sampling the inputs leaves. The model is taken as exact.

    Examples
    --------
    >>> import daskrecon
    >>> rows = {"a": [0, 0, 1, 1, 2, 2], "b": [0, 1, 0, 1, 0, 1], "y": [0, 1, 3, 4, 6, 7]}
    >>> model = daskrecon.fit(rows)  # y = 3a + b
    >>> indices = model.sensitivity()
    >>> max(indices.total, key=indices.total.get)
    'a'
    """

    first: dict[str, Any]
    total: dict[str, Any]
    pairs: dict[tuple[str, str], Any]
    first_error: dict[str, Any]
    total_error: dict[str, Any]
    pairs_error: dict[tuple[str, str], Any]


class _Pairs(dict[tuple[str, str], Any]):
    """Lists each pair once, and finds it in either order."""

    def __missing__(self, key: tuple[str, str]) -> Any:
        if key[::-1] not in self:
            raise KeyError(key)
        return self[key[::-1]]


def as_array(result: Any, output: Output) -> Any:
    """A result in any container that `predict` gives, as a NumPy or a Dask array."""
    if hasattr(type(result), "to_dask_array"):
        rows = result.to_dask_array()
        if len(output.shape) < 2:
            return rows
        chunks = (rows.chunks[0], *output.shape)
        return rows.map_blocks(
            np.reshape, (-1, *output.shape), chunks=chunks, new_axis=2, meta=np.empty((0, 0, 0))
        )
    if hasattr(type(result), "collect"):
        result = result.collect()
    if hasattr(type(result), "dims"):
        return result.data
    if isinstance(result, np.ndarray | np.generic) or is_dask_array(result):
        return result
    return np.array(result.to_numpy()).reshape(len(result), *output.shape)


def effect_of(state: State, name: str | int) -> Effect:
    j = position(state.schema, name)
    curve = explanation.effect(state, state.reference_rows, j)
    x = as_given(state.schema.inputs[j], curve.at)
    value = per_target(curve.values, state.has_axis)
    return Effect(x, value, per_target(curve.std, state.has_axis))


def sensitivity_of(state: State, bounds: Mapping[Any, Any] | None) -> Sensitivity:
    limits = checked_bounds(state, {} if bounds is None else bounds)
    indices = explanation.sensitivity(state, state.reference_rows, limits, _SOBOL_WORK)
    inputs = input_names(state.schema)

    def entries(values: Array) -> Any:
        return per_target(values, True) if state.has_axis else values[:, 0].tolist()

    def by_name(values: Array) -> dict[str, Any]:
        return dict(zip(inputs, entries(values), strict=True))

    def by_pair(values: Array) -> _Pairs:
        above = values[np.triu_indices(len(inputs), 1)]
        return _Pairs(zip(combinations(inputs, 2), entries(above), strict=True))

    return Sensitivity(
        first=by_name(indices.first.value),
        total=by_name(indices.total.value),
        pairs=by_pair(indices.pairs.value),
        first_error=by_name(indices.first.std_error),
        total_error=by_name(indices.total.std_error),
        pairs_error=by_pair(indices.pairs.std_error),
    )
