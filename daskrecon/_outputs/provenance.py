"""Which files an array object reads, so that no output takes their place."""

from collections.abc import Iterator
from typing import Any

import dask.array as da
import numpy as np
import zarr

from daskrecon._sources.arrays.datasets import is_xarray, variables_of
from daskrecon._storage.locate import adopt

#: xarray wraps a zarr array in about this many layers of lazy indexing.
_WRAPPERS = 10


def paths_behind(data: Any) -> Iterator[str]:
    """The paths and URLs that can be found. What a user's own tasks open cannot."""
    if is_xarray(data):
        for variable in variables_of(data):
            yield from paths_behind(variable._data)
    elif isinstance(data, da.Array):
        for layer in data.dask.layers.values():
            if layer.is_materialized():
                for task in layer.values():
                    yield from _unwrap(getattr(task, "value", task))
            else:
                for argument, _ in getattr(layer, "indices", ()):
                    yield from _unwrap(getattr(argument, "value", argument))
    elif isinstance(data, dict):
        for value in data.values():
            yield from paths_behind(value)
    else:
        yield from _unwrap(data)


def _unwrap(value: Any) -> Iterator[str]:
    for _ in range(_WRAPPERS):
        if isinstance(value, zarr.Array | zarr.Group) and (address := adopt(value.store).address):
            yield f"{address}/{value.path}"
        elif isinstance(value, np.memmap) and value.filename:
            yield str(value.filename)
        if not type(value).__module__.startswith("xarray"):
            return
        value = getattr(value, "array", getattr(value, "_array", None))
