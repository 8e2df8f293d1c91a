"""Stores that zarr has open. Only this part of the storage imports zarr, which is slow to load."""

import os
import zlib
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import zarr.storage
from zarr.abc.store import RangeByteRequest
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync

from daskrecon._storage import secrets
from daskrecon._storage.archive import Archive
from daskrecon._storage.base import Stamp, Store, Wanted
from daskrecon._storage.folder import Folder
from daskrecon._storage.locate import place


def adopt(opened: Any) -> Store:
    """Our own way into a store that zarr has open, so that workers can open it themselves."""
    if type(opened) is zarr.storage.LocalStore:
        return Folder(os.fspath(opened.root))
    if type(opened) is zarr.storage.ZipStore and opened.read_only and opened.path:
        return Archive(Folder(os.fspath(opened.path)), as_is=True)
    if type(opened) is zarr.storage.FsspecStore:
        fs = getattr(opened.fs, "sync_fs", opened.fs)
        if not hasattr(fs, "fo") and not hasattr(fs, "fs"):  # no URL describes a chain of them
            return place(fs.unstrip_protocol(opened.path), fs.storage_options)
    return Opened(opened)


class Opened(Store):
    """Any other zarr store, used through zarr's interface and pickled as it is."""

    def __init__(self, store: Any) -> None:
        self._store = store
        self.in_memory = isinstance(store, zarr.storage.MemoryStore)
        self.label = f"the zarr {type(store).__name__}"

    def redact(self, text: str) -> str:
        return secrets.public(text)

    def fetch(self, wanted: Sequence[Wanted]) -> Iterator[bytes | None]:
        for item in wanted:
            yield self.retry(f"read {item.key} of", partial(self._read, item))

    def _read(self, item: Wanted) -> bytes | None:
        span = None
        if item.start is not None and item.stop is not None:
            span = RangeByteRequest(item.start, item.stop)
        value = sync(self._store.get(item.key, default_buffer_prototype(), span))
        return None if value is None else value.to_bytes()

    def stamps(self, folder: str, keys: Iterable[str]) -> Iterable[Stamp | None]:
        keys = list(keys)

        async def stamp(key: str) -> Stamp | None:
            if not await self._store.exists(key):
                return None
            if not self.in_memory:
                return Stamp(await self._store.getsize(key), "")
            value = await self._store.get(key, default_buffer_prototype())
            return Stamp(len(value), str(zlib.crc32(value.to_bytes())))

        async def every() -> list[Stamp | None]:
            return [await stamp(key) for key in keys]

        return self.retry("list", lambda: sync(every()))

    def children(self, folder: str) -> list[str]:
        async def listed() -> list[str]:
            return [name async for name in self._store.list_dir(folder)]

        if not self._store.supports_listing:
            return []
        return self.retry("list", lambda: sync(listed()))
