"""Writing a function of a source's rows to one CSV, TSV or Parquet file."""

import bz2
import gzip
import lzma
import re
import zipfile
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import PurePosixPath
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from daskrecon._errors import DataError
from daskrecon._outputs.kept import Kept
from daskrecon._outputs.stream import Results, in_row_order
from daskrecon._schema.request import Output
from daskrecon._sources.arrays.encoding import is_missing
from daskrecon._sources.source import Source
from daskrecon._sources.tables.decoder import is_period, is_text, plain
from daskrecon._sources.tables.detect import PARQUET, suffixes

_SEPARATORS = {".tsv": "\t", ".tab": "\t", ".psv": "|"}
_COMPRESSORS: dict[str | None, Any] = {
    "gzip": partial(gzip.GzipFile, "", "wb", 1, mtime=0),
    "bz2": partial(bz2.open, mode="wb"),
    "xz": partial(lzma.open, mode="wb", preset=1),
}
#: A spreadsheet takes a cell that starts so for a formula, unless it is a number.
_FORMULA, _NUMBER = r"^[=+\-@\t\r]", r"^[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?$"


def write_table(
    source: Source,
    stream: IO[bytes],
    name: str,
    results: Results,
    client: Any,
    on_rows: Callable[[int], None],
) -> None:
    """In the format that `name` ends in. `on_rows` gets the length of each written piece."""
    (suffix, compression), names = suffixes(name), column_names(results.outputs)
    sep, kept = _SEPARATORS.get(suffix, ","), Kept(source, results.keep)
    if clash := set(kept.schema.names) & set(names):
        raise DataError(f"{min(clash)!r} cannot be kept: the output has a column of that name")
    encode = partial(_table, names)
    with ExitStack() as stack:
        if suffix in PARQUET:
            schema = pa.schema([*kept.schema, *((column, pa.float64()) for column in names)])
            write = stack.enter_context(
                pq.ParquetWriter(stream, schema, use_dictionary=False)
            ).write
        else:
            put = _compressing(stream, compression, name, stack)
            put(_header([*kept.schema.names, *names], sep))
            write = (lambda table: put(_text(sep, table))) if results.keep else put
            encode = encode if results.keep else partial(_numbers_as_text, names, sep)
        for piece, encoded in in_row_order(source, results, encode, client):
            if results.keep:
                columns = [*kept.take(len(encoded)).columns, *encoded.columns]
                encoded = pa.table(columns, [*kept.schema.names, *names])
            write(encoded)
            on_rows(piece.stop - piece.start)


def _writable(column: Any) -> Any:
    """Arrow would write periods and durations as bare counts, and cannot write lists."""
    if pa.types.is_nested(column.type):
        raise DataError(f"a column of type {column.type} cannot be kept in text; write Parquet")
    if is_period(column) or pa.types.is_duration(column.type):
        texts = [None if is_missing(value) else str(value) for value in column.to_pandas()]
        column = pa.array(texts, pa.string())
    return _inert(plain(column))


def _inert(column: Any) -> Any:
    """Text that a spreadsheet would run gets an apostrophe before it."""
    if not is_text(column):
        return column
    runs = pc.and_not(*(pc.match_substring_regex(column, one) for one in (_FORMULA, _NUMBER)))
    return pc.if_else(runs, pc.utf8_replace_slice(column, 0, 0, "'"), column)


def column_names(outputs: Sequence[Output]) -> list[str]:
    """Each starts with its output's name, so a spreadsheet takes none for a formula."""
    return ["_".join([o.name, *map(str, labels)]) for o in outputs for labels in o.columns]


def _header(names: Sequence[str], sep: str) -> bytes:
    names = _inert(pa.array(names)).to_pylist()
    quoted = (n if re.fullmatch(r"\w+", n) else '"' + n.replace('"', '""') + '"' for n in names)
    line = sep.join(quoted) + "\n"
    # Excel reads UTF-8 only after a byte-order mark.
    return line.encode("ascii" if line.isascii() else "utf-8-sig")


def _table(names: Sequence[str], results: Sequence[Any]) -> Any:
    columns = [column for values in results for column in values.reshape(len(values), -1).T]
    return pa.table([np.ascontiguousarray(c, np.float64) for c in columns], names=names)


def _numbers_as_text(names: Sequence[str], sep: str, results: Sequence[Any]) -> bytes:
    return _text(sep, _table(names, results))


def _text(sep: str, table: Any) -> bytes:
    """Shortest digits that read back exactly. NaN is written out, so no line is blank."""
    sink = pa.BufferOutputStream()
    options = pyarrow.csv.WriteOptions(include_header=False, delimiter=sep)
    pyarrow.csv.write_csv(
        pa.table([*map(_writable, table.columns)], table.schema.names), sink, options
    )
    return bytes(sink.getvalue())


def _compressing(stream: IO[bytes], compression: str | None, path: str, stack: ExitStack) -> Any:
    """The function that writes bytes, until the stack is closed."""
    if compression == "zip":
        archive = stack.enter_context(zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED))
        member = archive.open(PurePosixPath(path).stem, "w", force_zip64=True)
        return stack.enter_context(member).write
    if compression in _COMPRESSORS:
        return stack.enter_context(_COMPRESSORS[compression](stream)).write
    if compression:  # zstd and lz4 read a run of frames as one stream
        return lambda data: stream.write(pa.compress(data, compression, asbytes=True))
    return stream.write
