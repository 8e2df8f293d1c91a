"""Which columns of a catalog are the inputs."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from daskrecon._errors import DataError
from daskrecon._schema import names
from daskrecon._schema.columns import Schema
from daskrecon._sources.arrays.catalog import Catalog, Variable
from daskrecon._sources.arrays.readers import MemoryReader, load_all

_INDEXED = re.compile(r"(?P<name>.+)\[(?:(?P<dim>.+)=)?(?P<index>\d+)\]")


@dataclass(frozen=True)
class Pick:
    """An array, or one column of it: the position `index` along `axis`."""

    variable: Variable
    name: str
    axis: int | None = None
    index: int = 0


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


def matrix_columns(X: Variable, label: str) -> list[Pick]:
    """The columns of an (n, d) or (n,) array."""
    if len(X.shape) not in (1, 2):
        where = "" if label == "X" else f" in {label}"
        raise DataError(
            f"X has the shape {X.shape}{where}; it needs a row for each observation and a "
            "column for each input"
        )
    return columns_of(X, 1, stem="x") if len(X.shape) == 2 else [Pick(X, "x0")]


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


def all_but(catalog: Catalog, taken: Collection[str], target: Variable | None) -> list[Variable]:
    """The default inputs: whatever varies from row to row and is not taken."""
    rest = [catalog[name] for name in catalog.names if name not in taken]
    rest = [variable for variable in rest if variable.shape]
    if target is not None and target.dims and all(v.dims is not None for v in rest):
        grid = target.dims
        rest = [v for v in rest if set(v.dims or ()) <= set(grid)]
        axes = [v for dim in grid for v in rest if v.name == dim]
        rest = axes + [v for v in rest if v.name not in grid and not _follows(v, axes, catalog)]
    return [v for v in rest if len(rest) == 1 or not _numbers_the_rows(v, rest)]


def _follows(variable: Variable, axes: Sequence[Variable], catalog: Catalog) -> bool:
    """Whether it is a coordinate that repeats an axis, or adds a lead time to one."""
    own = [axis for axis in axes if axis.name in (variable.dims or ())]
    if variable.name not in catalog.coordinates or len(own) != len(variable.shape):
        return False
    if variable.kind == "time" and len(own) == 2:
        return (
            "time" in (kinds := {axis.kind for axis in own})
            and len(kinds) == 2
            and variable.name == "valid_time"
        )
    if len(own) != 1 or own[0].kind != variable.kind:
        return False
    ours, theirs = (load_all(v.reader) for v in (variable, own[0]))
    if "O" in (ours.dtype.kind, theirs.dtype.kind) or ours.dtype.kind in "STU":
        return np.array_equal(ours, theirs)
    gaps = variable.encoding.decode(ours) - own[0].encoding.decode(theirs)
    return len(gaps) > 1 and not np.ptp(gaps) and (variable.kind == "time" or not gaps[0])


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


def by_label(picks: Sequence[Pick], wanted: Sequence[str], what: str, label: str) -> list[Pick]:
    labelled = {pick.name: pick for pick in picks}
    return [labelled[names.find(name, list(labelled), what, label)] for name in wanted]


def matches_by_name(catalog: Catalog, schema: Schema) -> bool:
    """Whether a model's inputs are arrays of the catalog, and not the columns of its X."""
    if catalog.bare or not schema.named:
        return False
    wanted = {m["name"] if (m := _INDEXED.fullmatch(c.name)) else c.name for c in schema.inputs}
    if "X" in wanted or wanted <= set(catalog.names) or not has_matrix(catalog, None):
        return True
    return len(catalog["X"].shape) == 1 and len(wanted) > 1


def check_width(found: int, schema: Schema, label: str, shape: tuple[int, ...] | None) -> None:
    """Refuse a number of columns that cannot be matched by position."""
    wanted = schema.feature_names
    if found == len(wanted):
        return
    listed = f" ({names.listing(wanted)})" if schema.named else ""
    hint = "; for a single row, pass [row]" if shape == (len(wanted),) else ""
    raise DataError(
        f"{label} has {found} column{'' if found == 1 else 's'}, but the model has "
        f"{len(wanted)}{listed}{hint}"
    )
