"""What `Model.explain`, `Model.effect` and `Model.sensitivity` take and return."""

import datetime
import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from numbers import Integral
from typing import Any

import numpy as np

from daskrecon._errors import option, warn
from daskrecon._imports import is_dask_array
from daskrecon._predictors import explanation
from daskrecon._predictors.domain import MARGIN
from daskrecon._predictors.state import State, per_target
from daskrecon._schema import names
from daskrecon._schema.columns import Column, Schema
from daskrecon._schema.request import Output
from daskrecon._types import Array

#: The operations to spend on Sobol indices.
_SOBOL_WORK = 3e10
_SECOND = np.timedelta64(1, "s")
_EPOCH = np.datetime64(0, "s")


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


def input_names(schema: Schema) -> tuple[str, ...]:
    return tuple(column.name for column in schema.inputs)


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
    j = _position(state.schema, name)
    curve = explanation.effect(state, state.reference_rows, j)
    x = _as_given(state.schema.inputs[j], curve.at)
    value = per_target(curve.values, state.has_axis)
    return Effect(x, value, per_target(curve.std, state.has_axis))


def sensitivity_of(state: State, bounds: Mapping[Any, Any] | None) -> Sensitivity:
    limits = _checked_bounds(state, {} if bounds is None else bounds)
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


def _position(schema: Schema, key: object) -> int:
    inputs = input_names(schema)
    if isinstance(key, str):
        return inputs.index(names.find(key, inputs, "input", "the model"))
    if isinstance(key, bool) or not isinstance(key, Integral) or not 0 <= int(key) < len(inputs):
        raise ValueError(
            f"an input is given by its name, or by a position below {len(inputs)}, not by {key!r}"
        )
    return int(key)


def _has_dates(column: Column) -> bool:
    """Whether its values are times that NumPy can hold."""
    return column.kind == "time" and column.calendar in ("", "standard")


def _as_given(column: Column, values: Array) -> Array:
    if column.kind == "category":
        return np.array(column.levels, object)[values]
    if column.kind != "duration" and not _has_dates(column):
        return values
    durations = np.round(1e6 * values).astype("timedelta64[us]")
    return durations if column.kind == "duration" else _EPOCH + durations


def _as_number(column: Column, value: Any) -> float:
    if _has_dates(column) and isinstance(value, str | datetime.date | np.datetime64):
        if getattr(value, "tzinfo", None) is not None:
            return float(value.timestamp())  # type: ignore[union-attr]
        return float((np.array(value, "datetime64[us]") - _EPOCH) / _SECOND)
    if column.kind == "duration" and isinstance(value, datetime.timedelta | np.timedelta64):
        return float(np.timedelta64(value, "us") / _SECOND)
    return float(value)


def _checked_bounds(state: State, bounds: object) -> dict[int, tuple[float, float]]:
    """By position, as the numbers that rows have."""
    if not isinstance(bounds, Mapping):
        raise ValueError(
            option("bounds") + f" must map names or positions to (low, high), not be {bounds!r}"
        )
    limits: dict[int, tuple[float, float]] = {}
    for key, ends in bounds.items():
        j = _position(state.schema, key)
        column = state.schema.inputs[j]
        if j in limits:
            raise ValueError(option("bounds") + f" has {column.name!r} twice")
        low, high = limits[j] = _checked_ends(column, ends)
        margin = MARGIN * (state.high[j] - state.low[j])
        if low < state.low[j] - margin or high > state.high[j] + margin:
            fitted = f"{column.show(state.low[j])} to {column.show(state.high[j])}"
            warn(f"the bounds of {column.name!r} reach far outside its fitted range ({fitted})")
    return limits


def _checked_ends(column: Column, ends: Any) -> tuple[float, float]:
    if column.kind == "category":
        raise ValueError(f"{column.name!r} is a category, so it has no bounds; leave it out")
    try:
        low, high = (_as_number(column, end) for end in ends)
    except (TypeError, ValueError):
        low = high = math.nan
    if isinstance(ends, str) or not -math.inf < low <= high < math.inf:
        raise ValueError(
            f"the bounds of {column.name!r} must be (low, high), finite and in that order, "
            f"not {ends!r}"
        )
    return low, high
