"""A zarr v3 group that zarr writes into a draft, with its metadata held back until it is whole."""

import base64
import json
import math
import struct
from collections import UserDict
from collections.abc import Mapping
from typing import Any

import numpy as np
import zarr
from zarr.codecs import ZstdCodec
from zarr.core.buffer import default_buffer_prototype

from daskrecon._outputs.beside import Surroundings
from daskrecon._sources.arrays import grid
from daskrecon._sources.arrays.catalog import Variable
from daskrecon._sources.arrays.encoding import from_objects, text_of
from daskrecon._storage.publish import Draft
from daskrecon._types import Array

ZSTD: dict[str, Any] = {"level": 1, "checksum": True}
_DOCUMENT = "zarr.json"
_COPIED_CELLS = 1 << 18
_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}


class DraftGroup(UserDict[str, Any]):
    """The group's values by key. Metadata stays in memory, and chunks go to the draft."""

    def __init__(self, draft: Draft) -> None:
        super().__init__()
        self._draft = draft
        self._root = zarr.create_group(zarr.storage.MemoryStore(self))

    def __getitem__(self, key: str) -> Any:
        if (document := self.data[key]) is not None:
            return document
        return default_buffer_prototype().buffer.from_bytes(self._draft.place.get(key) or b"")

    def __setitem__(self, key: str, value: Any) -> None:
        if key.rpartition("/")[2] != _DOCUMENT:
            self._draft.place.put(key, value.to_bytes())
            value = None
        self.data[key] = value

    def __delitem__(self, key: str) -> None:
        del self.data[key]
        self._draft.place.remove(key)

    def create(self, name: str, dtype: np.dtype[Any], **layout: Any) -> Any:
        """An array whose chunks are all stored. Objects are text."""
        layout.setdefault("compressors", ZstdCodec(**ZSTD))
        layout.setdefault("fill_value", np.nan if dtype.kind == "f" else None)
        stored = str if dtype.kind == "O" else dtype.name
        return self._root.create_array(
            name, dtype=stored, config={"write_empty_chunks": True}, **layout
        )

    def drop(self, name: str) -> None:
        del self.data[f"{name}/{_DOCUMENT}"]
        self._draft.place.remove(name)

    def describe(self, about: Mapping[str, Any], consolidated: bool) -> None:
        """Write the metadata, the group's last. Only then is there a zarr store to open."""
        documents = {key: held.to_bytes() for key, held in self.data.items() if held is not None}
        root = json.loads(documents.pop(_DOCUMENT)) | {"attributes": {"daskrecon": about}}
        if consolidated:
            arrays = {key.partition("/")[0]: json.loads(text) for key, text in documents.items()}
            inline = {"kind": "inline", "must_understand": False, "metadata": arrays}
            root["consolidated_metadata"] = inline
        self._draft.put(documents | {_DOCUMENT: json.dumps(root, indent=2).encode()})

    def add(self, variable: Variable, around: Surroundings) -> None:
        """Write one of the arrays beside the results, a chunk at a time."""
        shape, chunks = variable.shape, grid.tile(variable.shape, _COPIED_CELLS)
        array, attributes = None, dict[str, Any]()
        for index in np.ndindex(*(math.ceil(n / k) for n, k in zip(shape, chunks, strict=True))):
            sides = zip(index, chunks, shape, strict=True)
            box = tuple(slice(i * size, min((i + 1) * size, n)) for i, size, n in sides)
            values, own = around.stored(variable, variable.reader.load(box))
            values, meaning = _storable(values)
            attributes |= own | meaning
            if array is None:
                layout = {"shape": shape, "chunks": chunks, "dimension_names": variable.dims}
                array = self.create(variable.name, values.dtype, **layout)
            array[box] = values
        if array is not None:
            array.update_attributes(as_json(attributes))


def as_json(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """With a `_FillValue` that is a float in xarray's spelling for zarr v3."""

    def plain(value: Any) -> Any:
        return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)

    found = dict(json.loads(json.dumps(attributes, default=plain)))
    if isinstance(fill := found.get("_FillValue"), float):
        found["_FillValue"] = base64.standard_b64encode(struct.pack("<d", fill)).decode()
    return found


def _storable(values: Array) -> tuple[Array, dict[str, str]]:
    """Numbers or text, and the attributes from which xarray restores the original."""
    kind = values.dtype.kind
    if kind in "Mm":
        unit, count = np.datetime_data(values.dtype)
        unit = unit if unit in _UNITS and count == 1 else "s"
        counts = values.astype(f"{kind}8[{unit}]").astype(np.int64)
        if kind == "m":
            return counts, {"units": _UNITS[unit], "dtype": f"timedelta64[{unit}]"}
        units = f"{_UNITS[unit]} since 1970-01-01"
        return counts, {"units": units, "calendar": "proleptic_gregorian"}
    if kind == "O" and (found := from_objects(values)) is not None:
        if found[0] != "time":
            return found[1], {}
        calendar = getattr(values.flat[0], "calendar", "proleptic_gregorian")
        return found[1], {"units": "seconds since 1970-01-01", "calendar": calendar}
    if kind in "OSTU":
        texts = [text_of(value) for value in values.ravel().tolist()]
        return np.array(texts, object).reshape(values.shape), {}
    return values, {}
