"""Writing a function of a source's rows to one CSV, TSV or Parquet file."""

import bz2
import gzip
import itertools
import lzma
import os
import re
import tempfile
import uuid
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import PurePosixPath
from typing import IO, Any, cast

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
from dask.system import CPU_COUNT
from dask.task_spec import DataNode, Task, TaskRef

from daskrecon._schema.request import Output
from daskrecon._sources.source import Piece, Source
from daskrecon._sources.tables.detect import PARQUET, TEXT, is_url, suffixes
from daskrecon._sources.tables.files import File, one_file, refuse_overlap
from daskrecon._sources.tables.graphs import compute
from daskrecon._sources.tables.mapping import PIECE_ROWS, Function, apply
from daskrecon._storage.files import atomic_write

_SEPARATORS = {".tsv": "\t", ".tab": "\t", ".psv": "|"}
#: The most that the results of the pieces in flight may take.
_WINDOW_BYTES = 64 << 20


def write_table(
    source: Source,
    out: Any,
    function: Function,
    outputs: Sequence[Output],
    *,
    overwrite: bool,
    inputs: Sequence[Any],
    storage_options: Mapping[str, Any] | None,
    on_rows: Callable[[int], None] | None,
    client: Any,
) -> int:
    file = one_file(out, storage_options)
    suffix, compression = suffixes(file.url)
    if suffix not in TEXT and (suffix not in PARQUET or compression):
        raise ValueError(f"cannot write {file.label}; end its name in .csv, .tsv or .parquet")
    refuse_overlap(file, [one_file(path, None) for path in inputs])
    names = column_names(outputs)
    with _draft(file, overwrite) as stream, ExitStack() as stack:
        if suffix in PARQUET:
            schema = pa.schema([(name, pa.float64()) for name in names])
            write = stack.enter_context(
                pq.ParquetWriter(stream, schema, use_dictionary=False)
            ).write
            encode = partial(_table, names)
        else:
            sep = _SEPARATORS.get(suffix, ",")
            write = stack.enter_context(_compressed(stream, compression, file.url)).write
            write(_header(names, sep))
            encode = partial(_text, names, sep)
        for piece, encoded in _stream(source, function, encode, len(names), client):
            write(encoded)
            if on_rows is not None:
                on_rows(piece.stop - piece.start)
    return source.n_rows


def column_names(outputs: Sequence[Output]) -> list[str]:
    """Each starts with its output's name, so a spreadsheet takes none for a formula."""
    return [
        "_".join([output.name, *labels])
        for output in outputs
        for labels in itertools.product(*(labels for _, labels in output.axes))
    ]


def _header(names: Sequence[str], sep: str) -> bytes:
    quoted = (n if re.fullmatch(r"\w+", n) else '"' + n.replace('"', '""') + '"' for n in names)
    line = sep.join(quoted) + "\n"
    # Excel reads UTF-8 only after a byte-order mark.
    return line.encode("ascii" if line.isascii() else "utf-8-sig")


def _table(names: Sequence[str], results: Sequence[Any]) -> Any:
    columns = [column for values in results for column in values.reshape(len(values), -1).T]
    return pa.table([np.ascontiguousarray(c, np.float64) for c in columns], names=names)


def _text(names: Sequence[str], sep: str, results: Sequence[Any]) -> bytes:
    """Shortest digits that read back exactly. NaN is written out, so no line is blank."""
    sink = pa.BufferOutputStream()
    options = pyarrow.csv.WriteOptions(include_header=False, delimiter=sep)
    pyarrow.csv.write_csv(_table(names, results), sink, options)
    return bytes(sink.getvalue())


def _encoded(job: tuple[Function, Callable[..., Any]], read: Any, *needs: Any) -> Any:
    function, encode = job
    return encode(apply(function, read, *needs))


def _stream(
    source: Source, function: Function, encode: Callable[..., Any], width: int, client: Any
) -> Iterator[tuple[Piece, Any]]:
    """Compute a few pieces at a time, so that results never pile up."""
    threads = CPU_COUNT if client is None else sum(client.nthreads().values())
    rows = min(PIECE_ROWS, max(_WINDOW_BYTES // (16 * 24 * width), 256))
    pieces, graph = source.pieces(rows), source.graph()
    for window in _windows(pieces, threads, _WINDOW_BYTES // (24 * width)):
        run = uuid.uuid4().hex
        job = DataNode(f"predict-setup-{run}", (function, encode))
        keys = [(f"predict-{run}", i) for i in range(len(window))]
        tasks = dict[Any, Any]({job.key: job})
        for key, piece in zip(keys, window, strict=True):
            needs = map(TaskRef, cast(tuple[str, ...], piece.needs))
            tasks[key] = Task(key, _encoded, job.ref(), piece.read, *needs)
        yield from zip(window, compute(graph, tasks, keys, client), strict=True)


def _windows(pieces: Sequence[Piece], least: int, rows: int) -> Iterator[list[Piece]]:
    window: list[Piece] = []
    for piece in pieces:
        window.append(piece)
        if len(window) >= least and piece.stop - window[0].start >= rows:
            yield window
            window = []
    if window:
        yield window


@contextmanager
def _draft(file: File, overwrite: bool) -> Iterator[IO[bytes]]:
    """A file that appears at its path only when it is whole."""

    def check() -> None:
        with file.reading():
            system, path = file.system()
            system.invalidate_cache()
            exists = system.exists(path)
        if exists and not overwrite:
            raise FileExistsError(f"{file.label} exists; pass overwrite=True to replace it")

    check()
    if not is_url(file.url):
        with atomic_write(file.url) as stream:
            yield stream
            check()
        return
    with tempfile.TemporaryDirectory(prefix="daskrecon-") as folder:
        local = os.path.join(folder, "draft")
        with open(local, "wb") as stream:
            yield stream
        check()
        with file.reading("write"):
            system, path = file.system()
            system.put_file(local, path)


class _Frames:
    """Compresses each write by itself. zstd and lz4 read a run of frames as one stream."""

    def __init__(self, stream: IO[bytes], codec: str) -> None:
        self._stream, self._codec = stream, codec

    def write(self, data: bytes) -> None:
        self._stream.write(pa.compress(data, self._codec, asbytes=True))


@contextmanager
def _compressed(stream: IO[bytes], compression: str | None, path: str) -> Iterator[Any]:
    with ExitStack() as stack:
        if compression == "zip":
            archive = stack.enter_context(zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED))
            yield stack.enter_context(archive.open(PurePosixPath(path).stem, "w", force_zip64=True))
        elif compression == "gzip":
            yield stack.enter_context(gzip.GzipFile("", "wb", 1, stream, mtime=0))
        elif compression == "bz2":
            yield stack.enter_context(bz2.open(stream, "wb"))
        elif compression == "xz":
            yield stack.enter_context(lzma.open(stream, "wb", preset=1))
        else:
            yield _Frames(stream, compression) if compression else stream
