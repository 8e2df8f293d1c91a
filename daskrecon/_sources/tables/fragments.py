"""Arrow datasets, whose fragments the workers read for themselves."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.dataset as ds
from pyarrow.fs import LocalFileSystem

from daskrecon._errors import DataError
from daskrecon._sources.tables import streams
from daskrecon._sources.tables.frames import with_periods
from daskrecon._sources.tables.row_groups import GroupedFile, GroupedTable
from daskrecon._sources.tables.table import Table, distinct_names, in_order
from daskrecon._storage.base import Stamp
from daskrecon._storage.secrets import public
from daskrecon._types import Array


@dataclass(repr=False)
class Fragment(GroupedFile):
    """One file of a dataset. pyarrow adds the columns that it lacks, and casts the others."""

    label: str
    format: Any
    filesystem: Any
    path: str
    #: The Arrow expression that gives the values of its partition.
    partition: Any
    schema: Any
    #: The name in `schema` of each column.
    stored: Mapping[str, str]
    redact: Callable[[str], str] = public
    #: Its size and version, where a log has them already.
    stamp: Stamp | None = None
    #: The numbers of its deleted rows, in order.
    deleted: Array = field(default_factory=lambda: np.empty(0, int))
    #: Which row groups of a Parquet file it has; None for other formats.
    row_groups: Sequence[int] | None = None
    #: The first stored row of each group, and then the number of stored rows.
    edges: Sequence[int] = ()
    sizes: tuple[int, ...] = ()

    def measured(self, opened: Any = None) -> "Fragment":
        """With its row groups, which are those of the Arrow fragment `opened` if there is one."""
        with self._errors():
            opened = opened or self._open(None)
            groups = getattr(opened, "row_groups", None)
            counts = [opened.count_rows()] if groups is None else [g.num_rows for g in groups]
        edges = np.cumsum([0, *counts])
        live = np.diff(edges - self.deleted.searchsorted(edges))
        ids = None if groups is None else [group.id for group in groups]
        return replace(self, row_groups=ids, edges=edges.tolist(), sizes=tuple(live.tolist()))

    def scan(self, names: Sequence[str], groups: range, size: int) -> Iterator[Any]:
        columns = {name: ds.field(self.stored[name]) for name in names}
        row = self.edges[groups.start]
        with self._errors():
            whole = self._open(self.row_groups and self.row_groups[groups.start : groups.stop])
            # One group at a time, or pyarrow would read far ahead.
            for group in whole.split_by_row_group() if self.row_groups else [whole]:
                for batch in group.to_batches(self.schema, columns, batch_size=size):
                    yield self._live(batch, row)
                    row += len(batch)

    def _live(self, batch: Any, first: int) -> Any:
        low, high = self.deleted.searchsorted([first, first + len(batch)])
        if low == high:
            return batch
        return batch.take(np.delete(np.arange(len(batch)), self.deleted[low:high] - first))

    def fingerprint(self) -> object:
        if self.stamp is None:
            with self._errors():
                info = self.filesystem.get_file_info(self.path)
            self.stamp = Stamp(info.size, str(info.mtime_ns))
        described = [self.path, str(self.partition), str(self.schema), self.stored]
        return [*described, self.stamp, self.row_groups, self.deleted]

    def probe(self) -> None:
        with self._errors():
            self.filesystem.open_input_file(self.path).close()

    def _open(self, row_groups: Sequence[int] | None) -> Any:
        chosen = {} if row_groups is None else {"row_groups": row_groups}
        return self.format.make_fragment(self.path, self.filesystem, self.partition, **chosen)

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except MemoryError:
            raise
        except Exception as error:  # a file system may be anyone's Python code
            cause = self.redact(f"{type(error).__name__}: {error}")
            raise DataError(f"cannot read {self.label}: {cause}") from None


class FragmentTable(GroupedTable):
    revision = 2

    def __init__(
        self, label: str, names: Iterable[str], fragments: Iterable[Callable[[], Fragment]]
    ) -> None:
        self.label, self.names, self._parts = label, list(names), list(in_order(fragments))


def of_dataset(dataset: Any) -> Table:
    """Text, and a dataset that is filtered or in memory, is streamed through this process."""
    label, schema = "the Arrow dataset", with_periods(dataset.schema)
    form = getattr(dataset, "format", None)
    if form is None or isinstance(form, ds.CsvFileFormat | ds.JsonFileFormat):
        return streams.of_dataset(dataset, label)
    try:
        fragments = list(dataset.get_fragments())
    except ValueError:
        return streams.of_dataset(dataset, label)
    if any(fragment.filesystem is None for fragment in fragments):
        return streams.of_dataset(dataset, label)
    stored = dict(zip(distinct_names(schema.names, label), schema.names, strict=True))
    table = FragmentTable(label, stored, (partial(_of, own, schema, stored) for own in fragments))
    types = zip(stored, schema.types, strict=True)
    table.categories = frozenset(name for name, kind in types if pa.types.is_dictionary(kind))
    return table


def _of(fragment: Any, schema: Any, stored: Mapping[str, str]) -> Fragment:
    path, filesystem = fragment.path, fragment.filesystem
    if isinstance(filesystem, LocalFileSystem):  # a worker has another working directory
        path = os.path.abspath(path)
    form, partition = fragment.format, fragment.partition_expression
    ours = Fragment(public(path), form, filesystem, path, partition, schema, stored)
    return ours.measured(fragment)
