"""What the report, the plots, the command line and the wrappers may ask of a model.

It is more than users are promised, and less than the model's state.
"""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import numpy as np

from daskrecon._api import summary
from daskrecon._api.model import Model
from daskrecon._api.verdict import verdict
from daskrecon._engine.rows import Rows
from daskrecon._engine.runner import Runner
from daskrecon._fitting.job import Job
from daskrecon._fitting.score import score
from daskrecon._maths.explanation.sobol import Indices
from daskrecon._maths.families.normal import Normal
from daskrecon._predictors import explanation
from daskrecon._predictors.assessment import Score
from daskrecon._predictors.draws import Draws
from daskrecon._predictors.functions import Interval, Values, ValuesAndStd
from daskrecon._schema.columns import Column
from daskrecon._types import Array

_KNOTS_SHOWN = 5000
#: The operations to spend on the Sobol indices of a picture.
_SOBOL_WORK = 5e8


class Inspection:
    """Rows go in and come out in the user's units."""

    def __init__(self, model: Model) -> None:
        self._model, self._state = model, model._state

    @property
    def columns(self) -> tuple[Column, ...]:
        return self._state.schema.inputs

    @property
    def ranges(self) -> tuple[Array, Array]:
        """The least and the greatest value of each input in the fitted rows."""
        return self._state.low, self._state.high

    @property
    def some_knots(self) -> tuple[Array, Array]:
        """As many as a picture can show, with a column for each input; and f at them, (m, t)."""
        state = self._state
        knots = state.transform.inverse(state.predictor.knots[:_KNOTS_SHOWN])
        return state.schema.by_input(knots), self.values.predictions(knots)

    @property
    def places(self) -> Array:
        """The knots of its patches, or else all its knots, with a column for each input."""
        state = self._state
        patches = state.predictor.patches
        knots = state.predictor.knots if patches is None else patches.local.points
        return state.schema.by_input(state.transform.inverse(knots))

    @property
    def interpolator(self) -> str:
        return self._state.predictor.basis.interpolator

    @property
    def description(self) -> str:
        return summary.form(self._state)

    @property
    def n_knots(self) -> int:
        return self._state.predictor.n_knots

    @property
    def penalty_was_given(self) -> bool:
        return self._state.fixed_penalty is not None

    @property
    def values(self) -> Values:
        """The model as a function of rows, for a pass to take to the workers."""
        return Values.of(self._state)

    def open(
        self, data: Any, missing: str | None, runner: Runner, **asked: Any
    ) -> AbstractContextManager[Job]:
        return self._model._open(data, missing, runner, **asked)

    def score(self, job: Job) -> Score:
        return score(self._state, job)

    @property
    def verdict(self) -> list[str]:
        return verdict(self._state)

    @property
    def sphere(self) -> tuple[int, ...]:
        """The positions of the longitude and the latitude, if there are both."""
        return next((one.inputs for one in self._state.transform.maps if one.kind == "sphere"), ())

    @property
    def outputs(self) -> tuple[str, ...]:
        """What each column of a prediction is of: a target, a class or a quantile."""
        family = self._state.family
        if classes := self._state.schema.classes:
            return tuple(map(str, classes[-family.width :]))
        if family.name == "quantile":
            return tuple(f"{q:g} quantile" for q in np.ravel(family.parameters["levels"]))
        return self._state.schema.targets

    def columns_of(self, target: int) -> range:
        """The columns of a prediction that are of this target."""
        return range(len(self.outputs)) if self._state.family.axis else range(target, target + 1)

    @property
    def log_link(self) -> bool:
        return self._state.family.log_link

    def spread(self, X: Array) -> tuple[Array, ...]:
        """The predictions and their standard deviations, always with a last axis."""
        return replace(ValuesAndStd.of(self._state), multi=True)(X)

    def intervals(self, rows: Rows, levels: Sequence[float]) -> Array:
        """(levels, 2, rows, columns)."""
        state = self._state
        latent = Interval.of(state, level=0.5).latent(rows.X, rows.offset, rows.noise)
        return np.array([state.family.interval(latent, level) for level in levels])

    def drawn(self, rows: Rows, count: int) -> tuple[Array, Array]:
        """Joint draws of f, (rows, targets, count), and the variance of the rows' noise."""
        state = self._state
        assert isinstance(state.family, Normal)
        (values,) = replace(Draws.of(state, count, 0), multi=True)(rows.X, rows.offset)
        latent = Interval.of(state, level=0.5).latent(rows.X, rows.offset, rows.noise)
        noise = state.family.predictive_variance(latent) - np.square(state.family.std(latent))
        return values, np.maximum(noise, 0)

    def effect(self, X: Array, j: int, levels: Array | None) -> explanation.Curve:
        """As `Model.effect`, over the sample `X`."""
        return explanation.effect(self._state, X, j, levels)

    def sensitivity(self, X: Array) -> Indices:
        """As `Model.sensitivity`, over the sample `X` and less precisely."""
        return explanation.sensitivity(self._state, X, {}, _SOBOL_WORK)

    def explained(self, rows: Rows) -> tuple[Array, ...]:
        """The predictions, the bases and the contributions, always with a last axis."""
        return replace(self._model._contributions[0], multi=True)(rows.X, rows.offset)

    def gcv_by_penalty(self, target: int) -> tuple[Array, Array]:
        term, column = self._state.predictor.lead(target)
        return term.basis.gcv_by_penalty(column)

    def gcv_by_size(self) -> tuple[Array, Array]:
        return self._state.predictor.basis.gcv_by_size(self._state.fixed_penalty)
