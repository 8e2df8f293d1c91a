"""One netCDF file as a lazy Dataset, with the gaps that the netCDF4 library finds in it."""

import functools
import os
import shutil
import tempfile
import uuid
import warnings
import weakref
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import netCDF4
import numpy as np
import xarray
from xarray.backends import CachingFileManager, H5NetCDFStore, NetCDF4DataStore
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK
from xarray.coding.variables import lazy_elemwise_func

from daskrecon._errors import DataError, require
from daskrecon._schema.request import Request
from daskrecon._sources.arrays.datasets import chunked
from daskrecon._sources.arrays.encoding import Encoding, fill_value, from_attributes
from daskrecon._sources.arrays.groups import one_dataset
from daskrecon._storage.base import Place, RangeFile
from daskrecon._storage.folder import Folder

_GAP_ATTRIBUTES = {"_FillValue", "missing_value", "valid_range", "valid_min", "valid_max"}
_PACKING = {"scale_factor", "add_offset", "_Unsigned"}


def open_file(file: Place, request: Request) -> Any:
    """Its arrays are Dask arrays, which any worker can read for itself."""
    # xarray adds to the process's warning filters whenever it decodes.
    with ExitStack() as stack, warnings.catch_warnings():
        try:
            store = stack.enter_context(_store(file))
            dataset = one_dataset(dict(_groups(store, file, "/")), request, file.label)
        except DataError:
            raise
        except (OSError, ValueError, OverflowError) as error:
            cause = file.redact(str(error))
            raise DataError(f"{file.label} cannot be read as netCDF: {cause}") from None
        for name, variable in dataset.variables.items():
            if not variable.ndim:
                variable.load()
            elif name not in dataset.indexes:
                # A name drawn at random is left out of fingerprints, which use the file's stamp.
                variable.data = chunked(variable, f"netcdf-{uuid.uuid4().hex}").data
        dataset.set_close(stack.pop_all().close)
    return dataset


def _store(file: Place) -> Any:
    if isinstance(file, Folder):
        return NetCDF4DataStore.open(file.address)
    if file.span(0, 3) == b"CDF":
        remote = _Classic(uuid.uuid4().hex, file)
        manager = CachingFileManager(_open_copy, remote, mode="r", lock=NETCDF4_PYTHON_LOCK)
        return NetCDF4DataStore(manager, mode="r")
    for module in ("h5netcdf", "h5py"):
        require(module, "netcdf", "reading netCDF from a URL")
    return H5NetCDFStore.open(RangeFile(file, _size(file)), phony_dims="sort")


def _size(file: Place) -> int:
    return (file.stamp() or (0,))[0]


@dataclass(frozen=True)
class _Classic:
    """A classic file at a URL. The library reads these formats only from a disk."""

    opening: str
    file: Place = field(compare=False)


class _Copy:
    """A temporary file, which goes when this object does."""

    def __init__(self, remote: _Classic) -> None:
        descriptor, self.path = tempfile.mkstemp(".nc", "daskrecon-")
        weakref.finalize(self, _remove, self.path, os.getpid())
        with open(descriptor, "wb") as copy, remote.file.open() as source:
            shutil.copyfileobj(source, copy)


def _remove(path: str, owner: int) -> None:
    if os.getpid() == owner:  # a forked child inherits the finalizer
        os.remove(path)


_recent_copy = functools.lru_cache(maxsize=8)(_Copy)


def _open_copy(remote: _Classic, mode: Any) -> Any:
    return netCDF4.Dataset(_recent_copy(remote).path, mode)


def _groups(root: Any, file: Place, path: str) -> Iterator[tuple[str, Any]]:
    """The group at `path` and all below it, each decoded, with its path."""
    store = root if path == "/" else root.get_child_store(path)
    raw = xarray.open_dataset(store, decode_cf=False, cache=False)
    # The library reads zeros beyond the end of a classic file.
    if str(store.format).startswith("NETCDF3") and raw.nbytes > _size(file):
        raise DataError(f"{file.label} is truncated: its variables take {raw.nbytes:,} bytes")
    variables = {name: _marked(variable) for name, variable in raw.variables.items()}
    yield path, _decoded(xarray.Dataset(variables, attrs=raw.attrs))
    for name in list(store.ds.groups):
        yield from _groups(root, file, f"{path.rstrip('/')}/{name}")


def _marked(variable: Any) -> Any:
    """The stored variable with every kind of gap as its _FillValue, the kind that xarray knows."""
    dtype = variable.dtype
    if dtype.kind not in "iuf":
        return variable
    if _is_count(variable) and not _GAP_ATTRIBUTES & set(variable.attrs):
        return variable  # it stays integer, and its default fill is found when rows are read
    stated = variable.attrs | {"_FillValue": fill_value(variable.attrs, dtype)}
    try:
        encoding = from_attributes("", dtype, stated)[1]
    except DataError:  # its packing is unreadable, which matters only if it is used
        return variable
    attributes = {key: value for key, value in variable.attrs.items() if key not in _GAP_ATTRIBUTES}
    fill, data = _gap(encoding, dtype), variable._data
    small = not variable.ndim or isinstance(variable, xarray.IndexVariable)
    if fill is not None and (not small or encoding.gaps(variable.values).any()):
        attributes["_FillValue"] = fill
        data = lazy_elemwise_func(data, functools.partial(_filled, encoding, fill), dtype)
    return xarray.Variable(variable.dims, data, attributes, variable.encoding)


def _gap(encoding: Encoding, dtype: np.dtype[Any]) -> Any:
    """A stored value that is no data; None if they all are."""
    if dtype.kind == "f":
        return dtype.type(np.nan)
    held = np.iinfo(dtype)
    masks = [int(mask) for mask in encoding.masks if abs(mask) < 2**held.bits]
    bits = [value % 2**held.bits for value in (*masks, held.min, held.max, -1, 0)]
    candidates = np.array(bits, f"u{dtype.itemsize}").astype(dtype)
    return next(iter(candidates[encoding.gaps(candidates)]), None)


def _filled(encoding: Encoding, fill: Any, stored: Any) -> Any:
    stored = np.asarray(stored)
    return np.where(encoding.gaps(stored), fill, stored)


def _decoded(marked: Any) -> Any:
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
    return variable.dtype.kind in "iu" and not is_time and not _PACKING & set(variable.attrs)
