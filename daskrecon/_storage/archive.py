"""A store inside a zip file, local or remote.

`zipfile` reads the directory. The members are then read by their offsets, so that threads share no
file position and a part of a shard costs only its own bytes.
"""

import functools
import io
import struct
import uuid
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from daskrecon._errors import DataError
from daskrecon._storage.base import Place, Stamp, Store, Wanted

_MARKS = ("zarr.json", ".zgroup", ".zarray")
_HEADER = struct.Struct("<26xHH")


class Archive(Store):
    """The contents of the zip file `file`.

    If everything in it lies in one folder, that folder is the store, unless it is taken `as_is`.
    """

    def __init__(self, file: Place, *, as_is: bool = False) -> None:
        self._file, self.label, self._as_is = file, file.label, as_is
        if file.stamp() is None:
            raise DataError(f"{self.label} does not exist")
        self._opening = uuid.uuid4().hex

    @property
    def address(self) -> str | None:
        return self._file.address

    # Copies of one archive share a directory, so a worker reads it once and not for each task.
    def __eq__(self, other: Any) -> bool:
        return isinstance(other, Archive) and self._opening == other._opening

    def __hash__(self) -> int:
        return hash(self._opening)

    def fetch(self, wanted: Sequence[Wanted]) -> Iterator[bytes | None]:
        members = _directory(self)
        for item in wanted:
            yield self._read(members[item.key], item) if item.key in members else None

    def _read(self, member: zipfile.ZipInfo, item: Wanted) -> bytes:
        try:
            if member.flag_bits & 1:
                raise zipfile.BadZipFile("it is encrypted")
            start = member.header_offset + _HEADER.size
            start += sum(_HEADER.unpack(self._file.span(member.header_offset, start)))
            if member.compress_type == zipfile.ZIP_STORED and item.start is not None:
                low, high, _ = slice(item.start, item.stop).indices(member.file_size)
                return self._file.span(start + low, start + high)
            packed = io.BytesIO(self._file.span(start, start + member.compress_size))
            return zipfile.ZipExtFile(packed, "r", member).read()[item.start : item.stop]
        except (zipfile.BadZipFile, zlib.error, struct.error, RuntimeError, EOFError) as error:
            raise DataError(f"{item.key} in {self.label} cannot be read: {error}") from None

    def stamps(self, folder: str, keys: Iterable[str]) -> Iterable[Stamp | None]:
        members = map(_directory(self).get, keys)
        return (None if m is None else Stamp(m.file_size, str(m.CRC)) for m in members)

    def children(self, folder: str) -> list[str]:
        prefix = f"{folder}/" if folder else ""
        inside = (key[len(prefix) :] for key in _directory(self) if key.startswith(prefix))
        return list(dict.fromkeys(key.partition("/")[0] for key in inside if key))


@functools.lru_cache(maxsize=4)
def _directory(archive: Archive) -> dict[str, zipfile.ZipInfo]:
    try:
        with archive._file.open() as file, zipfile.ZipFile(file) as opened:
            members = {member.filename: member for member in opened.infolist()}
    except zipfile.BadZipFile as error:
        raise DataError(f"{archive.label} is not a whole zip file ({error})") from None
    # Zipping the store's folder, and not its contents, puts that folder's name before each key.
    tops = {key.partition("/")[0] for key in members} - {"__MACOSX"}
    if len(tops) == 1 and not tops & set(_MARKS) and not archive._as_is:
        prefix = f"{tops.pop()}/"
        return {key[len(prefix) :]: m for key, m in members.items() if key.startswith(prefix)}
    return members
