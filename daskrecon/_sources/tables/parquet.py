"""Parquet files, whose row groups the workers read for themselves."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from daskrecon._schema.names import find
from daskrecon._sources.tables.decoder import Decoder
from daskrecon._sources.tables.files import File
from daskrecon._sources.tables.rows import DecodedRows, Reader, TypedTable, block_rows, decode
from daskrecon._sources.tables.table import Batch, distinct_names, in_order
from daskrecon._types import Array


@dataclass(frozen=True)
class _Part:
    """One file, and what its footer says."""

    file: File
    #: The stored name of each column.
    stored: Mapping[str, str]
    sizes: tuple[int, ...]

    def read(
        self, names: Sequence[str], groups: Sequence[int], start: int = 0, stop: int | None = None
    ) -> Iterator[Batch]:
        """Rows of consecutive row groups, counted from the start of the first."""
        available = [*self.stored, *self.file.partition]
        ours = {name: find(name, available, "column", self.file.label) for name in names}
        columns = [self.stored[name] for name in ours.values() if name in self.stored]
        offset, row = sum(self.sizes[: groups[0]]), 0
        with self.file.open() as stream:
            # Without a buffer, a whole row group is read at once, however large it is.
            reader = pq.ParquetFile(stream, buffer_size=1 << 18, pre_buffer=False)
            size = min(block_rows(len(names)), 1 << 16)
            for whole in reader.iter_batches(size, groups, columns, use_threads=False):
                first, row = row, row + len(whole)
                low, high = max(start, first), row if stop is None else min(stop, row)
                if low < high:
                    some = whole.slice(low - first, high - low)
                    found = {name: self._column(some, ours[name], high - low) for name in names}
                    yield Batch(found, range(offset + low, offset + high), self.file.label)
                if stop is not None and row >= stop:
                    return

    def _column(self, batch: Any, name: str, count: int) -> Any:
        if name in self.stored:
            return batch.column(self.stored[name])
        return pa.repeat(self.file.partition[name], count)


def _footer(file: File) -> tuple[_Part, dict[str, Any]]:
    with file.open() as stream:
        reader = pq.ParquetFile(stream)
        schema, groups = reader.schema_arrow, range(reader.num_row_groups)
        sizes = tuple(reader.metadata.row_group(i).num_rows for i in groups)
    stored = dict(zip(distinct_names(schema.names, file.label), schema.names, strict=True))
    return _Part(file, stored, sizes), schema.pandas_metadata or {}


class ParquetTable(TypedTable):
    def __init__(self, files: Sequence[File], label: str) -> None:
        self.label = label
        footers = in_order(partial(_footer, file) for file in files)
        first, pandas = next(footers)
        self._parts = [first]
        for part, _ in footers:
            stored = first.stored if part.stored == first.stored else part.stored
            self._parts.append(_Part(part.file, stored, part.sizes))
        self.names = list(dict.fromkeys([*first.stored, *first.file.partition]))
        index = [name for name in pandas.get("index_columns", ()) if isinstance(name, str)]
        declared = {
            column["field_name"]
            for column in pandas.get("columns", ())
            if column["pandas_type"] == "categorical"
        }
        self.index = frozenset(name for name, raw in first.stored.items() if raw in index)
        self.categories = frozenset(n for n in self.names if first.stored.get(n, n) in declared)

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
        return _ParquetRows(self.with_levels(decoders, edges[-1]), edges, groups)


def _same(batch: Batch) -> Batch:
    return batch


@dataclass
class _ParquetRows(DecodedRows):
    groups: Sequence[tuple[_Part, int]]

    # A piece from within a row group decodes the rows before it too.
    max_cuts = 8

    def between(self, start: int, stop: int) -> Reader:
        """Row groups of one file are read together, since each opening parses the footer."""
        spans: list[tuple[_Part, range, int, int]] = []
        for index, low, high in self.overlaps(start, stop):
            part, group = self.groups[index]
            if spans and spans[-1][0] is part:
                _, groups, low, done = spans.pop()
                spans.append((part, range(groups[0], group + 1), low, done + high))
            else:
                spans.append((part, range(group, group + 1), low, high))
        return partial(_read_spans, self.decoders, spans), ()

    def fingerprint(self) -> object:
        parts = (part for part, group in self.groups if group == 0)
        return [(part.file.version(), part.file.partition, part.sizes) for part in parts]

    def probe(self) -> Callable[[], None] | None:
        return partial(_probe, self.groups[0][0].file) if self.groups else None


def _read_spans(
    decoders: Sequence[Decoder], spans: Sequence[tuple[_Part, range, int, int]]
) -> Iterator[Array]:
    for part, groups, start, stop in spans:
        for batch in part.read([decoder.name for decoder in decoders], groups, start, stop):
            yield decode(decoders, batch)


def _probe(file: File) -> None:
    file.start()
