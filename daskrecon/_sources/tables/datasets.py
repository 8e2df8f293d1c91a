"""Arrow datasets, as tables of the files that workers read and of the rows that are in memory."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from itertools import groupby
from typing import Any

import pyarrow as pa
import pyarrow.dataset as ds
from pyarrow.fs import LocalFileSystem

from daskrecon._errors import DataError
from daskrecon._sources.tables import lines, streams
from daskrecon._sources.tables.fragments import Fragment, of_fragments
from daskrecon._sources.tables.frames import from_arrow, with_periods
from daskrecon._sources.tables.rows import TypedTable
from daskrecon._sources.tables.table import Table, stored_names
from daskrecon._sources.tables.union import Union
from daskrecon._storage.secrets import public

_LABEL = "the Arrow dataset"


def of_dataset(dataset: Any) -> Table:
    """One with text that only the dataset itself can read is streamed by this process."""
    if isinstance(dataset, ds.InMemoryDataset):
        return from_arrow(dataset.to_table().replace_schema_metadata(), _LABEL)
    try:
        condition, fragments = None, list(dataset.get_fragments())
    except ValueError:  # it is filtered, and pyarrow has no public way to its filter
        condition = dataset._scan_options["filter"]
        fragments = list(dataset._get_fragments(condition))
    files = list(filter(_is_file, fragments))
    has_text = any(lines.is_text(file.format) for file in files)
    try:
        table = _table(fragments, with_periods(dataset.schema), condition)
    except DataError:
        if not has_text:
            raise
        return streams.of_dataset(dataset, _LABEL)
    if has_text or len(files) < len(fragments):
        table.revision = 4
    elif condition is not None or isinstance(dataset, ds.UnionDataset):
        table.revision = 3
    return table


def _is_file(fragment: Any) -> bool:
    return isinstance(fragment, ds.FileFragment) and fragment.filesystem is not None


def _table(fragments: Iterable[Any], schema: Any, condition: Any) -> TypedTable:
    stored = stored_names(schema.names, _LABEL)
    runs: list[TypedTable] = []
    for are_files, run in groupby(fragments, _is_file):
        if are_files:
            calls = (call for file in run for call in _measurings(file, schema, stored, condition))
            runs.append(of_fragments(_LABEL, stored, calls))
        else:
            rows = pa.concat_tables(fragment.to_table(schema, filter=condition) for fragment in run)
            runs.append(from_arrow(rows.replace_schema_metadata(), f"{_LABEL}'s rows in memory"))
    runs = runs or [of_fragments(_LABEL, stored, [])]
    table = runs[0] if len(runs) == 1 else Union(_LABEL, runs)
    table.categories = streams.dictionaries(stored, schema)
    return table


def _measurings(
    file: Any, schema: Any, stored: Mapping[str, str], condition: Any
) -> Iterator[Callable[[], Fragment]]:
    """Calls that each give a part of a file, with its rows counted."""
    path, filesystem = file.path, file.filesystem
    if isinstance(filesystem, LocalFileSystem):  # a worker has another working directory
        path = os.path.abspath(path)
    form, partition = file.format, file.partition_expression
    whole = Fragment(
        public(path), form, filesystem, path, partition, schema, stored, condition=condition
    )
    if lines.is_text(form):
        yield from lines.measurings(whole)
    else:
        yield partial(whole.measured, file)
