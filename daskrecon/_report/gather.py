"""Reading data for pictures: a sample sets the axes, and then every row is counted."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Literal, TypedDict

import numpy as np

from daskrecon._api.inspection import Inspection
from daskrecon._api.model import Model
from daskrecon._engine.runner import Runner
from daskrecon._fitting.job import Job
from daskrecon._fitting.sample import Sample, scan
from daskrecon._progress import ProgressOption
from daskrecon._report.bins import Bins, Span, View
from daskrecon._report.inputs import Input, ranked
from daskrecon._schema.options import ReadOptions
from daskrecon._types import Array, Partial

_SAMPLE_ROWS = 20_000
_SAMPLE_BYTES = 32 << 20
#: Up to this many rows are drawn as points.
_POINTS = 2500


class DataOptions(TypedDict, total=False):
    """The keywords of `Model.score`."""

    target: str | Sequence[str] | None
    weights: Any
    offset: Any
    noise: Any
    missing: Literal["raise", "drop", "impute"] | None
    client: Any
    progress: ProgressOption
    storage_options: Mapping[str, Any] | None
    read: ReadOptions | None


@dataclass(frozen=True)
class Counted:
    """What the pictures of one target show of the rows."""

    name: str
    view: View
    #: The inputs that the view's plane is made of; with one, the target is the other axis.
    plane: Sequence[Input]
    tables: Partial
    #: X, the observed and the predicted values, if there are few enough rows to draw each.
    points: tuple[Array, Array, Array] | None


def open_data(model: Model, data: Any, y: Any, options: DataOptions) -> AbstractContextManager[Job]:
    if unknown := sorted(set(options) - set(DataOptions.__annotations__)):
        raise TypeError(f"unexpected keyword argument {unknown[0]!r}")
    asked: dict[str, Any] = {**dict.fromkeys(DataOptions.__annotations__), **options}
    runner = Runner(asked.pop("client"), asked.pop("progress"))
    return Inspection(model).open(data, asked.pop("missing"), runner, y=y, **asked)


def draw_sample(model: Model, job: Job) -> Sample:
    columns = len(model.feature_names) + len(model.target_names)
    return scan(job, min(_SAMPLE_ROWS, _SAMPLE_BYTES // (8 * columns)), seed=0)


def default_plane(model: Model, target: int) -> list[Input]:
    """Longitude and latitude, or else the two most important inputs that lie on an axis."""
    inputs = ranked(model, target)
    by_index = {one.index: one for one in inputs if not one.constant}
    if (place := Inspection(model).sphere or by_name(inputs)) and set(place) <= set(by_index):
        return [by_index[j] for j in place]
    return leading_pair(inputs)


def is_map(model: Model, plane: Sequence[Input]) -> bool:
    inspection = Inspection(model)
    return len(plane) == 2 and bool(
        len(inspection.columns) == 2 or inspection.sphere or by_name(plane)
    )


def by_name(inputs: Sequence[Input]) -> tuple[int, ...]:
    """The positions of a longitude and a latitude, if both are among them by their names."""
    named = {one.column.name.lower(): one.index for one in inputs if one.column.kind == "number"}
    found = [
        [named[name] for name in names if name in named]
        for names in (("lon", "long", "longitude"), ("lat", "latitude"))
    ]
    return (found[0][0], found[1][0]) if all(found) else ()


def leading_pair(inputs: Sequence[Input]) -> list[Input]:
    """Of inputs in order of importance; fewer if there are not two that lie on an axis."""
    usable = [one for one in inputs if one.column.kind != "category" and not one.constant]
    return sorted(usable[:2], key=lambda one: one.index)


def count(
    model: Model, job: Job, sample: Sample, planes: Mapping[int, Sequence[Input]]
) -> list[Counted]:
    """Count all rows for each target that is a key of `planes`, in one pass."""
    values = Inspection(model).values
    X = sample.inputs
    y = values.family.as_predicted(sample.rows.y)
    predicted = values.predictions(X, sample.rows.offset).T[list(planes)]
    views = tuple(
        _view(model, X, y[:, target], target, f, plane)
        for (target, plane), f in zip(planes.items(), predicted, strict=True)
    )
    sums = job.run(Bins(job.screen, values, views), "binning")
    few = sample.total == len(X) <= _POINTS
    return [
        Counted(
            model.target_names[view.target],
            view,
            planes[view.target],
            {
                key: sums[key][k]
                for key in ("observed", "residuals", "powers", "plane", "plane_residuals")
            },
            (X, y[:, view.target], predicted[k]) if few else None,
        )
        for k, view in enumerate(views)
    ]


def _view(model: Model, X: Array, y: Array, target: int, f: Array, plane: Sequence[Input]) -> View:
    knots, gamma = Inspection(model).some_knots
    axes = [(one.index, span(X[:, one.index], knots[:, one.index])) for one in plane]
    if len(axes) == 1:
        axes.append((X.shape[1], span(y, gamma[:, target])))
    symmetric = span(np.r_[y - f, f - y])
    return View(target, span(y, f), span(f), symmetric, tuple(axes))


def span(values: Array, also: Array | None = None, margin: float = 0.03) -> Span:
    """An axis for these values, and those of `also` that are near. A few wild ones are left off."""
    values = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    low, high = np.quantile(values, [0.002, 0.998], method="nearest")
    if high > low:
        reach = (high - low) / 2
        values = np.r_[values, [] if also is None else also]
        values = values[(values >= low - reach) & (values <= high + reach)]
    elif also is not None:
        values = np.r_[values, also]
    low, high = float(values.min()), float(values.max())
    margin = max(margin * (high - low), 1e-11 * max(abs(low), abs(high))) or 1.0
    return Span(low - margin, high + margin)
