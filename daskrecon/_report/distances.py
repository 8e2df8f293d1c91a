"""Pictures of a field by distance: its variogram, and the error away from the fitted rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from matplotlib import ticker
from scipy.spatial.distance import pdist

from daskrecon._api.inspection import Inspection
from daskrecon._api.model import Model
from daskrecon._fitting.sample import Sample
from daskrecon._maths.deferred import cKDTree
from daskrecon._report import axes, gather
from daskrecon._report.axes import BLUE, ORANGE
from daskrecon._report.calibration import Outcomes
from daskrecon._report.inputs import Input
from daskrecon._types import Array

_EARTH_KM = 6371.0
#: A variogram is of the pairs among so many rows, and so many at every distance from each.
_CENTRES, _AROUND = 50, 30
_DRAWS = 32
_BINS, _FEWEST_PAIRS, _FEWEST_ROWS = 14, 30, 10
#: Two inputs whose spreads differ by more than this are taken to have different units.
_UNLIKE = 10.0


@dataclass(frozen=True)
class Ruler:
    """Measures distances in a plane of two inputs."""

    inputs: list[int]
    #: What each input is divided by; None on the sphere.
    scale: Array | None
    units: str

    @classmethod
    def of(cls, model: Model, plane: Sequence[Input], X: Array) -> Self:
        inputs = [one.index for one in plane]
        if tuple(inputs) == Inspection(model).sphere:
            return cls(inputs, None, "km")
        spreads = np.nanstd(X[:, inputs], axis=0) + 1e-300
        if gather.by_name(plane) or spreads.max() < _UNLIKE * spreads.min():
            return cls(inputs, np.ones(2), "units of the inputs")
        return cls(inputs, spreads, "standard deviations of the inputs")

    def points(self, X: Array) -> Array:
        """On the sphere they are in space, so a distance is a chord."""
        places = np.nan_to_num(X[:, self.inputs])
        if self.scale is not None:
            return places / self.scale
        lon, lat = np.radians(places.T)
        return _EARTH_KM * np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]


def semivariances(model: Model, sample: Sample, ruler: Ruler, target: int) -> Array:
    """Distances, and half the mean squared difference there in the data and by the model; (3, k).

    The model's is that of draws from it with their noise, at the same pairs of rows.
    """
    points = ruler.points(sample.inputs)
    ranks = np.unique(np.geomspace(1, len(points), _AROUND).astype(int))
    chosen = np.unique(cKDTree(points).query(points[:_CENTRES], ranks.tolist())[1])
    rows = sample.rows[chosen]
    drawn, noise = Inspection(model).drawn(rows, _DRAWS)
    first, second = np.triu_indices(len(rows), 1)
    distances = pdist(points[chosen])
    observed = pdist(rows.y[:, [target]], "sqeuclidean") / 2
    modelled = pdist(drawn[:, target], "sqeuclidean") / (2 * _DRAWS)
    modelled += (noise[first, target] + noise[second, target]) / 2
    return _binned(distances, [observed, modelled], _FEWEST_PAIRS)


def errors(model: Model, sample: Sample, checked: Outcomes, ruler: Ruler, target: int) -> Array:
    """Distances to the model's nearest place, and the seen and expected RMSE there; (3, k)."""
    expected = checked.deviations[:, target]
    residuals = (checked.observed - checked.predicted)[: len(expected), target]
    places = cKDTree(ruler.points(Inspection(model).places))
    distances = places.query(ruler.points(sample.inputs[: len(expected)]))[0]
    # A fitted row is at its knot up to the rounding of a transform and its inverse.
    distances *= distances > 1e-6 * np.ptp(places.data, axis=0).max()
    table = _binned(distances, [np.square(residuals), np.square(expected)], _FEWEST_ROWS)
    return np.vstack([table[0], np.sqrt(table[1:])])


def _binned(distances: Array, columns: list[Array], fewest: int) -> Array:
    """The means of the positive distances and of the columns, in bins on a log scale."""
    apart = distances > 0
    if np.count_nonzero(apart) < fewest:
        return np.zeros((1 + len(columns), 0))
    logs = np.log(distances[apart])
    edges = np.linspace(np.sort(logs)[fewest - 1], logs.max(), _BINS)
    bins = np.searchsorted(edges, logs)
    counts = np.bincount(bins)
    sums = np.array([np.bincount(bins, values[apart]) for values in (distances, *columns)])
    return sums[:, counts >= fewest] / counts[counts >= fewest]


def variogram(ax: Any, table: Array, ruler: Ruler) -> None:
    if not table.size:
        axes.nothing(ax, "these rows have too few places")
        return
    _two_curves(ax, table, "data", "model")
    ax.set(xlabel=f"distance ({ruler.units})", ylabel="semivariance")


def error_by_distance(ax: Any, table: Array, ruler: Ruler, place: str) -> None:
    if not table.size:
        axes.nothing(ax, "these rows lie where the model was fitted")
        return
    _two_curves(ax, table, "in these rows", "expected by the model")
    ax.set(xlabel=f"distance to the nearest {place} ({ruler.units})", ylabel="RMSE")


def _two_curves(ax: Any, table: Array, seen: str, modelled: str) -> None:
    ax.plot(table[0], table[1], "o", color=BLUE, markersize=5, label=seen)
    ax.plot(table[0], table[2], color=ORANGE, linewidth=1.6, label=modelled)
    axes.tidy(ax)
    ax.set(xscale="log", ylim=(0, None))
    ax.xaxis.set(major_formatter=axes.powers(), minor_formatter=ticker.NullFormatter())
    if table[0, -1] < 100 * table[0, 0]:
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axes.legend(ax)
