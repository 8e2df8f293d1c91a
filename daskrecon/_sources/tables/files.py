"""Finding and opening the files that a path, a pattern or a URL stands for."""

import bz2
import gzip
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import IO, Any
from urllib.parse import unquote

import fsspec
import pyarrow as pa

from daskrecon._errors import DataError
from daskrecon._schema.names import listing
from daskrecon._sources.arrays.catalog import natural_order
from daskrecon._sources.tables.detect import PARQUET, TEXT, WORKBOOK, is_url, path_of, suffixes
from daskrecon._storage import secrets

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
_VERSION_KEYS = ("size", "mtime", "ETag", "etag", "LastModified", "generation", "last_modified")


def label_of(path: str) -> str:
    """The path without the parts of a URL that can hold credentials."""
    return secrets.public(path) if is_url(path) else path


@dataclass(frozen=True)
class File:
    """One file. It can be sent to a worker, which opens it anew."""

    url: str = field(repr=False)
    label: str
    options: Mapping[str, Any] = field(default_factory=dict, repr=False)
    #: The values in the names of folders such as year=2024, below the folder that was given.
    partition: Mapping[str, str] = field(default_factory=dict)

    def system(self) -> tuple[Any, str]:
        if not is_url(self.url):
            return fsspec.filesystem("file"), self.url
        return fsspec.core.url_to_fs(self.url, **self.options)

    @contextmanager
    def reading(self, verb: str = "read") -> Iterator[None]:
        """Name the file in errors, whose own text may quote credentials."""
        try:
            yield
        except DataError:
            raise
        except Exception as error:
            if not is_url(self.url) and not isinstance(error, _DAMAGE):
                raise
            if isinstance(error, FileNotFoundError):
                raise DataError(f"{self.label} does not exist") from None
            cause = secrets.redact(f"{type(error).__name__}: {error}", self.url, self.options)
            # A store that fails may recover, but bad contents stay bad.
            passing = is_url(self.url) and not isinstance(error, ValueError)
            kind = PermissionError if isinstance(error, PermissionError) else OSError
            raise (kind if passing else DataError)(f"cannot {verb} {self.label}: {cause}") from None

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The bytes as they are stored."""
        with self.reading():
            system, path = self.system()
            with system.open(path, "rb") if is_url(self.url) else Path(path).open("rb") as file:
                yield file

    @contextmanager
    def stream(self) -> Iterator[tuple[IO[bytes], Callable[[], float]]]:
        """The bytes, unpacked whatever the file's name says, and the share of them read so far."""
        with ExitStack() as stack:
            start = self.start()
            raw = stream = stack.enter_context(self.open())
            size = getattr(raw, "size", None) if is_url(self.url) else os.path.getsize(self.url)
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
        """One of "parquet", "workbook" and "text"."""
        start, suffix = self.start(), suffixes(self.url)[0]
        if start.startswith(b"PAR1") or suffix in PARQUET:
            return "parquet"
        if start.startswith(b"\xd0\xcf\x11\xe0") or suffix == ".ods":
            raise DataError(
                f"{self.label} is an .xls, .ods or password-protected workbook; save it as plain "
                ".xlsx or as CSV"
            )
        return "workbook" if suffix in WORKBOOK and start.startswith(b"PK") else "text"

    def version(self) -> list[str]:
        """What the file system changes when the file is rewritten."""
        with self.reading():
            system, path = self.system()
            system.invalidate_cache(path)
            info = system.info(path)
        return [str(info.get(key)) for key in _VERSION_KEYS]

    def _member(self, archive: zipfile.ZipFile) -> str:
        names = [name for name in archive.namelist() if _is_visible(name)]
        tables = _of_one_format(names, TEXT)
        if len(tables) != 1:
            raise DataError(f"{self.label} must hold one text table, but holds {listing(names)}")
        return tables[0]


def one_file(given: Any, storage_options: Mapping[str, Any] | None) -> File:
    """The path as it is, made absolute so that it means the same on a worker."""
    path = path_of(given)
    url = path if is_url(path) else os.path.abspath(os.path.expanduser(path))
    return File(url, label_of(path), dict(storage_options or {}))


def find_files(given: Any, storage_options: Mapping[str, Any] | None) -> list[File]:
    """The files, with part 2 before part 10."""
    whole = one_file(given, storage_options)
    if whole.url.startswith(("http://", "https://")):
        return [whole]
    with whole.reading():
        system, path = whole.system()
        system.invalidate_cache()
        # Brackets in the name of an existing file or folder are not a pattern.
        if system.isfile(path):
            return [whole]
        if system.isdir(path):
            root, found = path.rstrip("/") + "/", system.find(path)
        elif magic := re.search(r"[*?]|\[[^/]*$", path):
            root = path[: path.rfind("/", 0, magic.start()) + 1]
            pattern = root.replace("[", "[[]") + path[len(root) :]
            found = [p for p, i in system.glob(pattern, detail=True).items() if i["size"]]
            found = [p for p in found if not system.isdir(p)]
        else:
            raise FileNotFoundError
    below = [name for p in found if _is_visible(name := p[len(root) :])]
    if root == path.rstrip("/") + "/":
        below = _of_one_format(below, PARQUET + TEXT)
    if not below:
        raise DataError(f"there are no table files at {whole.label}")
    base = whole.url[: whole.url.rindex(path.lstrip("/"))] + root.lstrip("/")
    return [
        File(base + name, label_of(base + name), whole.options, _partition(name))
        for name in sorted(below, key=natural_order)
    ]


def _of_one_format(names: list[str], allowed: tuple[str, ...]) -> list[str]:
    """Notes and other strays beside the data are not part of it."""
    for group in (PARQUET, (".csv",), (".tsv",), TEXT):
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


def refuse_overlap(out: File, inputs: list[File]) -> None:
    """Raise if writing `out` would destroy an input, or add to a folder that is one."""
    for source in inputs:
        ours, theirs = (
            PurePosixPath(f.label if is_url(f.url) else os.path.realpath(f.url))
            for f in (out, source)
        )
        exist = all(not is_url(f.url) and os.path.exists(f.url) for f in (out, source))
        if (
            ours.is_relative_to(theirs)
            or theirs.is_relative_to(ours)
            or ours.match(str(theirs).replace("[", "[[]"))
            or ours.match(str(theirs))
            or (exist and os.path.samefile(ours, theirs))
        ):
            raise ValueError(
                f"writing {out.label} would change the input {source.label}; choose another path"
            )
