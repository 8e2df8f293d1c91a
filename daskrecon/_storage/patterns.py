"""The files that a path, a folder or a pattern stands for."""

import os
import re
from collections.abc import Iterator, Mapping
from fnmatch import fnmatchcase
from typing import Any

from daskrecon._errors import DataError
from daskrecon._storage.base import Place, join
from daskrecon._storage.locate import path_of, place


def natural_order(name: str) -> list[Any]:
    """A sort key that puts x2 before x10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", name))]


def expand(
    given: str | os.PathLike[str], options: Mapping[str, Any] | None
) -> list[tuple[str, Place]]:
    """Each file with its path below the folder or the pattern's fixed part; "" for a single file.

    The name of something that exists is never a pattern. Empty files do not match one.
    """
    whole, path = place(given, options), path_of(given)
    if whole.stamp():
        return [("", whole)]
    web = path.startswith(("http://", "https://"))
    if not (names := list(whole.files())):
        magic = re.search(r"\*" if web else r"[*?]|\[[^/]*$", path)
        if not magic:
            if whole.children("") or os.path.isdir(whole.address):
                return []
            raise DataError(f"{whole.label} does not exist")
        cut = path.rfind("/", 0, magic.start()) + 1
        label, whole = whole.label, place(path[:cut] or ".", options)
        if not (names := list(_matching(whole, "", path[cut:].split("/")))):
            raise DataError(f"there are no files at {label}")
    return [(name, whole.child(name)) for name in sorted(set(names), key=natural_order)]


def _matching(root: Place, folder: str, parts: list[str]) -> Iterator[str]:
    first, *rest = parts
    if first == "**":
        yield from _matching(root, folder, rest or ["*"])
    for name in root.children(folder):
        if name.startswith(".") or not fnmatchcase(name, first):
            continue
        if rest or first == "**":
            yield from _matching(root, join(folder, name), parts if first == "**" else rest)
        elif (stamp := root.child(join(folder, name)).stamp()) and stamp.size:
            yield join(folder, name)
