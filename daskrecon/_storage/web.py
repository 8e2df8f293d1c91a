"""A store on a web server, which need not list its files, honour Range or say when they changed."""

import functools
import hashlib
import html
import os
import re
import tempfile
import threading
import uuid
import weakref
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, Self
from urllib.parse import quote, unquote, urljoin, urlsplit

from fsspec.asyn import sync

from daskrecon._errors import require
from daskrecon._forks import process_lock
from daskrecon._storage.base import Place, Stamp, Wanted, doing, is_lasting
from daskrecon._storage.remote import Remote, stamp_of

_LINK = re.compile(r"""<a\s(?:[^>]*\s)?href=(["'])(.*?)\1""", re.IGNORECASE)


class _Download:
    """A file that its server sends only whole, kept on disk so that it is sent once."""

    def __init__(self) -> None:
        self.lock, self.whole = threading.Lock(), False
        self.file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self.file.close)


@functools.lru_cache(maxsize=8)
def _download(process: int, opening: str, key: str) -> _Download:
    """A forked child makes its own, since an inherited file shares its position."""
    return _Download()


_DOWNLOADS = process_lock()


class Web(Remote):
    def __init__(
        self, url: str, options: Mapping[str, Any] | None, label: str | None = None
    ) -> None:
        require("aiohttp", "http", "reading from a web server")
        base, mark, query = url.partition("?")
        super().__init__(url, options, label)
        self._base, self._query = base.rstrip("/"), mark + query
        self._opening = uuid.uuid4().hex
        #: Whether the server has been seen to honour Range.
        self._ranges = False

    def _link(self, key: str) -> str:
        return (f"{self._base}/{quote(key)}" if key else self._base) + self._query

    def _open(self, *keys: str) -> tuple[Any, list[str]]:
        return super()._open()[0], list(map(self._link, keys))

    def child(self, name: str) -> Self:
        return type(self)(self._link(name), self._options)

    def parents(self) -> Iterator[Self]:
        """None: a server's other paths need not be folders, nor open to the same credentials."""
        return iter(())

    def fetch(self, wanted: Sequence[Wanted]) -> Iterator[bytes | None]:
        for i, item in enumerate(wanted):
            if self._ranges or all(later.stop is None for later in wanted[i:]):
                yield from super().fetch(wanted[i:])
                return
            yield self._call("read", item.key, partial(self._read, item))

    def _kept(self, key: str) -> _Download:
        with _DOWNLOADS:
            return _download(os.getpid(), self._opening, key)

    def _read(self, item: Wanted, fs: Any, url: str) -> bytes | None:
        kept, start = self._kept(item.key), item.start or 0
        with kept.lock:
            if not kept.whole:
                part = sync(fs.loop, self._get, fs, url, item, kept)
                if not kept.whole:
                    return part
            kept.file.seek(start)
            return kept.file.read(-1 if item.stop is None else item.stop - start)

    async def _get(self, fs: Any, url: str, item: Wanted, kept: _Download) -> bytes | None:
        """The range if the server sends that. If it sends the whole file, that goes to `kept`."""
        headers = dict(fs.kwargs.get("headers", {}))
        if item.stop is not None:
            headers["Range"] = f"bytes={item.start or 0}-{item.stop - 1}"
        session = await fs.set_session()
        async with session.get(fs.encode_url(url), **fs.kwargs | {"headers": headers}) as response:
            if response.status == 404:
                return None
            response.raise_for_status()
            if response.status == 206:
                self._ranges = True
                return await response.read()
            kept.file.truncate(kept.file.seek(0))
            async for data in response.content.iter_chunked(1 << 20):
                kept.file.write(data)
        kept.whole = True
        return None

    def stamps(self, folder: str, keys: Iterable[str]) -> Iterable[Stamp | None]:
        return self.each(lambda key: self._call("read", key, partial(self._ask, key)), keys)

    def _ask(self, key: str, fs: Any, url: str) -> Stamp | None:
        try:
            info = fs.info(url)
        except FileNotFoundError as error:
            # fsspec reports any failure as absence, with the real reason as the cause.
            if error.__cause__ and getattr(error.__cause__, "status", None) != 404:
                raise error.__cause__ from None
            return None
        # A folder is redirected to its index page.
        stamp = stamp_of(info | {"name": urlsplit(info.get("url", url)).path})
        if stamp is None or (stamp.version and info["size"] is not None):
            return stamp
        # Only the contents can say how long this file is, or whether it has changed.
        with (kept := self._kept(key)).lock:
            if not kept.whole:
                sync(fs.loop, self._get, fs, url, Wanted(key), kept)
            kept.file.seek(0)
            version = stamp.version or hashlib.file_digest(kept.file, "sha256").hexdigest()
            return Stamp(kept.file.seek(0, 2), version) if kept.whole else None

    def children(self, folder: str) -> list[str]:
        """The names that the folder's page links to."""
        top = f"{self._base}/{quote(folder)}".rstrip("/") + "/"

        def page() -> str:
            try:
                return str(self._open()[0].cat_file(top + self._query).decode(errors="replace"))
            except Exception as error:
                if is_lasting(error):  # it lists nothing
                    return ""
                raise

        links = _LINK.findall(self.retry(doing("list", folder), page))
        paths = (unquote(urlsplit(urljoin(top, html.unescape(link))).path) for _, link in links)
        inside = re.compile(re.escape(unquote(urlsplit(top).path)) + "([^/]+)/?")
        return list(dict.fromkeys(found[1] for path in paths if (found := inside.fullmatch(path))))

    def files(self, folder: str = "") -> dict[str, Stamp]:
        """Page by page, as a server has no listing of all."""
        return Place.files(self, folder)
