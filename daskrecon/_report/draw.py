"""Each picture, drawn on matplotlib axes from what has been computed for it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import ticker

from daskrecon._api.inspection import Inspection
from daskrecon._api.model import Model
from daskrecon._report import axes
from daskrecon._report.axes import BLUE, GREY, ORANGE, short
from daskrecon._report.bins import CELLS
from daskrecon._report.gather import Counted
from daskrecon._report.inputs import Input
from daskrecon._types import Array

#: The most inputs that have a bar of importance.
BARS = 20
#: A mean residual needs this many rows to be worth drawing.
_ROWS_FOR_MEAN = 20


def predicted(ax: Any, counted: Counted) -> None:
    edges, table = counted.view.values.edges, counted.tables["observed"]
    if counted.points is None:
        axes.density(ax, edges, edges, table.T)
    else:
        axes.points(ax, *counted.points[1:])
    ends = edges[[0, -1]]
    ax.plot(ends, ends, color=ORANGE, linewidth=1.2, label="predicted = observed")
    ax.set(xlim=ends, ylim=ends)
    axes.label(ax.xaxis, f"observed {short(counted.name)}")
    axes.label(ax.yaxis, "predicted")
    axes.off_axes(ax, table)
    axes.legend(ax)
    axes.tidy(ax)


def residuals(ax: Any, counted: Counted) -> None:
    view, table = counted.view, counted.tables["residuals"]
    ax.axhline(0, color=GREY, linewidth=0.8, zorder=1.5)
    if counted.points is None:
        axes.density(ax, view.predicted.edges, view.residuals.edges, table)
        rows = table[:, :CELLS].sum(axis=1)
        _moments(ax, axes.centres(view.predicted), rows, counted.tables["powers"])
    else:
        _, observed, fitted = counted.points
        axes.points(ax, fitted, observed - fitted)
    ax.set(xlim=view.predicted.edges[[0, -1]], ylim=view.residuals.edges[[0, -1]])
    axes.label(ax.xaxis, f"predicted {short(counted.name)}")
    axes.label(ax.yaxis, "observed − predicted")
    axes.off_axes(ax, table)
    axes.tidy(ax)


def _moments(ax: Any, centres: Array, rows: Array, powers: Array) -> None:
    # Cells in pairs give a steadier line.
    x, n, first, second = (v[:CELLS].reshape(-1, 2).sum(axis=1) for v in (centres, rows, *powers))
    n = np.where(n >= _ROWS_FOR_MEAN, n, np.nan)
    mean = first / n
    std = np.sqrt(np.maximum(second / n - mean**2, 0))
    ax.plot(x / 2, mean, color=ORANGE, linewidth=1.5, label="mean")
    for sign, name in ((1, "± one std"), (-1, None)):
        ax.plot(x / 2, mean + sign * std, "--", color=ORANGE, linewidth=1, label=name)
    axes.legend(ax)


def knots(ax: Any, model: Model, counted: Counted) -> None:
    if not counted.plane:
        axes.nothing(ax, "no numeric input varies")
        return
    view, d = counted.view, len(Inspection(model).columns)
    (j, across), (k, up) = view.plane
    first, second, *_ = *(one.column for one in counted.plane), None
    x, y = axes.placed(across.edges, first), axes.placed(up.edges, second)

    def project(X: Array, values: Array) -> tuple[Array, Array]:
        return axes.placed(X[:, j], first), axes.placed(X[:, k] if k < d else values, second)

    if counted.points is None:
        axes.density(ax, x, y, counted.tables["plane"])
    else:
        axes.points(ax, *project(*counted.points[:2]))
    points, gamma = Inspection(model).some_knots
    (a, b), m, total = (
        project(points, gamma[:, view.target]),
        len(points),
        Inspection(model).n_knots,
    )
    name = "knots" if m == total else f"{m:,} of {total:,} knots"
    size = float(np.clip(3000 / m, 5, 32))
    ax.scatter(
        a,
        b,
        size,
        ORANGE,
        edgecolors="white",
        linewidths=size / 45,
        label=name,
        rasterized=m > 2000,
    )
    ax.set(xlim=x[[0, -1]], ylim=y[[0, -1]])
    axes.tidy(ax)
    axes.input_axis(ax.xaxis, counted.plane[0].column)
    if second is None:
        axes.label(ax.yaxis, short(counted.name))
    else:
        axes.input_axis(ax.yaxis, second)
    outside = np.count_nonzero((a < x[0]) | (a > x[-1]) | (b < y[0]) | (b > y[-1]))
    axes.off_axes(ax, counted.tables["plane"], int(outside))
    axes.legend(ax)


def importance(ax: Any, inputs: Sequence[Input]) -> None:
    bars = [(short(one.column.name, 28), one.importance) for one in inputs]
    if len(bars) > BARS:
        rest = bars[BARS - 1 :]
        bars = [*bars[: BARS - 1], (f"{len(rest)} others", sum(share for _, share in rest))]
    names, shares = zip(*bars, strict=True)
    axes.bars(ax, names, np.array(shares), "{:.1%}", color=BLUE)
    ax.xaxis.set_major_formatter(ticker.PercentFormatter(1))
    ax.set_xlabel("share of the variation in the prediction")


def gcv_by_penalty(ax: Any, model: Model, target: int) -> None:
    penalties, gcv = Inspection(model).gcv_by_penalty(target)
    if not np.isfinite(gcv).any():
        axes.nothing(ax, "λ has no effect on this model")
        return
    ax.plot(penalties, gcv, color=BLUE, linewidth=1.6)
    chosen, least = (np.atleast_1d(value)[target] for value in (model.penalty, model.gcv))
    if model.patches is not None:  # the curve is the global level's, before the patches
        least = np.interp(chosen, penalties, gcv)
    name = f"λ = {chosen:.3g}, " + ("as given" if Inspection(model).penalty_was_given else "by GCV")
    marker = "o" if chosen else "<"  # zero lies beyond the left end of the axis
    ax.plot(chosen or penalties[0], least, marker, color=ORANGE, label=name)
    ax.set(xscale="log", xlabel="penalty λ", ylabel="GCV")
    ax.xaxis.set(major_formatter=axes.powers(), major_locator=ticker.LogLocator(numticks=7))
    _gcv_axis(ax, gcv)


def gcv_by_size(ax: Any, model: Model, nested: tuple[Array, Array]) -> None:
    if len(nested[0]):
        ax.plot(*nested, ".-", color=BLUE, linewidth=1.2, label="with only the first m knots")
    m, gcv = np.array([(step.m, step.gcv) for step in model.history]).T
    ax.plot(m, gcv, "o-" if len(m) > 1 else "o", color=ORANGE, label="as fitted")
    ax.set(xlabel="knots m", ylabel="GCV" + " (geometric mean)" * (len(model.target_names) > 1))
    _gcv_axis(ax, np.r_[gcv, nested[1]])
    if model.patches is not None and len(m) > 1:
        ax.set_xscale("log")
        ax.xaxis.set(major_formatter=axes.powers(), minor_locator=ticker.NullLocator())
    else:
        ax.set_xlim(0, 1.05 * m.max() + 0.5)
        ax.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))


def _gcv_axis(ax: Any, gcv: Array) -> None:
    gcv = gcv[np.isfinite(gcv)]
    if len(gcv) and gcv.min() > 0 and gcv.max() > 30 * gcv.min():
        ax.set_yscale("log")
        ax.yaxis.set_major_formatter(axes.powers())
        if gcv.max() < 1000 * gcv.min():
            ax.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5), numticks=12))
    ax.minorticks_off()
    axes.legend(ax)
    axes.tidy(ax)
