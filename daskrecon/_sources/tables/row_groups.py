"""Tables in files of row groups, which the workers read for themselves."""

import bisect
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import accumulate
from typing import Any

from daskrecon._sources.tables.decoder import Decoder
from daskrecon._sources.tables.rows import (
    DecodedRows,
    Reader,
    TypedTable,
    block_rows,
    decode,
    overlaps,
)
from daskrecon._sources.tables.scan import with_levels
from daskrecon._sources.tables.table import Batch, Batches, Marks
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

    def read(self, names: Sequence[str], start: int, stop: int) -> Iterator[Batch]:
        """The file's rows [start, stop). One opening serves all groups, as it parses the footer."""
        edges = [0, *accumulate(self.sizes)]
        groups = range(bisect.bisect(edges, start) - 1, bisect.bisect_left(edges, stop))
        row, size = edges[groups.start], min(block_rows(len(names)), 1 << 16)
        for whole in self.scan([*dict.fromkeys(names)], groups, size):
            first, row = row, row + len(whole)
            if numbers := range(max(start, first), min(stop, row)):
                some = whole.slice(numbers.start - first, len(numbers))
                yield Batch({name: some.column(name) for name in names}, numbers, self.label)
            if row >= stop:
                return


class GroupedTable(TypedTable):
    #: As that of `DecodedRows`.
    is_sent_if_unseen = False

    def __init__(self, label: str, names: Iterable[str], files: Iterable[GroupedFile]) -> None:
        self.label, self.names = label, list(names)
        self._files = [file for file in files if file.sizes]
        self._edges = [0, *accumulate(sum(file.sizes) for file in self._files)]

    def batches(self, names: Sequence[str], decimals: Marks = None) -> Batches:
        for i, start, stop in overlaps(self._edges, 0, self._edges[-1]):
            for batch in self._files[i].read(names, start, stop):
                self.done = (self._edges[i] + batch.numbers[-1]) / self._edges[-1]
                yield partial(Batch, batch.columns, batch.numbers, batch.label)

    def rows(self, decoders: Sequence[Decoder]) -> DecodedRows:
        decoders, files = with_levels(self, decoders), self._files

        def between(start: int, stop: int) -> Reader:
            spans = [(files[i], low, high) for i, low, high in overlaps(self._edges, start, stop)]
            return partial(_read_spans, decoders, spans), ()

        return DecodedRows(
            decoders,
            [0, *accumulate(size for file in files for size in file.sizes)],
            between,
            lambda: [file.fingerprint() for file in files],
            probe=files[0].probe if files else None,
            max_cuts=8,  # a piece from within a row group decodes the rows before it too
            is_sent_if_unseen=self.is_sent_if_unseen,
        )


def _read_spans(
    decoders: Sequence[Decoder], spans: Sequence[tuple[GroupedFile, int, int]]
) -> Iterator[Array]:
    for file, start, stop in spans:
        for batch in file.read([decoder.name for decoder in decoders], start, stop):
            yield decode(decoders, batch)
