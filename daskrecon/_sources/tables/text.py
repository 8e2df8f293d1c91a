"""Delimited text, cut into blocks of whole lines that threads parse independently."""

import codecs
import re
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from daskrecon._errors import DataError, option
from daskrecon._schema.options import ReadOptions
from daskrecon._sources.tables import dialect, spelling
from daskrecon._sources.tables.files import File
from daskrecon._sources.tables.layout import HEAD, Layout, Record, find_layout, total_skipped
from daskrecon._sources.tables.table import Batch, Batches, Marks, Table, warn

BLOCK_BYTES = 2 << 20
_MAX_RECORD_BYTES = 16 << 20
_NULLS = sorted(
    {case(text) for text in spelling.MISSING_VALUES for case in (str.lower, str.upper, str.title)}
)
_LINE = re.compile(rb"[^\r\n]*(?:\r\n|\r|\n|$)")


def batch_of(
    records: Sequence[Record], layout: Layout, names: Sequence[str], label: str, unit: str
) -> Batch:
    """The named columns of records, whose absent cells are empty."""
    columns = {}
    for name in names:
        i = layout.fields[name]
        cells = [record.cells[i] if i < len(record.cells) else "" for record in records]
        columns[name] = pa.array(cells, pa.string())
    return Batch(columns, [record.line for record in records], label, unit)


class TextTable(Table):
    """One text file. With `keep_empty`, rows of bare separators within the data are rows."""

    written = True

    def __init__(
        self, file: File, options: ReadOptions, keep_empty: bool, wanted: Sequence[str]
    ) -> None:
        self._file, self._options, self._keep_empty = file, options, keep_empty
        self.label = file.label
        self._warned: set[str] = set()
        text = self._head()
        given = dialect.WHITESPACE if options.sep == "whitespace" else options.sep
        self._sep = given or dialect.find_separator(text)
        text = re.sub(r'\A"?sep=."?(?=[\r\n])', "", text, flags=re.IGNORECASE)
        count = HEAD + (options.header or 0)
        head = list(islice(dialect.records(text, self._sep, 1, self.label), count))
        self._layout = find_layout(head, options, self.label, wanted, self._sep == ",")
        self._layout.announce(self.label)
        self.names, self.named = list(self._layout.fields), self._layout.named
        self.continental = self._sep == ";"

    def batches(self, names: Sequence[str], decimals: Marks = None) -> Batches:
        line = 1
        for block in self._blocks():
            while line < self._layout.start and block:
                block, line = block[_end_of_line(block) :], line + 1
            if block:
                lines = _count_lines(block)
                yield partial(self._parse, block, range(line, line + lines), names, decimals or {})
                line += lines

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warn(message)

    def _head(self) -> str:
        head = b""
        for chunk in self._chunks():
            enough = _count_lines(head) > 20 + (self._options.header or 0)
            if enough or len(head) > _MAX_RECORD_BYTES:
                head = head[: max(head.rfind(b"\n"), head.rfind(b"\r")) + 1 or None]
                break
            head += chunk
        start = head[:4096]
        if sum(byte < 9 or 13 < byte < 26 for byte in start) > max(len(start) / 50, 2):
            raise DataError(
                f"{self.label} is not a text table, a workbook or a Parquet file; if it is text, "
                "set " + option("ReadOptions.encoding")
            )
        return self._checked(head).decode()

    def _chunks(self) -> Iterator[bytes]:
        """The file's bytes, recoded if they are known not to be UTF-8."""
        with self._file.stream() as (stream, share):
            data = stream.read(BLOCK_BYTES)
            encoding = self._options.encoding or dialect.find_encoding(data[:4096])
            decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
            first = True
            while data:
                following, self.done = stream.read(BLOCK_BYTES), share()
                try:
                    data = decoder.decode(data, not following).encode() if decoder else data
                except UnicodeError as error:
                    raise DataError(
                        f"{self.label} is not {encoding} text ({error}); set "
                        + option("ReadOptions.encoding")
                    ) from error
                yield data.removeprefix(codecs.BOM_UTF8) if first else data
                data, first = following, False

    def _checked(self, block: bytes) -> bytes:
        """Whole lines as valid UTF-8."""
        if block.isascii():
            return block
        try:
            block.decode()
        except UnicodeDecodeError:
            self._warn_once(
                f"{self.label} is not UTF-8, so its text was read as Windows-1252; if names or "
                "labels look wrong, set " + option("ReadOptions.encoding")
            )
            return block.decode(errors=dialect.WINDOWS).encode()
        return block

    def _blocks(self) -> Iterator[bytes]:
        """Whole records, without the empty rows and the row of totals that may end the file."""
        chunks = self._chunks()
        held = next(chunks, b"")
        for chunk in chunks:
            cut = self._last_record(held)
            if cut:
                yield self._checked(held[:cut])
            elif len(held) > _MAX_RECORD_BYTES:
                raise DataError(f"{self.label} has a row of over 16 MB; is a quote left open?")
            held = held[cut:] + chunk
        held = self._checked(held)
        cut = self._last_record(held)
        found = dialect.records(held[cut:].decode(), self._sep, 1, self.label)
        last, rest = next(found, None), list(islice(found, 1))
        if last is not None and self._layout.is_total(last):
            self._warn_once(total_skipped(self.label, last))
            yield held[:cut]
        elif self._open_quote(held, len(held)) is not None:
            shown = held[cut : cut + 60].decode(errors="ignore")
            raise DataError(f"{self.label} has a quote that is never closed, in the row {shown!r}")
        elif rest and not (self._keep_empty and self._layout.width == 1 and b'""' in held[cut:]):
            yield held[: cut + sum(map(len, _LINE.findall(held, cut)[: rest[0].line - 1]))]
        else:
            yield held

    def _last_record(self, data: bytes) -> int:
        """Where the last record that holds anything starts."""
        end = len(data.rstrip(b' \t\r\n\x1a"' + self._sep.encode()))
        while True:
            newline = data.rfind(b"\n", 0, end)
            cut = max(newline, data.rfind(b"\r", newline + 1, end)) + 1
            if (quote := self._open_quote(data, cut)) is None:
                return cut
            end = quote

    def _open_quote(self, data: bytes, end: int) -> int | None:
        """Where the quoted field starts that is still open at `end`, if there is one."""
        if data.find(b'"', 0, end) < 0 or data.count(b'"', 0, end) % 2 == 0:
            return None
        # A quote within a field, as in 5" pipe, opens nothing.
        starts = re.escape(self._sep.encode()) + rb"\r\n"
        field = re.compile(rb'(?<![^%b]) *"(?:[^"]++|"")*+("?)' % starts)
        return next((m.start() for m in field.finditer(data, 0, end) if not m[1]), None)

    def _parse(
        self, block: bytes, lines: range, names: Sequence[str], decimals: Mapping[str, str]
    ) -> Batch:
        """Try Arrow with numbers, Arrow with text, and then Python, which copes with anything."""
        names = list(dict.fromkeys(names))  # a column may have two roles
        if self._sep == dialect.WHITESPACE:
            block = _single_spaces(block)
        irregular = b"#" in block and (block[:1] == b"#" or b"\n#" in block)
        if not irregular and not (b'"' in block and self._sep.encode() + b' "' in block):
            for numeric in (decimals, {}) if decimals else ({},):
                try:
                    table = self._arrow(block, names, numeric)
                except pa.ArrowInvalid:
                    continue
                if len(table) == len(lines) and not (_has_gap(table) and self._has_empty(block)):
                    columns = dict(zip(names, table.columns, strict=True))
                    return Batch(columns, lines, self.label, "line")
                break
        found = dialect.records(block.decode(), self._sep, lines.start, self.label)
        rows = [record for record in found if self._is_row(record)]
        return batch_of(rows, self._layout, names, self.label, "line")

    def _has_empty(self, block: bytes) -> bool:
        """Whether some line holds nothing at all."""
        lines = b"\n" + block.replace(b"\r\n", b"\n").replace(b"\r", b"\n").removesuffix(b"\n")
        empty = rb'\n[ \t\x1a"%b]*+(?![^\n])' % re.escape(self._sep.encode())
        return re.search(empty, lines) is not None

    def _arrow(self, block: bytes, names: Sequence[str], decimals: Mapping[str, str]) -> Any:
        mark = "," if "," in decimals.values() else "."
        types = {
            str(self._layout.fields[name]): pa.float64() if decimals.get(name) == mark else "string"
            for name in names
        }
        return pyarrow.csv.read_csv(
            pa.BufferReader(block),
            pyarrow.csv.ReadOptions(
                use_threads=False,
                block_size=len(block) + 1,
                column_names=[str(i) for i in range(self._layout.width)],
            ),
            pyarrow.csv.ParseOptions(delimiter=self._sep, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(
                column_types=types,
                include_columns=list(types),
                null_values=_NULLS,
                decimal_point=mark,
                check_utf8=False,
            ),
        )

    def _is_row(self, record: Record) -> bool:
        """Whether a record is data. Raises if its fields cannot be matched to the columns."""
        cells, width = record.cells, self._layout.width
        if not record.comment and not "".join(cells).strip():
            return self._keep_empty and (len(cells) > 1 or width == 1)
        if record.comment or (cells[0].startswith("#") and len(cells) != width):
            return False
        short = len(cells) < width and len(cells) <= max(self._layout.fields.values())
        if short or "".join(cells[width:]).strip():
            shown = self._sep.replace(dialect.NONE, ",").join(cells)[:60]
            raise DataError(
                f"line {record.line} of {self.label} has {len(cells)} fields where the others "
                f"have {width}: {shown!r}; correct it, or set " + option("ReadOptions.sep")
            )
        return True


def _end_of_line(block: bytes) -> int:
    found = _LINE.match(block)
    assert found is not None
    return found.end()


def _count_lines(block: bytes) -> int:
    data = np.frombuffer(block, np.uint8)
    count = np.count_nonzero(data == 10)
    if b"\r" in block:
        count += np.count_nonzero((data[:-1] == 13) & (data[1:] != 10)) + (block[-1] == 13)
    return int(count) + (block[-1:] not in b"\r\n")


def _single_spaces(block: bytes) -> bytes:
    """One space between fields, and none at either end of a line."""
    data = np.frombuffer(b"\n" + block.replace(b"\t", b" ") + b"\n", np.uint8)
    data = data[np.append((data[:-1] != 32) | (data[1:] > 32), True)]
    return data[1:-1][(data[1:-1] != 32) | (data[:-2] > 32)].tobytes()


def _has_gap(table: Any) -> bool:
    """Whether some row has nothing in the columns that were read."""
    if any(column.type == pa.float64() and not column.null_count for column in table.columns):
        return False
    empty = np.ones(len(table), bool)
    for column in table.columns:
        if column.type == pa.float64():
            empty &= column.is_null().to_numpy()
        else:
            empty &= pc.equal(pc.utf8_trim_whitespace(column), "").to_numpy()
        if not empty.any():
            return False
    return True
