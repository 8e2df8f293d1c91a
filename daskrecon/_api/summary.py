"""A model in a few lines of text."""

from collections.abc import Sequence

import numpy as np

from daskrecon._api.coefficients import coefficients_of
from daskrecon._api.verdict import verdict
from daskrecon._errors import Message, option
from daskrecon._maths.trend import public_name
from daskrecon._predictors.state import State

_INPUTS_SHOWN = 20
_STOPS = {
    "gcv": "more knots did not predict the validation rows better",
    "max_knots": option("Budget.max_knots") + " was reached",
    "memory": "there is no memory or disk for more knots",
    "rows": "every distinct row is a knot already",
    "noise": "the noise hides any detail that more knots could show",
}
_INDEPENDENT = (
    "a slope's standard error takes the rows' noise as independent; it is too small if the noise "
    "is correlated along that input, as when the rows of each year share an anomaly"
)


class Summary(Message):
    """Text that shows as itself, without quotes, at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return "".join(map(str, self.parts))


def notes(state: State) -> tuple[str, ...]:
    """Everything that the fit did other than what it was asked."""
    notes = list(state.notes)
    if state.dropped:
        notes.append(f"{state.dropped:,} rows with missing values were dropped")
    if state.stopped_by:
        notes.append(option("m", "auto") + " stopped because " + _STOPS[state.stopped_by])
    return (*notes, *state.predictor.notes, *_of_slopes(state))


def _of_slopes(state: State) -> list[str]:
    linear = [state.schema.inputs[j] for j in sorted(state.transform.linear)]
    timed = [column.name for column in linear if column.kind in ("time", "duration")]
    notes = [f"the slope of {name!r} is per second" for name in timed]
    return [*notes, _INDEPENDENT] if linear else []


def form(state: State) -> str:
    """The model's terms and its trend, in words."""
    predictor = state.predictor
    if (trend := public_name(predictor.basis.features.trend_option)) is None:
        return predictor.description
    name = trend if isinstance(trend, str) else "your own"
    return f"{predictor.description}; {'no' if name == 'none' else name} trend"


def summarise(state: State) -> Summary:
    predictor = state.predictor
    inputs = _count(len(state.schema.inputs), "input")
    knots = _count(predictor.n_knots, "knot")
    lines = [
        f"daskrecon model: {predictor.statistics.rows:,} rows, {inputs}, {knots}",
        form(state) + family_words(state),
        *verdict(state),
        "",
        *_targets(state),
        "",
        *_inputs(state),
    ]
    if coefficients := coefficients_of(state):
        slopes = [
            (name, *(np.array2string(np.asarray(value), precision=4) for value in both))
            for name, both in coefficients.items()
        ]
        lines += ["", *_table(("linear input", "estimate", "std error"), slopes)]
    lines += ["note: " + note for note in notes(state)]
    return Summary(*[part for line in lines for part in ("\n", line)][1:])


def _targets(state: State) -> list[str]:
    figures = state.predictor.statistics
    columns = {"expected deviance": figures.gcv}
    if state.family.quadratic and state.family.noise is not None:
        columns = {"noise std": np.sqrt(state.family.noise), "GCV": figures.gcv}
    if (further := state.family.further) is not None:
        columns = {"further noise std": np.sqrt([further]), "GCV": figures.gcv}
    columns |= {"edf": figures.edf, "penalty λ": figures.penalty}
    by_target = zip(state.schema.targets, *columns.values(), strict=True)
    rows = [(name, *(f"{value:.4g}" for value in values)) for name, *values in by_target]
    return _table(("target", *columns), rows)


def family_words(state: State) -> str:
    family = state.family
    if family.quadratic:
        return ""
    details = [repr(label) for label in (state.schema.classes or ())[:_INPUTS_SHOWN]]
    for key, words in (("levels", "at"), ("freedom", "degrees of freedom"), ("shape", "shape")):
        if key in family.parameters and (key != "shape" or family.name == "negative_binomial"):
            values = " and ".join(f"{value:.4g}" for value in np.ravel(family.parameters[key]))
            details.append(f"{words} {values}")
    if "power" in family.parameters:
        details.append(f"power {family.parameters['power']:.4g}")
    return f"; {family.name} family" + f" ({', '.join(details)})" * bool(details)


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _inputs(state: State) -> list[str]:
    shares = state.importance.mean(axis=1)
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
