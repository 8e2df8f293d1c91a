"""How well a model predicts some rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from daskrecon._fitting.job import Job
from daskrecon._fitting.residuals import Errors
from daskrecon._predictors.functions import Values
from daskrecon._predictors.state import State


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


def score(state: State, job: Job) -> Score:
    sums = job.run(Errors(job.screen, Values.of(state)), "score")
    rmse, varies = np.sqrt(sums["squares"] / sums["weight"]), sums["scatter"] > 0
    r2 = 1 - sums["squares"] / np.where(varies, sums["scatter"], 1)
    r2 = np.where(varies, r2, rmse <= 1e-9 * np.abs(sums["mean"]))
    figures = (state.per_target(v) for v in (rmse, sums["absolute"] / sums["weight"], r2))
    return Score(*figures, int(sums["kept"]), int(sums["dropped"]))  # type: ignore[call-arg]
