"""The strongest pairs of inputs, and the contributions to one row."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import ticker

from daskrecon._api.inspection import Inspection
from daskrecon._api.model import Model
from daskrecon._maths.explanation.sobol import Estimate
from daskrecon._report import axes
from daskrecon._report.axes import BLUE, GREY, ORANGE, PLAIN, short
from daskrecon._report.effects import link_name
from daskrecon._schema.columns import Column
from daskrecon._types import Array

_PAIRS, _BARS = 8, 12
#: A pair is shown if its share is at least this, and so many standard errors.
_LEAST_SHARE, _EVIDENT = 5e-4, 2.0


def pairs(ax: Any, model: Model, indices: Estimate, columns: Sequence[int]) -> None:
    """Second-order Sobol indices, averaged over these columns of the prediction."""
    names = [short(column.name, 18) for column in Inspection(model).columns]
    firsts, seconds = np.triu_indices(len(names), 1)
    shares = indices.value[firsts, seconds][:, columns].mean(axis=1)
    errors = indices.std_error[firsts, seconds][:, columns].mean(axis=1)
    evident = np.flatnonzero(shares >= np.maximum(_EVIDENT * errors, _LEAST_SHARE))
    shown = evident[np.argsort(-shares[evident])[:_PAIRS]]
    if not len(shown):
        axes.nothing(ax, "no two inputs interact clearly")
        return
    labels = [f"{names[firsts[i]]} × {names[seconds[i]]}" for i in shown]
    axes.bars(ax, labels, shares[shown], "{:.1%}", color=BLUE)
    ax.xaxis.set_major_formatter(ticker.PercentFormatter(1))
    ax.set_xlabel("share of the variation in the prediction")


def row(ax: Any, model: Model, x: Array, explained: Sequence[Array], column: int) -> None:
    """`explained` has the row's predictions (t,), bases (t,) and contributions (d, t)."""
    prediction, base, values = (part[..., column] for part in explained)
    inputs = Inspection(model).columns
    order = np.argsort(-np.abs(values), kind="stable")
    shown = order if len(order) <= _BARS else order[: _BARS - 1]
    labels = [f"{short(inputs[j].name, 18)} = {short(_value(inputs[j], x[j]), 19)}" for j in shown]
    sizes = values[shown]
    if len(rest := order[len(shown) :]):
        labels.append(f"{len(rest)} others")
        sizes = np.r_[sizes, values[rest].sum()]
    axes.bars(ax, labels, sizes, "{:+.3g}", color=[BLUE if v >= 0 else ORANGE for v in sizes])
    ax.axvline(0, color=GREY, linewidth=0.6)
    axes.label(ax.xaxis, f"contribution to {short(link_name(model, [column]), 28)}")
    title = f"from {base:.4g} to {base + values.sum():.4g}: predicted {prediction:.4g}"
    ax.set_title(title, fontsize="medium", loc="right", **PLAIN)


def _value(column: Column, value: float) -> str:
    if not np.isfinite(value):
        return "missing"
    if column.kind == "category":
        return column.levels[int(value)] if value >= 0 else "a new level"
    return column.show(value)
