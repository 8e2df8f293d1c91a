"""What goes beside the results in a store or a netCDF file: coordinates and kept columns."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from daskrecon._errors import DataError
from daskrecon._outputs.stream import Results
from daskrecon._sources import tables
from daskrecon._sources.arrays.catalog import Variable
from daskrecon._sources.arrays.encoding import GAP_ATTRIBUTES, Encoding, is_missing
from daskrecon._sources.arrays.projection import grid_mapping
from daskrecon._sources.arrays.readers import MemoryReader
from daskrecon._sources.arrays.source import ArraySource
from daskrecon._sources.source import Source
from daskrecon._types import Array

#: These name arrays that are not copied, or belong to zarr v2.
_DROPPED = {"_ARRAY_DIMENSIONS", "bounds", "coordinates", "grid_mapping"}


class Surroundings:
    """The grid of some results, the arrays beside them, and how each output refers to those."""

    def __init__(self, source: Source, results: Results) -> None:
        self.shape: tuple[int, ...] = (source.n_rows,)
        dims: tuple[str, ...] = ("row",)
        found, placed = dict[str, Variable](), dict[str, str]()
        if isinstance(source, ArraySource) and source.dims is not None:
            self.shape, dims, catalog = source.shape, source.dims, source.catalog
            own = [catalog[name] for name in catalog.coordinates if _is_key(name)]
            found = {c.name: c for c in own if c.dims is not None and set(c.dims) <= set(dims)}
            placed, mappings = grid_mapping(catalog, dims, source.schema.targets)
            for name in filter(_is_key, mappings):  # their values mean nothing
                zero = MemoryReader(np.zeros((), np.int32))
                found.setdefault(name, Variable(name, zero, (), attributes=mappings[name]))
        taken = [*dims, *found]
        for kept in _kept(source, results.keep, dims):
            if not _is_key(kept.name) or kept.name in (o.name for o in results.outputs):
                raise DataError(f"{kept.name!r} cannot be kept under that name in this output")
            found[kept.name] = kept
        #: The dimensions of each output, by its name.
        self.dims = {o.name: (*dims, *o.dims(taken)) for o in results.outputs}
        for output in results.outputs:
            found.pop(output.name, None)
            for dim, (_, labels) in zip(output.dims(taken), output.axes, strict=True):
                found[dim] = Variable(dim, MemoryReader(np.array(labels)), (dim,))
        self.variables = [v for v in found.values() if v.reader.dtype.kind in "biufMmOSTU"]
        others = " ".join(v.name for v in self.variables if v.dims != (v.name,))
        #: Those that every output has.
        self.attributes = placed | ({"coordinates": others} if others else {})
        self._placed = placed

    def stored(self, variable: Variable, values: Array) -> tuple[Array, dict[str, Any]]:
        """Some values of one of the arrays, with every kind of gap as one, and their attributes.

        The input's own attributes for gaps may be those of values that have since been unpacked.
        """
        given, encoding = variable.attributes, variable.encoding
        attributes = {str(k): v for k, v in given.items() if k not in _DROPPED | GAP_ATTRIBUTES}
        if len(variable.shape) > 1 and variable.shape[-2:] == self.shape[-2:]:
            attributes |= self._placed
        values = np.asarray(values)
        if values.dtype.kind not in "iuf":
            return values, attributes
        fill = encoding.fill(values.dtype)
        if fill is not None and ("_FillValue" in given or encoding.gaps(values).any()):
            return encoding.filled(fill, values), attributes | {"_FillValue": fill}
        return values, attributes


def _is_key(name: str) -> bool:
    return not (set(name) & set("/\\") or name.startswith(".") or name in ("", "zarr.json"))


def _kept(source: Source, names: Sequence[str], dims: tuple[str, ...]) -> list[Variable]:
    """Arrays are copied as they are stored. Columns of tables, and the like, are held in memory."""
    stored = []
    if isinstance(source, ArraySource):
        variables = list(map(source.variable, names))
        stored = [v for v in variables if len(dims) > 1 or not _is_column(v)]
        names = [v.name for v in variables if len(dims) == 1 and _is_column(v)]
        stored = [replace(v, dims=(source.dims and v.dims) or dims) for v in stored]
    if names and tables.is_installed():
        from daskrecon._outputs.kept import Kept, as_numpy

        table = Kept(source, names).take(source.n_rows)
        columns = {name: as_numpy(table[name]) for name in table.schema.names}
    else:
        runs = list(source.kept(names)) if names else []
        columns = {name: np.ma.concatenate([run[name] for run in runs]) for name in names if runs}
    return [*stored, *(_variable(name, values, dims) for name, values in columns.items())]


def _is_column(variable: Variable) -> bool:
    """Whether its stored values and attributes do not say all that it holds."""
    if variable.dims is not None or variable.attributes:
        return variable.series is not None
    converted = variable.kind != "number" or bool(variable.held_as)
    return converted or isinstance(variable.reader, MemoryReader)


def _variable(name: str, values: Array, dims: tuple[str, ...]) -> Variable:
    """Objects become text. Gaps among integers become a `_FillValue` that no other row has."""
    encoding = Encoding()
    if values.dtype == object:
        values = np.array(["" if is_missing(v) else str(v) for v in values.tolist()], object)
    elif np.ma.is_masked(values) and values.dtype.kind in "biu":
        values = values.astype(np.int8) if values.dtype == bool else values
        ends = np.iinfo(values.dtype)
        free = (fill for fill in (ends.max, ends.min) if not (values == fill).any())
        if (fill := next(free, None)) is None:
            raise DataError(f"{name!r} has no value to spare for its gaps; write Parquet")
        values, encoding = np.ma.filled(values, fill), Encoding(masks=(fill,))
    elif np.ma.is_masked(values):
        values = np.ma.filled(values, values.dtype.type("nan" if values.dtype.kind == "f" else ""))
    return Variable(name, MemoryReader(np.asarray(values)), dims, encoding=encoding)
