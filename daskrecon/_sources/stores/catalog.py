"""The arrays of a zarr store as a catalog."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

from daskrecon._errors import DataError, note_from_json
from daskrecon._schema import names
from daskrecon._sources.arrays.catalog import Catalog, Variable
from daskrecon._sources.arrays.encoding import from_attributes
from daskrecon._sources.arrays.projection import mapping_names
from daskrecon._sources.stores.array import ZarrReader
from daskrecon._sources.stores.metadata import Node, member_names, read_node
from daskrecon._storage.base import UNFINISHED, Store, join
from daskrecon._storage.folder import Folder
from daskrecon._storage.patterns import natural_order
from daskrecon._storage.remote import Remote

#: The newest version that can be read of the stores that `convert` writes.
TABLE_FORMAT = 1
_KINDS = ("number", "time", "duration", "category")


def open_node(store: Store, path: str = "") -> Node:
    """The group or array at `path`, or an error that says what is there instead."""
    if (node := read_node(store, path)) is not None:
        return node
    there = sorted(store.children(path))
    if UNFINISHED in there:
        raise DataError(
            f"{store.label} holds unfinished predictions, or a conversion that did not finish; "
            "run the call that wrote it again"
        )
    if there:
        raise DataError(f"{store.label} is not a zarr store; it holds {names.listing(there)}")
    if not isinstance(store, Folder):
        raise DataError(f"there is no zarr store at {store.label}")
    if os.path.isdir(store.root):
        raise DataError(f"{store.label} is an empty folder, not a zarr store")
    if os.path.exists(store.root):
        if os.path.basename(store.root) in ("zarr.json", ".zgroup", ".zarray", ".zmetadata"):
            raise DataError(f"{store.label} is part of a zarr store; pass its folder")
        hint = {
            ".npy": 'numpy.load(path, mmap_mode="r")',
            ".npz": "dict(numpy.load(path))",
        }.get(os.path.splitext(store.root)[1].lower(), "xarray.open_dataset(path, chunks={})")
        raise DataError(f"{store.label} is not a zarr store or a table; try passing {hint}")
    parent = os.path.dirname(store.root)
    if not os.path.isdir(parent):
        raise DataError(f"{store.label} does not exist, nor does the folder {parent}")
    beside = sorted(name for name in Folder(parent).children("") if not name.startswith("."))
    raise DataError(f"{store.label} does not exist; {parent} holds {names.listing(beside)}")


def zarr_variable(name: str, store: Store, node: Node) -> Variable:
    reader = ZarrReader(store, node)
    dims: Any = _dims(node)
    attributes = node.attributes
    if node.file == ".zarray" and dims is not None:  # where xarray keeps it in zarr v2
        attributes = {"_FillValue": reader.format.fill, **attributes}
    if not reader.shape:
        dims = ()
    elif dims is not None and (None in dims or len(set(dims)) != len(reader.shape)):
        dims = None
    kind, encoding = from_attributes(f"{name!r} in {store.label}", reader.dtype, attributes)
    dims = None if dims is None else tuple(dims)
    return Variable(name, reader, dims, kind, encoding, attributes=attributes)


def zarr_catalog(store: Store, node: Node, wanted: Sequence[str] = ()) -> Catalog:
    """The names `wanted` are tried if the store cannot be listed."""
    if node.is_array:
        X = replace(zarr_variable("X", store, node), dims=None)
        return Catalog(store.label, {"X": lambda: X}, bare=True)
    ours = node.attributes.get("daskrecon")
    if isinstance(ours, dict) and ours.get("kind") == "table":
        return _table(store, node, ours)
    members = _members(store, node, listed := member_names(store, node))
    if not listed:  # a web server may neither list a group nor have consolidated metadata
        members = _members(store, node, ["X", "y", *wanted])
        named = (
            name for one in members.values() for name in (*(_dims(one) or ()), *_coordinates(one))
        )
        members |= _members(store, node, [name for name in named if name and name not in members])
    arrays = {name: m for name, m in members.items() if m.is_array}
    if not arrays:
        groups = f"; name one of its groups, {names.listing(list(members))}" if members else ""
        raise DataError(f"{store.label} has no arrays{groups}")
    openers = {name: partial(zarr_variable, name, store, m) for name, m in arrays.items()}
    attributes = {name: m.attributes for name, m in arrays.items()}
    listed = [name for one in (node, *arrays.values()) for name in _coordinates(one)]
    coordinates = [name for name, m in arrays.items() if name in listed or _dims(m) == [name]]
    return Catalog(store.label, openers, coordinates=coordinates, attributes=attributes)


def _dims(node: Node) -> list[Any] | None:
    return node.document.get("dimension_names", node.attributes.get("_ARRAY_DIMENSIONS"))


def _coordinates(node: Node) -> list[str]:
    mappings = mapping_names(node.attributes.get("grid_mapping", ""))
    return [*str(node.attributes.get("coordinates", "")).split(), *mappings]


def _members(store: Store, group: Node, candidates: Sequence[str]) -> dict[str, Node]:
    listed = sorted(set(candidates), key=natural_order)

    def read(name: str) -> Node | None:
        return read_node(store, join(group.path, name))

    if isinstance(store, Remote):
        with ThreadPoolExecutor(16) as pool:
            nodes = list(pool.map(read, listed))
    else:
        nodes = list(map(read, listed))
    return {name: node for name, node in zip(listed, nodes, strict=True) if node is not None}


def _table(store: Store, group: Node, about: dict[str, Any]) -> Catalog:
    """A store that `convert` wrote."""
    try:
        if about["format"] > TABLE_FORMAT:
            raise DataError(
                f"{store.label} has format {about['format']}, which needs a newer daskrecon; this "
                f"one reads up to format {TABLE_FORMAT}"
            )
        if not about.get("complete"):
            raise DataError(f"the conversion to {store.label} did not finish; convert it again")
        openers = {str(c["name"]): _table_column(store, group, c) for c in about["columns"]}
        skipped = {
            str(c["name"]): note_from_json(c.get("parts", c["problem"]))
            for c in about.get("skipped", ())
        }
    except DataError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise DataError(f"the list of columns in {store.label} is damaged ({error!r})") from None
    na_values = tuple(map(str, about.get("na_values", ())))
    return Catalog(store.label, openers, skipped=skipped, na_values=na_values)


def _table_column(store: Store, group: Node, entry: dict[str, Any]) -> Callable[[], Variable]:
    name, path = str(entry["name"]), join(group.path, entry["array"])
    known: dict[str, Any] = {
        k: str(entry[k]) for k in ("calendar", "held_as", "zone") if k in entry
    }
    known["kind"] = _KINDS[_KINDS.index(entry["kind"])]
    known["levels"] = tuple(map(str, entry.get("levels") or ()))

    def opened() -> Variable:
        node = read_node(store, path)
        if node is None or not node.is_array:
            raise DataError(f"{store.label} has lost the array {path!r} of its column {name!r}")
        return replace(Variable(name, ZarrReader(store, node), zone=None), **known)

    return opened
