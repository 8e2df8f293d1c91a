"""A folder for tables that one stage writes and the next reads."""

import io
import os
import shutil
import tempfile
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
import fsspec
import numpy as np
from numpy.lib.npyio import NpzFile

from daskrecon._errors import ClusterError
from daskrecon._types import Array, Partial

SETTING = "daskrecon.scratch"
#: What a message tells users to do.
REMEDY = f"set the Dask setting {SETTING} to a folder or URL that every machine can write"
_MARK = "mark"
_KEPT = "daskrecon-rows-"


@dataclass(frozen=True)
class Scratch:
    files: Any  #: an fsspec file system
    folder: str
    #: Whether the workers see it. If not, the tables pass through the driver.
    shared: bool = False

    def write(self, table: Array) -> str:
        """Returns its name, which ends in its checksum.

        A task that runs twice writes two files, so none is ever rewritten.
        """
        content = table.tobytes()
        name = f"{uuid.uuid4().hex}-{_checksum(content)}"
        with self._reported():
            self.files.pipe_file(f"{self.folder}/{name}", content)
        return name

    def save(self, arrays: Partial) -> str:
        """Returns the name under which `load` finds them."""
        name = f"{uuid.uuid4().hex}.npz"
        with self._reported(), self.files.open(f"{self.folder}/{name}", "wb") as file:
            np.savez(file, **arrays)  # type: ignore[arg-type]
        return name

    def load(self, name: str) -> Partial:
        with self._reported():
            content = self.files.cat_file(f"{self.folder}/{name}")
            return dict(NpzFile(io.BytesIO(content), allow_pickle=False))

    def names(self) -> list[str]:
        self.files.invalidate_cache(self.folder)
        with self._reported():
            return [path.rpartition("/")[2] for path in self.files.find(self.folder)]

    def is_intact(self, name: str) -> bool:
        """Whether this process reads the table as it was written."""
        try:
            content = self.files.cat_file(f"{self.folder}/{name}")
        except OSError:
            return False
        return name.endswith(f"-{_checksum(content)}")

    def read(self, names: Sequence[str], starts: Array, stops: Array, width: int) -> Array:
        """The rows from `starts` to `stops` of each table of `width` columns, as one table."""
        paths = [f"{self.folder}/{name}" for name in names]
        edges = (8 * width * starts).tolist(), (8 * width * stops).tolist()
        with self._reported():
            parts = self.files.cat_ranges(paths, *edges, on_error="raise")
            for part in parts:  # some file systems return their errors
                if isinstance(part, Exception):
                    raise part
            values = np.frombuffer(b"".join(parts))
            if len(values) != width * (stops - starts).sum():
                raise OSError("a file is shorter than it was")
        return values.reshape(-1, width)

    def remove(self, names: Sequence[str]) -> None:
        with suppress(OSError):  # the folder goes at the end in any case
            self.files.rm([f"{self.folder}/{name}" for name in names])

    def admit(self) -> None:
        """Raise unless this process sees the driver's folder and can write there."""
        self.files.cat_file(f"{self.folder}/{_MARK}")
        self.write(np.zeros(0))

    @contextmanager
    def _reported(self) -> Iterator[None]:
        try:
            yield
        except (OSError, zipfile.BadZipFile) as error:
            raise ClusterError(
                f"the temporary folder {self.folder} cannot be used ({error}); {REMEDY}"
            ) from error


def _checksum(content: bytes) -> str:
    return f"{zlib.crc32(content):08x}"


def place() -> str:
    """Where temporary folders are made."""
    named = dask.config.get(SETTING, None) or dask.config.get("temporary-directory", None)
    return os.path.expanduser(named or tempfile.gettempdir())


def free_bytes() -> float:
    """The room there. An object store has no limit.

    Kept tables count as room, so that a fit that resumes plans as it did before it wrote them.
    """
    if "://" in (folder := place()):
        return np.inf
    kept = sum(map(_size, Path(folder).glob(f"{_KEPT}*/*")))
    folder = os.path.abspath(folder)
    while not os.path.exists(folder):
        folder = os.path.dirname(folder)
    return shutil.disk_usage(folder).free + kept


def _size(path: Path) -> int:
    try:
        return path.stat().st_size
    except OSError:  # another fit has just removed it
        return 0


@contextmanager
def folder_at(url: str) -> Iterator[Scratch]:
    """A new folder under a path or a URL, which is removed afterwards."""
    files, root = fsspec.url_to_fs(url)
    if "file" in files.protocol:
        # Dask locks such a folder, and clears away those that killed processes have left.
        from distributed.diskutils import WorkSpace

        locked = WorkSpace(f"{root}/daskrecon-scratch").new_work_dir(prefix="rows-")
        folder, release = locked.dir_path, locked.release
    else:
        folder = f"{root.rstrip('/')}/daskrecon-scratch-{uuid.uuid4().hex}"
        files.makedirs(folder, exist_ok=True)

        def release() -> None:
            files.rm(folder, recursive=True)

    try:
        files.pipe_file(f"{folder}/{_MARK}", b"")
        yield Scratch(files, folder)
    finally:
        with suppress(OSError):
            release()


def kept_url(identity: str) -> str:
    """Where the checkpoint with this identity keeps large tables."""
    return f"{place().removesuffix('/')}/{_KEPT}{identity}"


@contextmanager
def kept_folder(url: str | Path) -> Iterator[Scratch]:
    """This folder, with the tables that it has. It is removed if the block ends normally."""
    if isinstance(url, Path):
        files, folder = fsspec.filesystem("file"), url.as_posix()
    else:
        files, folder = fsspec.url_to_fs(url)
    if "file" in files.protocol:
        os.makedirs(folder, mode=0o700, exist_ok=True)
    else:
        files.makedirs(folder, exist_ok=True)
    yield Scratch(files, folder)
    with suppress(OSError):
        files.rm(folder, recursive=True)
