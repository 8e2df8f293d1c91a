"""A store as bytes by key.

Fetching is kept apart from decoding, so that a read that failed, which is worth another try, is
never confused with a chunk that is corrupt.
"""

import errno
import io
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import IO, Any, NamedTuple, Self, TypeVar

import dask.config
from dask.utils import parse_timedelta

from daskrecon._errors import DataError

T = TypeVar("T")

#: The folder that a store has for as long as it is being written.
UNFINISHED = ".daskrecon-unfinished"

#: Errors keep these classes; any other becomes an OSError.
_KEPT = (PermissionError, ImportError, MemoryError)
_LASTING = (*_KEPT, IsADirectoryError, TypeError, ValueError)
_LASTING_ERRNO = (errno.ENOSPC, errno.EROFS, errno.ENAMETOOLONG, errno.EINVAL, errno.ELOOP)
_LASTING_NAMES = ("NoCredentialsError", "PartialCredentialsError", "ParamValidationError")
_PASSING_STATUS = (408, 425, 429)
#: The least and the most that a file reads ahead.
_AHEAD = (1 << 16, 1 << 24)


class Wanted(NamedTuple):
    """A whole value, or its bytes [start, stop)."""

    key: str
    start: int | None = None
    stop: int | None = None


class Stamp(NamedTuple):
    size: int
    #: A modification time, an ETag or a checksum.
    version: str


class Store(ABC):
    """Picklable, and opened anew by each process that uses it."""

    #: What to call it in messages; it holds no credentials.
    label: str

    @abstractmethod
    def fetch(self, wanted: Sequence[Wanted]) -> Iterator[bytes | None]:
        """The values in order, None for each that is absent."""

    def require(self, key: str) -> None:
        """Raise unless this process can see the key."""
        if self.get(key) is None:
            name = join(self.address, key) if self.address else f"{key} of {self.label}"
            raise FileNotFoundError(f"{name} does not exist there; open it by its full path")

    @abstractmethod
    def stamps(self, folder: str, keys: Iterable[str]) -> Iterable[Stamp | None]:
        """The stamp of each key, all of which are in `folder`; None for each that is absent."""

    @abstractmethod
    def children(self, folder: str) -> list[str]:
        """The names directly inside a folder; none if it is absent or cannot be listed."""

    @property
    def address(self) -> str | None:
        """The absolute path or the URL, if there is one."""
        return None

    def get(self, key: str) -> bytes | None:
        return next(self.fetch([Wanted(key)]))

    def span(self, start: int, stop: int) -> bytes:
        return next(self.spans([(start, stop)])) if start < stop else b""

    def spans(self, ranges: Sequence[tuple[int, int]]) -> Iterator[bytes]:
        """Bytes of a store that is one file, and that had them when it was opened."""
        fetched = self.fetch([Wanted("", start, stop) for start, stop in ranges])
        for (start, stop), data in zip(ranges, fetched, strict=True):
            if data is None or len(data) < stop - start:
                raise DataError(f"{self.label} is truncated, or was changed while it was read")
            yield data

    def redact(self, text: str) -> str:
        return text

    def __repr__(self) -> str:
        return f"<store {self.label}>"

    def retry(self, action: str, attempt: Callable[[], T]) -> T:
        """Repeat `attempt` a bounded number of times, for as long as its errors may pass."""
        tries = 0
        while True:
            try:
                return attempt()
            except DataError:
                raise
            except Exception as error:
                kind = next((k for k in _KEPT if isinstance(error, k)), OSError)
                lasting = is_lasting(error)
                problem = self.redact(f"{type(error).__name__}: {error}")
            # Out here the error, which may quote credentials, is not chained to ours.
            tries += 1
            if lasting or tries > int(dask.config.get("daskrecon.retries", 5)):
                after = "" if tries == 1 else f" in {tries} tries"
                raise kind(f"could not {action} {self.label}{after} ({problem})")
            delay = parse_timedelta(dask.config.get("daskrecon.retry-delay", "200ms"))
            time.sleep(min(delay * 2 ** (tries - 1), 30))


class Place(Store):
    """A path or a URL: one file, whose key is "", or a folder of them. It is never a pattern."""

    @property
    @abstractmethod
    def address(self) -> str: ...

    @abstractmethod
    def child(self, name: str) -> Self:
        """The place of something inside this folder."""

    @abstractmethod
    def sibling(self, suffix: str) -> Self:
        """The place beside this one whose name has the suffix added."""

    @abstractmethod
    def parents(self) -> Iterator[Self]:
        """The folders that hold this place, the nearest first."""

    def files(self, folder: str = "") -> dict[str, Stamp]:
        """Every file below a folder, however deep, by its path from there."""
        found, pending, seen = {}, [""], set()
        while pending:
            below = pending.pop()
            if (address := self.child(join(folder, below)).address) in seen:
                continue  # a link has led back here
            seen.add(address)
            names = [join(below, name) for name in self.children(join(folder, below))]
            stamps = self.stamps(folder, [join(folder, name) for name in names])
            for name, stamp in zip(names, stamps, strict=True):
                if stamp is None:
                    pending.append(name)
                else:
                    found[name] = stamp
        return found

    @abstractmethod
    def put(self, key: str, data: bytes) -> None:
        """Write a value of an unfinished store, which appears whole or not at all."""

    @abstractmethod
    def remove(self, key: str) -> None:
        """Delete a value, or a folder and all in it."""

    def stamp(self) -> Stamp | None:
        """The stamp of the file that is here; None for a folder, or for nothing."""
        return next(iter(self.stamps("", [""])))

    def open(self) -> IO[bytes]:
        """The file that is here, seekable."""
        if (stamp := self.stamp()) is None:
            raise DataError(f"{self.label} does not exist")
        return io.BufferedReader(RangeFile(self, stamp.size))


class RangeFile(io.RawIOBase):
    """The one value of a store as a file. The longer it is read in order, the more it fetches."""

    def __init__(self, store: Store, size: int) -> None:
        self._store, self._size, self._at = store, size, 0
        self._start, self._held = 0, b""

    def __reduce__(self) -> tuple[Any, ...]:
        return RangeFile, (self._store, self._size)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._at = max(offset + (0, self._at, self._size)[whence], 0)
        return self._at

    def readinto(self, buffer: Any) -> int:
        offset = self._at - self._start
        if not 0 <= offset <= len(self._held) - min(len(buffer), self._size - self._at):
            ahead = min(2 * offset, _AHEAD[1]) if 0 <= offset <= len(self._held) else 0
            stop = min(self._at + max(len(buffer), ahead, _AHEAD[0]), self._size)
            self._held, self._start, offset = self._store.span(self._at, stop), self._at, 0
        data = memoryview(self._held)[offset : offset + len(buffer)]
        buffer[: len(data)] = data
        self._at += len(data)
        return len(data)


def is_lasting(error: Exception) -> bool:
    """Whether another try would fail in the same way."""
    if isinstance(status := getattr(error, "status", None), int) and status >= 400:
        return status == 501 or (status < 500 and status not in _PASSING_STATUS)
    return (
        isinstance(error, (*_LASTING, FileNotFoundError, NotADirectoryError, NotImplementedError))
        or getattr(error, "errno", None) in _LASTING_ERRNO
        or type(error).__name__ in _LASTING_NAMES
    )


def doing(verb: str, key: str) -> str:
    """The action of `retry` for a key, which is empty in a store that is one file."""
    return f"{verb} {key} of" if key else verb


def join(*parts: str) -> str:
    return "/".join(part for part in parts if part)
