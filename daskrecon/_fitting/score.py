"""How well a model predicts some rows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from daskrecon._engine.rows import RowPass, Rows, Screen, Tally
from daskrecon._fitting.coverage import coverage, rows_to_check
from daskrecon._fitting.job import Job
from daskrecon._fitting.residuals import pooled, scatter
from daskrecon._fitting.sample import among, stratified
from daskrecon._maths import ranking
from daskrecon._predictors.assessment import FIGURES, Score
from daskrecon._predictors.functions import Values
from daskrecon._predictors.state import State, per_target
from daskrecon._types import Array, Partial, prefixed, under

#: The cells of the histograms behind the AUC: for one class at most, and for all together.
_CELLS, _ALL_CELLS = 1 << 14, 1 << 18


def score(state: State, job: Job, warns: bool = True) -> Score:
    return score_and_count(state, job, warns)[0]


def score_and_count(state: State, job: Job, warns: bool, least: int = 0) -> tuple[Score, int]:
    """The score, and the number of rows that its coverage is of: about `least`, or more."""
    n = job.source.n_rows
    holdout = job.screen and job.screen.holdout
    share = holdout.of_rows if holdout else 1.0
    count = rows_to_check(state, round(share * n))
    wanted = stratified(n, math.ceil(max(count, least) / share), seed=0) if count else None
    ranked = state.family.width if state.schema.classes else 0
    errors, rows = job.run(_Errors(job.screen, Values.of(state), wanted, ranked, warns), "score")
    if not rows or (covered := coverage(state, rows)) is None:
        return errors, 0
    return replace(errors, coverage=per_target(covered, state.has_axis)), len(rows)


@dataclass
class _Errors(RowPass[tuple[Score, Rows | None]]):
    """Weighted sums of the squared and absolute residuals, and the target's mean and scatter.

    It also collects the usable rows among those numbered `wanted`.
    """

    screen: Screen | None
    values: Values
    wanted: Array | None
    #: How many columns of the prediction are probabilities, each with its ROC curve.
    ranked: int
    warns: bool

    name = "score"

    @property
    def cost(self) -> float:  # type: ignore[override]
        return self.values.cost

    @property
    def size(self) -> int:  # type: ignore[override]
        return 24 * self.ranked * self._cells

    @property
    def _cells(self) -> int:
        return min(_CELLS, _ALL_CELLS // max(self.ranked, 1))

    def rows(self, rows: Rows) -> Partial:
        family = self.values.family
        w = np.ones(len(rows)) if rows.w is None else rows.w
        family.check(rows.y, rows.numbers())
        eta = family.shifted(self.values.eta(rows.X), rows.offset)
        predicted = family.mean(eta)
        observed = family.observed(rows.y)
        y, r = (rows.y, 0 * rows.y) if observed is None else (observed, observed - predicted)
        sums = {"squares": w @ np.square(r), "absolute": w @ np.abs(r), **scatter(y, w)}
        sums |= {name: w @ values for name, values in family.figures(eta, rows.y).items()}
        sums["strays"] = self.values.domain.strays(rows.X)
        return sums | self._histograms(predicted, rows.y, w) | self._picked(rows)

    def _histograms(self, p: Array, y: Array, w: Array) -> Partial:
        """Of the odds, whose leading bits resolve both ends of the probabilities alike."""
        events = self.values.family.as_predicted(y)
        histograms: Partial = {}
        for k in range(self.ranked):
            counted = ranking.histogram(p[:, k] / (1 - p[:, k]), events[:, k], w, self._cells)
            histograms |= prefixed(f"roc/{k}", counted)
        return histograms

    def _picked(self, rows: Rows) -> Partial:
        if self.wanted is None:
            return {}
        some = rows[np.flatnonzero(among(rows.numbers(), self.wanted))]
        return prefixed("picked", some.arrays())

    def combine(self, parts: Sequence[Partial]) -> Partial:
        sums = [{name: v for name, v in part.items() if "/" not in name} for part in parts]
        total = {**super().combine(sums), **pooled(parts)}
        for name in prefixed("picked", under("picked", parts[0])):
            total[name] = np.concatenate([part[name] for part in parts])
        for k in range(self.ranked):
            histograms = [under(f"roc/{k}", part) for part in parts]
            total |= prefixed(f"roc/{k}", ranking.merged(histograms, self._cells))
        return total

    def finish(self, total: Partial) -> tuple[Score, Rows | None]:
        if self.warns:
            self.values.domain.warn(total["strays"])
        picked = under("picked", total)
        rows = Rows.of(picked) if picked else None
        return replace(self._means(total), auc=self._auc(total)), rows

    def _auc(self, total: Partial) -> float | None:
        areas = (ranking.area(under(f"roc/{k}", total)) for k in range(self.ranked))
        defined = [area for area in areas if area is not None]
        return float(np.mean(defined)) if defined else None

    def _means(self, total: Partial) -> Score:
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
