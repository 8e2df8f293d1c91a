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
from daskrecon._report import calibration, draw, gather, markup, surfaces
from daskrecon._report.calibration import LEVELS, Outcomes
from daskrecon._report.effects import effect, effect_name
from daskrecon._report.gather import Counted
from daskrecon._report.inputs import Input, ranked
from daskrecon._report.markup import element, picture, text
from daskrecon._version import __version__

#: Targets beyond this many are in the table of scores only.
_TARGETS = 8
_CLASSES = 30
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
    checked = Outcomes.of(model, sample)
    figures = _figures(scores, checked)
    parts = [text("h1", title), *_verdict(model), *_introduction(model, job.source.label, scores)]
    if len(names) > 1:
        rows = ([name, *row.values()] for name, row in zip(names, figures, strict=True))
        parts.append(markup.table("Scores", ["target", *figures[0]], rows))
    with _own_style():
        for counted in counts:
            parts += [text("h2", counted.name)] * (len(names) > 1)
            parts.append(markup.tiles(figures[counted.view.target]))
            parts.append(element("div", _pictures(model, sample, counted, checked), "cards"))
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


def _verdict(model: Model) -> list[str]:
    lines = [text("p", line) for line in Inspection(model).verdict]
    return [element("div", [text("h3", "Is it any good?"), *lines], "card verdict")] * bool(lines)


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
    yield text("p", f"{scored}. If those are the fitted rows, they flatter the model.", "lead")
    if len(model.target_names) > _TARGETS:
        yield text("p", f"Only the first {_TARGETS} targets have pictures.", "note")


def _figures(scores: Score, checked: Outcomes) -> list[dict[str, str]]:
    """The headline figures of each target."""
    share = "{:.1%}".format
    columns: dict[str, tuple[Any, Any]] = {
        "log loss": (scores.log_loss, _number),
        "accuracy": (scores.accuracy, share),
        "pinball loss": (scores.pinball, _number),
    }
    if checked.intervals is not None:
        inside = "in 95% intervals" + " (sampled)" * (len(checked.observed) < scores.n_rows)
        columns = {
            "mean deviance": (scores.deviance, _number),
            "RMSE": (scores.rmse, _number),
            "MAE": (scores.mae, _number),
            "R²": (scores.r2, _r2),
            inside: (checked.covered[LEVELS.index(0.95)], share),
        }
    shown = {k: [*map(form, np.atleast_1d(v))] for k, (v, form) in columns.items() if v is not None}
    return [dict(zip(shown, row, strict=True)) for row in zip(*shown.values(), strict=True)]


def _r2(value: float) -> str:
    """With the digits that tell it from 1."""
    if value < -9:
        return _number(value)
    return f"{value:.{3 if value < 0.99 else min(2 - int(math.log10(max(1 - value, 1e-9))), 8)}f}"


def _card(title: str, caption: str, drawing: Any, *arguments: Any) -> str:
    figure = Figure(figsize=_HALF, layout="constrained")
    drawing(figure.add_subplot(), *arguments)
    return picture(figure, title, caption)


def _checks(model: Model, counted: Counted, checked: Outcomes) -> Iterator[str]:
    target, line = counted.view.target, "The closer the points lie to the line, the better."
    if model.classes is not None:
        yield _card("Calibration", line, calibration.coverage, model, checked, target)
        labels, counts = (
            [str(label) for label in model.classes[:_CLASSES]],
            calibration.confusion(checked),
        )
        rows = (
            [label, *map("{:,}".format, row[:_CLASSES])]
            for label, row in zip(labels, counts, strict=False)
        )
        title = f"Confusion, in {_counted(len(checked.observed), 'row')}"
        yield markup.table(title, ["observed, predicted as", *labels], rows, wide=len(labels) > 5)
        return
    if checked.intervals is not None:
        caption = "The closer the rows lie to the line, the better."
        yield _card("Predicted against observed", caption, draw.predicted, counted)
        caption = "A mean away from zero is bias."
        caption += ' If the spread varies, try family="heteroscedastic".' * (
            model.family == "gaussian"
        )
        yield _card("Residuals", caption, draw.residuals, counted)
        caption = "Ends that leave the line are tails heavier or lighter than the normal's."
        yield _card("Normal QQ plot", caption, calibration.qq, checked, target)
    yield _card("Coverage by level", line, calibration.coverage, model, checked, target)


def _surfaces(model: Model, sample: Sample, counted: Counted, inputs: list[Input]) -> Iterator[str]:
    target, averaged = counted.view.target, " Other inputs are averaged over." * (len(inputs) > 2)
    name, pair = surfaces.predicted_name(model, target), gather.strongest_pair(inputs)
    if mapped := gather.is_map(model, counted.plane):
        captions = {
            "Map of the prediction": f"Over the range of the rows.{averaged}",
            "Map of its uncertainty": "It grows where rows are few.",
            "Map of the residuals": "Areas of one colour are structure that the model has missed.",
        }
        for words, drawn in zip(
            captions.items(), surfaces.maps(model, sample, counted), strict=True
        ):
            yield _card(*words, surfaces.draw, *drawn)
    if len(pair) == 2 and not (mapped and set(pair) == set(counted.plane)):
        caption = f"The prediction over the two most important inputs.{averaged}"
        yield _card(
            "Surface of the strongest pair",
            caption,
            surfaces.draw,
            surfaces.surface(model, sample, pair, target),
            name,
        )


def _pictures(model: Model, sample: Sample, counted: Counted, checked: Outcomes) -> Iterator[str]:
    target = counted.view.target
    inputs = ranked(model, target)
    yield from _checks(model, counted, checked)
    yield from _surfaces(model, sample, counted, inputs)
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
    draw.effects(figure, found, effect_name(model, target, found))
    caption = "How the prediction changes with each input, averaged over the rows near each value"
    if found and not found[0].centred:
        caption = "The fitted function"
    caption += ", with a 95% band. The ticks mark the deciles of the data."
    if len(inputs) > len(found):
        caption += f" These are the {len(found)} most important of {len(inputs)} inputs."
    return picture(figure, "Effect of each input", caption, wide)


def _fit(model: Model, shown: int) -> Iterator[str]:
    names = model.target_names
    gaussian = model.family == "gaussian"
    for target, name in enumerate(names[: shown * gaussian]):
        title = "GCV against λ" + f" for {name}" * (len(names) > 1)
        caption = "GCV estimates the mean squared error on new rows. A larger λ is smoother."
        yield _card(title, caption, draw.gcv_by_penalty, model, target)
    caption = 'A flat end means that there are enough knots. If in doubt, fit with m="auto".'
    nested = Inspection(model).gcv_by_size()
    if len(model.history) == 1 and not len(nested[0]):
        caption = 'Only one m was tried. A fit with m="auto" tries several.'
    if gaussian:
        yield _card("GCV against m", caption, draw.gcv_by_size, model, nested)
    columns = map(
        np.atleast_1d,
        (
            np.nan if model.noise_std is None else model.noise_std,
            model.gcv,
            model.edf,
            model.penalty,
        ),
    )
    rows = ([name, *map(_number, row)] for name, *row in zip(names, *columns, strict=True))
    heading = (
        "target",
        "noise std",
        "GCV" if gaussian else "expected deviance",
        "effective degrees of freedom",
        "penalty λ",
    )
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
