"""From what a user passed to a store."""

import os
from collections.abc import Mapping
from typing import Any
from urllib.parse import unquote

from daskrecon._errors import DataError
from daskrecon._storage.archive import Archive
from daskrecon._storage.base import Place, Store, Wanted
from daskrecon._storage.folder import Folder
from daskrecon._storage.remote import Remote
from daskrecon._storage.web import Web


def is_url(path: str) -> bool:
    return "://" in path


def path_of(given: str | os.PathLike[str]) -> str:
    """A local path, also for a file:// URL, or else a URL."""
    path = os.fsdecode(given)
    if not path.startswith(("file://", "local://")):
        return path
    local = path.partition("://")[2]
    return local if os.path.exists(local) else unquote(local)


def place(
    path: str | os.PathLike[str], options: Mapping[str, Any] | None, label: str | None = None
) -> Place:
    """The folder or the URL itself, whatever is there."""
    if "://" in str(path) and not isinstance(path, str):  # a universal path
        path, options = str(path), {**getattr(path, "storage_options", {}), **(options or {})}
    if not (text := path_of(path)):
        raise DataError("the path is empty")
    if not is_url(text):
        return Folder(text, label)
    return (Web if text.startswith(("http://", "https://")) else Remote)(text, options, label)


def locate(
    path: str | os.PathLike[str], options: Mapping[str, Any] | None, label: str | None = None
) -> Store:
    """The store at a path or URL, which may be that of a zip file."""
    store = place(path, options, label)
    if isinstance(store, Folder):
        zipped = os.path.isfile(store.root) and _starts_as_zip(store)
        zipped = zipped and not store.root.endswith(".npz")
    else:
        zipped = store.address.lower().endswith(".zip") and "::" not in store.address
    return Archive(store) if zipped else store


def _starts_as_zip(store: Store) -> bool:
    return next(store.fetch([Wanted("", 0, 2)])) == b"PK"
