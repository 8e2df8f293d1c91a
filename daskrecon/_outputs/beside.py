"""What goes beside the results in a store or a netCDF file: coordinates and kept columns."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from daskrecon._errors import DataError
from daskrecon._outputs.stream import Results
from daskrecon._sources import tables
from daskrecon._sources.arrays.catalog import Variable
from daskrecon._sources.arrays.encoding import is_missing
from daskrecon._sources.arrays.readers import MemoryReader
from daskrecon._sources.arrays.source import ArraySource
from daskrecon._sources.source import Source
from daskrecon._types import Array


def grid_of(source: Source) -> tuple[tuple[int, ...], tuple[str, ...]]:
    if isinstance(source, ArraySource) and source.dims is not None:
        return source.shape, source.dims
    return (source.n_rows,), ("row",)


def _is_key(name: str) -> bool:
    return not (set(name) & set("/\\") or name.startswith(".") or name in ("", "zarr.json"))


def beside(source: Source, results: Results) -> tuple[list[Variable], list[tuple[str, ...]]]:
    """Those arrays, and the dimensions of each output."""
    dims, found = grid_of(source)[1], dict[str, Variable]()
    if isinstance(source, ArraySource) and source.dims is not None:
        own = [source.catalog[name] for name in source.catalog.coordinates if _is_key(name)]
        found = {c.name: c for c in own if c.dims is not None and set(c.dims) <= set(dims)}
    taken, all_dims = [*dims, *found], []
    for variable in _kept(source, results.keep, dims):
        if not _is_key(variable.name) or variable.name in (o.name for o in results.outputs):
            raise DataError(f"{variable.name!r} cannot be kept under that name in this output")
        found[variable.name] = variable
    for output in results.outputs:
        found.pop(output.name, None)
        all_dims.append((*dims, *(extra := output.dims(taken))))
        for dim, (_, labels) in zip(extra, output.axes, strict=True):
            found[dim] = Variable(dim, MemoryReader(np.array(labels)), (dim,))
    return list(found.values()), all_dims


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
    attributes = {}
    if values.dtype == object:
        texts = ["" if is_missing(value) else str(value) for value in values.tolist()]
        values = np.array(texts, object)
    elif np.ma.is_masked(values) and values.dtype.kind in "biu":
        values = values.astype(np.int8) if values.dtype == bool else values
        ends = np.iinfo(values.dtype)
        free = (fill for fill in (ends.max, ends.min) if not (values == fill).any())
        if (fill := next(free, None)) is None:
            raise DataError(f"{name!r} has no value to spare for its gaps; write Parquet")
        values, attributes = np.ma.filled(values, fill), {"_FillValue": fill}
    elif np.ma.is_masked(values):
        values = np.ma.filled(values, values.dtype.type("nan" if values.dtype.kind == "f" else ""))
    return Variable(name, MemoryReader(np.asarray(values)), dims, attributes=attributes)
