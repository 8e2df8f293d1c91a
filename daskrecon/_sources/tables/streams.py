"""Tables that come as a stream of Arrow batches: queries, datasets of text and JSON Lines."""

import io
import os
import re
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import compress
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from daskrecon._errors import DataError
from daskrecon._sources.tables.files import File
from daskrecon._sources.tables.rows import block_rows
from daskrecon._sources.tables.table import Batch, Batches, Marks, Table, stored_names

_JSON_BYTES = 4 << 20


class StreamedTable(Table):
    """`read` gives the batches of the columns with some of the stored names."""

    def __init__(
        self, label: str, schema: Any, read: Callable[[list[str]], Iterable[Any]], unit: str = "row"
    ) -> None:
        self.label, self._read, self._unit = label, read, unit
        self._stored = stored_names(schema.names, label)
        self.names = list(self._stored)
        self.categories = dictionaries(self.names, schema)

    def batches(self, names: Sequence[str], decimals: Marks = None) -> Batches:
        row = int(self._unit != "row")
        for batch in self._read([*dict.fromkeys(self._stored[name] for name in names)]):
            columns = {name: batch.column(self._stored[name]) for name in names}
            if len(batch):
                yield partial(Batch, columns, range(row, row + len(batch)), self.label, self._unit)
            row += len(batch)


def dictionaries(names: Iterable[str], schema: Any) -> frozenset[str]:
    """Those among the names of a schema's columns whose type makes them categories."""
    return frozenset(compress(names, map(pa.types.is_dictionary, schema.types)))


@contextmanager
def snapshot(table: Table, names: Sequence[str]) -> Iterator[Table]:
    """One reading of a query, whose rows may come in another order each time that it runs.

    Each batch has a temporary file, since the types of a column may differ between them.
    """
    untyped, paths = pa.schema(dict.fromkeys(names, pa.null())), list[str]()
    with tempfile.TemporaryDirectory(prefix="daskrecon-") as folder:
        for i, read in enumerate(table.batches(untyped.names)):
            columns = pa.table(dict(read().columns))
            paths.append(os.path.join(folder, f"{i}.arrow"))
            with pa.ipc.new_stream(paths[-1], columns.schema) as writer:
                writer.write(columns)
        copy = StreamedTable(table.label, untyped, lambda _: map(_read_stream, paths))
        copy.categories, copy.calendars = table.categories, table.calendars
        yield copy


def _read_stream(path: str) -> Any:
    with pa.OSFile(path) as file:
        return pa.ipc.open_stream(file).read_all()


def of_lazy_frame(frame: Any) -> Table:
    def read(names: list[str]) -> Iterator[Any]:
        for part in frame.select(names).collect_batches(chunk_size=block_rows(len(names))):
            yield part.to_arrow()

    return StreamedTable("the LazyFrame", frame.head(0).collect().to_arrow().schema, read)


def of_dataset(dataset: Any, label: str) -> Table:
    def read(names: list[str]) -> Any:
        return dataset.to_batches(columns=names, batch_readahead=1, fragment_readahead=1)

    return StreamedTable(label, dataset.schema, read)


def of_json_lines(file: File) -> Table:
    """The columns are the keys in the first few megabytes. A record may lack some."""

    def parts() -> Iterator[Any]:
        with file.stream() as (stream, _):
            held = stream.read(_JSON_BYTES).removeprefix(b"\xef\xbb\xbf")
            while held:
                more = stream.read(_JSON_BYTES)
                cut = held.rfind(b"\n") + 1 if more else len(held)
                if held[:cut].strip():
                    yield _parsed(held[:cut], file.label)
                held = held[cut:] + more

    def read(names: list[str]) -> Iterator[Any]:
        for part in parts():
            found = (part[n] if n in part.schema.names else pa.nulls(len(part)) for n in names)
            yield pa.table(list(found), names)

    first = next(parts())
    if len(first) == 1 and all(pa.types.is_nested(kind) for kind in first.schema.types):
        raise _not_lines(file.label, "it is one object")
    return StreamedTable(file.label, first.schema, read, "record")


def _parsed(data: bytes, label: str) -> Any:
    try:
        options = pyarrow.json.ReadOptions(block_size=len(data) + 1)
        table = pyarrow.json.read_json(io.BytesIO(data), options)
        # Arrow takes text for times and drops their zones, and rounds integers above 2**63.
        types = {f.name: pa.string() for f in table.schema if pa.types.is_timestamp(f.type)}
        types |= {name: pa.uint64() for name in table.schema.names if _are_ids(data, table, name)}
        if not types:
            return table
        exact = pyarrow.json.ParseOptions(explicit_schema=pa.schema(types))
        return pyarrow.json.read_json(io.BytesIO(data), options, exact).select(table.schema.names)
    except pa.ArrowInvalid as error:
        raise _not_lines(label, str(error)) from None


def _are_ids(data: bytes, table: Any, name: str) -> bool:
    """Whether a column of floats was written as whole numbers, some of them beyond int64."""
    if table[name].type != pa.float64() or not 2**63 <= (pc.max(table[name]).as_py() or 0) <= 2**64:
        return False
    return not re.search(rb'"%b"\s*:\s*\d*[-.eE]' % re.escape(name.encode()), data)


def _not_lines(label: str, why: str) -> DataError:
    return DataError(
        f"{label} is JSON, but not JSON Lines with one flat record on each line and one type for "
        f"each key ({why}); read it with pandas.read_json, and pass the frame"
    )
