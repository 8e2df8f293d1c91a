"""One netCDF file as a lazy Dataset, with the gaps that the netCDF4 library finds in it."""

import functools
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import closing, contextmanager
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
from daskrecon._sources.arrays.encoding import (
    DEFAULT_FILLS,
    Encoding,
    from_attributes,
    with_default_fill,
)
from daskrecon._sources.arrays.groups import one_dataset
from daskrecon._storage.base import Place, RangeFile
from daskrecon._storage.folder import Folder

_GAP_ATTRIBUTES = {"_FillValue", "missing_value", "valid_range", "valid_min", "valid_max"}
_PACKING = {"scale_factor", "add_offset", "_Unsigned"}


@contextmanager
def open_file(file: Place, request: Request) -> Iterator[Any]:
    """Its arrays are Dask arrays, which any worker can read for itself."""
    with _errors_of(file):
        store = _store(file)
    with closing(store):
        with _errors_of(file):
            dataset = one_dataset(dict(_groups(store, file, "/")), request, file.label)
        for name, variable in dataset.variables.items():
            if variable.ndim and name not in dataset.indexes:
                # A name drawn at random is left out of fingerprints, which use the file's stamp.
                variable.data = chunked(variable, f"netcdf-{uuid.uuid4().hex}").data
        yield dataset


@contextmanager
def _errors_of(file: Place) -> Iterator[None]:
    try:
        yield
    except DataError:
        raise
    except (OSError, ValueError, OverflowError) as error:
        cause = file.redact(str(error))
        raise DataError(f"{file.label} cannot be read as netCDF: {cause}") from None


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


@functools.lru_cache(maxsize=8)
def _copy(remote: _Classic) -> tempfile.TemporaryDirectory[str]:
    """A folder with this process's copy, which goes when it drops out of the cache."""
    folder = tempfile.TemporaryDirectory(prefix="daskrecon-")
    with remote.file.open() as source, open(os.path.join(folder.name, "copy.nc"), "wb") as copy:
        shutil.copyfileobj(source, copy)
    return folder


def _open_copy(remote: _Classic, mode: Any) -> Any:
    folder = _copy(remote)
    return netCDF4.Dataset(os.path.join(folder.name, "copy.nc"), mode)


def _groups(root: Any, file: Place, path: str) -> Iterator[tuple[str, Any]]:
    """The group at `path` and all below it, each decoded, with its path."""
    store = root if path == "/" else root.get_child_store(path)
    raw = xarray.open_dataset(store, decode_cf=False, cache=False)
    # The library reads zeros beyond the end of a classic file.
    if str(store.format).startswith("NETCDF3") and raw.nbytes > _size(file):
        raise DataError(f"{file.label} is truncated: its variables take {raw.nbytes:,} bytes")
    variables = {
        name: _marked(f"{name!r} in {file.label}", variable, _is_filled(store, name, variable))
        for name, variable in raw.variables.items()
    }
    yield path, _decoded(xarray.Dataset(variables, attrs=raw.attrs), raw)
    for name in list(store.ds.groups):
        yield from _groups(root, file, f"{path.rstrip('/')}/{name}")


def _is_filled(store: Any, name: Any, variable: Any) -> bool:
    """Whether the default fill value applies. For bytes it does only where they are prefilled."""
    if variable.dtype.str[1:] not in ("i1", "u1"):
        return True
    stored = store.ds.variables[name]
    if isinstance(store, H5NetCDFStore):
        return bool(stored._h5ds.fillvalue)
    with NETCDF4_PYTHON_LOCK:
        return stored.get_fill_value() is not None


def _marked(label: str, variable: Any, filled: bool) -> Any:
    """The stored variable with every kind of gap as its _FillValue, the kind that xarray knows."""
    dtype = variable.dtype
    if dtype.kind not in "iuf":
        return variable
    stated = with_default_fill(variable.attrs, dtype) if filled else variable.attrs
    encoding = from_attributes(label, dtype, stated)[1]
    attributes = {key: value for key, value in variable.attrs.items() if key not in _GAP_ATTRIBUTES}
    fill, data = _fill_value(encoding, dtype), variable._data
    small = not variable.ndim or isinstance(variable, xarray.IndexVariable)
    if fill is not None and (not small or encoding.gaps(variable.values).any()):
        attributes["_FillValue"] = fill
        data = lazy_elemwise_func(data, functools.partial(_filled, encoding, fill), dtype)
    return xarray.Variable(variable.dims, data, attributes, variable.encoding)


def _fill_value(encoding: Encoding, dtype: np.dtype[Any]) -> Any:
    """A stored value that is no data; None if they all are."""
    if dtype.kind == "f":
        return dtype.type(np.nan)
    if dtype.itemsize == 8:  # the same in every file, since these are joined as they are stored
        return dtype.type(DEFAULT_FILLS[dtype.str[1:]])
    held = np.iinfo(dtype)
    masks = [int(mask) for mask in encoding.masks if abs(mask) < 2**held.bits]
    candidates = np.array([*masks, held.min, held.max, -1, 0]).astype(dtype)
    return next(iter(candidates[encoding.gaps(candidates)]), None)


def _filled(encoding: Encoding, fill: Any, stored: Any) -> Any:
    stored = np.asarray(stored)
    return np.where(encoding.gaps(stored), fill, stored)


def _decoded(marked: Any, raw: Any) -> Any:
    masked = {name: not _stays_integer(name, variable) for name, variable in raw.variables.items()}
    decode = functools.partial(xarray.decode_cf, marked, mask_and_scale=masked, decode_coords="all")
    try:
        return decode()
    except (ValueError, OverflowError) as error:
        if "time units" not in str(error):
            raise
    return decode(decode_times=False)


def _stays_integer(name: Any, variable: Any) -> bool:
    """Counts and ids keep their type. Their _FillValue is applied when rows are read."""
    if variable.dtype.kind not in "iu" or _PACKING & set(variable.attrs) or name in variable.dims:
        return False
    kind = from_attributes(name, variable.dtype, variable.attrs)[0]
    has_gaps = bool(_GAP_ATTRIBUTES & set(variable.attrs))
    return kind == "number" and (variable.dtype.itemsize == 8 or not has_gaps)
