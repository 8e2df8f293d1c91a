"""One reading of a query, whose rows may come in another order each time that it runs."""

import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import pyarrow as pa

from daskrecon._sources.tables.table import Batch, Table


@contextmanager
def snapshot(table: Table, names: Sequence[str]) -> Iterator[Table]:
    """The columns `names` in a temporary folder, for as long as the block lasts."""
    with tempfile.TemporaryDirectory(prefix="daskrecon-") as folder:
        yield _Snapshot(table, list(dict.fromkeys(names)), Path(folder))


class _Snapshot(Table):
    """Each batch has a file, since the types of a column may differ between them."""

    def __init__(self, table: Table, names: list[str], folder: Path) -> None:
        self.label, self.names = table.label, names
        self.categories, self.calendars = table.categories, table.calendars
        self._files: list[tuple[str, Sequence[int]]] = []
        for i, read in enumerate(table.batches(names)):
            batch, path = read(), str(folder / f"{i}.arrow")
            columns = pa.table(dict(batch.columns))
            with pa.ipc.new_stream(path, columns.schema) as writer:
                writer.write(columns)
            self._files.append((path, batch.numbers))

    def batches(
        self, names: Sequence[str], decimals: Mapping[str, str] | None = None
    ) -> Iterator[Callable[[], Batch]]:
        return (partial(self._read, path, numbers, names) for path, numbers in self._files)

    def _read(self, path: str, numbers: Sequence[int], names: Sequence[str]) -> Batch:
        with pa.OSFile(path) as file:
            columns = pa.ipc.open_stream(file).read_all()
        return Batch({name: columns[name] for name in names}, numbers, self.label)
