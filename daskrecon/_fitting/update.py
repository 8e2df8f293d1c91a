"""Folding new rows into a fit, from its stored sums."""

import warnings

import numpy as np

from daskrecon._errors import DataWarning
from daskrecon._fitting.gram import estimate, pilot_size
from daskrecon._fitting.job import Job
from daskrecon._fitting.residuals import Replicates
from daskrecon._fitting.sample import glimpse
from daskrecon._fitting.univariate import replicates
from daskrecon._maths.blas import threads_for
from daskrecon._predictors.state import State, Step, sensitivity
from daskrecon._types import Array

#: New rows are "well outside" beyond this share of the range that the knots were chosen for.
_MARGIN = 0.25


def update(state: State, job: Job) -> State:
    features, notes = state.features, state.notes
    sample = glimpse(job, pilot_size(features.size), state.seed)
    with threads_for(features.size):
        found = estimate(job, features, sample.rows, state.fixed_penalty, earlier=state.moments)
    if complaint := _outside(state, found.tally["low"], found.tally["high"]):
        remedy = "the knots may not cover them, so consider add_knots or a new fit"
        warnings.warn(f"{complaint}; {remedy}", DataWarning, stacklevel=3)
        notes += (complaint,)
    on_knots = None
    if state.replicates is not None and (new := replicates(job, features.knots, sample)):
        assert job.screen is not None
        on_knots = Replicates(job.screen, features.knots[:, 0]).combine([state.replicates, new])
    effects = sensitivity(found, sample.rows.X, state.schema)
    share = state.moments.weight / found.moments.weight
    return state.after(
        found,
        dropped=state.dropped + int(found.tally["dropped"]),
        sensitivity=share * state.sensitivity + (1 - share) * effects,
        history=(*state.history, Step._of(len(features.knots), found.solution, "update")),
        optimism=share * state.optimism,
        notes=notes,
        replicates=on_knots,
    )


def _outside(state: State, low: Array, high: Array) -> str | None:
    margin = _MARGIN * (state.high - state.low) + 1e-9 * np.abs(state.high)
    beyond = np.flatnonzero((low < state.low - margin) | (high > state.high + margin))
    if not len(beyond):
        return None
    j, others = beyond[0], len(beyond) - 1
    return (
        f"new rows lie well outside the range that the knots were chosen for: "
        f"{state.schema.feature_names[j]!r} runs from {low[j]:.6g} to {high[j]:.6g}, against "
        f"{state.low[j]:.6g} to {state.high[j]:.6g}" + f", and so for {others} more" * bool(others)
    )
