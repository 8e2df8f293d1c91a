"""A model in a few lines of text."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from daskrecon._maths.gp import GPFeatures
from daskrecon._predictors.state import State

if TYPE_CHECKING:
    from daskrecon._api.model import Model

_INPUTS_SHOWN = 20
_STOPS = {
    "gcv": "GCV became stable",
    "max_knots": "Budget.max_knots was reached",
}


class Summary(str):
    """Text that shows as itself, without quotes, at a prompt and in a notebook."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


def notes(state: State) -> tuple[str, ...]:
    """Everything that the fit did other than what it was asked."""
    features, found = state.features, list(state.notes)
    if state.dropped:
        found.append(f"{state.dropped:,} rows with missing values were dropped")
    if state.stopped_by:
        found.append(f'm="auto" stopped because {_STOPS[state.stopped_by]}')
    if isinstance(features, GPFeatures):
        if idle := len(features.knots) - len(features.order):
            found.append(f"{idle} knots are redundant: the others fix the function's value there")
        if lost := features.trend.mix.shape[1] - features.free:
            found.append(f"{lost} trend terms were left out: on the knots they repeat the others")
    return tuple(found)


def kernel_name(state: State) -> str:
    """Such as "Matérn kernel (radial, ν = 1.5)" or "spline interpolator"."""
    if not isinstance(state.features, GPFeatures):
        return f"{state.interpolator} interpolator"
    shape = state.features.shape
    details = ["full metric"] * (shape.root.ndim == 2)
    if math.isfinite(shape.nu):
        details = ["product" if shape.product else "radial", f"ν = {shape.nu:.3g}", *details]
    name = "Matérn kernel" if math.isfinite(shape.nu) else "Gaussian kernel"
    return f"{name} ({', '.join(details)})" if details else name


def summarise(model: "Model", state: State) -> Summary:
    m, d = len(state.features.knots), len(state.schema.inputs)
    form = kernel_name(state)
    if model.trend is not None:
        trend = model.trend if isinstance(model.trend, str) else "your own"
        form += ", no trend" if trend == "none" else f", {trend} trend"
    lines = [
        f"daskrecon model: {model.n_rows:,} rows, {_count(d, 'input')}, {_count(m, 'knot')}",
        form,
        "",
    ]
    columns = (model.noise_std, model.gcv, model.edf, model.penalty)
    figures = zip(model.target_names, *map(np.atleast_1d, columns), strict=True)
    lines += _table(
        ("target", "noise std", "GCV", "edf", "penalty λ"),
        [(name, *(f"{value:.4g}" for value in values)) for name, *values in figures],
    )
    lines += ["", *_inputs(model, state), *(f"note: {note}" for note in notes(state))]
    return Summary("\n".join(lines))


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _inputs(model: "Model", state: State) -> list[str]:
    shares = np.reshape(model.importance, (len(state.low), -1)).mean(axis=1)
    inputs, j = [], 0
    for column in state.schema.inputs:
        width = len(column.feature_names)
        share = shares[j : j + width].sum()
        span = f"{width} levels"
        if column.kind != "category":
            span = " to ".join(_value(end[j], column.kind) for end in (state.low, state.high))
        inputs.append((share, (column.name, f"{share:.1%}", span)))
        j += width
    order = sorted(inputs, key=lambda entry: -entry[0])
    rows = [row for _, row in order[:_INPUTS_SHOWN]]
    lines = _table(("input", "importance", "range"), rows)
    return lines + [f"and {len(order) - _INPUTS_SHOWN} more inputs"] * (len(order) > _INPUTS_SHOWN)


def _value(value: float, kind: str) -> str:
    return str(np.datetime64(round(value), "s")) if kind == "time" else f"{value:.6g}"


def _table(heading: tuple[str, ...], rows: Sequence[tuple[str, ...]]) -> list[str]:
    # A name must not break the line or send codes to the terminal.
    cells = [[c if c.isprintable() else repr(c) for c in row] for row in (heading, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells
    ]
