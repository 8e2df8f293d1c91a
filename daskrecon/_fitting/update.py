"""Folding new rows into a fit, from its stored sums."""

import warnings
from functools import singledispatch
from typing import Any

import numpy as np

from daskrecon._engine.rows import Tally
from daskrecon._errors import DataWarning
from daskrecon._fitting.gram import estimate, pilot_size
from daskrecon._fitting.importance import sensitivity
from daskrecon._fitting.job import Job
from daskrecon._fitting.residuals import Replicates
from daskrecon._fitting.sample import Sample, glimpse
from daskrecon._fitting.univariate import replicates
from daskrecon._maths.blas import threads_for
from daskrecon._predictors.base import Predictor
from daskrecon._predictors.basis import GlobalBasis
from daskrecon._predictors.domain import MARGIN
from daskrecon._predictors.state import State, Step
from daskrecon._types import Array


def update(state: State, job: Job) -> State:
    predictor, sample, tally = with_rows(state.predictor, state, job)
    notes = state.notes
    if complaint := _outside(state, tally.low, tally.high):
        remedy = "the knots may not cover them, so consider add_knots or a new fit"
        warnings.warn(f"{complaint}; {remedy}", DataWarning, stacklevel=3)
        notes += (complaint,)
    effects = sensitivity(predictor.mean, state.transform, sample.inputs, state.schema)
    share = state.predictor.statistics.weight / predictor.statistics.weight
    return state.refitted(
        predictor,
        share,
        dropped=state.dropped + tally.dropped,
        sensitivity=share * state.sensitivity + (1 - share) * effects,
        history=(*state.history, Step._of(predictor.n_knots, predictor.statistics, "update")),
        notes=notes,
        **_widened(state, tally),
    )


@singledispatch
def with_rows(predictor: object, state: State, job: Job) -> tuple[Predictor, Sample, Tally]:
    """The predictor of the old rows and the job's, with a sample and the tally of the job's.

    Each kind of predictor registers how it takes them in.
    """
    raise NotImplementedError(type(predictor))


@with_rows.register
def _basis_with_rows(basis: GlobalBasis, state: State, job: Job) -> tuple[Predictor, Sample, Tally]:
    features = basis.features
    sample = glimpse(job, pilot_size(features.size), state.seed)
    with threads_for(features.size):
        found = estimate(job, features, sample.rows, state.fixed_penalty, earlier=basis.moments)
    on_knots = None
    if basis.replicates is not None and (new := replicates(job, features.knots, sample)):
        assert job.screen is not None
        on_knots = Replicates(job.screen, features.knots[:, 0]).combine([basis.replicates, new])
    assert found.tally is not None
    return found.predictor(basis.interpolator, basis.kernel, on_knots), sample, found.tally


def _widened(state: State, tally: Tally) -> dict[str, Any]:
    """A function that is held back beyond the rows must follow the new ones."""
    if state.reach is None:
        return {}
    return {"low": np.minimum(state.low, tally.low), "high": np.maximum(state.high, tally.high)}


def _outside(state: State, low: Array, high: Array) -> str | None:
    margin = MARGIN * (state.high - state.low) + 1e-9 * np.abs(state.high)
    beyond = np.flatnonzero((low < state.low - margin) | (high > state.high + margin))
    if not len(beyond):
        return None
    j, others = beyond[0], len(beyond) - 1
    return (
        f"new rows lie well outside the range that the knots were chosen for: "
        f"{state.schema.inputs[j].name!r} runs from {low[j]:.6g} to {high[j]:.6g}, against "
        f"{state.low[j]:.6g} to {state.high[j]:.6g}" + f", and so for {others} more" * bool(others)
    )
