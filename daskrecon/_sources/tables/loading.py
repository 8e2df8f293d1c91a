"""From what the user passed to a `Table`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pyarrow as pa

from daskrecon._errors import DataError
from daskrecon._schema.names import find
from daskrecon._schema.request import Request
from daskrecon._sources.tables import streams
from daskrecon._sources.tables.detect import DELTA_LOG, TEXT, library, suffixes
from daskrecon._sources.tables.files import File, delta_table_around, find_files
from daskrecon._sources.tables.frames import FrameTable, for_arrow, from_arrow
from daskrecon._sources.tables.table import Batch, Batches, Marks, Table
from daskrecon._storage.locate import place


def load(data: Any, request: Request, wanted: Sequence[str] = ()) -> Table:
    """Read the names of the columns. Of a workbook's sheets, one that has `wanted` is preferred."""
    # Each kind of table imports only what it needs.
    if (source := library(data)) == "dask":
        from daskrecon._sources.tables.partitions import DaskTable

        if request.keep and request.client is not None:
            data = request.client.persist(data)  # so that all passes see one computation
        return DaskTable(data, request.client)
    if type(data).__name__ == "LazyFrame":
        return streams.of_lazy_frame(for_arrow(data))
    if source == "deltalake":
        from daskrecon._sources.tables.delta import of_table

        return of_table(data)
    if source == "pyarrow" and hasattr(data, "scanner"):
        from daskrecon._sources.tables.datasets import of_dataset

        return of_dataset(data)
    if source is not None:
        return FrameTable(data) if source == "pandas" else from_arrow(data)
    whole = place(data, request.storage_options)
    if suffixes(whole.address)[0] not in TEXT and DELTA_LOG in whole.children(""):
        from daskrecon._sources.tables.delta import of_table, open_folder

        return of_table(open_folder(whole, request.storage_options), whole.label)
    files, label = find_files(data, request.storage_options), whole.label
    if files[0].format() == "parquet":
        if (folder := delta_table_around(files)) is not None:
            from daskrecon._sources.tables.delta import of_files

            return of_files(files, folder, request.storage_options, label)
        from daskrecon._sources.tables import parquet

        return parquet.of_files(files, label)
    opener = partial(_written, request=request, wanted=wanted)
    if len(files) == 1 and not files[0].partition:
        return opener(files[0])
    return _Concatenation(files, opener, label)


def is_query(data: Any, request: Request) -> bool:
    """Whether each reading of the loaded table computes it anew."""
    return type(data).__name__ == "LazyFrame" or (library(data) == "dask" and not request.client)


def _written(file: File, request: Request, wanted: Sequence[str]) -> Table:
    from daskrecon._sources.tables.text import TextTable
    from daskrecon._sources.tables.workbook import Sheet

    # Predictions must stay beside their rows, so there an empty row within the data counts.
    keep_empty = request.schema is not None and not request.need_target
    if (form := file.format()) == "json":
        return streams.of_json_lines(file)
    if form == "workbook":
        return Sheet(file, request.read, keep_empty, wanted)
    return TextTable(file, request.read, keep_empty, wanted)


class _Concatenation(Table):
    """Text files or workbooks, one after another, with their columns matched by name."""

    written = True

    def __init__(self, files: Sequence[File], opener: Callable[[File], Table], label: str) -> None:
        self._files, self._opener, self._first = files, opener, opener(files[0])
        self.label, self.named = label, self._first.named
        self.names = list(dict.fromkeys([*self._first.names, *files[0].partition]))
        self.continental = self._first.continental

    def batches(self, names: Sequence[str], decimals: Marks = None) -> Batches:
        for done, file in enumerate(self._files):
            table = self._first if file is self._files[0] else self._opener(file)
            if self.named and not table.named:
                raise DataError(f"{table.label} has no header, though {self._first.label} has one")
            available = [*table.names, *file.partition]
            theirs = {name: find(name, available, "column", table.label) for name in names}
            marks = {theirs[name]: mark for name, mark in (decimals or {}).items()}
            stored = [name for name in theirs.values() if name in table.names]
            for read in table.batches(stored or table.names[:1], marks):
                self.done = (done + table.done) / len(self._files)
                yield partial(_renamed, read, theirs, file.partition)


def _renamed(
    read: Callable[[], Batch], theirs: Mapping[str, str], partition: Mapping[str, str]
) -> Batch:
    batch = read()
    columns = {key: pa.repeat(value, len(batch)) for key, value in partition.items()}
    columns |= batch.columns
    return replace(batch, columns={name: columns[theirs[name]] for name in theirs})
