"""A store behind an fsspec URL.

Only those calls of fsspec are made that take a name as it is: `rm`, `copy`, `get` and `put` would
take "run[1]" for a pattern, and `walk` would pass over a folder whose listing fails.
"""

import errno
import importlib.util
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any, Self

import fsspec

from daskrecon._errors import DataError, option, require
from daskrecon._storage import s3, secrets
from daskrecon._storage.base import Place, Stamp, T, Wanted, doing, join

_AT_ONCE = 32
_VERSIONS = (
    *("ETag", "etag", "md5Hash", "LastModified", "last_modified", "mtime", "created"),
    *("Content-MD5", "Digest", "Last-Modified", "modify"),
)
#: These would tie the file system to an event loop that another process does not have.
_LOOP_OPTIONS = ("asynchronous", "loop")


class Remote(Place):
    """fsspec's asynchronous file systems are object stores, and the others have real folders."""

    def __init__(
        self, url: str, options: Mapping[str, Any] | None, label: str | None = None
    ) -> None:
        self._url = url
        self._options = {k: v for k, v in (options or {}).items() if k not in _LOOP_OPTIONS}
        self.label = label or secrets.public(url)
        if not url.startswith(s3.SCHEMES):
            return
        self._options = s3.for_s3fs(self._options)
        if importlib.util.find_spec("s3fs") is None:
            require("s3fs", "s3", "reading from or writing to S3")
        if "@" in url and secrets.public(url) != url:
            raise DataError(
                f"the URL of {self.label} holds credentials, which S3 does not read from there; "
                "pass them in " + option("storage_options") + ", or set them in the environment"
            )

    @property
    def address(self) -> str:
        return secrets.public(self._url)

    def redact(self, text: str) -> str:
        return secrets.redact(text, self._url, self._options)

    def child(self, name: str) -> Self:
        first, chained, rest = self._url.partition("::")
        slash = "" if first.endswith("/") else "/"
        return type(self)(f"{first}{slash}{name}{chained}{rest}", self._options)

    def sibling(self, suffix: str) -> Self:
        return type(self)(self._url.rstrip("/") + suffix, self._options)

    def parents(self) -> Iterator[Self]:
        url, chained, rest = self._url.partition("::")
        url = url.rstrip("/")
        while url.count("/") > 2:
            url = url.rpartition("/")[0]
            yield type(self)(f"{url}{chained}{rest}", self._options)

    def _open(self, *keys: str) -> tuple[Any, list[str]]:
        """The file system, which fsspec keeps for each process, and the paths of the keys."""
        options, protocol = self._options, self._url.partition("://")[0]
        # What another process has written since the last listing must be seen.
        if "::" not in protocol and fsspec.get_filesystem_class(protocol).async_impl:
            options = options | {"use_listings_cache": False}
        fs, root = fsspec.url_to_fs(self._url, **options)
        fs.invalidate_cache()
        base = root.rstrip("/")
        return fs, [(f"{base}/{key}" if root else key) if key else base for key in keys]

    def _call(self, verb: str, key: str, function: Callable[[Any, str], T]) -> T:
        """`function(file system, path)`, retried."""

        def attempt() -> T:
            fs, (path,) = self._open(key)
            return function(fs, path)

        return self.retry(doing(verb, key), attempt)

    def each(self, function: Callable[[str], T], keys: Iterable[str]) -> list[T]:
        """Many requests at once, where the file system allows it."""
        keys = list(keys)
        if len(keys) < 2 or not self._call("open", "", lambda fs, _: fs.async_impl):
            return list(map(function, keys))
        with ThreadPoolExecutor(_AT_ONCE) as pool:
            return list(pool.map(function, keys))

    def fetch(self, wanted: Sequence[Wanted]) -> Iterator[bytes | None]:
        for first in range(0, len(wanted), _AT_ONCE):
            batch = wanted[first : first + _AT_ONCE]
            found: dict[Wanted, bytes | None] = {}
            self.retry(doing("read", batch[0].key), partial(self._fetch, batch, found))
            yield from (found[item] for item in batch)

    def _fetch(self, batch: Sequence[Wanted], found: dict[Wanted, bytes | None]) -> None:
        """Add to `found` what it lacks; one failure does not waste the other requests."""
        lacking = [item for item in batch if item not in found]
        keys, starts, stops = map(list, zip(*lacking, strict=True))
        fs, paths = self._open(*keys)
        if keys == [""] and stops != [None] and not fs.async_impl:  # a part of one large file
            with fs.open(paths[0], "rb") as file:
                file.seek(starts[0])
                found[lacking[0]] = file.read(stops[0] - starts[0])
            return
        results = fs.cat_ranges(paths, starts, stops, on_error="return")
        for item, result in zip(lacking, results, strict=True):
            if isinstance(result, FileNotFoundError | NotADirectoryError | KeyError):
                found[item] = None
            elif not isinstance(result, Exception):
                everything = item.stop is not None and len(result) > item.stop - (item.start or 0)
                found[item] = result[item.start : item.stop] if everything else result
        for item, result in zip(lacking, results, strict=True):
            if item not in found:
                raise result

    def stamps(self, folder: str, keys: Iterable[str]) -> Iterable[Stamp | None]:
        keys = list(keys)
        # A bucket may let its objects be read, and not listed.
        with suppress(PermissionError):
            if len(keys) > 1 and (found := self.files(folder)):
                return [found.get(key.removeprefix(f"{folder}/")) for key in keys]
        return self.each(self._stamp, keys)

    def _stamp(self, key: str) -> Stamp | None:
        def ask(fs: Any, path: str) -> Stamp | None:
            try:
                return stamp_of(fs.info(path))
            except (FileNotFoundError, NotADirectoryError):
                return None

        return self._call("read", key, ask)

    def info(self) -> dict[str, Any]:
        """All that fsspec says of the file that is here."""
        return dict(self._call("read", "", lambda fs, path: fs.info(path)))

    def children(self, folder: str) -> list[str]:
        try:
            return list(self._call("list", folder, _entries))
        except PermissionError:
            return []

    def files(self, folder: str = "") -> dict[str, Stamp]:
        found = self._call("list", folder, _below)
        return {name: stamp for name, info in found.items() if (stamp := stamp_of(info))}

    def put(self, key: str, data: bytes) -> None:
        self._write(key, lambda fs, path: fs.pipe_file(path, data))

    def upload(self, local: str) -> None:
        """Let a local file take this place, whole or not at all."""
        self._write("", lambda fs, path: fs.put_file(local, path))

    def copy(self, key: str, origin: "Remote") -> None:
        """Take a value from another place of the same file system."""

        def copy(fs: Any, path: str) -> None:
            (source,) = origin._open(key)[1]
            try:
                fs.cp_file(source, path)
            except NotImplementedError:  # as over SFTP
                fs.pipe_file(path, fs.cat_file(source))

        self._write(key, copy)

    def _write(self, key: str, write: Callable[[Any, str], object]) -> None:
        self._call("write", key, partial(_write_whole, write))

    def remove(self, key: str) -> None:
        def delete(fs: Any, path: str) -> None:
            with suppress(FileNotFoundError):
                fs.rmdir(path) if not fs.async_impl and fs.isdir(path) else fs.rm_file(path)

        found = self._call("list", key, _below)
        # Deepest first, so that each real folder is empty when its turn comes.
        keys = sorted((join(key, name) for name in found), reverse=True)
        self.each(lambda inner: self._call("delete", inner, delete), keys)
        if self._call("list", key, lambda fs, path: not fs.async_impl or fs.isfile(path)):
            self._call("delete", key, delete)


def _entries(fs: Any, path: str) -> dict[str, Any]:
    """What is directly inside a folder."""
    try:
        listed = {info["name"].rstrip("/"): info for info in fs.ls(path, detail=True)}
    except (FileNotFoundError, NotADirectoryError):
        return {}
    return {name.rpartition("/")[2]: info for name, info in listed.items() if name != path}


def _below(fs: Any, path: str) -> dict[str, Any]:
    """The files and the real folders below a folder. Some servers go on listing emptied ones."""
    if fs.async_impl:
        try:
            listed = fs.find(path, detail=True).items()
        except FileNotFoundError:
            return {}
        prefix = f"{path}/" if path else ""
        return {n[len(prefix) :]: i for n, i in listed if n.startswith(prefix) and stamp_of(i)}
    found = _entries(fs, path)
    for name in [name for name, info in found.items() if not stamp_of(info)]:
        found |= {f"{name}/{n}": info for n, info in _below(fs, join(path, name)).items()}
    return found


def _write_whole(write: Callable[[Any, str], object], fs: Any, path: str) -> None:
    """An object appears when it is whole. A file grows, so it is written under another name."""
    if not fs.async_impl:
        fs.makedirs(path.rpartition("/")[0], exist_ok=True)
    if fs.async_impl or type(fs).mv is fsspec.AbstractFileSystem.mv:  # which is no rename
        write(fs, path)
        return
    draft = f"{path}.{uuid.uuid4().hex[:8]}.tmp"
    try:
        write(fs, draft)
        try:
            fs.mv(draft, path)
        except OSError as error:
            if error.errno != errno.EEXIST:
                raise
            fs.rm_file(path)  # SMB does not rename over a file
            fs.mv(draft, path)
    except BaseException:
        with suppress(Exception):
            fs.rm_file(draft)
        raise


def stamp_of(info: Mapping[str, Any]) -> Stamp | None:
    """From what fsspec says of a file; None for a folder."""
    if info.get("type") == "directory" or info.get("name", "").endswith("/"):
        return None
    return Stamp(info.get("size") or 0, next((str(info[k]) for k in _VERSIONS if k in info), ""))
