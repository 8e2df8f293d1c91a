"""The Datasets of several files as one."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray

from daskrecon._errors import warn
from daskrecon._schema.names import listing
from daskrecon._sources.arrays.encoding import fill_value

_HOW: Any = {"data_vars": "minimal", "coords": "minimal", "combine_attrs": "drop_conflicts"}
#: A few roundings to float32, as a share of the largest value.
_ROUNDING = 4 * float(np.finfo(np.float32).eps)


def join(parts: Sequence[Any], label: str) -> Any:
    """By their coordinates, or else one after another. Raises ValueError if they do not fit."""
    shared = [name for name in parts[0].variables if all(name in p.variables for p in parts)]
    for name in parts[0].variables:
        units = {str(part[name].attrs.get("units")) for part in parts if name in part.variables}
        if len(units - {"None"}) > 1:
            raise ValueError(f"{name!r} has the units {' and '.join(sorted(units))}")
    for name in shared:
        if all(name in part.coords and part[name].dtype.kind == "f" for part in parts):
            parts = _rounded_alike(parts, name)
        kinds = {(part[name].dtype, part[name].attrs.get("_FillValue")) for part in parts}
        if len(kinds) > 1 and name not in parts[0].dims:
            parts = [part.assign({name: _with_nan(part.variables[name])}) for part in parts]
    parts = _with_scalars_spread(parts, shared)
    if len(parts[0].dims) == 1 and all(len(part.variables) == len(shared) for part in parts):
        return xarray.concat(parts, next(iter(parts[0].dims)), compat="equals", **_HOW)
    whole = xarray.combine_by_coords(parts, compat="no_conflicts", join="outer", **_HOW)
    for name, variable in whole.data_vars.items():
        if variable.size > sum(part[name].size for part in parts if name in part):
            axes = [str(dim) for dim in variable.dims if dim in shared and _varies(parts, dim)]
            warn(
                f"{label} and the other files differ in {listing(axes)}, and do not fill one "
                f"grid; {name!r} is missing in the cells that no file has"
            )
            break
    return whole


def _with_nan(variable: Any) -> Any:
    """Integers as floats, since their fill value is not that of the other files."""
    fill = fill_value(variable.attrs, variable.dtype)
    if fill is None or variable.dtype.kind not in "iu":
        return variable
    attributes = {key: value for key, value in variable.attrs.items() if key != "_FillValue"}
    return xarray.Variable(variable.dims, variable.where(variable != fill).data, attributes)


def _rounded_alike(parts: Sequence[Any], name: Hashable) -> list[Any]:
    """Where files differ in a coordinate only by rounding, all get its most precise values."""
    result, seen = list(parts), list[Any]()
    if name not in parts[0].indexes and len({part[name].dtype for part in parts}) == 1:
        return result
    for i in sorted(range(len(parts)), key=lambda i: -parts[i][name].dtype.itemsize):
        own = parts[i].variables[name]
        if (same := next((other for other in seen if _is_rounded(own, other)), None)) is None:
            seen.append(own)
        else:
            result[i] = parts[i].assign_coords({name: same})
    return result


def _is_rounded(variable: Any, precise: Any) -> bool:
    if variable.sizes != precise.sizes:
        return False
    ours, theirs = variable.values, precise.values
    if ours.ndim != 1 or ours.size < 2:
        return np.array_equal(ours, theirs.astype(ours.dtype), equal_nan=True)
    tolerance = min(_ROUNDING * np.abs(theirs).max(), np.abs(np.diff(theirs)).min() / 10)
    return bool(np.abs(ours - theirs).max() <= tolerance)


def _with_scalars_spread(parts: Sequence[Any], shared: Sequence[Hashable]) -> list[Any]:
    """A single value that tells the files apart, such as each one's day, becomes an axis.

    Other single values that vary are repeated along an axis on which the files differ.
    """
    first = parts[0]
    scalars = [n for n in shared if not any(p[n].ndim for p in parts) and _varies(parts, n)]
    if not scalars:
        return list(parts)
    axes = _telling(parts, [*(name for name in shared if name in first.indexes), *scalars])
    if len(first.dims) == 1 and not first.indexes:  # tables, whose rows follow each other
        axes = list(first.dims)
    new = [name for name in axes if name in scalars]
    along = new or axes[:1]
    bounds = [first[name].encoding.get("bounds") for name in scalars]
    others = [name for name in shared if name in scalars + bounds and name not in new]
    spread = []
    for part in parts:
        constants = {name: v for name, v in part.data_vars.variables.items() if not v.ndim}
        grown = part.set_coords(new).drop_vars(set(constants) - set(new)).expand_dims(new)
        sizes = {dim: grown.sizes[dim] for dim in along}
        added = {name: value for name, value in constants.items() if name not in new}
        added |= {
            name: part.variables[name].set_dims({**sizes, **part[name].sizes}) for name in others
        }
        spread.append(grown.assign(added))
    return spread


def _telling(parts: Sequence[Any], candidates: Sequence[Hashable]) -> list[Hashable]:
    """Those that each tell more files apart than the ones before; times are tried first."""

    def rank(name: Hashable) -> tuple[bool, bool, bool, int]:
        variable = parts[0].variables[name]
        is_time = variable.dtype.kind == "M" or "since" in str(variable.encoding.get("units"))
        return not is_time, not variable.ndim, name != "time", -_count(parts, [name])

    chosen: list[Hashable] = []
    for name in sorted(candidates, key=rank):
        if _count(parts, [*chosen, name]) > _count(parts, chosen):
            chosen.append(name)
    return chosen


def _count(parts: Sequence[Any], names: Sequence[Hashable]) -> int:
    """How many of the files differ from each other in these variables."""
    return len({repr([part.variables[name].values.tolist() for name in names]) for part in parts})


def _varies(parts: Sequence[Any], name: Hashable) -> bool:
    return _count(parts, [name]) > 1
