"""Which columns of a catalog are the inputs."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from daskrecon._errors import DataError, option
from daskrecon._schema import names
from daskrecon._schema.columns import Schema
from daskrecon._schema.request import Request
from daskrecon._sources.arrays.catalog import Catalog, Variable
from daskrecon._sources.arrays.encoding import seconds_in
from daskrecon._sources.arrays.readers import MemoryReader, load_all
from daskrecon._sources.selector import Offer
from daskrecon._types import Array

_INDEXED = re.compile(r"(?P<name>.+)\[(?:(?P<dim>.+)=)?(?P<index>\d+)\]")


@dataclass(frozen=True)
class Pick:
    """An array, or one column of it: the position `index` along `axis`."""

    variable: Variable
    name: str
    axis: int | None = None
    index: int = 0

    def alone(self) -> "Pick":
        """A column as an array of its own, in memory."""
        variable = self.variable
        if self.axis is None:
            return self
        box = [slice(0, n) for n in variable.shape]
        box[self.axis] = slice(self.index, self.index + 1)
        reader = MemoryReader(variable.reader.load(tuple(box)).squeeze(self.axis))
        dims = variable.dims and variable.dims[: self.axis] + variable.dims[self.axis + 1 :]
        return Pick(replace(variable, reader=reader, dims=dims), self.name)


def columns_of(variable: Variable, axis: int | None, *, stem: str | None = None) -> list[Pick]:
    """Each column of an array. With a `stem` they are named by their labels, or else x0, x1."""
    if axis is None:
        return [Pick(variable, variable.name)]
    last = axis == len(variable.shape) - 1
    dim = "" if last or variable.dims is None else f"{variable.dims[axis]}="
    count = range(variable.shape[axis])
    if stem is None:
        labels = [f"{variable.name}[{dim}{j}]" for j in count]
    else:
        labels = list(variable.labels or (f"{stem}{j}" for j in count))
    return [Pick(variable, label, axis, j) for j, label in enumerate(labels)]


def matrix_offer(catalog: Catalog, request: Request) -> tuple[Offer, dict[str, Pick]]:
    """The columns of X, an (n, d) or (n,) array. `features` names those that have no labels."""
    X, label = catalog["X"], catalog.label
    if len(X.shape) not in (1, 2):
        where = "" if label == "X" else f" in {label}"
        raise DataError(
            f"X has the shape {X.shape}{where}; it needs a row for each observation and a "
            "column for each input"
        )
    picks = columns_of(X, 1, stem="x") if len(X.shape) == 2 else [Pick(X, "x0")]
    if X.labels is None and (given := request.features) is not None:
        if len(given) != len(picks):
            raise DataError(
                f"the columns of {label} have no names to choose by; "
                + option("features")
                + f" must give a name to each of the {len(picks)}, not to {len(given)}"
            )
        picks = [replace(pick, name=name) for pick, name in zip(picks, given, strict=True)]
    named = X.labels is not None or request.features is not None
    columns = {pick.name: pick for pick in picks}
    own = list(columns)

    def find_column(name: str, role: str) -> str:
        return names.find(name, own, role, label)

    return Offer(label, own if named else (), find_column, own.copy, named), columns


def catalog_offer(catalog: Catalog, taken: Collection[str], target: Variable | None) -> Offer:
    """The arrays of a catalog. A feature may also be one column of an array, or a dimension."""

    def find_array(name: str, role: str) -> str:
        return find(catalog, name).name if role == "feature" else catalog.find(name, role)

    return Offer(
        catalog.label, catalog.names, find_array, partial(_all_but, catalog, taken, target)
    )


def has_matrix(catalog: Catalog, target: Variable | None) -> bool:
    """Whether X is the table of inputs, and not a coordinate or a field that has that name."""
    if catalog.bare or "X" not in catalog.names:
        return catalog.bare
    dims = catalog["X"].dims
    if dims is None or target is None or target.dims is None:
        return dims is None or (dims != ("X",) and len(dims) <= 2)
    if len(dims) == 1:
        return dims != ("X",) and target.dims[:1] == dims and len(target.dims) <= 2
    return len(dims) == 2 and dims[1] not in target.dims and len(target.dims) <= 2


def _all_but(catalog: Catalog, taken: Collection[str], target: Variable | None) -> list[str]:
    """The default inputs: whatever varies from row to row and is not taken."""
    rest = [catalog[name] for name in catalog.names if name not in taken]
    rest = [variable for variable in rest if variable.shape]
    if target is not None and target.dims and all(v.dims is not None for v in rest):
        grid = target.dims
        rest = [v for v in rest if set(v.dims or ()) <= set(grid)]
        axes = [v for dim in grid for v in rest if v.name == dim]
        rest = axes + [v for v in rest if v.name not in grid and not _follows(v, axes, catalog)]
    return [v.name for v in rest if len(rest) == 1 or not _numbers_the_rows(v, rest)]


def _follows(variable: Variable, axes: Sequence[Variable], catalog: Catalog) -> bool:
    """Whether it is a coordinate that repeats an axis, or counts an axis's times in another way."""
    own = [axis for axis in axes if axis.name in (variable.dims or ())]
    if variable.name not in catalog.coordinates or len(own) != len(variable.shape):
        return False
    timed = all(map(_measures_time, [variable, *own]))
    if len(own) == 2 and variable.name == "valid_time":
        return timed
    if not timed and (len(own) != 1 or own[0].kind != variable.kind):
        return False
    arrays = [(v, load_all(v.reader)) for v in (variable, *own)]
    if any(values.dtype.kind in "OSTU" for _, values in arrays):
        return len(own) == 1 and np.array_equal(arrays[0][1], arrays[1][1])
    ours, *theirs = (v.encoding.decode(values) for v, values in arrays)
    if not timed:
        return len(ours) > 1 and np.array_equal(ours, theirs[0])
    along = {axis.name: values - values[:1] for axis, values in zip(own, theirs, strict=True)}
    steps = np.meshgrid(*(along[dim] for dim in variable.dims or ()), indexing="ij")
    return ours.size > 1 and _is_linear(ours.ravel(), np.reshape(steps, (len(own), -1)).T)


def _measures_time(variable: Variable) -> bool:
    units = str(variable.attributes.get("units", "")).strip().lower()
    lead = variable.attributes.get("standard_name", variable.name) == "forecast_period"
    return variable.kind in ("time", "duration") or lead or bool(seconds_in(units))


def _is_linear(values: Array, steps: Array) -> bool:
    """Whether `values` (n,) change in proportion to `steps` (n, k), up to float32 rounding."""
    change = values - values[0]
    if not np.isfinite(np.c_[change, steps]).all():
        return False
    misfit = change - steps @ np.linalg.lstsq(steps, change)[0]
    return bool(np.abs(misfit).max() <= 1e-6 * np.abs(change).max())


def _numbers_the_rows(variable: Variable, others: Sequence[Variable]) -> bool:
    """Whether this is the index 0, 1, 2, ... that a DataFrame leaves behind in a Dataset."""
    if variable.dims != (variable.name,) or any(v.dims != variable.dims for v in others):
        return False
    if variable.kind != "number" or variable.reader.dtype.kind not in "iu":
        return False
    count = min(variable.shape[0], 100)
    return count > 0 and np.array_equal(variable.reader.load((slice(0, count),)), range(count))


def find(catalog: Catalog, name: str) -> Pick:
    """The array, or the column such as "wind[0]", that a name means."""
    match = _INDEXED.fullmatch(name)
    if match and name not in catalog.names and names.matches(match["name"], catalog.names):
        variable = catalog[catalog.find(match["name"], "feature")]
        dims, index = variable.dims or (), int(match["index"])
        axis = dims.index(match["dim"]) if match["dim"] in dims else len(variable.shape) - 1
        if axis < 0 or len(variable.shape) < 2 or index >= variable.shape[axis]:
            raise DataError(
                f"{catalog.label} has no feature {name!r}: {variable.name!r} has the shape "
                f"{variable.shape}"
            )
        return Pick(variable, name, axis, index)
    if not names.matches(name, catalog.names):
        # As in xarray, a dimension without a coordinate counts 0, 1, 2, ...
        for other in catalog.readable():
            if other.dims and name in other.dims and len(other.dims) > 1:
                count = MemoryReader(np.arange(other.shape[other.dims.index(name)]))
                return Pick(Variable(name, count, (name,)), name)
    found = catalog.find(name, "feature")
    return Pick(catalog[found], found)


def reads_matrix(catalog: Catalog, request: Request, target: Variable | None) -> bool:
    """Whether the inputs are the columns of X, and not arrays of the catalog."""
    if catalog.bare or not has_matrix(catalog, target):
        return catalog.bare
    if (schema := request.schema) is None:
        return request.features is None
    return not (schema.named and _names_arrays(catalog, schema))


def _names_arrays(catalog: Catalog, schema: Schema) -> bool:
    wanted = {m["name"] if (m := _INDEXED.fullmatch(c.name)) else c.name for c in schema.inputs}
    if "X" in wanted or wanted <= set(catalog.names) or not has_matrix(catalog, None):
        return True
    return len(catalog["X"].shape) == 1 and len(wanted) > 1
