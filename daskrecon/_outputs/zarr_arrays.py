"""Writing zarr v3 arrays chunk by chunk, with their metadata held back until they are whole."""

import base64
import json
import math
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numcodecs
import numpy as np

from daskrecon._sources.arrays import grid
from daskrecon._sources.arrays.catalog import Variable
from daskrecon._sources.arrays.encoding import from_objects, is_missing
from daskrecon._storage.base import Place
from daskrecon._types import Array

_COORDINATE_CELLS = 1 << 18
_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
#: These name arrays that are not copied, or belong to zarr v2.
_DROPPED = ("_ARRAY_DIMENSIONS", "bounds", "coordinates")


@dataclass(frozen=True)
class ArrayLayout:
    """One array of a group."""

    name: str
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dims: tuple[str, ...]
    #: The name of a NumPy dtype, or "string".
    dtype: str = "float64"
    attributes: Mapping[str, Any] = field(default_factory=dict)

    def key(self, index: Sequence[int]) -> str:
        return "/".join([self.name, "c", *map(str, index)])

    def encode(self, values: Array) -> bytes:
        """A chunk as it is stored. One at the edge of the array is padded."""
        text = self.dtype == "string"
        dtype = np.dtype(object) if text else np.dtype(self.dtype).newbyteorder("<")
        if values.shape != self.chunks:
            padded = np.full(self.chunks, "" if text else 0, dtype)
            padded[grid.whole(values.shape)] = values
            values = padded
        flat = np.ascontiguousarray(values, dtype).ravel()
        raw = numcodecs.VLenUTF8().encode(flat) if text else flat
        return bytes(numcodecs.Zstd(level=1, checksum=True).encode(raw))

    def document(self) -> dict[str, Any]:
        fills = {"s": "", "f": "NaN", "b": False}
        first = {"name": "bytes", "configuration": {"endian": "little"}}
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": self.shape,
            "data_type": self.dtype,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": self.chunks}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
            "fill_value": fills.get(self.dtype[0], 0),
            "codecs": [
                {"name": "vlen-utf8", "configuration": {}} if self.dtype == "string" else first,
                {"name": "zstd", "configuration": {"level": 1, "checksum": True}},
            ],
            "attributes": self.attributes,
            "dimension_names": self.dims,
        }


def describe(store: Place, arrays: Sequence[ArrayLayout], attributes: Mapping[str, Any]) -> None:
    """Write the metadata, the group's last. Only then is there a zarr store to open."""
    documents = {array.name: array.document() for array in arrays}
    for name, document in documents.items():
        store.put(f"{name}/zarr.json", _json(document))
    # xarray warns of a store without consolidated metadata.
    consolidated = {"kind": "inline", "must_understand": False, "metadata": documents}
    group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    store.put("zarr.json", _json({**group, "consolidated_metadata": consolidated}))


def _json(document: Mapping[str, Any]) -> bytes:
    def plain(value: Any) -> Any:
        return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)

    return json.dumps(document, indent=2, default=plain).encode()


def copy_coordinate(store: Place, variable: Variable) -> ArrayLayout | None:
    """Write the chunks of a coordinate, one at a time; None if zarr has no form for it."""
    reader = variable.reader
    if reader.dtype.kind not in "biufMmOSTU":
        return None
    chunks = grid.tile(reader.shape, _COORDINATE_CELLS)
    layout = None
    counts = [math.ceil(n / size) for n, size in zip(reader.shape, chunks, strict=True)]
    for index in np.ndindex(*counts):
        sides = zip(index, chunks, reader.shape, strict=True)
        box = tuple(slice(i * size, min((i + 1) * size, n)) for i, size, n in sides)
        values, extra = _storable(np.asarray(reader.load(box)))
        if layout is None:
            dtype = "string" if values.dtype == object else values.dtype.name
            attributes = _attributes({**variable.attributes, **extra}, values.dtype)
            dims = variable.dims or ()
            layout = ArrayLayout(variable.name, reader.shape, chunks, dims, dtype, attributes)
        store.put(layout.key(index), layout.encode(values))
    return layout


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
        texts = [_text(value) for value in values.ravel().tolist()]
        return np.array(texts, object).reshape(values.shape), {}
    return values, {}


def _text(value: Any) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return "" if is_missing(value) else str(value)


def _attributes(given: Mapping[str, Any], dtype: np.dtype[Any]) -> dict[str, Any]:
    kept = {str(key): value for key, value in given.items() if key not in _DROPPED}
    fill = kept.pop("_FillValue", None)
    if fill is None or dtype.kind not in "iuf":
        return kept
    if dtype.kind == "f" and not isinstance(fill, str):  # xarray's spelling in zarr v3
        fill = base64.standard_b64encode(struct.pack("<d", float(fill))).decode()
    return {**kept, "_FillValue": fill}
