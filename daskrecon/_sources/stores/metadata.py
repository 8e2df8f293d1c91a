"""The metadata of groups and arrays, read from their own documents.

Consolidated metadata goes stale when an array grows, so it is used only for the names of the
arrays, and only where the store cannot be listed.
"""

import json
from dataclasses import dataclass
from typing import Any

from daskrecon._errors import DataError
from daskrecon._storage.base import Store, Wanted, join

_DOCUMENTS = ("zarr.json", ".zarray", ".zgroup", ".zattrs")


@dataclass(frozen=True)
class Node:
    """A group or an array."""

    path: str
    #: Which of zarr.json, .zarray and .zgroup describes it, and what that says.
    file: str
    document: dict[str, Any]
    attributes: dict[str, Any]

    @property
    def key(self) -> str:
        return join(self.path, self.file)

    @property
    def is_array(self) -> bool:
        return self.file == ".zarray" or self.document.get("node_type") == "array"


def read_node(store: Store, path: str) -> Node | None:
    """The node at `path`, if there is one."""
    for files in (_DOCUMENTS[:1], _DOCUMENTS[1:]):
        keys = [join(path, file) for file in files]
        found = {
            file: _parse(data, key, store)
            for file, key, data in zip(
                files, keys, store.fetch(list(map(Wanted, keys))), strict=True
            )
            if data is not None
        }
        for file in _DOCUMENTS[:3]:
            if file in found:
                attributes = found.get(".zattrs") or found[file].get("attributes") or {}
                return Node(path, file, found[file], attributes)
    return None


def _parse(data: bytes, key: str, store: Store) -> dict[str, Any]:
    try:
        document = json.loads(data)
    except ValueError as error:
        raise DataError(f"{key} in {store.label} is damaged: it is not JSON ({error})") from None
    if not isinstance(document, dict):
        raise DataError(f"{key} in {store.label} is damaged: it is not a JSON object")
    return document


def member_names(store: Store, group: Node) -> list[str]:
    """Names that may be those of a group's members."""
    listed = [name for name in store.children(group.path) if name not in _DOCUMENTS]
    if listed := [name for name in listed if name != ".zmetadata"]:
        return listed
    consolidated = group.document.get("consolidated_metadata") or {}
    if group.file == ".zgroup" and (data := store.get(join(group.path, ".zmetadata"))):
        consolidated = _parse(data, ".zmetadata", store)
    found = dict.fromkeys(key.partition("/")[0] for key in consolidated.get("metadata", ()))
    return [name for name in found if name not in _DOCUMENTS]
