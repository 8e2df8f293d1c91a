"""xarray objects as catalogs. xarray itself is imported only by whoever made them."""

import math
import sys
from dataclasses import replace
from functools import partial
from typing import Any

from daskrecon._errors import DataError
from daskrecon._sources.arrays import grid
from daskrecon._sources.arrays.catalog import (
    Catalog,
    Variable,
    plain_variable,
    text_labels,
    with_labels,
)
from daskrecon._sources.arrays.encoding import from_attributes
from daskrecon._sources.arrays.readers import MemoryReader

_CHUNK_CELLS = 1 << 19


def is_xarray(data: object) -> bool:
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(data, xarray.Dataset | xarray.DataArray)


def is_dataset(data: Any) -> bool:
    return hasattr(type(data), "data_vars")


def variables_of(data: Any) -> list[Any]:
    return list(data.variables.values()) if is_dataset(data) else [data.variable]


def is_lazy(variable: Any) -> bool:
    """Whether the values of an `xarray.Variable` are a Dask array, or are still in their file."""
    return variable.chunks is not None or not getattr(variable, "_in_memory", True)


def chunked(variable: Any) -> Any:
    """The variable, as a Dask array if it is still in its file, so as not to load it whole."""
    if variable.chunks is not None or not is_lazy(variable):
        return variable
    stored = variable.encoding.get("preferred_chunks") or {}
    sizes: list[Any] = [stored.get(dim) for dim in variable.dims]
    if not sizes or not all(isinstance(size, int) and size > 0 for size in sizes):
        sizes = list(grid.tile(variable.shape, _CHUNK_CELLS))
    sizes[:1] = [size * max(_CHUNK_CELLS // math.prod(sizes), 1) for size in sizes[:1]]
    return variable.chunk(dict(zip(variable.dims, sizes, strict=True)))


def xarray_variable(name: str, variable: Any, client: Any) -> Variable:
    """An `xarray.Variable`. Values that were opened without decoding are decoded here."""
    data = chunked(variable).data
    plain = plain_variable(name, getattr(data, "magnitude", data), client)
    kind, encoding = from_attributes(repr(name), plain.reader.dtype, variable.attrs)
    if plain.series is not None:
        kind, encoding = plain.kind, plain.encoding
    dims = tuple(map(str, variable.dims))
    return replace(plain, dims=dims, kind=kind, encoding=encoding, attributes=variable.attrs)


def dataset_catalog(dataset: Any, client: Any) -> Catalog:
    # A stacked dimension's tuples only repeat its levels, which are coordinates themselves.
    stacked = {n for n, i in dataset.indexes.items() if i.nlevels > 1 and n in dataset.dims}
    variables = {str(n): variable for n, variable in dataset.variables.items() if n not in stacked}
    openers = {name: partial(xarray_variable, name, v, client) for name, v in variables.items()}
    catalog = with_labels(Catalog("the Dataset", openers))
    catalog.coordinates = [str(name) for name in dataset.coords if name not in stacked]
    return catalog


def check_aligned(data: Any, beside: Any, name: str) -> None:
    """Refuse a DataArray whose cells are labelled differently from those of the data."""
    if is_xarray(data) and is_xarray(beside):
        for dim in beside.dims:
            ours, theirs = data.indexes.get(dim), beside.indexes.get(dim)
            if ours is not None and theirs is not None and not ours.equals(theirs):
                raise DataError(
                    f"the coordinate {dim!r} of {name} differs from that of the data; line them up "
                    "with xarray.align"
                )


def matrix_variable(name: str, array: Any, client: Any) -> Variable:
    """A DataArray whose second dimension, if it has one, is its columns."""
    variable = xarray_variable(name, array.variable, client)
    if array.ndim != 2 or array.dims[1] not in array.coords:
        return variable
    labels = text_labels(MemoryReader(array[array.dims[1]].to_numpy()), array.shape[1])
    return replace(variable, labels=labels)
