"""How well a model predicts some rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from daskrecon._fitting.job import Job
from daskrecon._fitting.residuals import Errors
from daskrecon._predictors.state import State
from daskrecon._types import Array


@dataclass(frozen=True)
class Score:
    """The result of `Model.score`. With several targets the first three are arrays.

    Attributes
    ----------
    rmse, mae : float
        Root mean squared error and mean absolute error, in the target's units.
    r2 : float
        1 - RSS / TSS. For a constant target it is 1 if the predictions equal it, and else 0.
    n_rows, n_dropped : int
        Rows that were scored, and rows left out for missing values.
    """

    rmse: Any
    mae: Any
    r2: Any
    n_rows: int
    n_dropped: int = 0


def per_target(state: State, values: Array) -> Any:
    """Values with a last axis of targets as users see them: read-only, and bare for one target."""
    values = np.array(values if state.schema.multi else values[..., 0])
    values.flags.writeable = False
    return values if values.ndim else float(values)


def score(state: State, job: Job) -> Score:
    weights = state.features.raw_weights(state.solution.coefficients)
    sums = job.run(Errors(job.screen, state.features, weights), "score")
    rmse, varies = np.sqrt(sums["squares"] / sums["weight"]), sums["scatter"] > 0
    r2 = 1 - sums["squares"] / np.where(varies, sums["scatter"], 1)
    r2 = np.where(varies, r2, rmse <= 1e-9 * np.abs(sums["mean"]))
    figures = (per_target(state, v) for v in (rmse, sums["absolute"] / sums["weight"], r2))
    return Score(*figures, int(sums["kept"]), int(sums["dropped"]))  # type: ignore[call-arg]
