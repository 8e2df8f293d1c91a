"""Decoded rows that can be read again, from any row to any other, on any worker."""

import bisect
import hashlib
import itertools
from abc import abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from daskrecon._sources.tables.decoder import Decoder
from daskrecon._sources.tables.table import Batch, Table
from daskrecon._types import Array

#: A picklable call that yields (k, columns) arrays, and the Dask keys of its arguments.
Reader: TypeAlias = tuple[Callable[..., Iterator[Array]], tuple[Hashable, ...]]

_BLOCK_CELLS = 1 << 20


def block_rows(columns: int) -> int:
    return max(_BLOCK_CELLS // max(columns, 1), 64)


def decode(decoders: Sequence[Decoder], batch: Batch) -> Array:
    values = np.empty((len(batch), len(decoders)), order="F")
    for j, decoder in enumerate(decoders):
        values[:, j] = decoder.decode(batch)
    return values


def content_hash(blocks: Iterator[Array]) -> str:
    hashed = hashlib.sha256()
    for block in blocks:
        hashed.update(np.ascontiguousarray(block).data)
    return hashed.hexdigest()


def overlaps(edges: Sequence[int], start: int, stop: int) -> Iterator[tuple[int, int, int]]:
    """Each run between two edges that has some of these rows, and their range within it."""
    for index in range(bisect.bisect(edges, start) - 1, bisect.bisect_left(edges, stop)):
        first, last = edges[index], edges[index + 1]
        if last > first:
            yield index, max(start, first) - first, min(stop, last) - first


@dataclass(frozen=True)
class DecodedRows:
    """One float64 column for each decoder. A category is its place among the levels."""

    decoders: Sequence[Decoder]
    #: The first row of each chunk, and then the number of rows.
    edges: Sequence[int]
    #: How to read the rows [start, stop).
    between: Callable[[int, int], Reader]
    #: Gives something that changes when the values do, without reading them in this process.
    version: Callable[[], object] | None = None
    #: As those of a `Source`.
    graph: Mapping[Any, Any] = field(default_factory=dict)
    probe: Callable[[], None] | None = None
    #: Into how many pieces a chunk may be cut; None where that costs nothing.
    max_cuts: int | None = None
    #: Whether the rows are to be sent to a cluster, whose workers may not be able to read them.
    is_local: bool = False
    #: Whether they are sent if they are few and a worker fails the probe.
    is_sent_if_unseen: bool = False
    #: The rows that these were joined from, each of which is sent or not on its own.
    runs: Sequence["DecodedRows"] = ()

    @property
    def n_rows(self) -> int:
        return self.edges[-1]

    def read(self, start: int, stop: int) -> Iterator[Array]:
        """Here and now, for rows that need no Dask keys."""
        return self.between(start, stop)[0]()

    def fingerprint(self) -> object:
        return self.version() if self.version else content_hash(self.read(0, self.n_rows))

    def cuts(self, rows: int) -> list[int]:
        """The edges of pieces of about this many rows: small chunks join, large ones split."""
        cuts = [0]
        for first, last in itertools.pairwise(self.edges):
            parts = min(round((last - first) / rows), self.max_cuts or last)
            cuts += [first + (last - first) * i // parts for i in range(1, parts)]
            if last > cuts[-1] and (parts > 1 or last - cuts[-1] >= rows or last == self.n_rows):
                cuts.append(last)
        return cuts


class TypedTable(Table):
    """A table whose rows workers can reach directly."""

    @abstractmethod
    def rows(self, decoders: Sequence[Decoder]) -> DecodedRows:
        """The decoded columns. Categories that have no levels yet get them here."""
