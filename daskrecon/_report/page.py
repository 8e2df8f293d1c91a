"""The report: one HTML page that needs nothing else."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import PurePath
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure

from daskrecon._api.inspection import Inspection
from daskrecon._api.model import Model
from daskrecon._fitting.family import Quantile
from daskrecon._fitting.job import Job
from daskrecon._fitting.sample import Sample
from daskrecon._predictors.assessment import Score
from daskrecon._report import (
    calibration,
    distances,
    draw,
    effects,
    explained,
    gather,
    markup,
    surfaces,
)
from daskrecon._report.axes import COLOURS
from daskrecon._report.calibration import Outcomes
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
        reasons = _reasons(model, sample, targets)
        for counted in counts:
            parts += [text("h2", counted.name)] * (len(names) > 1)
            parts.append(markup.tiles(figures[counted.view.target]))
            pictures = _pictures(model, sample, counted, checked, reasons[counted.view.target])
            parts.append(element("div", pictures, "cards"))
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
    inputs = _counted(len(Inspection(model).columns), "input")
    knots = _counted(Inspection(model).n_knots, "knot")
    fitted = f"Fitted to {_counted(model.n_rows, 'row')} of {inputs}"
    yield text("p", f"{fitted}, with {knots}: {form}.", "lead")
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
        "AUC": (scores.auc, "{:.3f}".format),
        "pinball loss": (scores.pinball, _number),
    }
    if checked.intervals is not None:
        columns = {
            "mean deviance": (scores.deviance, _number),
            "RMSE": (scores.rmse, _number),
            "MAE": (scores.mae, _number),
            "R²": (scores.r2, _r2),
            "in 95% intervals": (scores.coverage, share),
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


def _column_groups(model: Model, target: int) -> list[Sequence[int]]:
    """The target's columns of the prediction, as many at a time as one picture can tell apart."""
    columns = Inspection(model).columns_of(target)
    return [columns[i : i + len(COLOURS)] for i in range(0, len(columns), len(COLOURS))]


def _ranking(model: Model, checked: Outcomes, target: int) -> Iterator[str]:
    """Calibration and lift, for each class or quantile."""
    lifts = calibration.has_lift(model)
    if not lifts and not isinstance(model.family, Quantile):
        return
    for columns in _column_groups(model, target):
        caption = "Rows are grouped by their prediction. The dashed line is the ideal."
        yield _card("Calibration", caption, calibration.calibration, model, checked, columns)
        if lifts:
            caption = "How many times the average outcome the top rows have."
            yield _card("Lift", caption, calibration.lift, model, checked, columns)


def _checks(model: Model, counted: Counted, checked: Outcomes) -> Iterator[str]:
    target, line = counted.view.target, "The closer the points lie to the line, the better."
    yield from _ranking(model, checked, target)
    if model.classes is not None:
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
    pair = gather.leading_pair(inputs)
    columns = Inspection(model).columns_of(target)[:_TARGETS]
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
        for column in columns[1:]:
            caption = captions["Map of the prediction"]
            yield _surface("Map of the prediction", caption, model, sample, counted.plane, column)
    if len(pair) == 2 and not (mapped and set(pair) == set(counted.plane)):
        caption = f"The prediction over the two most important inputs.{averaged}"
        for column in columns:
            yield _surface("Surface of the leading inputs", caption, model, sample, pair, column)


def _distances(model: Model, sample: Sample, counted: Counted, checked: Outcomes) -> Iterator[str]:
    if model.family != "gaussian" or not gather.is_map(model, counted.plane):
        return
    target = counted.view.target
    ruler = distances.Ruler.of(model, counted.plane, sample.inputs)
    caption = (
        "Half the mean squared difference between two rows. The model's is that of draws from it, "
        "with their noise."
    )
    table = distances.semivariances(model, sample, ruler, target)
    yield _card("Variogram", caption, distances.variogram, table, ruler)
    place = "knot" if model.patches is None else "fitted row"
    caption = "Points above the line are errors that the intervals do not allow for."
    table = distances.errors(model, sample, checked, ruler, target)
    yield _card("Error against distance", caption, distances.error_by_distance, table, ruler, place)


def _surface(
    title: str, caption: str, model: Model, sample: Sample, plane: Sequence[Input], column: int
) -> str:
    surface = surfaces.surface(model, sample, plane, column)
    return _card(title, caption, surfaces.draw, surface, surfaces.predicted_name(model, column))


def _reasons(model: Model, sample: Sample, targets: range) -> dict[int, list[str]]:
    """For each target, the pictures of the strongest pairs and of one row."""
    inspection = Inspection(model)
    if len(inspection.columns) < 2:
        return {target: [] for target in targets}
    pairs = inspection.sensitivity(sample.inputs).pairs
    parts = [part[0] for part in inspection.explained(sample.rows[:1])]
    of_pairs = "What two inputs do together beyond their own effects: second-order Sobol indices."
    of_row = (
        f"Row {sample.numbers[0]:,}, counting from 0, drawn at random. The bars add up to its "
        "difference from the average fitted row."
    )
    cards = {}
    for target in targets:
        columns = inspection.columns_of(target)
        highest = columns[int(parts[0][columns].argmax())]
        row = (sample.inputs[0], parts, highest)
        cards[target] = [
            _card("Strongest pairs", of_pairs, explained.pairs, model, pairs, columns),
            _card("One row explained", of_row, explained.row, model, *row),
        ]
    return cards


def _pictures(
    model: Model, sample: Sample, counted: Counted, checked: Outcomes, reasons: list[str]
) -> Iterator[str]:
    target = counted.view.target
    inputs = ranked(model, target)
    yield from _checks(model, counted, checked)
    yield from _surfaces(model, sample, counted, inputs)
    yield from _distances(model, sample, counted, checked)
    varying = [one for one in inputs if not one.constant]
    yield from _effects(model, sample, varying, target, wide=len(inputs) > 1)
    if len(inputs) > 1:
        caption = "How far the prediction moves when an input is taken from another row."
        yield _card("Importance", caption, draw.importance, inputs)
    yield from reasons
    caption = "The model interpolates its own values at the knots."
    caption += " They are seen here along the leading inputs." * (len(inputs) > 2)
    yield _card("Knots over the data", caption, draw.knots, model, counted)


def _effects(
    model: Model, sample: Sample, inputs: list[Input], target: int, wide: bool
) -> Iterator[str]:
    panels = [effects.panel(model, sample.inputs, one) for one in inputs[: effects.PANELS]]
    down, across = effects.grid_of(len(panels))
    size = (10.8, 2.4 * down + 0.4) if across > 1 else _HALF
    caption = "How the prediction changes with each input, averaged over the rows near each value"
    if panels and not panels[0].curve.centred:
        caption = "The fitted function"
    caption += ", with a 95% band. The grey bars show where the rows are."
    if len(inputs) > len(panels):
        caption += f" These are the {len(panels)} most important of {len(inputs)} inputs."
    for columns in _column_groups(model, target):
        figure = Figure(figsize=size, layout="constrained")
        effects.draw(figure, model, panels, columns)
        yield picture(figure, "Effect of each input", caption, wide)


def _fit(model: Model, shown: int) -> Iterator[str]:
    names = model.target_names
    gaussian = model.family == "gaussian"
    for target, name in enumerate(names[: shown * gaussian]):
        title = "GCV against λ" + f" for {name}" * (len(names) > 1)
        caption = "GCV estimates the mean squared error on new rows. A larger λ is smoother."
        yield _card(title, caption, draw.gcv_by_penalty, model, target)
    caption = "A flat end means that there are enough knots."
    nested = Inspection(model).gcv_by_size()
    if len(model.history) == 1 and not len(nested[0]):
        caption = "This model has had only one size."
    if model.stopped_by is None:
        caption += ' To try other sizes, fit with m="auto".'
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
