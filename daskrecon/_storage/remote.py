"""A store behind an fsspec URL."""

import importlib.util
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any

import fsspec

from daskrecon._errors import DataError, require
from daskrecon._storage import secrets
from daskrecon._storage.base import Stamp, Store, Wanted

_AT_ONCE = 32
_VERSIONS = ("ETag", "etag", "md5Hash", "LastModified", "last_modified", "mtime", "created")
#: These would tie the file system to an event loop that another process does not have.
_LOOP_OPTIONS = ("asynchronous", "loop")


class Remote(Store):
    def __init__(
        self, url: str, options: Mapping[str, Any] | None, label: str | None = None
    ) -> None:
        self._url = url
        self._options = {k: v for k, v in (options or {}).items() if k not in _LOOP_OPTIONS}
        self.label = label or secrets.public(url)
        self._web = url.startswith(("http://", "https://"))
        if url.startswith(("s3://", "s3a://")) and importlib.util.find_spec("s3fs") is None:
            require("s3fs", "s3", "reading from or writing to S3")
        if url.startswith(("s3://", "s3a://")) and "@" in url and secrets.public(url) != url:
            raise DataError(
                f"the URL of {self.label} holds credentials, which S3 does not read from there; "
                "pass them in storage_options, or set them in the environment"
            )

    @property
    def address(self) -> str:
        return secrets.public(self._url)

    def redact(self, text: str) -> str:
        return secrets.redact(text, self._url, self._options)

    def _open(self, *keys: str) -> tuple[Any, list[str]]:
        """The file system, which fsspec keeps for each process, and the paths of the keys."""
        url, mark, query = self._url.partition("?") if self._web else (self._url, "", "")
        fs, root = fsspec.url_to_fs(url, **self._options)
        base = root.rstrip("/")
        paths = [(f"{base}/{key}" if root else key) if key else base for key in keys]
        return fs, [path + mark + query for path in paths]

    def fetch(self, wanted: Sequence[Wanted]) -> Iterator[bytes | None]:
        for first in range(0, len(wanted), _AT_ONCE):
            batch = wanted[first : first + _AT_ONCE]
            found: dict[Wanted, bytes | None] = {}
            self.patiently(f"read {batch[0].key} of", partial(self._fetch, batch, found))
            yield from (found[item] for item in batch)

    def _fetch(self, batch: Sequence[Wanted], found: dict[Wanted, bytes | None]) -> None:
        """Add to `found` what it lacks; one failure does not waste the other requests."""
        lacking = [item for item in batch if item not in found]
        keys, starts, stops = map(list, zip(*lacking, strict=True))
        fs, paths = self._open(*keys)
        results = fs.cat_ranges(paths, starts, stops, on_error="return")
        for item, result in zip(lacking, results, strict=True):
            if isinstance(result, FileNotFoundError | NotADirectoryError | KeyError):
                found[item] = None
            elif not isinstance(result, Exception):
                found[item] = _cut(result, item)
        for item, result in zip(lacking, results, strict=True):
            if item not in found:
                raise result

    def stamps(self, folder: str, keys: Iterable[str]) -> Iterable[Stamp | None]:
        keys = list(keys)
        if self._web or len(keys) == 1:  # web servers need not list their files
            with ThreadPoolExecutor(_AT_ONCE) as pool:
                fs, paths = self.patiently("open", lambda: self._open(*keys))
                ask = partial(self.patiently, "list")
                return list(pool.map(ask, (partial(_info, fs, path) for path in paths)))

        def listed() -> list[Stamp | None]:
            fs, (top, *paths) = self._open(folder, *keys)
            fs.invalidate_cache()
            found = fs.find(top, detail=True)
            return [_stamp(found[path]) if path in found else None for path in paths]

        return self.patiently("list", listed)

    def children(self, folder: str) -> list[str]:
        def listed() -> list[str]:
            fs, (path,) = self._open(folder)
            fs.invalidate_cache()
            try:
                entries = [entry.rstrip("/") for entry in fs.ls(path, detail=False)]
            except Exception as error:
                if self._web or isinstance(error, FileNotFoundError):
                    return []
                raise
            return [entry.rpartition("/")[2] for entry in entries if entry != path]

        return self.patiently("list", listed)

    def renamed(self, suffix: str) -> "Remote":
        """The place beside this one whose name has the suffix added."""
        return Remote(self._url.rstrip("/") + suffix, self._options)

    def copy_to(self, other: "Remote", last: str) -> None:
        """Copy every value to another place of the same file system, the key `last` at the end."""

        def copy() -> None:
            fs, (source, final) = self._open("", last)
            (target,) = other._open("")[1]
            fs.invalidate_cache()

            def one(path: str) -> None:
                fs.cp_file(path, target + path[len(source) :])

            with ThreadPoolExecutor(_AT_ONCE) as pool:
                list(pool.map(one, set(fs.find(source)) - {final}))
            one(final)

        other.patiently("write", copy)

    def is_file(self) -> bool:
        def found() -> bool:
            fs, (path,) = self._open("")
            fs.invalidate_cache()
            return bool(fs.isfile(path))

        return self.patiently("list", found)

    def put(self, key: str, data: bytes) -> None:
        def write() -> None:
            fs, (path,) = self._open(key)
            if not fs.async_impl:  # the asynchronous ones are object stores, without folders
                fs.makedirs(path.rpartition("/")[0], exist_ok=True)
            fs.pipe_file(path, data)

        self.patiently(f"write {key} of", write)

    def remove(self, key: str) -> None:
        def delete() -> None:
            fs, (path,) = self._open(key)
            fs.invalidate_cache()
            with suppress(FileNotFoundError):
                # Listed first, since `rm` would take a name such as "a[1]" for a pattern.
                with ThreadPoolExecutor(_AT_ONCE) as pool:
                    list(pool.map(fs.rm_file, fs.find(path)))
                if not fs.async_impl and fs.isdir(path):
                    fs.rm(path, recursive=True)

        self.patiently(f"delete {key} of", delete)


def _cut(data: bytes, item: Wanted) -> bytes:
    """The range that was asked for, from a server that may have sent everything."""
    if item.start is not None and item.stop is not None and len(data) > item.stop - item.start:
        return data[item.start : item.stop]
    return data


def _info(fs: Any, path: str) -> Stamp | None:
    fs.invalidate_cache()
    try:
        return _stamp(fs.info(path))
    except FileNotFoundError as error:
        # fsspec's HTTP reports any failure as absence, with the real reason as the cause.
        cause = error.__cause__
        if "http" in fs.protocol and cause and getattr(cause, "status", None) != 404:
            raise cause from None
        return None


def _stamp(info: Mapping[str, Any]) -> Stamp:
    return Stamp(info.get("size") or 0, next((str(info[k]) for k in _VERSIONS if k in info), ""))
