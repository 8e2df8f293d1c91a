"""One netCDF file as a lazy Dataset, with the gaps that the netCDF4 library finds in it."""

import functools
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np
import xarray
from xarray.backends import H5NetCDFStore, NetCDF4DataStore
from xarray.coding.variables import lazy_elemwise_func

from daskrecon._errors import DataError, require
from daskrecon._schema.request import Request
from daskrecon._sources.arrays.datasets import chunked
from daskrecon._sources.arrays.encoding import (
    GAP_ATTRIBUTES,
    PACKING_ATTRIBUTES,
    fill_value,
    from_attributes,
)
from daskrecon._sources.arrays.groups import one_dataset
from daskrecon._sources.arrays.netcdf_classic import open_classic
from daskrecon._storage.base import Place, RangeFile
from daskrecon._storage.folder import Folder


def open_file(file: Place, request: Request) -> Any:
    """Its arrays are Dask arrays, which any worker can read for itself."""
    # xarray adds to the process's warning filters whenever it decodes.
    with ExitStack() as stack, warnings.catch_warnings():
        try:
            groups = {path: _decoded(raw) for path, raw in _stored_groups(file, stack)}
            dataset = one_dataset(groups, request, file.label)
        except DataError:
            raise
        except (OSError, ValueError, OverflowError, LookupError) as error:
            cause = file.redact(str(error))
            raise DataError(f"{file.label} cannot be read as netCDF: {cause}") from None
        for name, variable in dataset.variables.items():
            if not variable.ndim:
                variable.load()
            elif name not in dataset.indexes:
                variable.data = chunked(variable, stamped=True).data
        dataset.set_close(stack.pop_all().close)
    return dataset


def _stored_groups(file: Place, stack: ExitStack) -> Iterator[tuple[str, Any]]:
    """Each group's path, and its variables as they are stored."""
    size = (file.stamp() or (0,))[0]
    if isinstance(file, Folder):
        root: Any = stack.enter_context(NetCDF4DataStore.open(file.address))
    elif file.span(0, 3) == b"CDF":
        yield "/", open_classic(file, size)
        return
    else:
        for module in ("h5netcdf", "h5py"):
            require(module, "netcdf", "reading netCDF from a URL")
        root = stack.enter_context(H5NetCDFStore.open(RangeFile(file, size), phony_dims="sort"))
    paths = ["/"]
    while paths:
        path = paths.pop()
        store = root if path == "/" else root.get_child_store(path)
        raw = xarray.open_dataset(store, decode_cf=False, cache=False)
        # The library reads zeros beyond the end of a classic file.
        if str(store.format).startswith("NETCDF3") and raw.nbytes > size:
            raise DataError(f"{file.label} is truncated: its variables take {raw.nbytes:,} bytes")
        yield path, raw
        paths += [f"{path.rstrip('/')}/{name}" for name in reversed(list(store.ds.groups))]


def _marked(variable: Any) -> Any:
    """The stored variable with every kind of gap as its _FillValue, the kind that xarray knows."""
    dtype = variable.dtype
    if dtype.kind not in "iuf":
        return variable
    if _is_count(variable) and not GAP_ATTRIBUTES & set(variable.attrs):
        return variable  # it stays integer, and its default fill is found when rows are read
    stated = variable.attrs | {"_FillValue": fill_value(variable.attrs, dtype)}
    try:
        encoding = from_attributes("", dtype, stated)[1]
    except DataError:  # its packing is unreadable, which matters only if it is used
        return variable
    attributes = {key: value for key, value in variable.attrs.items() if key not in GAP_ATTRIBUTES}
    fill = dtype.type(np.nan) if dtype.kind == "f" else encoding.fill(dtype)
    data = variable._data
    small = not variable.ndim or isinstance(variable, xarray.IndexVariable)
    if fill is not None and (not small or encoding.gaps(variable.values).any()):
        attributes["_FillValue"] = fill
        data = lazy_elemwise_func(data, functools.partial(encoding.filled, fill), dtype)
    return xarray.Variable(variable.dims, data, attributes, variable.encoding)


def _decoded(raw: Any) -> Any:
    variables = {name: _marked(variable) for name, variable in raw.variables.items()}
    marked = xarray.Dataset(variables, attrs=raw.attrs)
    masked: Any = {name: not _stays_stored(own) for name, own in marked.variables.items()}
    decode = functools.partial(xarray.decode_cf, marked, mask_and_scale=masked, decode_coords="all")
    try:
        return decode()
    except (ValueError, OverflowError) as error:
        if "time units" not in str(error):
            raise
    return decode(decode_times=False)


def _stays_stored(variable: Any) -> bool:
    """Whether it is decoded only as rows are read: xarray rounds 64-bit ids, and fails on text."""
    worded = any(isinstance(variable.attrs.get(key), str) for key in ("scale_factor", "add_offset"))
    return worded or (_is_count(variable) and variable.dtype.itemsize == 8)


def _is_count(variable: Any) -> bool:
    """Whether its values are the stored integers themselves."""
    is_time = "since" in str(variable.attrs.get("units"))
    return (
        variable.dtype.kind in "iu" and not is_time and not PACKING_ATTRIBUTES & set(variable.attrs)
    )
