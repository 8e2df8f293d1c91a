"""How well a model predicts some rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from daskrecon._engine.rows import RowPass, Rows, Screen, Tally
from daskrecon._fitting.job import Job
from daskrecon._fitting.residuals import pooled, scatter
from daskrecon._predictors.assessment import FIGURES, Score
from daskrecon._predictors.functions import Values
from daskrecon._predictors.state import State, per_target
from daskrecon._types import Partial


def score(state: State, job: Job, warns: bool = True) -> Score:
    return job.run(_Errors(job.screen, Values.of(state), warns), "score")


@dataclass
class _Errors(RowPass[Score]):
    """Weighted sums of the squared and absolute residuals, and the target's mean and scatter."""

    screen: Screen | None
    values: Values
    warns: bool = True

    name = "score"

    @property
    def cost(self) -> float:  # type: ignore[override]
        return self.values.cost

    def rows(self, rows: Rows) -> Partial:
        family = self.values.family
        w = np.ones(len(rows)) if rows.w is None else rows.w
        family.check(rows.y, rows.numbers())
        eta = family.shifted(self.values.eta(rows.X), rows.offset)
        observed = family.observed(rows.y)
        y, r = (rows.y, 0 * rows.y) if observed is None else (observed, observed - family.mean(eta))
        sums = {"squares": w @ np.square(r), "absolute": w @ np.abs(r), **scatter(y, w)}
        sums |= {name: w @ values for name, values in family.figures(eta, rows.y).items()}
        return {**sums, "strays": self.values.domain.strays(rows.X)}

    def combine(self, parts: Sequence[Partial]) -> Partial:
        return {**super().combine(parts), **pooled(parts)}

    def finish(self, total: Partial) -> Score:
        if self.warns:
            self.values.domain.warn(total["strays"])
        rmse = np.sqrt(total["squares"] / total["weight"])
        varies = total["scatter"] > 0
        r2 = 1 - total["squares"] / np.where(varies, total["scatter"], 1)
        r2 = np.where(varies, r2, rmse <= 1e-9 * np.abs(total["mean"]))
        mae = total["absolute"] / total["weight"]
        tally = Tally.of(total)
        errors = [per_target(figure, self.values.multi) for figure in (rmse, mae, r2)]
        if self.values.family.observed(np.zeros((0, 1))) is None:
            errors = [None] * 3
        own = {name: float(total[name] / total["weight"]) for name in FIGURES[3:] if name in total}
        return Score(errors[0], errors[1], errors[2], tally.kept, tally.dropped, **own)
