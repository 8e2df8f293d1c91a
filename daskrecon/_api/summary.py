"""A model in a few lines of text."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from daskrecon._api.verdict import verdict
from daskrecon._errors import Message
from daskrecon._predictors.state import State

if TYPE_CHECKING:
    from daskrecon._api.model import Model

_INPUTS_SHOWN = 20
_STOPS = {
    "gcv": "GCV became stable",
    "max_knots": "Budget.max_knots was reached",
    "rows": "every distinct row is a knot",
    "noise": "the noise hides any detail that more knots could show",
}


class Summary(Message):
    """Text that shows as itself, without quotes, at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return "".join(map(str, self.parts))


def notes(state: State) -> tuple[str, ...]:
    """Everything that the fit did other than what it was asked."""
    found = list(state.notes)
    if state.dropped:
        found.append(f"{state.dropped:,} rows with missing values were dropped")
    if state.stopped_by:
        found.append(f'm="auto" stopped because {_STOPS[state.stopped_by]}')
    return (*found, *state.predictor.notes)


def summarise(model: "Model", state: State) -> Summary:
    m, d = state.predictor.n_knots, len(state.schema.inputs)
    form = state.predictor.description
    if model.trend is not None:
        trend = model.trend if isinstance(model.trend, str) else "your own"
        form += ", no trend" if trend == "none" else f", {trend} trend"
    lines = [
        f"daskrecon model: {model.n_rows:,} rows, {_count(d, 'input')}, {_count(m, 'knot')}",
        form + family_words(state),
        *verdict(state),
        "",
    ]
    columns: tuple[Any, ...] = (model.noise_std, model.gcv, model.edf, model.penalty)
    heading: tuple[str, ...] = ("target", "noise std", "GCV", "edf", "penalty λ")
    if model.family != "gaussian":
        columns, heading = columns[1:], ("target", "expected deviance", *heading[3:])
    figures = zip(model.target_names, *map(np.atleast_1d, columns), strict=True)
    lines += _table(
        heading,
        [(name, *(f"{value:.4g}" for value in values)) for name, *values in figures],
    )
    lines += ["", *_inputs(model, state)]
    if model.coefficients:
        slopes = [
            (name, *(np.array2string(np.asarray(value), precision=4) for value in both))
            for name, both in model.coefficients.items()
        ]
        lines += ["", *_table(("linear input", "estimate", "std error"), slopes)]
    lines += ["note: " + note for note in notes(state)]
    return Summary(*[part for line in lines for part in ("\n", line)][1:])


def family_words(state: State) -> str:
    family = state.family
    if family.name == "gaussian":
        return ""
    details = [repr(label) for label in (state.schema.classes or ())[:_INPUTS_SHOWN]]
    for key, words in (("levels", "at"), ("freedom", "degrees of freedom"), ("shape", "shape")):
        if key in family.parameters and (key != "shape" or family.name == "negative_binomial"):
            values = " and ".join(f"{value:.4g}" for value in np.ravel(family.parameters[key]))
            details.append(f"{words} {values}")
    return f"; {family.name} family" + f" ({', '.join(details)})" * bool(details)


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _inputs(model: "Model", state: State) -> list[str]:
    shares = np.reshape(model.importance, (len(state.sensitivity), -1)).mean(axis=1)
    inputs = []
    for j, column in enumerate(state.schema.inputs):
        share = shares[state.schema.feature_slices[j]].sum()
        span = f"{len(column.levels):,} levels"
        if column.kind != "category":
            span = " to ".join(column.show(end[j]) for end in (state.low, state.high))
        inputs.append((share, (column.name, f"{share:.1%}", span)))
    order = sorted(inputs, key=lambda entry: -entry[0])
    rows = [row for _, row in order[:_INPUTS_SHOWN]]
    lines = _table(("input", "importance", "range"), rows)
    return lines + [f"and {len(order) - _INPUTS_SHOWN} more inputs"] * (len(order) > _INPUTS_SHOWN)


def _table(heading: tuple[str, ...], rows: Sequence[tuple[str, ...]]) -> list[str]:
    # A name must not break the line or send codes to the terminal.
    cells = [[c if c.isprintable() else repr(c) for c in row] for row in (heading, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells
    ]
