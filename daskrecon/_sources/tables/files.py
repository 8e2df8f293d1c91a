"""Finding and opening the files that a path, a pattern or a URL stands for."""

import bz2
import gzip
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import PurePosixPath
from typing import IO, Any, cast
from urllib.parse import unquote

import fsspec
import pyarrow as pa

from daskrecon._errors import DataError
from daskrecon._schema.names import listing
from daskrecon._sources.tables.detect import (
    DELTA_LOG,
    JSON,
    PARQUET,
    TEXT,
    WORKBOOK,
    suffixes,
)
from daskrecon._storage.base import Place
from daskrecon._storage.folder import Folder
from daskrecon._storage.locate import place
from daskrecon._storage.patterns import expand
from daskrecon._storage.remote import Remote
from daskrecon._storage.web import Web

_MAGIC = {
    b"\x1f\x8b": "gzip",
    b"BZh": "bz2",
    b"\xfd7zXZ": "xz",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"\x04\x22\x4d\x18": "lz4",
    b"PK\x03\x04": "zip",
}
_UNPACK: dict[str, Any] = {"gzip": gzip.open, "bz2": bz2.open, "xz": lzma.open}
_DAMAGE = (OSError, EOFError, lzma.LZMAError, zlib.error, zipfile.BadZipFile, pa.ArrowException)
_JSON = re.compile(rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"[^"]*"\s*:')
_VERSION_KEYS = ("size", "mtime", "ETag", "etag", "LastModified", "generation", "last_modified")


@dataclass(frozen=True)
class File:
    """One file. It can be sent to a worker, which opens it anew."""

    place: Place
    #: The values in the names of folders such as year=2024, below the folder that was given.
    partition: Mapping[str, str] = field(default_factory=dict)

    @property
    def label(self) -> str:
        return self.place.label

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The bytes as they are stored. Errors in their contents name the file."""
        try:
            with self.place.open() as file:
                yield file
        except _DAMAGE as error:
            # The store's own errors name it already, and it may recover.
            if isinstance(self.place, Remote) and self.label in str(error):
                raise
            cause = self.place.redact(f"{type(error).__name__}: {error}")
            raise DataError(f"cannot read {self.label}: {cause}") from None

    @contextmanager
    def stream(self) -> Iterator[tuple[IO[bytes], Callable[[], float]]]:
        """The bytes, unpacked whatever the file's name says, and the share of them read so far."""
        with ExitStack() as stack:
            start = self.start()
            raw = stream = stack.enter_context(self.open())
            size = raw.seek(0, os.SEEK_END)
            raw.seek(0)
            packed = next((name for magic, name in _MAGIC.items() if start.startswith(magic)), None)
            if packed == "zip":
                archive = stack.enter_context(zipfile.ZipFile(stream))
                stream = archive.open(self._member(archive))
            elif packed in _UNPACK:
                stream = _UNPACK[packed](stream)
            elif packed:
                stream = pa.CompressedInputStream(stream, packed)
            yield stack.enter_context(stream), lambda: raw.tell() / size if size else 0.0

    def start(self) -> bytes:
        with self.open() as file:
            return file.read(8)

    def format(self) -> str:
        """One of "parquet", "workbook", "json" and "text"."""
        start, suffix = self.start(), suffixes(self.place.address)[0] or suffixes(self.label)[0]
        if start.startswith(b"PAR1") or suffix in PARQUET:
            return "parquet"
        if start.startswith(b"\xd0\xcf\x11\xe0") or suffix == ".ods":
            raise DataError(
                f"{self.label} is an .xls, .ods or password-protected workbook; save it as plain "
                ".xlsx or as CSV"
            )
        if suffix in WORKBOOK and start.startswith(b"PK"):
            return "workbook"
        with self.stream() as (stream, _):
            return "json" if _JSON.match(stream.read(200)) else "text"

    def version(self) -> list[str]:
        """What the file system changes when the file is rewritten."""
        if isinstance(self.place, Web):
            return list(map(str, self.place.stamp() or ()))
        local = isinstance(self.place, Folder)
        info = (
            fsspec.filesystem("file").info(self.place.address)
            if local
            else cast(Remote, self.place).info()
        )
        return [str(info.get(key)) for key in _VERSION_KEYS]

    def _member(self, archive: zipfile.ZipFile) -> str:
        names = [name for name in archive.namelist() if _is_visible(name)]
        tables = _of_one_format(names, TEXT)
        if len(tables) != 1:
            raise DataError(f"{self.label} must hold one text table, but holds {listing(names)}")
        return tables[0]


def find_files(given: Any, storage_options: Mapping[str, Any] | None) -> list[File]:
    """The files, with part 2 before part 10."""
    whole, found = place(given, storage_options), dict(expand(given, storage_options))
    if "" in found:
        return [File(whole)]
    if any(name.startswith(".hoodie/") or name.endswith(".metadata.json") for name in found):
        raise _with_deleted_rows(whole)
    names = [name for name in found if _is_visible(name)]
    if whole.children(""):
        names = _of_one_format(names, PARQUET + TEXT + JSON)
    if not names:
        raise DataError(f"there are no table files at {whole.label}")
    return [File(found[name], _partition(name)) for name in names]


def delta_table_around(files: Sequence[File]) -> Place | None:
    """The folder of the Delta table that some of these Parquet files lie in."""
    folders = {folder.address: folder for file in files for folder in file.place.parents()}
    for address, folder in folders.items():
        if "=" in address.rpartition("/")[2]:  # a partition
            continue
        with suppress(OSError):  # the folders above need not be open to us
            if folder.children(DELTA_LOG):
                return folder
            metadata = folder.children("metadata") if f"{address}/data" in folders else ()
            if folder.children(".hoodie") or any(n.endswith(".metadata.json") for n in metadata):
                raise _with_deleted_rows(folder)
    return None


def _with_deleted_rows(folder: Place) -> DataError:
    return DataError(
        f"{folder.label} is an Iceberg or Hudi table, whose files include deleted rows; "
        "read it with its own library, and pass the frame"
    )


def _of_one_format(names: list[str], allowed: tuple[str, ...]) -> list[str]:
    """Notes and other strays beside the data are not part of it."""
    for group in (PARQUET, (".csv",), (".tsv",), JSON, TEXT):
        if group[0] in allowed and (found := [n for n in names if suffixes(n)[0] in group]):
            return found
    return []


def _is_visible(name: str) -> bool:
    return not any(
        part.startswith((".", "_", "~$")) and "=" not in part for part in PurePosixPath(name).parts
    )


def _partition(name: str) -> dict[str, str]:
    pairs = (part.split("=", 1) for part in PurePosixPath(name).parts[:-1] if "=" in part)
    return {
        unquote(key): "" if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
        for key, value in pairs
    }
