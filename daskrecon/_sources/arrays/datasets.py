"""xarray objects as catalogs. xarray itself is imported only by whoever made them."""

import math
import os
import uuid
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from daskrecon._errors import DataError, warn
from daskrecon._imports import is_instance
from daskrecon._sources.arrays import grid
from daskrecon._sources.arrays.catalog import Catalog, Variable, labelled, plain_variable
from daskrecon._sources.arrays.dask_arrays import DaskReader
from daskrecon._sources.arrays.encoding import (
    PACKING_ATTRIBUTES,
    UNBOUNDED,
    Encoding,
    fill_value,
    from_attributes,
)
from daskrecon._sources.arrays.readers import MemoryReader
from daskrecon._types import Array

_CHUNK_CELLS = 1 << 19
#: HDF5 takes some kilobytes for each stored chunk that one read touches.
_STORED_CHUNKS = 1 << 12


def is_xarray(data: object) -> bool:
    return is_instance(data, "xarray", "Dataset", "DataArray")


def is_dataset(data: Any) -> bool:
    return hasattr(type(data), "data_vars")


def variables_of(data: Any) -> list[Any]:
    return list(data.variables.values()) if is_dataset(data) else [data.variable]


def is_lazy(variable: Any) -> bool:
    """Whether the values of an `xarray.Variable` are a Dask array, or are still in their file."""
    return variable.chunks is not None or not getattr(variable, "_in_memory", True)


def chunked(variable: Any, stamped: bool) -> Any:
    """The variable, as a Dask array if it is still in its file, so as not to load it whole.

    If the file is `stamped` in fingerprints, the array gets a random name, which they leave out.
    """
    if variable.chunks is not None or not is_lazy(variable):
        return variable
    name = f"netcdf-{uuid.uuid4().hex}" if stamped else None
    preferred = variable.encoding.get("preferred_chunks") or {}
    stored: list[Any] = [preferred.get(dim) for dim in variable.dims]
    if not all(isinstance(size, int) and size > 0 for size in stored):
        return variable.chunk(grid.tile(variable.shape, _CHUNK_CELLS), name=name)
    counts = [math.ceil(n / size) for n, size in zip(variable.shape, stored, strict=True)]
    together = grid.tile(counts, min(_CHUNK_CELLS // math.prod(stored), _STORED_CHUNKS))
    return variable.chunk(tuple(np.multiply(together, stored).tolist()), name=name)


def xarray_variable(name: str, variable: Any, client: Any) -> Variable:
    """An `xarray.Variable`. Values that were opened without decoding are decoded here."""
    data = chunked(variable, (stamp := _stamp(variable)) is not None).data
    plain = plain_variable(name, getattr(data, "magnitude", data), client)
    if isinstance(plain.reader, DaskReader):
        plain.reader.stamp = stamp
    kind, encoding = from_attributes(repr(name), plain.reader.dtype, variable.attrs)
    if plain.series is not None:
        kind, encoding = plain.kind, plain.encoding
    elif plain.reader.dtype.kind in "iuf":
        encoding = _with_gaps(name, variable, encoding)
    dims = tuple(map(str, variable.dims))
    from_file = "original_shape" in variable.encoding or (is_lazy(variable) and not variable.chunks)
    plain = replace(plain, kind=kind, encoding=encoding, from_file=from_file)
    return replace(plain, dims=dims, attributes=variable.attrs)


def _stamp(variable: Any) -> tuple[int, int] | None:
    """That of the local netCDF file that it is read from without Dask.

    Dask's own name for such an array differs each time that the file is opened.
    """
    path = str(variable.encoding.get("source"))
    unread = is_lazy(variable) and variable.chunks is None
    if unread and "original_shape" in variable.encoding and os.path.isfile(path):
        return os.path.getsize(path), os.stat(path).st_mtime_ns
    return None


def _with_gaps(name: str, variable: Any, encoding: Encoding) -> Encoding:
    """The encoding with the gaps that xarray leaves as numbers: default fills, invalid values."""
    file = variable.encoding
    if "dtype" not in file:
        # xarray moves these to `encoding` when it decodes a variable.
        undecoded = {"_FillValue", "missing_value", *PACKING_ATTRIBUTES} & set(variable.attrs)
        if encoding.valid == UNBOUNDED or undecoded:
            return encoding
        # Arithmetic keeps the attributes, which may then be in other units than the values.
        if not is_lazy(variable) and encoding.gaps(variable.values).any():
            warn(
                f"{name!r} has values outside its valid range. They are used, since it is not as "
                "it was read from a file; mask them with .where(), or delete the attribute"
            )
        return replace(encoding, valid=UNBOUNDED)
    stored, attributes = np.dtype(file["dtype"]), {**file, **variable.attrs}
    packed, masks = from_attributes(repr(name), stored, attributes)[1], encoding.masks
    # Only netCDF gives an original shape.
    if "original_shape" in file and "_FillValue" not in attributes:
        default = fill_value(attributes, stored)
        masks += _unpacked(packed.signed(np.array([default] if default else [], stored)), variable)
    low, high = sorted(_unpacked(np.array(packed.valid), variable))
    return replace(encoding, masks=masks, valid=(low, high))


def _unpacked(stored: Array, variable: Any) -> tuple[Any, ...]:
    """What xarray makes of stored values, with its own rounding."""
    if variable.dtype.kind == "f":
        stored = stored.astype(variable.dtype)
        stored *= variable.encoding.get("scale_factor", 1)
        stored += variable.encoding.get("add_offset", 0)
    return tuple(stored.tolist())


def dataset_catalog(dataset: Any, client: Any) -> Catalog:
    # A stacked dimension's tuples only repeat its levels, which are coordinates themselves.
    stacked = {n for n, i in dataset.indexes.items() if i.nlevels > 1 and n in dataset.dims}
    variables = {str(n): variable for n, variable in dataset.variables.items() if n not in stacked}
    openers = {name: partial(xarray_variable, name, v, client) for name, v in variables.items()}
    coordinates = [str(name) for name in dataset.coords if name not in stacked]
    attributes = {name: dict(variable.attrs) for name, variable in variables.items()}
    for name, variable in variables.items():
        if "grid_mapping" in variable.encoding:  # where xarray may have moved it
            attributes[name]["grid_mapping"] = variable.encoding["grid_mapping"]
    return Catalog("the Dataset", openers, coordinates=coordinates, attributes=attributes)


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
    return labelled(variable, MemoryReader(array[array.dims[1]].to_numpy()))
