"""Whether intervals, probabilities and quantiles mean what they say, on a sample of the rows."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from matplotlib import ticker
from scipy.special import ndtr, ndtri

from daskrecon._api.inspection import Inspection
from daskrecon._api.model import Model
from daskrecon._fitting.sample import Sample
from daskrecon._report import axes
from daskrecon._report.axes import BLUE, GREY, ORANGE
from daskrecon._types import Array

_ROWS, _QQ_POINTS, _PROBABILITY_BINS = 5000, 400, 10
LEVELS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 2 * float(ndtr(1)) - 1, 0.8, 0.9, 0.95, 0.99)
_ONE_STD = 6


@dataclass(frozen=True)
class Outcomes:
    """Some rows' targets and predictions, and any intervals for each of `LEVELS`."""

    observed: Array
    predicted: Array
    intervals: Array | None

    @classmethod
    def of(cls, model: Model, sample: Sample) -> Self:
        inspection = Inspection(model)
        of_rows = model.classes is None and isinstance(model.family, str)
        rows = sample.rows[: _ROWS if of_rows else None]
        predicted = inspection.values.predictions(rows.X, rows.offset)
        observed = inspection.values.family.as_predicted(rows.y)
        if model.family == "multinomial":
            observed = observed.argmax(axis=1, keepdims=True)
        return cls(
            observed,
            predicted,
            inspection.intervals(rows, LEVELS) if of_rows else None,
        )

    @property
    def covered(self) -> Array:
        """(levels, targets)."""
        assert self.intervals is not None
        lower, upper = self.intervals.transpose(1, 0, 2, 3)
        return np.asarray(((lower <= self.observed) & (self.observed <= upper)).mean(axis=1))

    @property
    def probabilities(self) -> Array:
        p = self.predicted
        return p if p.shape[1] > 1 else np.hstack([1 - p, p])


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
    if not isinstance(model.family, str):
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
        p, binary = checked.predicted, checked.predicted.shape[1] == 1
        happened = checked.observed if binary else checked.observed == np.arange(p.shape[1])
        cell = np.minimum(p.ravel() * _PROBABILITY_BINS, _PROBABILITY_BINS - 1).astype(int)
        counts = np.bincount(cell)
        said, seen = (
            np.bincount(cell, v.ravel())[counts >= 5] / counts[counts >= 5] for v in (p, happened)
        )
        _against_diagonal(ax, said, seen, "predicted probability", "observed share")


def qq(ax: Any, checked: Outcomes, target: int) -> None:
    if checked.intervals is None:
        axes.nothing(ax, "this family has no residuals to compare")
        return
    lower, upper = checked.intervals[_ONE_STD, :, :, target]
    usable = (upper > lower) & np.isfinite(upper - lower)
    z = np.sort(
        (checked.observed - checked.predicted)[usable, target] / ((upper - lower)[usable] / 2)
    )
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
    k = checked.probabilities.shape[1]
    pairs = checked.observed[:, 0].astype(int) * k + checked.probabilities.argmax(axis=1)
    return np.bincount(pairs, minlength=k * k).reshape(k, k)
