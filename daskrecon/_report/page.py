"""The report: one HTML page that needs nothing else."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import PurePath
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure

from daskrecon._api.inspection import Inspection
from daskrecon._api.model import Model
from daskrecon._fitting.job import Job
from daskrecon._fitting.sample import Sample
from daskrecon._predictors.assessment import Score
from daskrecon._report import draw, gather, markup
from daskrecon._report.effects import effect
from daskrecon._report.gather import Counted
from daskrecon._report.inputs import Input, ranked
from daskrecon._report.markup import element, picture, text
from daskrecon._version import __version__

#: Targets beyond this many are in the table of scores only.
_TARGETS = 8
_COVERAGE_ROWS = 5000
_LEVELS_LISTED = 4
_HALF = (5.2, 3.7)
_STYLE = {
    "font.size": 9,
    "figure.constrained_layout.wspace": 0.05,
    "figure.constrained_layout.hspace": 0.05,
    "svg.fonttype": "none",  # the browser sets the text, so any script shows
    "svg.hashsalt": "daskrecon",  # the same model and data give the same bytes
    "axes.edgecolor": "#9aa3ad",
    "xtick.color": "#566170",
    "ytick.color": "#566170",
}


def build(model: Model, job: Job) -> tuple[str, Score]:
    """The page, and the scores on it."""
    sample = gather.draw_sample(model, job)
    targets = range(min(len(model.target_names), _TARGETS))
    counts = gather.count(model, job, sample, {k: gather.default_plane(model, k) for k in targets})
    scores = Inspection(model).score(job)

    names = model.target_names
    title = "Model of " + (", ".join(names) if len(names) <= 3 else f"{len(names)} targets")
    figures = _figures(model, scores, sample)
    parts = [text("h1", title), *_introduction(model, job.source.label, scores)]
    if len(names) > 1:
        rows = ([name, *row.values()] for name, row in zip(names, figures, strict=True))
        parts.append(markup.table("Scores", ["target", *figures[0]], rows))
    with _own_style():
        for counted in counts:
            parts += [text("h2", counted.name)] * (len(names) > 1)
            parts.append(markup.tiles(figures[counted.view.target]))
            parts.append(element("div", _pictures(model, sample, counted), "cards"))
        parts.append(text("h2", "The fit"))
        parts += [text("p", f"Note: {note}.", "note") for note in model.notes]
        parts.append(element("div", _fit(model, len(counts)), "cards"))
    parts.append(text("footer", f"Made by daskrecon {__version__}"))
    return markup.document(title, parts), scores


@contextmanager
def _own_style() -> Iterator[None]:
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def _number(value: float) -> str:
    if not math.isfinite(value):
        return "–"
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.4g}"


def _counted(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'s' * (n != 1)}"


def _introduction(model: Model, label: str, scores: Score) -> Iterator[str]:
    form = Inspection(model).description
    if (trend := model.trend) is not None:
        form += f" with {'no' if trend == 'none' else trend if isinstance(trend, str) else 'your'}"
        form += " trend"
    inputs = _counted(len(Inspection(model).columns), "input")
    fitted = f"Fitted to {_counted(model.n_rows, 'row')} of {inputs}"
    yield text("p", f"{fitted}: {_counted(Inspection(model).n_knots, 'knot')}, {form}.", "lead")
    # A page gets passed around, and the folders of its author are nobody's business.
    name = PurePath(label).name or label
    scored = f"Scores and pictures are for {_counted(scores.n_rows, 'row')} of {name}"
    if scores.n_dropped:
        scored += f", without {scores.n_dropped:,} that have missing values"
    yield text("p", f"{scored}.", "lead")
    if len(model.target_names) > _TARGETS:
        yield text("p", f"Only the first {_TARGETS} targets have pictures.", "note")


def _figures(model: Model, scores: Score, sample: Sample) -> list[dict[str, str]]:
    """The headline figures of each target."""
    rows = sample.rows[:_COVERAGE_ROWS]
    lower, upper = (v.reshape(rows.y.shape) for v in Inspection(model).interval(rows.X, 0.95))
    covered = ((lower <= rows.y) & (rows.y <= upper)).mean(axis=0)
    inside = "in 95% intervals" + " (sampled)" * (len(rows) < scores.n_rows)
    columns = map(np.atleast_1d, (scores.rmse, scores.mae, scores.r2, covered))
    return [
        {"RMSE": _number(rmse), "MAE": _number(mae), "R²": _r2(r2), inside: f"{share:.1%}"}
        for rmse, mae, r2, share in zip(*columns, strict=True)
    ]


def _r2(value: float) -> str:
    """With the digits that tell it from 1."""
    if value < -9:
        return _number(value)
    return f"{value:.{3 if value < 0.99 else min(2 - int(math.log10(max(1 - value, 1e-9))), 8)}f}"


def _card(title: str, caption: str, drawing: Any, *arguments: Any) -> str:
    figure = Figure(figsize=_HALF, layout="constrained")
    drawing(figure.add_subplot(), *arguments)
    return picture(figure, title, caption)


def _pictures(model: Model, sample: Sample, counted: Counted) -> Iterator[str]:
    target = counted.view.target
    inputs = ranked(model, target)
    caption = "The closer the rows lie to the line, the better."
    yield _card("Predicted against observed", caption, draw.predicted, counted)
    caption = "A mean away from zero is bias. Intervals assume the same spread everywhere."
    yield _card("Residuals", caption, draw.residuals, counted)
    varying = [one for one in inputs if not one.constant]
    yield _effects(model, sample, varying, target, wide=len(inputs) > 1)
    if len(inputs) > 1:
        caption = "How far the prediction moves when an input is taken from another row."
        yield _card("Importance", caption, draw.importance, inputs)
    caption = "The model interpolates its own values at the knots."
    caption += " They are seen here along the leading inputs." * (len(inputs) > 2)
    yield _card("Knots over the data", caption, draw.knots, model, counted)


def _effects(model: Model, sample: Sample, inputs: list[Input], target: int, wide: bool) -> str:
    found = [effect(model, sample.inputs, one, target) for one in inputs[: draw.EFFECTS]]
    rows, columns = draw.grid_of(len(found))
    size = (10.8, 2.4 * rows + 0.4) if columns > 1 else _HALF
    figure = Figure(figsize=size, layout="constrained")
    draw.effects(figure, found, model.target_names[target])
    caption = "How the prediction changes with each input, averaged over the rows near each value"
    if found and not found[0].centred:
        caption = "The fitted function"
    caption += ", with a 95% band. The ticks mark the deciles of the data."
    if len(inputs) > len(found):
        caption += f" These are the {len(found)} most important of {len(inputs)} inputs."
    return picture(figure, "Effect of each input", caption, wide)


def _fit(model: Model, shown: int) -> Iterator[str]:
    names = model.target_names
    for target, name in enumerate(names[:shown]):
        title = "GCV against λ" + f" for {name}" * (len(names) > 1)
        caption = "GCV estimates the mean squared error on new rows. A larger λ is smoother."
        yield _card(title, caption, draw.gcv_by_penalty, model, target)
    caption = 'A flat end means that there are enough knots. If in doubt, fit with m="auto".'
    nested = Inspection(model).gcv_by_size()
    if len(model.history) == 1 and not len(nested[0]):
        caption = 'Only one m was tried. A fit with m="auto" tries several.'
    yield _card("GCV against m", caption, draw.gcv_by_size, model, nested)

    columns = map(np.atleast_1d, (model.noise_std, model.gcv, model.edf, model.penalty))
    rows = ([name, *map(_number, row)] for name, *row in zip(names, *columns, strict=True))
    heading = ("target", "noise std", "GCV", "effective degrees of freedom", "penalty λ")
    yield markup.table("Estimates", heading, rows)
    inputs = sorted(ranked(model, 0), key=lambda one: one.index)
    described = ([one.column.name, one.column.kind, _range(model, one)] for one in inputs)
    yield markup.table("Inputs", ("input", "kind", "range in the fit"), described)


def _range(model: Model, one: Input) -> str:
    if one.column.kind == "category":
        levels = one.column.levels
        more = len(levels) - _LEVELS_LISTED
        return ", ".join(levels[:_LEVELS_LISTED]) + f" and {more} more" * (more > 0)
    low, high = (
        str(np.datetime64(round(v), "s")).replace("T", " ") + " UTC"
        if one.column.kind == "time"
        else f"{v:.7g}" + " s" * (one.column.kind == "duration")
        for v in (end[one.index] for end in Inspection(model).ranges)
    )
    return f"always {low}" if one.constant else f"{low} to {high}"
