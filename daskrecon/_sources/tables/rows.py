"""Decoded rows that can be read again, from any row to any other, on any worker."""

import bisect
import hashlib
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, TypeAlias

import numpy as np

from daskrecon._sources.levels import LevelCodes
from daskrecon._sources.tables.decoder import Decoder
from daskrecon._sources.tables.table import Batch, Table, in_order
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


@dataclass
class DecodedRows(ABC):
    """One float64 column for each decoder. A category is its place among the levels."""

    decoders: Sequence[Decoder]
    #: The first row of each chunk, and then the number of rows.
    edges: Sequence[int]

    #: Into how many pieces a chunk may be cut; None where that costs nothing.
    max_cuts: ClassVar[int | None] = None
    #: Whether the rows are in this process's memory.
    in_memory: ClassVar[bool] = False

    @property
    def n_rows(self) -> int:
        return self.edges[-1]

    @abstractmethod
    def between(self, start: int, stop: int) -> Reader:
        """How to read the rows [start, stop)."""

    @abstractmethod
    def fingerprint(self) -> object:
        """Something to digest that changes when the values do."""

    def graph(self) -> Mapping[Any, Any]:
        return {}

    def probe(self) -> Callable[[], None] | None:
        return None

    def overlaps(self, start: int, stop: int) -> Iterator[tuple[int, int, int]]:
        """Each chunk that has some of these rows, and their range within it."""
        for index in range(bisect.bisect(self.edges, start) - 1, len(self.edges) - 1):
            first, last = self.edges[index], self.edges[index + 1]
            if first >= stop:
                break
            if last > first:
                yield index, max(start, first) - first, min(stop, last) - first

    def cuts(self, rows: int) -> list[int]:
        """The edges of pieces of about this many rows: small chunks join, large ones split."""
        cuts = [0]
        for first, last in itertools.pairwise(self.edges):
            parts = min(round((last - first) / rows), self.max_cuts or last)
            cuts += [first + (last - first) * i // parts for i in range(1, parts)]
            if last > cuts[-1] and (parts > 1 or last - cuts[-1] >= rows or last == self.n_rows):
                cuts.append(last)
        return cuts


def content_hash(blocks: Iterator[Array]) -> str:
    hashed = hashlib.sha256()
    for block in blocks:
        hashed.update(np.ascontiguousarray(block).data)
    return hashed.hexdigest()


class TypedTable(Table):
    """A table whose rows workers can reach directly."""

    @abstractmethod
    def rows(self, decoders: Sequence[Decoder]) -> DecodedRows:
        """The decoded columns. Categories that have no levels yet get them here."""

    def with_levels(self, decoders: Sequence[Decoder], n_rows: int) -> list[Decoder]:
        """Read the categories that have no levels yet, to find them."""
        open_ = lacking_levels(decoders)
        batches = self.batches([d.name for d in open_]) if open_ else iter(())
        found = in_order(partial(_read_labels, open_, read) for read in batches)
        return self.merge_levels(decoders, found, n_rows)

    def merge_levels(
        self, decoders: Sequence[Decoder], found: Iterator[list[list[str | None]]], n_rows: int
    ) -> list[Decoder]:
        gathered = level_codes(decoders, self.label)
        for texts in found:
            for codes, some in zip(gathered.values(), texts, strict=True):
                codes.add(some)
        levels = {name: codes.finish(n_rows)[0] for name, codes in gathered.items()}
        return [with_levels(decoder, levels) for decoder in decoders]


def lacking_levels(decoders: Sequence[Decoder]) -> list[Decoder]:
    return [d for d in decoders if d.kind == "category" and not d.column.levels]


def level_codes(decoders: Sequence[Decoder], label: str) -> dict[str, LevelCodes]:
    """One for each category that has no levels yet."""
    open_ = lacking_levels(decoders)
    return {d.name: LevelCodes(f"column {d.name!r} of {label}", d.declared) for d in open_}


def with_levels(decoder: Decoder, levels: Mapping[str, tuple[str, ...]]) -> Decoder:
    own = levels.get(decoder.name, decoder.column.levels)
    return replace(decoder, column=replace(decoder.column, levels=own))


def _read_labels(decoders: Sequence[Decoder], read: Callable[[], Batch]) -> list[list[str | None]]:
    batch = read()
    return [decoder.labels(batch)[0] for decoder in decoders]
