"""Whether intervals, probabilities and quantiles mean what they say, on a sample of the rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from matplotlib import ticker
from scipy.special import ndtr, ndtri

from daskrecon._api.inspection import Inspection
from daskrecon._api.model import Model
from daskrecon._fitting.family import Quantile
from daskrecon._fitting.sample import Sample
from daskrecon._report import axes
from daskrecon._report.axes import BLUE, GREY, ORANGE
from daskrecon._types import Array

_ROWS, _QQ_POINTS = 5000, 400
#: The groups of a calibration curve, and the fewest rows in each.
_GROUPS, _GROUP_ROWS = 10, 20
#: The shares of the rows at which lift is drawn.
_LIFT_SHARES = np.linspace(0.02, 1, 50)
LEVELS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 2 * float(ndtr(1)) - 1, 0.8, 0.9, 0.95, 0.99)
_ONE_STD = 6


@dataclass(frozen=True)
class Outcomes:
    """Some rows' targets and predictions, and any intervals for each of `LEVELS`."""

    #: On the scale of the predictions, so a class has a column of 0 and 1.
    observed: Array
    predicted: Array
    #: Of the leading rows, (levels, 2, rows, targets); None for classes and quantiles.
    intervals: Array | None

    @classmethod
    def of(cls, model: Model, sample: Sample, with_intervals: bool = True) -> Self:
        inspection = Inspection(model)
        rows = sample.rows
        predicted = inspection.values.predictions(rows.X, rows.offset)
        observed = inspection.values.family.as_predicted(rows.y)
        intervals = None
        if with_intervals and model.classes is None and not isinstance(model.family, Quantile):
            intervals = inspection.intervals(rows[:_ROWS], LEVELS)
        return cls(observed, predicted, intervals)

    @property
    def deviations(self) -> Array:
        """The standard deviation of a new observation at the leading rows, (rows, targets)."""
        assert self.intervals is not None
        lower, upper = self.intervals[_ONE_STD]
        return np.asarray((upper - lower) / 2)

    @property
    def covered(self) -> Array:
        """(levels, targets)."""
        assert self.intervals is not None
        lower, upper = self.intervals.transpose(1, 0, 2, 3)
        observed = self.observed[:_ROWS]
        return np.asarray(((lower <= observed) & (observed <= upper)).mean(axis=1))


def _against_diagonal(ax: Any, x: Array, y: Array, across: str, up: str) -> None:
    ax.plot([0, 1], [0, 1], color=ORANGE, linewidth=1.2, label="ideal")
    ax.plot(x, y, "o-", color=BLUE, markersize=4, linewidth=1.2, clip_on=False)
    ax.set(xlim=(0, 1), ylim=(0, 1), xlabel=across, ylabel=up)
    axes.legend(ax)
    axes.tidy(ax)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(ticker.PercentFormatter(1))


def coverage(ax: Any, model: Model, checked: Outcomes, target: int) -> None:
    """What is promised against what happens, in the way that suits the family."""
    if isinstance(model.family, Quantile):
        levels, below = (
            np.ravel(model.family.q),
            (checked.observed <= checked.predicted).mean(axis=0),
        )
        order = np.argsort(levels)
        _against_diagonal(ax, levels[order], below[order], "level of the quantile", "rows below it")
    elif model.classes is None:
        _against_diagonal(
            ax,
            np.array(LEVELS),
            checked.covered[:, target],
            "level of the interval",
            "rows inside it",
        )
    else:
        calibration(ax, model, checked, Inspection(model).columns_of(target))


def _groups(predicted: Array) -> list[Array]:
    """Positions of rows in groups of equal size, from the lowest predictions up."""
    count = int(np.clip(len(predicted) // _GROUP_ROWS, 1, _GROUPS))
    return np.array_split(np.argsort(predicted, kind="stable"), count)


def _key(ax: Any, model: Model, marks: Sequence[Any], columns: Sequence[int]) -> None:
    if len(columns) > 1:
        outputs = Inspection(model).outputs
        place = {"loc": "lower right", "bbox_to_anchor": (1, 1), "ncols": 3}
        axes.key(ax, marks, [outputs[k] for k in columns], **place)


def calibration(ax: Any, model: Model, checked: Outcomes, columns: Sequence[int]) -> None:
    """By tenths of each column's predictions: the mean outcome, or the rows below a quantile."""
    family = model.family
    marks = []
    for i, k in enumerate(columns):
        predicted = checked.predicted[:, k]
        colour = axes.colour(i)
        if isinstance(family, Quantile):
            outcomes = checked.observed[:, 0] <= predicted
            ax.axhline(np.ravel(family.q)[k], color=colour, linewidth=0.8, linestyle="--")
        else:
            outcomes = checked.observed[:, k]
        means = np.array([[predicted[g].mean(), outcomes[g].mean()] for g in _groups(predicted)])
        marks += ax.plot(*means.T, "o-", color=colour, markersize=4, linewidth=1.2)
    axes.tidy(ax)
    _key(ax, model, marks, columns)
    if isinstance(family, Quantile):
        ax.set(xlabel="predicted quantile", ylabel="rows below it")
        ax.yaxis.set_major_formatter(ticker.PercentFormatter(1))
        return
    corners = ax.dataLim.get_points()
    ends = [corners.min(), corners.max()]
    ax.plot(ends, ends, "--", color=GREY, linewidth=0.8, zorder=1)
    if model.classes is None:
        ax.set(xlabel="mean prediction", ylabel="observed mean")
        return
    ax.set(xlabel="predicted probability", ylabel="observed share")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(ticker.PercentFormatter(1))


def has_lift(model: Model) -> bool:
    return model.classes is not None or Inspection(model).log_link


def lift(ax: Any, model: Model, checked: Outcomes, columns: Sequence[int]) -> None:
    """The mean outcome of the rows with the highest predictions, over that of all rows."""
    occurring = [k for k in columns if checked.observed[:, k].any()]
    if not occurring:
        axes.nothing(ax, "these rows have no events")
        return
    n = len(checked.observed)
    counts = np.maximum(np.round(n * _LIFT_SHARES), 1).astype(int)
    marks = []
    for k in occurring:
        order = np.argsort(-checked.predicted[:, k], kind="stable")
        totals = np.cumsum(checked.observed[order, k])
        ratios = totals[counts - 1] / counts / (totals[-1] / n)
        marks += ax.plot(counts / n, ratios, color=axes.colour(columns.index(k)), linewidth=1.6)
    ax.axhline(1, color=GREY, linewidth=0.8, linestyle="--")
    ax.set(xlim=(0, 1), xlabel="rows with the highest predictions", ylabel="lift")
    axes.tidy(ax)
    ax.xaxis.set_major_formatter(ticker.PercentFormatter(1))
    _key(ax, model, marks, occurring)


def qq(ax: Any, checked: Outcomes, target: int) -> None:
    if checked.intervals is None:
        axes.nothing(ax, "this family has no residuals to compare")
        return
    deviations = checked.deviations[:, target]
    usable = (deviations > 0) & np.isfinite(deviations)
    residuals = (checked.observed - checked.predicted)[:_ROWS, target]
    z = np.sort(residuals[usable] / deviations[usable])
    if not len(z):
        axes.nothing(ax, "the intervals have no width")
        return
    normal = ndtri((np.arange(len(z)) + 0.5) / len(z))
    shown = np.unique(
        np.searchsorted(normal, np.linspace(normal[0], normal[-1], _QQ_POINTS)).clip(max=len(z) - 1)
    )
    ax.axhline(0, color=GREY, linewidth=0.5)
    ax.plot(normal[[0, -1]], normal[[0, -1]], color=ORANGE, linewidth=1.2, label="normal")
    ax.plot(normal[shown], z[shown], ".", color=BLUE, markersize=4)
    ax.set(xlabel="quantile of the normal distribution", ylabel="standardised residual")
    axes.legend(ax)
    axes.tidy(ax)


def confusion(checked: Outcomes) -> Array:
    """Counts by observed class, in rows, and by predicted class."""
    both = (checked.observed, checked.predicted)
    observed, predicted = (p if p.shape[1] > 1 else np.hstack([1 - p, p]) for p in both)
    k = predicted.shape[1]
    pairs = observed.argmax(axis=1) * k + predicted.argmax(axis=1)
    return np.bincount(pairs, minlength=k * k).reshape(k, k)
