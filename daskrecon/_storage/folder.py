"""A store on a local or shared file system."""

import os
import shutil
import uuid
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from pathlib import PurePath
from stat import S_ISDIR
from typing import IO, Self

from daskrecon._storage.base import UNFINISHED, Place, Stamp, Wanted, doing

_ABSENT = (FileNotFoundError, NotADirectoryError)
# `open` makes twice as many system calls, which shows with small chunks.
_READ = os.O_RDONLY | getattr(os, "O_BINARY", 0)


class Folder(Place):
    def __init__(self, path: str, label: str | None = None) -> None:
        # A worker has another working directory.
        self.root = os.path.realpath(os.path.expanduser(path))
        self.label = label or path

    @property
    def address(self) -> str:
        return self.root

    def _path(self, key: str) -> str:
        return f"{self.root}/{key}" if key else self.root

    def fetch(self, wanted: Sequence[Wanted]) -> Iterator[bytes | None]:
        for item in wanted:
            yield self.retry(doing("read", item.key), partial(self._read, item))

    def _read(self, item: Wanted) -> bytes | None:
        try:
            file = os.open(self._path(item.key), _READ)
        except _ABSENT:
            return None
        try:
            start, size = item.start or 0, os.fstat(file).st_size
            length = (size if item.stop is None else min(item.stop, size)) - start
            if start:
                os.lseek(file, start, os.SEEK_SET)
            data = b""
            while len(data) < length and (more := os.read(file, length - len(data))):
                data += more
            return data
        finally:
            os.close(file)

    def stamps(self, folder: str, keys: Iterable[str]) -> Iterable[Stamp | None]:
        return (self.retry("list", partial(self._stamp, key)) for key in keys)

    def _stamp(self, key: str) -> Stamp | None:
        try:
            status = os.stat(self._path(key))
        except _ABSENT:
            return None
        return None if S_ISDIR(status.st_mode) else Stamp(status.st_size, str(status.st_mtime_ns))

    def children(self, folder: str) -> list[str]:
        path = self._path(folder)
        return self.retry("list", lambda: os.listdir(path) if os.path.isdir(path) else [])

    def open(self) -> IO[bytes]:
        return open(self.root, "rb") if self.stamp() else super().open()

    def child(self, name: str) -> Self:
        return type(self)(self._path(name), os.path.join(self.label, name))

    def sibling(self, suffix: str) -> Self:
        return type(self)(self.root + suffix)

    def parents(self) -> Iterator[Self]:
        return (type(self)(str(parent)) for parent in PurePath(self.root).parents)

    def put(self, key: str, data: bytes) -> None:
        self.retry(f"write {key} of", partial(self._write, key, data))

    def _write(self, key: str, data: bytes) -> None:
        if key.startswith(UNFINISHED):
            os.makedirs(self._path(UNFINISHED), exist_ok=True)
        # Here, what a killed writer leaves behind goes when the store is finished.
        path, draft = self._path(key), self._path(f"{UNFINISHED}/{uuid.uuid4().hex}.tmp")
        try:
            with open(draft, "xb") as file:
                file.write(data)
            os.makedirs(os.path.dirname(path), exist_ok=True)
            os.replace(draft, path)
        except BaseException:
            if os.path.exists(draft):
                os.unlink(draft)
            raise

    def remove(self, key: str) -> None:
        path = self._path(key)
        if os.path.isdir(path) and not os.path.islink(path):
            shutil.rmtree(path)
        elif os.path.lexists(path):
            os.unlink(path)
