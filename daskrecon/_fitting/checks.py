"""What a careful user would notice in the sample and the residuals, and should be told."""

import re

import numpy as np

from daskrecon._errors import option, warn
from daskrecon._fitting.sample import Sample
from daskrecon._maths.families import Family
from daskrecon._maths.kernels import shape_of
from daskrecon._maths.local.knots import Nearest
from daskrecon._predictors.state import State
from daskrecon._schema.columns import Schema
from daskrecon._types import Array

#: Values that files often have in place of a missing one.
_FILLS = np.array([
    99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 99999, 999999, 9999999, 32767, 32768, 65535,
    2**31 - 1, 2**31, 1e20, 1e30, 1e35, 1e36, 9.96921e36, 3.402823e38,
])  # fmt: skip
#: How many times the range of the other values a known fill must lie beyond them, and any value.
_FILL_GAP, _WILD_GAP = 2.0, 100.0
_IDENTIFIER = re.compile(r"(?i)^(.*[\W_])?(id|index|row|unnamed: 0)$|(?-i:[a-z]I[dD])$")
#: Residuals are compared with their nearest neighbour's among so many rows.
_NEIGHBOUR_ROWS = 4000


def _is_fill(values: Array) -> Array:
    return np.isclose(np.abs(values)[:, None], _FILLS, rtol=1e-6).any(axis=1)


def of_sample(sample: Sample, schema: Schema, family: Family) -> tuple[str, ...]:
    """Give the warnings, and return the notes."""
    notes = _leaks(sample, schema) + _identifiers(sample, schema)
    if schema.classes is None and family.name != "student":
        notes = _wild_targets(sample, schema) + notes
    y = sample.rows.y
    if family.name == "negative_binomial" and sample.rows.w is not None and (y % 1).any():
        notes += (
            "the negative binomial's variance is that of whole counts, and these targets look like "
            "rates; fit the counts, with the log of the exposure as " + option("offset"),
        )
        warn(notes[-1])
    return notes


def _wild_targets(sample: Sample, schema: Schema) -> tuple[str, ...]:
    """Warn of a least or greatest target that lies far from all others, and return the notes."""
    notes = []
    for k, name in enumerate(schema.targets):
        ends, counts = sample.extremes[:, :, k]
        values = np.unique(sample.rows.y[:100_000, k])
        for value, count, known in zip(ends, counts, _is_fill(ends), strict=True):
            others = values[values != value]
            others = others[(np.abs(others) < 999) | ~_is_fill(others)]
            if len(others) < 5:
                continue
            gap = max(others[0] - value, value - others[-1])
            span = others[-1] - others[0]
            # Among values that are never negative, a negative fill needs no distance to stand out.
            limit = _FILL_GAP * (value > 0 or others[0] < 0) if known else _WILD_GAP
            if gap > limit * span:
                notes.append(
                    f"the target {name!r} is {value:g} in {count:,.0f} row{'s' * int(count != 1)}, "
                    f"far from its other values ({others[0]:.4g} to {others[-1]:.4g}); if that "
                    "marks a missing value, declare it with "
                    + option("ReadOptions.na_values", [float(f"{value:.7g}")])
                    + " and use "
                    + option("missing", "drop")
                )
                warn(notes[-1])
    return tuple(notes)


def _leaks(sample: Sample, schema: Schema) -> tuple[str, ...]:
    """Warn of an input that is a copy of a target, and return the notes."""
    X, y = sample.inputs[:2000], sample.rows.y[:2000]
    if len(X) < 20 or X.shape[1] < 2:
        return ()
    notes = [
        f"the input {column.name!r} equals the target {target!r}; leave it out with "
        + option("inputs", {column.name: "ignore"})
        for column, x in zip(schema.inputs, X.T, strict=True)
        for target, values in zip(schema.targets, y.T, strict=True)
        if np.array_equal(x, values) and np.ptp(x)
    ]
    for note in notes:
        warn(note)
    return tuple(notes)


def _identifiers(sample: Sample, schema: Schema) -> tuple[str, ...]:
    """A note for each input that seems to name the rows, and not to describe them."""
    X = sample.inputs[:20_000]
    numbers = sample.numbers[:20_000]
    notes = []
    if len(X) < 20 or X.shape[1] < 2:
        return ()
    for column, x in zip(schema.inputs, X.T, strict=True):
        if column.kind not in ("number", "category") or (x != np.round(x)).any():
            continue
        named = _IDENTIFIER.search(column.name)
        counted = not np.ptp(x - numbers)
        if (column.levels or named or counted) and len(np.unique(x)) > 0.98 * len(x):
            notes.append(
                f"{column.name!r} looks like a row number or an ID; unless it is a real input, "
                "leave it out with " + option("inputs", {column.name: "ignore"})
            )
    return tuple(notes)


def unexplained(state: State, sample: Sample) -> Array:
    """The share (t,) of the residuals' variance that neighbouring rows have in common.

    Noise is independent, so this part is signal that the knots missed. It is 0 if it could be
    chance, or is too little of the target's variance to matter.
    """
    rows = sample.rows[:_NEIGHBOUR_ROWS]
    predictor = state.predictor
    family = state.family
    constant = (rows.y == rows.y[0]).all()
    if len(rows) < 20 or predictor.patches is not None or constant:
        return np.zeros(rows.y.shape[1])
    metric = np.diag(sample.spread.inverse)
    if predictor.basis.kernel is not None and len(metric) > 1:
        learned = shape_of(predictor.basis.kernel, len(metric)).matrix
        size = np.linalg.norm(learned * sample.spread.deviation) + 1e-300
        metric = np.vstack([learned / size, 0.2 * metric / np.sqrt(len(metric))])
        metric = np.linalg.qr(metric).R
    some = np.arange(min(len(rows), 1500))
    pairs = Nearest(rows.X, metric).several(rows.X[some], 2)
    other = np.where(pairs[:, 0] == some, pairs[:, 1], pairs[:, 0])
    eta = family.shifted(predictor.mean.values(rows.X), rows.offset)
    r, least = rows.y - eta[:, : rows.y.shape[1]], 1e-3 * rows.y.var(axis=0)
    if not family.quadratic:
        score = family.derivatives(eta, rows.y)[0]
        least = np.zeros(1)
        r = score / (score.std(axis=0) + 1e-300)
    products = r[some] * r[other] * (rows.X[some] != rows.X[other]).any(axis=1)[:, None]
    common = products.mean(axis=0)
    real = (common > 4 * products.std(axis=0) / np.sqrt(len(some))) & (common > least)
    shares = real * np.minimum(common / (np.square(r).mean(axis=0) + 1e-300), 1)
    return shares.reshape(rows.y.shape[1], -1).mean(axis=1)
