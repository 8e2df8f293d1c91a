"""Which files an array object reads, so that no output takes their place."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from daskrecon._imports import is_dask_array, is_instance
from daskrecon._sources.arrays.datasets import is_xarray, variables_of

#: xarray wraps a zarr array in about this many layers of lazy indexing.
_WRAPPERS = 10


def paths_behind(data: Any) -> Iterator[str]:
    """The paths and URLs that can be found. What a user's own tasks open cannot."""
    for value in _behind(data):
        if is_instance(value, "zarr", "Array", "Group"):
            from daskrecon._storage.opened import adopt

            if address := adopt(value.store).address:
                yield f"{address}/{value.path}"
        elif isinstance(value, np.memmap) and value.filename:
            yield str(value.filename)
        elif isinstance(path := getattr(getattr(value, "datastore", None), "_filename", None), str):
            yield path


def probes_behind(data: Any) -> Iterator[Callable[[], None]]:
    """Checks that a worker sees the zarr arrays that Dask reads, and not their fill values."""
    from daskrecon._storage.base import join
    from daskrecon._storage.opened import Opened

    for array in _behind(data):
        if is_instance(array, "zarr", "Array") and not (store := Opened(array.store)).in_memory:
            name = "zarr.json" if array.metadata.zarr_format == 3 else ".zarray"
            yield partial(store.require, join(array.path, name))


def _behind(data: Any) -> Iterator[Any]:
    if is_xarray(data):
        for variable in variables_of(data):
            yield from _behind(variable._data)
    elif is_dask_array(data):
        for layer in data.dask.layers.values():
            if layer.is_materialized():
                for task in layer.values():
                    yield from _unwrap(getattr(task, "value", task))
            else:
                for argument, _ in getattr(layer, "indices", ()):
                    yield from _unwrap(getattr(argument, "value", argument))
    elif isinstance(data, dict):
        for value in data.values():
            yield from _behind(value)
    else:
        yield from _unwrap(data)


def _unwrap(value: Any) -> Iterator[Any]:
    for _ in range(_WRAPPERS):
        yield value
        if not type(value).__module__.startswith("xarray"):
            return
        value = getattr(value, "array", getattr(value, "_array", None))
