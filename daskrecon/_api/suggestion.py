"""What `Model.suggest` takes and returns."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from daskrecon._api.values import as_given, checked_bounds
from daskrecon._arguments import whole_number
from daskrecon._errors import option, warn
from daskrecon._fitting.options import choice
from daskrecon._maths.gp import GPFeatures
from daskrecon._maths.sequential.region import Region
from daskrecon._predictors.functions import Values
from daskrecon._predictors.state import State
from daskrecon._predictors.suggestion import suggested
from daskrecon._predictors.terms import Term
from daskrecon._schema import zones
from daskrecon._schema.columns import Column, Schema
from daskrecon._types import Array

#: The sign that makes each goal a maximum.
GOALS = {"accuracy": 0, "minimum": -1, "maximum": 1}


def suggest(
    state: State, count: int, goal: str, bounds: Mapping[Any, Any] | None, seed: int
) -> dict[str, Array] | Array:
    count = whole_number("count", count, least=1)
    seed = whole_number("seed", seed, least=0)
    choice("goal", goal, tuple(GOALS))
    region = _region(state, checked_bounds(state, {} if bounds is None else bounds))
    outputs = Values.of(state).predictions(region.low[None]).shape[1]
    if GOALS[goal] and outputs > 1:
        what = {"class": "classes", "quantile": "quantiles"}.get(state.family.axis or "", "targets")
        raise ValueError(
            option("goal", goal) + f" needs one number to compare rows by, and this model predicts "
            f"{outputs} {what}; fit a model of the one that matters"
        )
    if all(map(_is_flat, state.predictor.terms)):
        warn(
            "this model is only a constant or a linear fit, so it cannot tell where f bends, and "
            "the rows go to the edges or just fill the space; with up to 10 runs an input, fit "
            "without " + option("m", "auto") + " to get their exact Gaussian process"
        )
    X = suggested(state, region, count, GOALS[goal], seed)
    if len(X) < count:
        raise ValueError(
            option("count", count) + f" is more than the {len(X)} distinct rows that are left "
            "to run within the bounds"
        )
    return _as_data(state.schema, X)


def _is_flat(term: Term) -> bool:
    features = term.basis.features
    return term.patches is None and isinstance(features, GPFeatures) and features.is_flat


def _region(state: State, limits: dict[int, tuple[float, float]]) -> Region:
    """An input without bounds keeps to its fitted range, and one of 0s and 1s to those values."""
    X = state.reference_rows
    low = np.where(np.isfinite(state.low), state.low, 0)
    high = np.where(np.isfinite(state.high), state.high, 0)
    discrete = ((X == 0) | (X == 1) | np.isnan(X)).all(axis=0) & (low == 0) & (high == 1)
    for j, column in enumerate(state.schema.inputs):
        if column.levels:
            low[j], high[j] = 0, len(column.levels) - 1
            discrete[j] = True
        elif j in limits:
            low[j], high[j] = limits[j]
            discrete[j] = False
    return Region(low, high, discrete)


def _as_data(schema: Schema, X: Array) -> dict[str, Array] | Array:
    pairs = list(zip(schema.inputs, X.T, strict=True))
    if schema.named:
        return {column.name: _as_column(column, x) for column, x in pairs}
    columns = [_as_column(column, x) for column, x in pairs]
    if all(values.dtype.kind in "fi" for values in columns):
        return np.column_stack(columns).astype(float)
    return np.column_stack([values.astype(object) for values in columns])


def _as_column(column: Column, x: Array) -> Array:
    """Levels are of the type that they were fitted as, and times keep their zone."""
    if column.levels:
        codes = x.astype(np.intp)
        if column.held_as and len(column.lookup().by_number) == len(column.levels):
            return np.array(column.lookup().numbers, column.held_as)[codes]
        return as_given(column, codes)
    values = as_given(column, np.array(x))
    if values.dtype.kind == "M" and column.zone:
        return np.array([zones.aware(time, column.zone) for time in values.tolist()])
    return values
