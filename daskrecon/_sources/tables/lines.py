"""The CSV and JSON files of an Arrow dataset, in runs of lines that workers read for themselves.

A `CsvFileFormat` hides its encoding and its `invalid_row_handler`, and loses both when it is sent.
So the rows are counted with the options that can be sent, and a file that needs more is refused.
"""

import copy
import inspect
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import pyarrow as pa
import pyarrow.dataset as ds
from pyarrow import csv, json

from daskrecon._digest import StoredKey
from daskrecon._errors import DataError
from daskrecon._sources.tables.fragments import Fragment, reading
from daskrecon._storage.base import Stamp

#: Fingerprints have the runs' edges, so another size needs another revision.
_RUN_BYTES = 8 << 20
_LONGEST_LINE = 256 << 10
#: Each task parses a file that cannot be cut from its start, which does not pay beyond this size.
_LARGEST_UNCUT = 128 << 20
_COMPRESSED = (".gz", ".gzip", ".bz2", ".zst", ".zstd", ".lz4", ".brotli", ".snappy")


def is_text(form: Any) -> bool:
    return isinstance(form, ds.CsvFileFormat | ds.JsonFileFormat)


@dataclass(frozen=True)
class _CsvFormat:
    """What a `CsvFileFormat` shows of its options."""

    #: The arguments of `ParseOptions`, which prints a traceback at a bad row if it is sent itself.
    dialect: Mapping[str, Any]
    read: Any
    convert: Any

    @classmethod
    def of(cls, form: Any) -> "_CsvFormat":
        names = [name for name, _ in inspect.getmembers(csv.ParseOptions, inspect.isdatadescriptor)]
        names.remove("invalid_row_handler")
        dialect = {name: getattr(form.parse_options, name) for name in names}
        scan = form.default_fragment_scan_options
        return cls(dialect, scan.read_options, scan.convert_options)

    def make_fragment(self, *arguments: Any, **named: Any) -> Any:
        return self._arrow(self.convert).make_fragment(*arguments, **named)

    def below_header(self, path: str, filesystem: Any) -> "_CsvFormat":
        """For the later lines of this file."""
        read = copy.copy(self.read)
        read.column_names = self._arrow(csv.ConvertOptions()).inspect(path, filesystem).names
        read.autogenerate_column_names = False
        read.skip_rows = 0
        return replace(self, read=read)

    def _arrow(self, convert: Any) -> Any:
        parse = csv.ParseOptions(**self.dialect)
        return ds.CsvFileFormat(parse, read_options=self.read, convert_options=convert)

    def stored_key(self) -> StoredKey:
        return StoredKey("CsvFormat", dialect=self.dialect, read=self.read, convert=self.convert)


@dataclass(frozen=True)
class _JsonRunFormat:
    """A dataset takes a file's keys from its first block, which a later run may not resemble."""

    #: The dataset's columns that are among those keys.
    schema: Any

    @classmethod
    def of(cls, file: Fragment) -> "_JsonRunFormat":
        keys = file.format.inspect(file.path, file.filesystem).names
        return cls(pa.schema(field for field in file.schema if field.name in keys))

    def make_fragment(self, content: Any, **named: Any) -> Any:
        parse = json.ParseOptions(self.schema, unexpected_field_behavior="ignore")
        read = json.ReadOptions(use_threads=False, block_size=content.size + 1)
        rows = json.read_json(pa.BufferReader(content), read, parse)
        # Only the fragment of a file can have a partition.
        stream = pa.BufferOutputStream()
        with pa.ipc.new_file(stream, rows.schema) as writer:
            writer.write(rows)
        return ds.IpcFileFormat().make_fragment(stream.getvalue(), **named)

    def stored_key(self) -> StoredKey:
        return StoredKey("JsonRunFormat", keys=self.schema.names)


@dataclass(repr=False)
class _Lines(Fragment):
    #: Its first byte, and the one after its last; None for the whole file.
    span: tuple[int, int] | None = None

    def scan(self, names: Sequence[str], groups: range, size: int) -> Iterator[Any]:
        # Asked for none of a file's columns, pyarrow converts them all, to types that it guesses.
        in_folders = ds.get_partition_keys(self.partition)
        if all(self.stored[name] in in_folders for name in names):
            in_file = [name for name, stored in self.stored.items() if stored not in in_folders]
            names = [*names, *in_file[:1]]
        return super().scan(names, groups, size)

    def fingerprint(self) -> object:
        return [super().fingerprint(), self.format, self.span]

    def _open(self, row_groups: Sequence[int] | None) -> Any:
        if self.span is None:
            return super()._open(row_groups)
        start, stop = self.span
        with self.filesystem.open_input_file(self.path) as file:
            file.seek(start)
            content = file.read_buffer(stop - start)
        return self.format.make_fragment(content, partition_expression=self.partition)


def measurings(file: Fragment) -> list[Callable[[], Fragment]]:
    """Calls that each give a run of the file's lines, with its rows counted.

    This or a call raises a `DataError` if workers cannot read the file as its dataset does.
    """
    is_csv = isinstance(file.format, ds.CsvFileFormat)
    with reading(file.label, file.redact):
        if is_csv and not _decodes_utf8(file.format):
            raise DataError(f"the encoding of {file.label} cannot be sent")
        info = file.filesystem.get_file_info(file.path)
        size = int(info.size)
        form = _CsvFormat.of(file.format) if is_csv else file.format
        whole = replace(_Lines(**vars(file)), format=form, stamp=Stamp(size, str(info.mtime_ns)))
        count = math.ceil(size / _RUN_BYTES) if _can_be_cut(file) else 1
        if size > count * _LARGEST_UNCUT:
            raise DataError(f"{file.label} is large, and cannot be cut at the ends of lines")
        if count <= 1:
            return [whole.measured]
        if is_csv:
            forms = [form] + [form.below_header(file.path, file.filesystem)] * (count - 1)
        else:
            forms = [_JsonRunFormat.of(file)] * count
    edges = [size * i // count for i in range(count + 1)]
    runs = zip(forms, pairwise(edges), strict=True)
    return [partial(_run, replace(whole, format=own), *span) for own, span in runs]


def _can_be_cut(file: Fragment) -> bool:
    """Whether each line of the file, below its header, is a row."""
    scan = file.format.default_fragment_scan_options
    if file.path.endswith(_COMPRESSED):
        return False
    if isinstance(file.format, ds.JsonFileFormat):
        return scan is None or not scan.parse_options.newlines_in_values
    skips_rows = scan.read_options.skip_rows_after_names
    return not (skips_rows or file.format.parse_options.newlines_in_values)


def _decodes_utf8(form: Any) -> bool:
    """Whether a CSV format reads a letter outside ASCII back from UTF-8."""
    scan = form.default_fragment_scan_options
    read = scan.read_options
    names = read.column_names or ["f0" if read.autogenerate_column_names else "é"]
    line = ",".join("é" * len(names)) + "\n"
    text = pa.BufferOutputStream()
    text.write(line.encode() * (read.skip_rows + read.skip_rows_after_names + 2))
    fragment = ds.CsvFileFormat(default_fragment_scan_options=scan).make_fragment(text.getvalue())
    return "é" in fragment.to_table(pa.schema({names[0]: pa.string()}))[0].to_pylist()


def _run(lines: _Lines, start: int, stop: int) -> Fragment:
    """The lines that start in these bytes."""
    with reading(lines.label, lines.redact), lines.filesystem.open_input_file(lines.path) as file:
        span = _line_start(file, start), _line_start(file, stop)
    return replace(lines, span=span).measured()


def _line_start(file: Any, offset: int) -> int:
    """The first start of a line from this byte on, or the end of the file."""
    if offset in (0, file.size()):
        return offset
    file.seek(offset - 1)
    return offset + int(file.read(_LONGEST_LINE).index(b"\n"))
