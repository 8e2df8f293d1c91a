"""What the report, the plots, the command line and the wrappers may ask of a model.

It is more than users are promised, and less than the model's state.
"""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

from daskrecon._api.model import Model
from daskrecon._engine.runner import Runner
from daskrecon._fitting.job import Job
from daskrecon._fitting.score import score
from daskrecon._predictors.assessment import Score
from daskrecon._predictors.functions import Interval, Values
from daskrecon._schema.columns import Column
from daskrecon._types import Array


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

    def by_input(self, X: Array) -> Array:
        """Rows that may have a column for each feature, as knots do, with one for each input."""
        return self._state.schema.by_input(X)

    @property
    def interpolator(self) -> str:
        return self._state.predictor.interpolator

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

    def interval(self, X: Array, level: float) -> tuple[Array, ...]:
        return Interval.of(self._state, level=level)(X)

    def contrasts(self, groups: Sequence[Array], mix: Array) -> tuple[Array, Array]:
        """Combinations `mix` (g, c) of η's averages over g groups of rows, and their variance."""
        return self._state.posterior.contrasts([self._state.transform(X) for X in groups], mix)

    def gcv_by_penalty(self, target: int) -> tuple[Array, Array]:
        return self._state.predictor.gcv_by_penalty(target)

    def gcv_by_size(self) -> tuple[Array, Array]:
        return self._state.predictor.gcv_by_size(self._state.fixed_penalty)
