"""How well a model predicts some rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskrecon._engine.rows import RowPass, Rows, Screen, Tally
from daskrecon._fitting.job import Job
from daskrecon._fitting.residuals import pooled, scatter
from daskrecon._predictors.functions import Values
from daskrecon._predictors.state import State, per_target
from daskrecon._types import Partial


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
    return job.run(_Errors(job.screen, Values.of(state)), "score")


@dataclass
class _Errors(RowPass[Score]):
    """Weighted sums of the squared and absolute residuals, and the target's mean and scatter."""

    screen: Screen | None
    values: Values

    name = "score"

    @property
    def cost(self) -> float:  # type: ignore[override]
        return self.values.cost

    def rows(self, rows: Rows) -> Partial:
        r = rows.y - self.values.predictions(rows.X)
        w = np.ones(len(rows)) if rows.w is None else rows.w
        sums = {"squares": w @ np.square(r), "absolute": w @ np.abs(r), **scatter(rows.y, w)}
        return {**sums, "strays": self.values.domain.strays(rows.X)}

    def combine(self, parts: Sequence[Partial]) -> Partial:
        return {**super().combine(parts), **pooled(parts)}

    def finish(self, total: Partial) -> Score:
        self.values.domain.warn(total["strays"])
        rmse, varies = np.sqrt(total["squares"] / total["weight"]), total["scatter"] > 0
        r2 = 1 - total["squares"] / np.where(varies, total["scatter"], 1)
        r2 = np.where(varies, r2, rmse <= 1e-9 * np.abs(total["mean"]))
        mae, tally = total["absolute"] / total["weight"], Tally.of(total)
        rmse, mae, r2 = (per_target(figure, self.values.multi) for figure in (rmse, mae, r2))
        return Score(rmse, mae, r2, tally.kept, tally.dropped)
