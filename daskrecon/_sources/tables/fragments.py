"""The files of Arrow datasets and Delta tables, which the workers read for themselves."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow.dataset as ds

from daskrecon._errors import DataError
from daskrecon._sources.tables.row_groups import GroupedFile, GroupedTable
from daskrecon._sources.tables.table import in_order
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
    #: The Arrow expression that its rows must meet, if there is one.
    condition: Any = None
    #: The numbers of its deleted rows, in order.
    deleted: Array = field(default_factory=lambda: np.empty(0, int))
    #: Which row groups of a Parquet file it has; None for other formats.
    row_groups: Sequence[int] | None = None
    #: The first row of each group, and then the number of rows, with the deleted ones.
    edges: Sequence[int] = ()
    sizes: tuple[int, ...] = ()

    def measured(self, opened: Any = None) -> "Fragment":
        """With its row groups, which are those of the Arrow fragment `opened` if there is one."""
        with reading(self.label, self.redact):
            opened = opened or self._open(None)
            groups = getattr(opened, "row_groups", None)
            if groups is None or self.condition is not None:
                counts = [scanner.count_rows() for scanner in self._scanners(opened, columns=[])]
            else:
                counts = [group.num_rows for group in groups]
        edges = np.cumsum([0, *counts])
        live = np.diff(edges - self.deleted.searchsorted(edges))
        ids = None if groups is None else [group.id for group in groups]
        return replace(self, row_groups=ids, edges=edges.tolist(), sizes=tuple(live.tolist()))

    def scan(self, names: Sequence[str], groups: range, size: int) -> Iterator[Any]:
        columns = {name: ds.field(self.stored[name]) for name in names}
        row = self.edges[groups.start]
        with reading(self.label, self.redact):
            whole = self._open(self.row_groups and self.row_groups[groups.start : groups.stop])
            for scanner in self._scanners(whole, columns=columns, batch_size=size):
                for batch in scanner.to_batches():
                    yield self._live(batch, row)
                    row += len(batch)

    def _scanners(self, opened: Any, **options: Any) -> Iterator[Any]:
        """One for each row group, or pyarrow would read far ahead."""
        grouped = isinstance(opened, ds.ParquetFileFragment)
        for group in opened.split_by_row_group() if grouped else [opened]:
            yield group.scanner(self.schema, filter=self.condition, **options)

    def _live(self, batch: Any, first: int) -> Any:
        low, high = self.deleted.searchsorted([first, first + len(batch)])
        if low == high:
            return batch
        return batch.take(np.delete(np.arange(len(batch)), self.deleted[low:high] - first))

    def fingerprint(self) -> object:
        if self.stamp is None:
            with reading(self.label, self.redact):
                info = self.filesystem.get_file_info(self.path)
            self.stamp = Stamp(info.size, str(info.mtime_ns))
        described = [self.path, str(self.partition), str(self.schema), self.stored]
        filtered = [] if self.condition is None else [self.condition]
        return [*described, self.stamp, self.row_groups, self.deleted, *filtered]

    def probe(self) -> None:
        with reading(self.label, self.redact):
            self.filesystem.open_input_file(self.path).close()

    def _open(self, row_groups: Sequence[int] | None) -> Any:
        chosen = {} if row_groups is None else {"row_groups": row_groups}
        return self.format.make_fragment(self.path, self.filesystem, self.partition, **chosen)


@contextmanager
def reading(label: str, redact: Callable[[str], str]) -> Iterator[None]:
    """Any failure becomes an error that names what was read, and no credentials."""
    try:
        yield
    except (MemoryError, DataError):
        raise
    except Exception as error:  # a file system may be anyone's Python code
        cause = redact(f"{type(error).__name__}: {error}")
        raise DataError(f"cannot read {label}: {cause}") from None


def of_fragments(
    label: str, names: Iterable[str], calls: Iterable[Callable[[], Fragment]]
) -> GroupedTable:
    table = GroupedTable(label, names, in_order(calls))
    table.revision = 2
    table.is_sent_if_unseen = True
    return table
