"""A store as bytes by key.

Fetching is kept apart from decoding, so that a read that failed, which is worth another try, is
never confused with a chunk that is corrupt.
"""

import errno
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeVar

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

    def redact(self, text: str) -> str:
        return text

    def __repr__(self) -> str:
        return f"<store {self.label}>"

    def patiently(self, action: str, attempt: Callable[[], T]) -> T:
        """Repeat `attempt` a bounded number of times, for as long as its errors may pass."""
        tries = 0
        while True:
            try:
                return attempt()
            except DataError:
                raise
            except Exception as error:
                kind = next((k for k in _KEPT if isinstance(error, k)), OSError)
                lasting = _lasting(error)
                problem = self.redact(f"{type(error).__name__}: {error}")
            # Out here the error, which may quote credentials, is not chained to ours.
            tries += 1
            if lasting or tries > int(dask.config.get("daskrecon.retries", 5)):
                after = "" if tries == 1 else f" in {tries} tries"
                raise kind(f"could not {action} {self.label}{after} ({problem})")
            delay = parse_timedelta(dask.config.get("daskrecon.retry-delay", "200ms"))
            time.sleep(min(delay * 2 ** (tries - 1), 30))


def _lasting(error: Exception) -> bool:
    return (
        isinstance(error, (*_LASTING, FileNotFoundError, NotADirectoryError, NotImplementedError))
        or getattr(error, "errno", None) in _LASTING_ERRNO
        or getattr(error, "status", None) in (400, 401, 403, 405)
        or type(error).__name__ in _LASTING_NAMES
    )


def join(*parts: str) -> str:
    return "/".join(part for part in parts if part)
