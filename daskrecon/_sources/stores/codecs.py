"""Decoding chunks on the calling thread.

zarr hands each chunk to an event loop and on to a thread pool, which takes longer than decoding a
small chunk does. So the usual pipelines go straight to numcodecs, and the rest go to zarr.
"""

import json
import math
from collections.abc import Callable, Sequence
from typing import Any

import numcodecs
import numcodecs.blosc
import numpy as np
import zarr
from zarr.core.buffer import default_buffer_prototype
from zarr.storage import MemoryStore

from daskrecon._errors import DataError
from daskrecon._sources.stores.metadata import Node
from daskrecon._types import Array

Step = Callable[[Any], Any]

_COMPRESSORS = ("zstd", "blosc", "gzip", "zlib", "lz4", "bz2", "lzma")
_BLOSC_HEADER = 16


class Format:
    """How an array is cut into chunks, and how to decode one.

    In a sharded array `chunks` are the inner chunks, and `shards` the shape of one stored value.
    """

    def __init__(self, node: Node) -> None:
        document = {k: v for k, v in node.document.items() if k != "attributes"}
        if "pickle" in json.dumps([document.get(k) for k in ("filters", "compressor", "codecs")]):
            raise DataError("it is stored with pickle, which could run any code")
        self._file, self._document = node.file, document
        array = _open({self._file: json.dumps(document).encode()})
        self.shape: tuple[int, ...] = tuple(array.shape)
        self.dtype: np.dtype[Any] = np.dtype(array.dtype)
        self.fill: Any = array.fill_value
        self.chunks: tuple[int, ...] = tuple(array.shards or array.chunks)
        if 0 in self.chunks:  # as old writers describe an empty array
            self.chunks = tuple(max(n, 1) for n in self.chunks)
        self.shards: tuple[int, ...] | None = None
        #: Gives the key of a chunk, or of a shard, within the array.
        self.key: Callable[[tuple[int, ...]], str] = array.metadata.encode_chunk_key
        if (sharding := _plain_sharding(document)) is not None:
            self.shards, self.chunks = self.chunks, tuple(sharding["chunk_shape"])
            self._index_first = sharding.get("index_location") == "start"
            self._index_checked = len(sharding["index_codecs"]) == 2
            self._document = {**document, "codecs": sharding["codecs"]}
        self._plan = _plan(self._document, self.dtype)

    def counts(self, size: Sequence[int]) -> tuple[int, ...]:
        return tuple(-(-n // step) for n, step in zip(self.shape, size, strict=True))

    @property
    def per_shard(self) -> tuple[int, ...]:
        assert self.shards is not None
        return tuple(s // c for s, c in zip(self.shards, self.chunks, strict=True))

    def index_range(self, size: int) -> tuple[int, int]:
        """Where the index lies in a shard of `size` bytes."""
        length = 16 * math.prod(self.per_shard) + 4 * self._index_checked
        return (0, length) if self._index_first else (max(size - length, 0), max(size, length))

    def decode_index(self, data: bytes) -> Array:
        """(offset, length) of each chunk of a shard; both are -1 where it is absent."""
        raw = _checked(data) if self._index_checked else data
        return np.frombuffer(raw, "<i8").reshape(*self.per_shard, 2)

    def decode(self, data: bytes) -> Array:
        """A whole chunk. It may be read-only, in either byte order and in any memory order."""
        if self._plan is None:
            return self._decode_with_zarr(data)
        steps, dtype, order = self._plan
        for step in steps:
            data = step(data)
        if len(data) != (size := math.prod(self.chunks) * dtype.itemsize):
            raise ValueError(f"it holds {len(data):,} bytes, not {size:,}")
        if order is None:
            return np.ndarray(self.chunks, dtype, data)
        stored = np.ndarray([self.chunks[axis] for axis in order], dtype, data)
        return stored.transpose(np.argsort(order))

    def _decode_with_zarr(self, data: bytes) -> Array:
        """Read an array that consists of this one chunk."""
        document = {**self._document, "shape": self.chunks}
        if "chunk_grid" in document:
            grid = {"name": "regular", "configuration": {"chunk_shape": self.chunks}}
            document["chunk_grid"] = grid
        values = {self._file: json.dumps(document).encode(), self.key((0,) * len(self.shape)): data}
        return np.asarray(_open(values)[...])


def _open(values: dict[str, bytes]) -> Any:
    buffer = default_buffer_prototype().buffer
    store = MemoryStore({key: buffer.from_bytes(data) for key, data in values.items()})
    return zarr.open_array(store, mode="r", zarr_format=3 if "zarr.json" in values else 2)


def _named(entry: Any) -> tuple[str, dict[str, Any]]:
    return (
        (entry, {}) if isinstance(entry, str) else (entry["name"], entry.get("configuration", {}))
    )


def _plain_sharding(document: dict[str, Any]) -> dict[str, Any] | None:
    """The sharding settings, if single chunks can be read; else a shard is taken as one chunk."""
    codecs = [_named(codec) for codec in document.get("codecs", ())]
    if [name for name, _ in codecs] != ["sharding_indexed"]:
        return None
    index = [_named(codec) for codec in codecs[0][1]["index_codecs"]]
    usual = [name for name, _ in index] in (["bytes"], ["bytes", "crc32c"])
    return codecs[0][1] if usual and index[0][1].get("endian") != "big" else None


def _plan(
    document: dict[str, Any], dtype: np.dtype[Any]
) -> tuple[list[Step], np.dtype[Any], tuple[int, ...] | None] | None:
    """Steps to raw bytes, their dtype and any change in the order of axes; None if zarr must."""
    if dtype.kind not in "biufMm":
        return None
    order = None
    if "codecs" not in document:
        compressor = document.get("compressor")
        if document.get("filters") or (compressor and compressor["id"] not in _COMPRESSORS):
            return None
        steps = [_decompressor(compressor)] if compressor else []
        if document.get("order") == "F":
            order = tuple(reversed(range(len(document["shape"]))))
        return steps, dtype, order
    codecs = [_named(codec) for codec in document["codecs"]]
    if codecs[0][0] == "transpose":
        order = tuple(codecs.pop(0)[1]["order"])
    names = [name for name, _ in codecs]
    if names[0] != "bytes" or not set(names[1:]) <= {"zstd", "blosc", "gzip", "crc32c"}:
        return None
    steps = [_checked if name == "crc32c" else _decompressor({"id": name}) for name in names[:0:-1]]
    return steps, dtype.newbyteorder(">" if codecs[0][1].get("endian") == "big" else "<"), order


def _decompressor(config: dict[str, Any]) -> Step:
    return _blosc if config["id"] == "blosc" else numcodecs.get_codec(config).decode


def _blosc(data: Any) -> Any:
    # Blosc believes its header, and would read past the end of a truncated chunk.
    if len(data) < _BLOSC_HEADER or int.from_bytes(data[12:16], "little") > len(data):
        raise ValueError("it is cut short")
    return numcodecs.blosc.decompress(data)


def _checked(data: Any) -> Any:
    return bytes(numcodecs.get_codec({"id": "crc32c"}).decode(data))
