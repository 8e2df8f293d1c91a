"""What the report, the plots, the command line and the wrappers may ask of a model.

It is more than users are promised, and less than the model's state.
"""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import numpy as np

from daskrecon._api.model import Model
from daskrecon._api.verdict import verdict
from daskrecon._engine.rows import Rows
from daskrecon._engine.runner import Runner
from daskrecon._fitting.job import Job
from daskrecon._fitting.score import score
from daskrecon._predictors.assessment import Score
from daskrecon._predictors.functions import Interval, Values, ValuesAndStd
from daskrecon._schema.columns import Column
from daskrecon._types import Array

_KNOTS_SHOWN = 5000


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
    def interpolator(self) -> str:
        return self._state.predictor.basis.interpolator

    @property
    def description(self) -> str:
        return self._state.predictor.description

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
    def effect_scale(self) -> str:
        """What `contrasts` are changes in, with {} for the target."""
        family, classes = self._state.family, self._state.schema.classes
        if classes:
            return f"log odds of {classes[-1 if len(classes) == 2 else 0]}".replace(
                "{", "{{"
            ).replace("}", "}}")
        return "log {}" if family.name in ("poisson", "negative_binomial", "gamma") else "{}"

    def spread(self, X: Array) -> tuple[Array, ...]:
        """The predictions and their standard deviations, always with a last axis."""
        return replace(ValuesAndStd.of(self._state), multi=True)(X)

    def intervals(self, rows: Rows, levels: Sequence[float]) -> Array:
        """(levels, 2, rows, columns)."""
        state = self._state
        latent = Interval.of(state, level=0.5).latent(rows.X, rows.offset)
        return np.array([state.family.interval(latent, level) for level in levels])

    def contrasts(self, groups: Sequence[Array], mix: Array) -> tuple[Array, Array]:
        """Combinations `mix` (g, c) of η's averages over g groups of rows, and their variance."""
        return self._state.posterior.contrasts([self._state.transform(X) for X in groups], mix)

    def gcv_by_penalty(self, target: int) -> tuple[Array, Array]:
        term, column = self._state.predictor.lead(target)
        return term.basis.gcv_by_penalty(column)

    def gcv_by_size(self) -> tuple[Array, Array]:
        return self._state.predictor.basis.gcv_by_size(self._state.fixed_penalty)
