"""Tables in files of row groups, which the workers read for themselves."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from daskrecon._sources.tables.decoder import Decoder
from daskrecon._sources.tables.rows import DecodedRows, Reader, TypedTable, block_rows, decode
from daskrecon._sources.tables.table import Batch
from daskrecon._types import Array


class GroupedFile(ABC):
    """One file. It can be sent to a worker."""

    label: str
    #: The number of rows in each row group.
    sizes: tuple[int, ...]

    @abstractmethod
    def scan(self, names: Sequence[str], groups: range, size: int) -> Iterator[Any]:
        """Arrow batches of up to `size` rows, whose columns have these names."""

    @abstractmethod
    def fingerprint(self) -> object:
        """Something to digest that changes when the file does."""

    @abstractmethod
    def probe(self) -> None:
        """Raise unless this process can read the file."""

    def read(
        self, names: Sequence[str], groups: range, start: int = 0, stop: int | None = None
    ) -> Iterator[Batch]:
        """Rows of consecutive row groups, counted from the start of the first."""
        offset, row = sum(self.sizes[: groups[0]]), 0
        size = min(block_rows(len(names)), 1 << 16)
        for whole in self.scan([*dict.fromkeys(names)], groups, size):
            first, row = row, row + len(whole)
            low, high = max(start, first), row if stop is None else min(stop, row)
            if low < high:
                some = whole.slice(low - first, high - low)
                found = {name: some.column(name) for name in names}
                yield Batch(found, range(offset + low, offset + high), self.label)
            if stop is not None and row >= stop:
                return


class GroupedTable(TypedTable):
    _parts: Sequence[GroupedFile]

    def batches(
        self, names: Sequence[str], decimals: Mapping[str, str] | None = None
    ) -> Iterator[Callable[[], Batch]]:
        row, total = 0, sum(sum(part.sizes) for part in self._parts)
        for part in self._parts:
            if sum(part.sizes):
                for batch in part.read(names, range(len(part.sizes))):
                    row += len(batch)
                    self.done = row / total
                    yield partial(_same, batch)

    def rows(self, decoders: Sequence[Decoder]) -> DecodedRows:
        groups = [(part, i) for part in self._parts for i in range(len(part.sizes))]
        edges = [0, *itertools.accumulate(part.sizes[i] for part, i in groups)]
        return _GroupedRows(self.with_levels(decoders, edges[-1]), edges, groups)


def _same(batch: Batch) -> Batch:
    return batch


@dataclass
class _GroupedRows(DecodedRows):
    groups: Sequence[tuple[GroupedFile, int]]

    # A piece from within a row group decodes the rows before it too.
    max_cuts = 8

    def between(self, start: int, stop: int) -> Reader:
        """Row groups of one file are read together, since each opening parses the footer."""
        spans: list[tuple[GroupedFile, range, int, int]] = []
        for index, low, high in self.overlaps(start, stop):
            part, group = self.groups[index]
            if spans and spans[-1][0] is part:
                _, groups, low, done = spans.pop()
                spans.append((part, range(groups[0], group + 1), low, done + high))
            else:
                spans.append((part, range(group, group + 1), low, high))
        return partial(_read_spans, self.decoders, spans), ()

    def fingerprint(self) -> object:
        return [part.fingerprint() for part, group in self.groups if group == 0]

    def probe(self) -> Callable[[], None] | None:
        return self.groups[0][0].probe if self.groups else None


def _read_spans(
    decoders: Sequence[Decoder], spans: Sequence[tuple[GroupedFile, range, int, int]]
) -> Iterator[Array]:
    for part, groups, start, stop in spans:
        for batch in part.read([decoder.name for decoder in decoders], groups, start, stop):
            yield decode(decoders, batch)
