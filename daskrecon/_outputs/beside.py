"""What goes beside the results in a store or a netCDF file: coordinates and kept columns."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from daskrecon._errors import DataError
from daskrecon._outputs.stream import Results
from daskrecon._sources.arrays.catalog import Variable
from daskrecon._sources.arrays.readers import MemoryReader, load_all
from daskrecon._sources.arrays.source import ArraySource
from daskrecon._sources.mapping import axis_names
from daskrecon._sources.source import Source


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
        all_dims.append((*dims, *(extra := axis_names(output, taken))))
        for dim, (_, labels) in zip(extra, output.axes, strict=True):
            found[dim] = Variable(dim, MemoryReader(np.array(labels)), (dim,))
    return list(found.values()), all_dims


def _kept(source: Source, names: Sequence[str], dims: tuple[str, ...]) -> list[Variable]:
    if isinstance(source, ArraySource):
        found = []
        for variable in map(source.variable, names):
            if variable.levels:
                labels = np.array([*variable.levels, ""])[load_all(variable.reader)]
                variable = replace(variable, reader=MemoryReader(labels), attributes={})
            found.append(replace(variable, dims=(source.dims and variable.dims) or dims))
        return found
    runs = list(source.kept(names)) if names else []
    found = []
    for name in runs[0] if runs else ():
        values = np.concatenate([np.asarray(run[name]) for run in runs])
        if values.dtype == object:
            values = np.array(["" if value is None else str(value) for value in values])
        found.append(Variable(name, MemoryReader(values), dims))
    return found
