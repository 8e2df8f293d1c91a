"""Checking, before any work, that a single local file may be written."""

import glob
import os
import tempfile
from collections.abc import Iterable
from pathlib import Path

from daskrecon._sources.tables.detect import is_url, path_of
from daskrecon._storage.secrets import public

_Path = str | os.PathLike[str]


def check_file(out: _Path, inputs: Iterable[_Path], overwrite: bool) -> None:
    """Raise if `out` cannot be written, is an input, or has contents that may not be replaced."""
    name = os.fsdecode(out)
    if is_url(name):
        raise ValueError(f"cannot write {public(name)}: this output must be a local file")
    path = Path(os.path.realpath(os.path.expanduser(name)))
    if path.is_dir() or name.endswith(("/", os.sep)):
        raise IsADirectoryError(f"cannot write {name!r}: it names a folder, not a file")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {name}: the folder {path.parent} does not exist")
    protect(name, inputs)
    if name == "-" or os.path.exists(os.path.expanduser(name)):
        if not path.is_file():  # renaming a file over /dev/null would remove the device
            raise ValueError(f"cannot write {name}: it is not an ordinary file")
        if path.stat().st_size and not overwrite:
            raise FileExistsError(f"{name} exists; pass overwrite=True to replace it")
    try:
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise type(error)(f"cannot write {name}: {error.strerror}") from None


def protect(out: _Path, inputs: Iterable[_Path]) -> None:
    """Raise if replacing `out` would destroy an input, or a part of one."""
    ours = Path(os.path.realpath(os.path.expanduser(path_of(out))))
    if not ours.exists():
        return
    for given in inputs:
        name = os.path.expanduser(path_of(given))
        if is_url(name):
            continue
        for match in [name] if os.path.exists(name) else glob.iglob(name, recursive=True):
            theirs = Path(os.path.realpath(match))
            if ours.is_relative_to(theirs) or theirs.is_relative_to(ours) or _same(ours, theirs):
                raise ValueError(
                    f"writing {os.fsdecode(out)} would change the input {name}; choose another path"
                )


def _same(a: Path, b: Path) -> bool:
    return b.exists() and a.samefile(b)
