"""Zarr stores as a source reads them: found from what users pass, and checked before a pass."""

from functools import partial
from typing import Any

import zarr
from fsspec import FSMap
from zarr.abc.store import Store as ZarrStore

from daskrecon._errors import DataError
from daskrecon._schema.request import Request
from daskrecon._sources.arrays.catalog import Catalog, Variable, wanted_names
from daskrecon._sources.arrays.readers import MemoryReader, load_all
from daskrecon._sources.arrays.source import ArraySource
from daskrecon._sources.stores.absent import check_absent
from daskrecon._sources.stores.array import ZarrReader
from daskrecon._sources.stores.catalog import open_node, zarr_catalog, zarr_variable
from daskrecon._sources.stores.metadata import Node
from daskrecon._storage.base import Store
from daskrecon._storage.locate import locate
from daskrecon._storage.opened import Opened, adopt


def store_catalog(data: Any, request: Request) -> Catalog:
    return zarr_catalog(*_node(data, request), wanted_names(request))


def store_variable(name: str, data: Any, request: Request) -> Variable:
    store, node = _node(data, request)
    if not node.is_array:
        raise DataError(f"{name} must be an array, but {store.label} is a group")
    return zarr_variable(name, store, node)


def prepare_stores(source: ArraySource, request: Request) -> None:
    """Check the chunks of its zarr arrays, and give it their probes and paths."""
    if source.n_rows and request.read.absent_chunks == "check":
        with_gaps = request.missing != "raise" or not request.need_target
        check_absent(source.fields, source.readers, with_gaps)
    stores = {}
    for i, reader in enumerate(source.readers):
        if not isinstance(reader, ZarrReader):
            continue
        if request.client and isinstance(reader.store, Opened) and reader.store.in_memory:
            source.readers[i] = MemoryReader(load_all(reader))  # or each task would carry it all
        else:
            stores[id(reader.store)] = reader
    source.probes = [partial(r.store.require, r.node.key) for r in stores.values()]
    # Each array by itself, since its folder may be a link to somewhere else.
    source.paths = [
        f"{reader.store.address}/{reader.node.path}"
        for reader in source.readers
        if isinstance(reader, ZarrReader) and reader.store.address
    ]


def _node(data: Any, request: Request) -> tuple[Store, Node]:
    if isinstance(data, zarr.Group | zarr.Array):
        store = adopt(data.store)
        return store, open_node(store, data.path)
    if isinstance(data, FSMap):
        store = locate(data.fs.unstrip_protocol(data.root), data.fs.storage_options)
        return store, open_node(store)
    store = adopt(data) if isinstance(data, ZarrStore) else locate(data, request.storage_options)
    return store, open_node(store)
