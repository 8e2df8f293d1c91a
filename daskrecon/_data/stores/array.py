"""Reading one zarr array."""

import functools
import hashlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from daskrecon._data.arrays.grid import Box
from daskrecon._data.arrays.readers import (
    Index,
    Mosaic,
    Part,
    Read,
    Reader,
    Values,
    overlapping,
    regular_edges,
)
from daskrecon._data.stores.base import Stamp, Store, Wanted, join
from daskrecon._data.stores.codecs import Format
from daskrecon._data.stores.metadata import Node
from daskrecon._errors import DataError
from daskrecon._types import Array

_SAMPLED_BYTES = 1 << 16
#: No more is fetched at once than this much when decoded, unless it is a single chunk.
_FETCHED_BYTES = 32 << 20


class ZarrReader(Reader):
    decodes = True

    def __init__(self, store: Store, node: Node) -> None:
        self.store, self.node = store, node
        try:
            self.format = Format(node)
        except Exception as error:  # zarr has many ways to refuse a document
            raise DataError(f"{node.key} in {store.label} cannot be used: {error}") from None
        self.shape, self.dtype = self.format.shape, self.format.dtype
        self._edges = list(map(regular_edges, self.shape, self.format.chunks))

    def edges(self, axis: int) -> Array | None:
        return self._edges[axis]

    def key(self, index: Sequence[int]) -> str:
        """The key that holds a chunk."""
        return _key(self.node.path, self.format, index)

    @functools.cached_property
    def _stamps(self) -> list[Stamp | None]:
        prefix = f"{self.node.path}/" if self.node.path else ""
        keys = [prefix + key for key in self.format.keys()]  # noqa: SIM118
        return self.store.stamps(self.node.path, keys) if keys else []

    @functools.cached_property
    def _ranges(self) -> Array | None:
        """In a sharded array, the (offset, length) of each chunk in its shard, or -1."""
        form = self.format
        if form.shards is None:
            return None
        counts = form.counts(form.shards)
        ranges = np.full((*np.multiply(counts, form.per_shard), 2), -1, np.int64)
        found = {at: s for at, s in zip(np.ndindex(counts), self._stamps, strict=True) if s}
        wanted = [
            Wanted(join(self.node.path, form.key(at)), *form.index_range(stamp.size))
            for at, stamp in found.items()
        ]
        for at, item, data in zip(found, wanted, self.store.fetch(wanted), strict=True):
            place = (slice(i * n, (i + 1) * n) for i, n in zip(at, form.per_shard, strict=True))
            try:
                ranges[tuple(place)] = form.decode_index(data or b"")
            except Exception as error:
                raise _corrupt("index of the shard", item.key, self.store, error) from None
        return ranges[tuple(map(slice, form.counts(form.chunks)))]

    @functools.cached_property
    def absent(self) -> Array:
        """Whether the store lacks it, for each chunk."""
        if self._ranges is not None:
            return np.asarray(self._ranges[..., 0] == -1)
        lacking = np.array([stamp is None for stamp in self._stamps], bool)
        return lacking.reshape(self.format.counts(self.format.chunks))

    def part(self, box: Box) -> Part:
        touched = overlapping(self._edges, box)
        chunks = (*(slice(r.start, r.stop) for r in touched), ...)
        return _Chunks(
            self.store,
            self.node.path,
            self.format,
            tuple(r.start for r in touched),
            [e[r.start : r.stop + 1] for e, r in zip(self._edges, touched, strict=True)],
            self.absent[chunks],
            None if self._ranges is None else self._ranges[chunks],
        )

    def load(self, box: Box) -> Array:
        return self.part(box).open(lambda key: None)(box)

    def fingerprint(self) -> object:
        # A little content too, for stores that report no versions.
        counts = self.format.counts(self.format.shards or self.format.chunks)
        present = [i for i, stamp in enumerate(self._stamps) if stamp and stamp.size]
        wanted = [
            Wanted(join(self.node.path, self.format.key(at)), 0, _SAMPLED_BYTES)
            for i in {*present[:1], *present[-1:]}
            for at in [np.unravel_index(i, counts)]
        ]
        total = hashlib.sha256(repr(self._stamps).encode())
        for data in self.store.fetch(sorted(wanted)):
            total.update(data or b"")
        described = {k: v for k, v in self.node.document.items() if k != "attributes"}
        return [described, total.hexdigest()]


def _key(path: str, form: Format, index: Sequence[int]) -> str:
    if form.shards is not None:
        index = [i // n for i, n in zip(index, form.per_shard, strict=True)]
    return join(path, form.key(index))


def _corrupt(what: str, key: str, store: Store, error: Exception) -> DataError:
    return DataError(
        f"the {what} {key} of {store.label} is corrupt ({error}); restore it or write it again"
    )


@dataclass(frozen=True, repr=False)
class _Chunks:
    """The chunks from the index `first` on, which lie between `edges`."""

    store: Store
    path: str
    format: Format
    first: Index
    edges: Sequence[Array]
    absent: Array
    ranges: Array | None

    def open(self, values: Values) -> Read:
        return Mosaic(self.edges, self._chunks)

    def _chunks(self, indices: list[Index]) -> Iterator[Array]:
        form = self.format
        count = max(_FETCHED_BYTES // (math.prod(form.chunks) * form.dtype.itemsize), 1)
        for first in range(0, len(indices), count):
            batch = indices[first : first + count]
            wanted = {index: self._wanted(index) for index in batch if not self.absent[index]}
            fetched = self.store.fetch(list(wanted.values()))
            for index in batch:
                if index in wanted:
                    yield self._decode(wanted[index].key, next(fetched))
                else:
                    fill = np.zeros((), form.dtype) if form.fill is None else form.fill
                    yield np.broadcast_to(np.asarray(fill, form.dtype), form.chunks)

    def _wanted(self, index: Index) -> Wanted:
        at = [i + first for i, first in zip(index, self.first, strict=True)]
        key = _key(self.path, self.format, at)
        if self.ranges is None:
            return Wanted(key)
        offset, length = self.ranges[index].tolist()
        return Wanted(key, offset, offset + length)

    def _decode(self, key: str, data: bytes | None) -> Array:
        if data is None:
            raise DataError(
                f"the chunk {key} of {self.store.label} is absent, though it was there when the "
                "store was opened; the store has changed, or this machine cannot see it"
            )
        try:
            return self.format.decode(data)
        except MemoryError:
            raise
        except Exception as error:  # each codec has exceptions of its own
            raise _corrupt("chunk", key, self.store, error) from None
