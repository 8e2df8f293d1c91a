"""Reading one zarr array."""

import functools
import hashlib
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from daskrecon._errors import DataError
from daskrecon._schema.limits import MAX_CHUNKS
from daskrecon._sources.arrays.grid import Box, view
from daskrecon._sources.arrays.readers import (
    BoxReader,
    Index,
    Part,
    Read,
    Reader,
    Values,
    overlapping,
    regular_edges,
)
from daskrecon._sources.stores.codecs import Format
from daskrecon._sources.stores.metadata import Node
from daskrecon._storage.base import Store, Wanted, join
from daskrecon._types import Array

_SAMPLED_BYTES = 1 << 16
#: No more is fetched at once than this much when decoded, unless it is a single chunk.
_FETCHED_BYTES = 32 << 20


class ZarrReader(Reader):
    def __init__(self, store: Store, node: Node) -> None:
        self.store, self.node = store, node
        try:
            self.format = Format(node)
        except Exception as error:  # zarr has many ways to refuse a document
            raise DataError(f"{node.key} in {store.label} cannot be used: {error}") from None
        self.shape, self.dtype = self.format.shape, self.format.dtype
        self.decodes = self.format.chunks
        if (count := math.prod(self.format.counts(self.format.chunks))) > MAX_CHUNKS:
            raise DataError(
                f"{node.path or 'the array'} in {store.label} has {count:,} chunks, and the limit "
                f"is {MAX_CHUNKS:,}; store it in chunks of about 100,000 rows"
            )
        self._edges = list(map(regular_edges, self.shape, self.format.chunks))

    @property
    def identity(self) -> object:
        return self.store.address or self.node.document, self.node.path

    def edges(self, axis: int) -> Array | None:
        return self._edges[axis]

    def key(self, index: Sequence[int]) -> str:
        """The key that holds a chunk."""
        return _key(self.node.path, self.format, index)

    @functools.cached_property
    def _survey(self) -> tuple[Array, str]:
        """The size of each stored chunk or shard, -1 if it is absent, and a digest of them all."""
        form, path = self.format, self.node.path
        sizes = np.full(form.counts(form.shards or form.chunks), -1, np.int64)
        flat, total = sizes.reshape(-1), hashlib.sha256()
        own = map(form.key, itertools.product(*map(range, sizes.shape)))
        keys = (f"{path}/{key}" if path else key for key in own)
        for i, stamp in enumerate(self.store.stamps(path, keys) if sizes.size else ()):
            if stamp is not None:
                flat[i] = stamp.size
                total.update(f"{i} {stamp.size} {stamp.version};".encode())
        return sizes, total.hexdigest()

    @functools.cached_property
    def _ranges(self) -> Array | None:
        """In a sharded array, the (offset, length) of each chunk in its shard, or -1."""
        form = self.format
        if form.shards is None:
            return None
        counts = form.counts(form.shards)
        ranges = np.full((*np.multiply(counts, form.per_shard), 2), -1, np.int64)
        sizes = self._survey[0]
        found = {at: int(sizes[at]) for at in np.ndindex(counts) if sizes[at] >= 0}
        wanted = [
            Wanted(join(self.node.path, form.key(at)), *form.index_range(size))
            for at, size in found.items()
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
        return np.asarray(self._survey[0] < 0)

    def part(self, box: Box) -> Part:
        touched = overlapping(self._edges, box)
        chunks = tuple(slice(r.start, r.stop) for r in touched)
        return _StoredChunks(
            self.store,
            self.node.path,
            self.format,
            tuple(r.start for r in touched),
            [e[r.start : r.stop + 1] for e, r in zip(self._edges, touched, strict=True)],
            view(self.absent, chunks),
            None if self._ranges is None else view(self._ranges, chunks),
        )

    def load(self, box: Box) -> Array:
        return self.part(box).open(lambda key: None, 0)(box)

    def fingerprint(self) -> object:
        sizes, versions = self._survey
        total = hashlib.sha256(versions.encode())
        # A little content too, for stores that report no versions.
        present = np.argwhere(sizes > 0)
        ends = map(tuple, [*present[:1].tolist(), *present[-1:].tolist()])
        wanted = [
            Wanted(join(self.node.path, self.format.key(at)), 0, _SAMPLED_BYTES) for at in ends
        ]
        for data in self.store.fetch(wanted):
            total.update(data or b"")
        described = {k: v for k, v in self.node.document.items() if k != "attributes"}
        return [described, total.hexdigest()]


def _key(path: str, form: Format, index: Sequence[int]) -> str:
    if form.shards is not None:
        index = [i // n for i, n in zip(index, form.per_shard, strict=True)]
    return join(path, form.key(tuple(index)))


def _corrupt(what: str, key: str, store: Store, error: Exception) -> DataError:
    return DataError(
        f"the {what} {key} of {store.label} is corrupt ({error}); restore it or write it again"
    )


@dataclass(frozen=True, repr=False)
class _StoredChunks:
    """The chunks from the index `first` on, which lie between `edges`."""

    store: Store
    path: str
    format: Format
    first: Index
    edges: Sequence[Array]
    absent: Array
    ranges: Array | None

    def open(self, values: Values, room: float) -> Read:
        return BoxReader(self.edges, self._chunks, room)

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
