"""Parquet files, whose row groups the workers read for themselves."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from daskrecon._schema.names import find
from daskrecon._sources.tables.files import File
from daskrecon._sources.tables.row_groups import GroupedFile, GroupedTable
from daskrecon._sources.tables.table import in_order, stored_names


@dataclass
class _Part(GroupedFile):
    """One file, and what its footer says."""

    file: File
    label: str
    #: The stored name of each column.
    stored: Mapping[str, str]
    sizes: tuple[int, ...]

    def scan(self, names: Sequence[str], groups: range, size: int) -> Iterator[Any]:
        available = [*self.stored, *self.file.partition]
        ours = [find(name, available, "column", self.label) for name in names]
        columns = [self.stored[name] for name in ours if name in self.stored]
        with self.file.open() as stream:
            # Without a buffer, a whole row group is read at once, however large it is.
            reader = pq.ParquetFile(stream, buffer_size=1 << 18, pre_buffer=False)
            for batch in reader.iter_batches(size, groups, columns, use_threads=False):
                yield pa.record_batch([self._column(batch, name) for name in ours], names)

    def _column(self, batch: Any, name: str) -> Any:
        if name in self.stored:
            return batch.column(self.stored[name])
        return pa.repeat(self.file.partition[name], len(batch))

    def fingerprint(self) -> object:
        return self.file.version(), self.file.partition, self.sizes

    def probe(self) -> None:
        self.file.start()


def _footer(file: File) -> tuple[_Part, dict[str, Any]]:
    with file.open() as stream:
        reader = pq.ParquetFile(stream)
        schema, groups = reader.schema_arrow, range(reader.num_row_groups)
        sizes = tuple(reader.metadata.row_group(i).num_rows for i in groups)
    stored = stored_names(schema.names, file.label)
    return _Part(file, file.label, stored, sizes), schema.pandas_metadata or {}


def of_files(files: Sequence[File], label: str) -> GroupedTable:
    footers = in_order(partial(_footer, file) for file in files)
    first, pandas = next(footers)
    others = (
        replace(p, stored=first.stored) if p.stored == first.stored else p for p, _ in footers
    )
    table = GroupedTable(label, {**first.stored, **first.file.partition}, [first, *others])
    index = [name for name in pandas.get("index_columns", ()) if isinstance(name, str)]
    described = pandas.get("columns", ())
    declared = {own["field_name"] for own in described if own["pandas_type"] == "categorical"}
    table.index = frozenset(name for name, raw in first.stored.items() if raw in index)
    table.categories = frozenset(n for n in table.names if first.stored.get(n, n) in declared)
    table.folders = frozenset(first.file.partition)
    return table
