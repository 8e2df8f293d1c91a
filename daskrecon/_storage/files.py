"""Writing local files so that a reader never sees half of one."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO


def writable(path: str | os.PathLike[str]) -> Path:
    """The real path, if a new file can take its place."""
    name = os.fsdecode(path)
    target = Path(os.path.realpath(os.path.expanduser(name)))
    if target.is_dir() or name.endswith(("/", os.sep)):
        raise IsADirectoryError(f"cannot write {name!r}: it names a folder, not a file")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {name}: the folder {target.parent} does not exist")
    # Renaming a file over /dev/null would remove the device.
    if os.path.exists(os.path.expanduser(name)) and not target.is_file():
        raise ValueError(f"cannot write {name}: it is not an ordinary file")
    return target


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """A binary file that takes the place of `path` only once the block has ended well."""
    target = writable(path)
    draft = target.with_name(f".{target.name[:80]}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
