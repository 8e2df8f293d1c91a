"""The one door to users' data: whatever it is, it comes out as a `Source`."""

import os
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from daskrecon._errors import DataError
from daskrecon._imports import is_instance
from daskrecon._schema import names
from daskrecon._schema.columns import Column
from daskrecon._schema.limits import MAX_COLUMNS
from daskrecon._schema.options import ReadOptions
from daskrecon._schema.request import Request
from daskrecon._sources import tables
from daskrecon._sources.arrays.catalog import Catalog, Variable, plain_variable
from daskrecon._sources.arrays.dask_arrays import DaskReader
from daskrecon._sources.arrays.datasets import (
    check_aligned,
    dataset_catalog,
    is_dataset,
    is_xarray,
    matrix_variable,
    xarray_variable,
)
from daskrecon._sources.arrays.groups import is_tree, tree_dataset
from daskrecon._sources.arrays.netcdf import is_netcdf, netcdf_files, open_netcdf
from daskrecon._sources.arrays.provenance import paths_behind, probes_behind
from daskrecon._sources.arrays.readers import MemoryReader, load_all
from daskrecon._sources.arrays.select import select
from daskrecon._sources.arrays.source import ArraySource
from daskrecon._sources.arrays.values import field_of
from daskrecon._sources.resolver import Use
from daskrecon._sources.source import Source
from daskrecon._types import Array


@contextmanager
def open_source(data: Any, request: Request) -> Iterator[Source]:
    """Open any kind of data. It has at least one row, unless only inputs are asked for.

    Raises
    ------
    DataError
        If the data does not have what `request` asks for. No rows have been read by then.
    """
    if _is_names(request.y):
        request = replace(request, y=None, target=request.y)
    if is_netcdf(data):
        files = netcdf_files(data, request.storage_options)
        stamps = [file.stamp() for file in files]
        with open_netcdf(data, request) as dataset, open_source(dataset, request) as opened:
            assert isinstance(opened, ArraySource)
            opened.stamps, opened.revision = stamps, 2
            opened.paths, opened.label = [file.address for file in files], files[0].label
            yield opened
        return
    if is_tree(data):
        data = tree_dataset(data, request)
    for name, values in request.arrays.items():
        check_aligned(data, values, name)
    if tables.is_table(data, request.storage_options):
        with tables.open_table(data, request) as source:
            yield source
        return
    with closing(array_source(catalog_of(data, request), request)) as arrays:
        if request.need_target and not arrays.n_rows:
            raise DataError(f"{arrays.label} has no rows")
        if request.client is not None:
            arrays.hold(request.client)
            arrays.probes += probes_behind({"data": data, **request.arrays})
        arrays.paths = [*arrays.paths, *paths_behind(data)]
        yield arrays


def _is_names(y: Any) -> bool:
    """Labels repeat, and the names of targets do not."""
    listed = y if isinstance(y, list | tuple) else [y]
    texts = 0 < len(listed) <= MAX_COLUMNS and all(isinstance(name, str) for name in listed)
    return texts and len(set(listed)) == len(listed)


def read_column(
    values: Any, name: str, known: Column | None = None, classes: bool = False
) -> tuple[Column, Array]:
    """One array by itself: what it is, and its values as float64 in its own shape.

    Like weights, it may hold no labels, unless it is a target of `classes`.
    """
    use = Use(name, "y" if classes else "weights", "the data", ReadOptions(), known, classes)
    column, field, variable = field_of(_variable(name, values, Request()), use, by_position=True)
    return column, field.decode(load_all(variable.reader))


def catalog_of(data: Any, request: Request) -> Catalog:
    """What any data but a table has on offer."""
    client = request.client
    if _is_store(data):
        from daskrecon._sources.stores.opening import store_catalog

        return store_catalog(data, request)
    if is_xarray(data):
        return dataset_catalog(data, client) if is_dataset(data) else _data_array(data, request)
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    if isinstance(data, Mapping):
        openers = {str(k): partial(_named, str(k), data, k, request) for k in data}
        return Catalog("the data", openers)
    if isinstance(data, list | tuple) and not data and request.schema is not None:
        data = np.empty((0, len(request.schema.feature_names)))
    return Catalog("X", {"X": partial(plain_variable, "X", data, client)}, bare=True)


def _is_store(data: Any) -> bool:
    return (
        isinstance(data, str | os.PathLike)
        or is_instance(data, "zarr", "Group", "Array")
        or is_instance(data, "zarr.abc.store", "Store")
        or is_instance(data, "fsspec", "FSMap")
    )


def _named(name: str, data: Mapping[Any, Any], key: Any, request: Request) -> Variable:
    return replace(_variable(name, data[key], request), dims=None)


def _data_array(array: Any, request: Request) -> Catalog:
    """A DataArray is a field on its coordinates if those are the inputs, or else it is X."""
    name = next(str(n) for n in (array.name, "y", "y_") if n is not None and n not in array.coords)
    if (schema := request.schema) is not None:
        known = [name, *map(str, array.coords)]
        field = schema.named and all(names.matches(c.name, known) for c in schema.inputs)
    else:
        field = request.y is None
    if not field:
        matrix = partial(matrix_variable, "X", array, request.client)
        return Catalog("the DataArray", {"X": matrix}, bare=True)
    catalog = dataset_catalog(array.to_dataset(name=name), request.client)
    return replace(catalog, label="the DataArray", target=name)


def _variable(name: str, data: Any, request: Request) -> Variable:
    """An array that was passed beside the data."""
    if isinstance(data, os.PathLike) or is_instance(data, "zarr", "Array"):
        from daskrecon._sources.stores.opening import store_variable

        return store_variable(name, data, request)
    if is_xarray(data) and not is_dataset(data):
        if data.ndim == 2:
            return matrix_variable(name, data, request.client)
        return xarray_variable(name, data.variable, request.client)
    variable = plain_variable(name, tables.with_its_type(data), request.client)
    columns = list(getattr(data, "columns", ()))
    if columns and all(isinstance(c, str) for c in columns) and len(set(columns)) == len(columns):
        return replace(variable, labels=tuple(columns))
    return variable


def array_source(catalog: Catalog, request: Request) -> ArraySource:
    """The source for what `request` asks of a catalog. It holds nothing on a cluster."""
    given = {role: _variable(role, values, request) for role, values in request.arrays.items()}
    # A Series or a DataArray has the user's name; other arrays have names of other kinds.
    series = "y" in given and (hasattr(request.y, "loc") or hasattr(request.y, "to_frame"))
    if series and isinstance(name := getattr(request.y, "name", None), str) and name:
        given["y"] = replace(given["y"], name=name)
    source = select(catalog, request, given)
    if not all(isinstance(reader, MemoryReader | DaskReader) for reader in source.readers):
        from daskrecon._sources.stores.opening import prepare_stores

        prepare_stores(source, request)
    return source
