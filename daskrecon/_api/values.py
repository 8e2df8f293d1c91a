"""Inputs, their values and their bounds as users give them, and as the numbers that rows have."""

import datetime
import math
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np

from daskrecon._errors import option, warn
from daskrecon._predictors.domain import MARGIN
from daskrecon._predictors.state import State
from daskrecon._schema import names
from daskrecon._schema.columns import Column, Schema
from daskrecon._types import Array

_SECOND = np.timedelta64(1, "s")
_EPOCH = np.datetime64(0, "s")


def input_names(schema: Schema) -> tuple[str, ...]:
    return tuple(column.name for column in schema.inputs)


def position(schema: Schema, key: object) -> int:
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


def as_given(column: Column, values: Array) -> Array:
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


def checked_bounds(state: State, bounds: object) -> dict[int, tuple[float, float]]:
    """By position, as the numbers that rows have."""
    if not isinstance(bounds, Mapping):
        raise ValueError(
            option("bounds") + f" must map names or positions to (low, high), not be {bounds!r}"
        )
    limits: dict[int, tuple[float, float]] = {}
    for key, ends in bounds.items():
        j = position(state.schema, key)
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
