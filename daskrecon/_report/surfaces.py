"""The model over the plane of two inputs: maps, and the surface of the leading inputs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from daskrecon._api.inspection import Inspection
from daskrecon._api.model import Model
from daskrecon._fitting.family import Quantile
from daskrecon._fitting.sample import Sample
from daskrecon._report import axes
from daskrecon._report.axes import PLAIN, short
from daskrecon._report.bins import CELLS
from daskrecon._report.gather import Counted, span
from daskrecon._report.inputs import Input
from daskrecon._types import Array

#: Cells along each side: of a map, of its uncertainty, and where other inputs are averaged over.
_FINE, _COARSE, _AVERAGED = 240, 80, 32
#: The rows whose other inputs a prediction is averaged over.
_BACKGROUND = 24


@dataclass(frozen=True)
class Surface:
    plane: Sequence[Input]
    #: The edges of the cells along each input, and the values by row and column of the picture.
    edges: Sequence[Array]
    values: Array


def surface(
    model: Model, sample: Sample, plane: Sequence[Input], target: int, std: bool = False
) -> Surface:
    """The prediction or its standard deviation, averaged over the other inputs of some rows."""
    inspection, X = Inspection(model), sample.inputs
    alone, columns = X.shape[1] == 2, [one.index for one in plane]
    background = X[: 1 if alone else 4 if std else _BACKGROUND]
    side = (
        (_COARSE if std else _FINE)
        if alone
        else _COARSE
        if inspection.sphere and not std
        else _AVERAGED
    )
    spans = [span(X[:, j], margin=0) for j in columns]
    edges = [np.linspace(one.low, one.high, side + 1) for one in spans]
    cells = np.reshape(np.meshgrid(*((own[1:] + own[:-1]) / 2 for own in edges)), (2, -1)).T
    rows = np.repeat(background, len(cells), axis=0)
    rows[:, columns] = np.tile(cells, (len(background), 1))
    found = inspection.spread(rows)[1] if std else inspection.values.predictions(rows)
    values = found[:, target].reshape(-1, side, side).mean(axis=0)
    if not alone:  # with other inputs, a place that no row is near may be one that cannot occur
        seen = np.histogramdd(np.nan_to_num(X[:, columns[::-1]]), bins=edges[::-1])[0] > 0
        reach = max(round(side * max(0.04, 1.5 / np.sqrt(len(X)))), 1)
        values = np.where(ndimage.maximum_filter(seen, 2 * reach + 1), values, np.nan)
    return Surface(plane, edges, values)


def mean_residuals(counted: Counted) -> Surface:
    """Over all rows, in the cells of the counted plane; in larger ones if the rows are few."""
    counts, sums = (counted.tables[key][:CELLS, :CELLS] for key in ("plane", "plane_residuals"))
    step = next((k for k in (1, 2, 4) if counts.sum() > 3 * (CELLS / k) ** 2), 8)
    counts, sums = (
        v.reshape(-1, step, CELLS // step, step).sum(axis=(1, 3)) for v in (counts, sums)
    )
    edges = [own.edges[::step] for _, own in counted.view.plane]
    return Surface(counted.plane, edges, (sums / np.where(counts > 0, counts, np.nan)).T)


def draw(ax: Any, found: Surface, title: str, colours: str = "viridis") -> None:
    known = found.values[np.isfinite(found.values)]
    if not len(known):
        axes.nothing(ax, "there is nothing to show")
        return
    low, high = np.quantile(known, [0.002, 0.998])
    if colours == "RdBu_r":
        low, high = -(reach := max(-low, high) or 1.0), reach
    x, y = (axes.placed(e, one.column) for e, one in zip(found.edges, found.plane, strict=True))
    mesh = ax.pcolormesh(x, y, found.values, cmap=colours, vmin=low, vmax=high, rasterized=True)
    bar = ax.figure.colorbar(mesh, ax=ax, pad=0.02)
    bar.set_label(short(title, 36), **PLAIN)
    bar.outline.set_visible(False)
    axes.tidy(ax)
    for axis, one in zip((ax.xaxis, ax.yaxis), found.plane, strict=True):
        axes.input_axis(axis, one.column)


def maps(model: Model, sample: Sample, counted: Counted) -> list[tuple[Any, ...]]:
    """The arguments of `draw` for the prediction, its uncertainty and the residuals."""
    given = model, sample, counted.plane, counted.view.target
    return [
        (surface(*given), predicted_name(model, counted.view.target)),
        (surface(*given, std=True), "standard deviation", "magma"),
        (mean_residuals(counted), "observed − predicted", "RdBu_r"),
    ]


def draw_maps(panels: Sequence[Any], model: Model, sample: Sample, counted: Counted) -> None:
    for panel, arguments in zip(panels, maps(model, sample, counted), strict=True):
        draw(panel, *arguments)


def predicted_name(model: Model, column: int) -> str:
    name = Inspection(model).outputs[column]
    if model.classes is not None:
        return f"probability of {name}"
    if isinstance(model.family, Quantile):
        return f"{name} of {model.target_names[0]}"
    return f"predicted {name}"
