"""Contributions, effects and Sobol indices of a model, for rows in the user's units.

They know the predictor only as a function, so they serve every kind of term.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from daskrecon._errors import DataError
from daskrecon._imports import importing
from daskrecon._maths.explanation import effects, sobol
from daskrecon._maths.explanation.reference import quantiles
from daskrecon._maths.explanation.shapley import Shapley
from daskrecon._predictors.functions import At, RowFunction, Values, ValuesAndStd
from daskrecon._predictors.state import State
from daskrecon._schema.columns import Schema
from daskrecon._types import Array

#: An input with less than this share of the total effects has none but rounding.
_IDLE = 1e-24
#: The operations that copying and transforming one input of a row stand for.
_INPUT_COST = 100
_CURVE_POINTS = 400


def _cost(state: State) -> float:
    return state.predictor.mean.cost + _INPUT_COST * len(state.schema.inputs)


@dataclass(frozen=True)
class Contributions(RowFunction):
    """The prediction, the base with the row's offset, and each input's contribution."""

    schema: Schema
    values: Values
    shapley: Shapley

    @classmethod
    def of(cls, state: State) -> Self:
        values = Values.of(state)
        totals = state.effects
        active = (totals > _IDLE * totals.sum(axis=0)).any(axis=1)
        active[totals.sum(axis=1).argmax()] = True
        shapley = Shapley.of(values.linked, state.reference_rows, active, _cost(state))
        return cls(state.domain, state.family, state.has_axis, state.schema, values, shapley)

    @property
    def cost(self) -> float:
        return self.values.cost * self.shapley.evaluations

    def _evaluate(self, at: At) -> tuple[Array, ...]:
        base = np.tile(self.shapley.base, (len(at.X), 1))
        if at.offset is not None:
            base += at.offset[:, None]
        return self.values.predictions(at.X, at.offset), base, self.shapley(self._by_input(at.X))

    def _by_input(self, X: Array) -> Array:
        if X.shape[1] == len(self.schema.inputs):
            return X
        for column, own in zip(self.schema.inputs, self.schema.feature_slices, strict=True):
            marks = X[:, own]
            if (
                column.indicators
                and not ((marks.max(axis=1) == 1) & (marks.sum(axis=1) == 1)).all()
            ):
                raise DataError(
                    f"a row lies between the levels of {column.name!r}, and only rows with one "
                    "level can be explained"
                )
        return self.schema.by_input(X)


@dataclass(frozen=True)
class Curve:
    #: Values of the input; for a category, the positions of levels.
    at: Array
    #: Both have a column for each of a prediction's.
    values: Array
    std: Array
    #: Whether the values are changes on the link's scale, and not the prediction itself.
    centred: bool = True


def effect(state: State, X: Array, j: int, levels: Array | None = None) -> Curve:
    """Of input j over the sample `X`. For a category it is at `levels`, by default at all."""
    column = state.schema.inputs[j]
    if column.kind == "category":
        levels = np.arange(len(column.levels)) if levels is None else levels
        parts = (_contrasted(state, one) for one in effects.by_level(X, j, levels))
        values, std = map(np.vstack, zip(*parts, strict=True))
        return Curve(levels, values, std)
    known = X[np.isfinite(X[:, j])]
    if not len(known):
        known = np.where(np.arange(X.shape[1]) == j, np.nan_to_num(state.low), X[:1])
    if X.shape[1] == 1:
        at = np.unique(np.linspace(known.min(), known.max(), _CURVE_POINTS))
        latent = ValuesAndStd.of(state).latent(at[:, None], None, None)
        return Curve(at, state.family.mean(latent.mean), state.family.std(latent), centred=False)
    contrasts = effects.accumulated(known, j)
    return Curve(contrasts.at, *_contrasted(state, contrasts))


def _contrasted(state: State, contrasts: effects.Contrasts) -> tuple[Array, Array]:
    """The values and their standard deviations."""
    with importing:
        from daskrecon._predictors.contrasts import contrasts as evaluate
    sizes = [len(group) for group in contrasts.groups]
    points = np.split(state.domain.points(np.vstack(contrasts.groups))[0], np.cumsum(sizes)[:-1])
    values, variance = evaluate(state, points, contrasts.mix)
    predicted = slice(state.family.linked(values).shape[1])
    return values[:, predicted], np.sqrt(variance[:, predicted])


def sensitivity(
    state: State, X: Array, bounds: Mapping[int, tuple[float, float]], work: float
) -> sobol.Indices:
    """With each input drawn from its column of `X`, or uniformly within its `bounds`.

    `work` is about how many operations to spend.
    """

    def rows_at(points: Array) -> Array:
        rows = quantiles(X, points)
        for j, (low, high) in bounds.items():
            rows[:, j] = low + (high - low) * points[:, j]
        return rows

    return sobol.indices(Values.of(state).linked, rows_at, X.shape[1], work / _cost(state))
