"""The effect of each input with its band, over the density of the rows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.collections import PolyCollection

from daskrecon._api.inspection import Inspection
from daskrecon._api.model import Model
from daskrecon._predictors.explanation import Curve
from daskrecon._report import axes
from daskrecon._report.axes import GREY, PLAIN, short
from daskrecon._report.inputs import Input
from daskrecon._types import Array

#: The most inputs that have a panel.
PANELS = 12
_LEVELS = 12
_BAND = 1.96
#: An input with no more distinct values than this is drawn as points.
_DISCRETE = 3
#: The bars of a density, and the share of a panel's height that the tallest takes.
_BARS, _TALLEST = 30, 0.22


@dataclass(frozen=True)
class Panel:
    input: Input
    curve: Curve
    #: The input's values in the sample.
    sample: Array

    @property
    def category(self) -> bool:
        return self.input.column.kind == "category"

    @property
    def discrete(self) -> bool:
        return self.category or len(self.curve.at) <= _DISCRETE

    @property
    def x(self) -> Array:
        """Where the curve's points lie on the axis."""
        at = self.curve.at
        return np.arange(len(at)) if self.category else axes.placed(at, self.input.column)


def panel(model: Model, X: Array, one: Input) -> Panel:
    """`X` is a sample of rows, in random order. A category shows its commonest levels."""
    x = X[:, one.index]
    levels = None
    if one.column.kind == "category":
        counts = np.bincount(x[x >= 0].astype(int), minlength=len(one.column.levels))
        levels = np.sort(np.argsort(-counts, kind="stable")[:_LEVELS])
    return Panel(one, Inspection(model).effect(X, one.index, levels), x[np.isfinite(x)])


def link_name(model: Model, columns: Sequence[int]) -> str:
    """What these columns of a prediction are on the link's scale."""
    inspection = Inspection(model)
    name = inspection.outputs[columns[0]] if len(columns) == 1 else model.target_names[0]
    if model.classes is not None:
        return f"log odds of {name}"
    return f"log {name}" if inspection.log_link else name


def grid_of(panels: int) -> tuple[int, int]:
    """Rows and columns for this many panels."""
    rows = max(math.ceil(panels / 4), 1)
    return rows, max(math.ceil(panels / rows), 1)


def draw(figure: Any, model: Model, panels: Sequence[Panel], columns: Sequence[int]) -> None:
    """With a curve for each of these columns of the prediction."""
    grid = figure.subplots(*grid_of(len(panels)), sharey=True, squeeze=False)
    for ax in grid.flat[max(len(panels), 1) :]:
        ax.remove()
    if not panels:
        axes.nothing(grid[0, 0], "no input varies")
        return
    for ax, one in zip(grid.flat, panels, strict=False):
        marks = _curves(ax, one, columns)
        _density(ax, one)
        _input_axis(ax, one)
    outputs = Inspection(model).outputs
    names = [outputs[k] for k in columns]
    if len(columns) > 1:
        axes.key(figure, marks, names, loc="outside upper right", ncols=4)
    text = short(names[0] if len(columns) == 1 else model.target_names[0])
    if panels[0].curve.centred:
        text = f"change in {short(link_name(model, columns), 28)}"
    figure.supylabel(text, fontsize="medium", **PLAIN)


def _curves(ax: Any, one: Panel, columns: Sequence[int]) -> list[Any]:
    """Returns a mark for each, for the key."""
    if one.curve.centred:
        ax.axhline(0, color=GREY, linewidth=0.6)
    marks = []
    x = one.x
    for i, k in enumerate(columns):
        values = one.curve.values[:, k]
        band = _BAND * one.curve.std[:, k]
        colour = axes.colour(i)
        if one.discrete:
            beside = x + _bar_width(x) * ((i + 0.5) / len(columns) - 0.5)
            style = {"fmt": "o", "markersize": 4, "capsize": 3}
            marks.append(ax.errorbar(beside, values, band, color=colour, **style))
            ax.margins(x=0.5 / len(x))
        else:
            ax.fill_between(x, values - band, values + band, color=colour, alpha=0.2, linewidth=0)
            marks += ax.plot(x, values, color=colour, linewidth=1.6)
    return marks


def _bar_width(x: Array) -> float:
    return 0.5 * float(np.diff(x).min()) if len(x) > 1 else 0.5


def _density(ax: Any, one: Panel) -> None:
    """Bars along the foot of the panel, which leave its limits as they are."""
    at = one.curve.at
    if one.discrete:
        counts = (one.sample[:, None] == at).sum(axis=0)
        lefts = one.x - _bar_width(one.x) / 2
        rights = lefts + _bar_width(one.x)
    else:
        edges = np.linspace(at[0], at[-1], _BARS + 1)
        counts = np.histogram(one.sample, edges)[0]
        lefts = axes.placed(edges[:-1], one.input.column)
        rights = axes.placed(edges[1:], one.input.column)
    heights = _TALLEST * counts / max(counts.max(), 1)
    bars = [
        [(left, 0), (left, height), (right, height), (right, 0)]
        for left, right, height in zip(lefts, rights, heights, strict=True)
    ]
    style: dict[str, Any] = {"facecolor": "#dde2e8", "linewidth": 0, "zorder": 0}
    drawn = PolyCollection(bars, transform=ax.get_xaxis_transform(), **style)
    ax.add_collection(drawn, autolim=False)


def _input_axis(ax: Any, one: Panel) -> None:
    column = one.input.column
    axes.tidy(ax)
    axes.input_axis(ax.xaxis, column)
    if one.category:
        names = [short(column.levels[level], 16) for level in one.curve.at]
        tilt = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
        crowded = len(names) * max(map(len, names)) > 26
        ax.set_xticks(one.x, names, fontsize="small", **PLAIN, **(tilt if crowded else {}))
        if len(names) < len(column.levels):
            axes.label(ax.xaxis, f"{short(column.name, 18)} ({len(names)} of {len(column.levels)})")
    elif column.kind != "time":
        few = ticker.FixedLocator(list(one.x)) if one.discrete else ticker.MaxNLocator(4)
        ax.xaxis.set_major_locator(few)
