"""Publishing a result, on any file system, so that nothing is lost and nothing half-written opens.

A file is written under another name, and then renamed or uploaded in one step.

A zarr store is whole if and only if it has its root metadata, which is written last and deleted
first. While it is a draft it holds `.daskrecon-unfinished/manifest.json`, {"format": 1, "job":
digest}, which is written first and deleted last. A new store is drafted in its place, and a
replacement beside the old one, with ".unfinished" after its name. The old store is not touched
until that draft is whole, and the draft is not touched until its place holds a whole store again.
So one of the two is whole at every moment, and each run begins by finishing a move that stopped.
"""

import glob
import json
import os
import re
import sys
import tempfile
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import IO, Any, TypeAlias

from fsspec.utils import glob_translate

from daskrecon._errors import DataError, OutputExistsError, option
from daskrecon._storage.base import UNFINISHED, Place, Wanted
from daskrecon._storage.files import atomic_write, writable
from daskrecon._storage.folder import Folder
from daskrecon._storage.locate import is_url, path_of, place
from daskrecon._storage.remote import Remote

PathLike: TypeAlias = str | os.PathLike[str]

FORMAT = 1
MANIFEST = f"{UNFINISHED}/manifest.json"
#: The name of standard output.
STDOUT = "-"
_METADATA = ("zarr.json", ".zmetadata", ".zgroup", ".zarray")


class _Destination:
    """It checks at once that `out` may be written, so that a refusal costs no work."""

    def __init__(
        self,
        out: PathLike,
        options: Mapping[str, Any] | None = None,
        *,
        overwrite: bool = False,
        inputs: Iterable[PathLike] = (),
    ) -> None:
        self.place, self._options, self._overwrite = place(out, options), options, overwrite
        self._beside, self._stdout = self.place.sibling(".unfinished"), out == STDOUT
        self._out = out
        self.protect(inputs)
        self._check()

    def _check(self) -> None:
        raise NotImplementedError

    def _exists(self) -> OutputExistsError:
        remedy = "pass " + option("overwrite", True) + " to replace it"
        return OutputExistsError(f"{self.place.label} exists; " + remedy)

    def protect(self, inputs: Iterable[PathLike]) -> None:
        """Refuse an output that is, holds or lies inside any of these paths, URLs or patterns."""
        refuse_overlap(self._out, inputs, self._options)


def refuse_overlap(
    out: PathLike, inputs: Iterable[PathLike], options: Mapping[str, Any] | None
) -> None:
    ours = place(out, options)
    for given in () if out == STDOUT else inputs:
        theirs = place(given, options)
        if _overlap(ours, theirs) or _overlap(ours.sibling(".unfinished"), theirs, patterns=False):
            raise OutputExistsError(
                f"{ours.label} overlaps the input {theirs.label}, so writing it would change the "
                "input; choose another path"
            )


class FileDestination(_Destination):
    """One file, or standard output."""

    def _check(self) -> None:
        if self._stdout:
            return
        if isinstance(self.place, Folder):
            try:
                tempfile.TemporaryFile(dir=writable(self.place.label).parent).close()
            except OSError as error:
                if not error.strerror:
                    raise
                raise type(error)(f"cannot write {self.place.label}: {error.strerror}") from None
        elif self.place.children("") and self.place.files():
            raise IsADirectoryError(f"cannot write {self.place.label}: it names a folder")
        if not self._overwrite and self.place.stamp():
            raise self._exists()

    @contextmanager
    def draft(self) -> Iterator[IO[bytes]]:
        """A local file that is published once the block has ended well."""
        if self._stdout:
            sys.stdout.flush()
            yield sys.stdout.buffer
        elif isinstance(self.place, Remote):
            with tempfile.TemporaryDirectory(prefix="daskrecon-") as folder:
                with open(os.path.join(folder, "draft"), "wb") as stream:
                    yield stream
                self._check()
                self.place.upload(stream.name)
        else:
            with atomic_write(self.place.address) as file:
                yield file
                self._check()


def local_file(out: PathLike, inputs: Iterable[PathLike], overwrite: bool) -> FileDestination:
    """The destination of a model or a page.

    It is not data, so a new one may lie among the inputs. It may replace an empty file.
    """
    if is_url(name := path_of(out)):
        raise ValueError(f"cannot write {place(out, None).label}: this output must be a local file")
    if name == STDOUT:
        raise ValueError(f"cannot write {name}: it is not an ordinary file")
    size = path.stat().st_size if (path := writable(name)).exists() else None
    return FileDestination(
        name, overwrite=overwrite or size == 0, inputs=() if size is None else inputs
    )


@dataclass(frozen=True)
class Draft:
    """An unfinished store, as the tasks that write it hold it."""

    place: Place
    manifest: bytes
    #: Whether an earlier run of the same job has written parts of it.
    resumed: bool = False

    def check(self) -> None:
        if self.place.get(MANIFEST) != self.manifest:
            raise DataError(
                f"{self.place.label} has been removed or taken over by another run, or this "
                "machine cannot see it"
            )

    def put(self, values: Mapping[str, bytes]) -> None:
        """Write values in order. A task can outlive its run, and must not write into the next."""
        self.check()
        for key, data in values.items():
            self.place.put(key, data)


class StoreDestination(_Destination):
    """A zarr store. Nothing else is ever replaced by one."""

    def _check(self) -> None:
        final, beside = self.place, self._beside
        if self._stdout:
            raise ValueError("a zarr store is a folder, and cannot be written to standard output")
        if isinstance(final, Folder) and not os.path.isdir(os.path.dirname(final.root)):
            raise FileNotFoundError(
                f"cannot write {final.label}: the folder above it does not exist"
            )
        if not _is_whole(final):
            if _is_foreign(final):
                raise OutputExistsError(
                    f"{final.label} exists and is not a zarr store; choose another path"
                )
        elif not self._overwrite:
            if final.get(MANIFEST) is None:  # or else this job may have only that to delete
                raise self._exists()
        elif _is_foreign(beside):
            raise OutputExistsError(
                f"{beside.label} is in the way of replacing {final.label}; move it"
            )

    @contextmanager
    def draft(self, job: str = "") -> Iterator[Draft]:
        """A store that is published once the block has ended well, its root metadata written last.

        `job` is a digest of all that it will hold, by which a later run finishes it. Without one
        the draft is deleted if the block fails, and any later run may clear it away.
        """
        final, beside = self.place, self._beside
        if beside.get(MANIFEST) is not None and _is_whole(beside) and not _is_whole(final):
            self._move()
        draft = self._begin(job)
        try:
            yield draft
        except BaseException:
            with suppress(Exception):
                if not job and draft.place.get(MANIFEST) == draft.manifest:
                    _delete(draft.place)
            raise
        draft.check()
        if draft.place is beside:
            self._check()
            self._move()
        if not _is_foreign(beside):
            _delete(beside)
        final.remove(UNFINISHED)

    def _begin(self, job: str) -> Draft:
        manifest = _manifest(job)
        # A job that was cut short in its last step has nothing to replace.
        replacing = _is_whole(self.place) and self.place.get(MANIFEST) != manifest
        if replacing and not self._overwrite:
            raise self._exists()
        self._check()
        draft = self._beside if replacing else self.place
        if (found := draft.get(MANIFEST)) == manifest:
            return Draft(draft, manifest, resumed=True)
        if not self._overwrite and (origin := _origin(found)) and _names(draft) - {UNFINISHED}:
            raise OutputExistsError(
                f"{draft.label} holds unfinished predictions {origin}; finish them with the same "
                "model and input, or pass " + option("overwrite", True) + " to start again"
            )
        _empty(draft)
        draft.put(MANIFEST, manifest)
        return Draft(draft, manifest)

    def _move(self) -> None:
        """Let the whole draft beside the output take its place."""
        final, draft = self.place, self._beside
        if isinstance(final, Remote) and isinstance(draft, Remote):
            metadata, root, rest = _by_kind(draft)
            if not root:
                raise OSError(f"cannot replace {final.label}: its server does not list files")
            _empty(final)
            for keys in (rest, metadata, [MANIFEST], root):
                final.each(lambda key: final.copy(key, draft), keys)
            return
        # The old store waits inside the new one's marker, and is deleted with that.
        old = os.path.join(draft.address, UNFINISHED, f"old-{uuid.uuid4().hex}")
        with suppress(FileNotFoundError):
            os.rename(final.address, old)
        try:
            os.rename(draft.address, final.address)
        except BaseException:
            with suppress(FileNotFoundError):
                os.rename(old, final.address)
            raise


def _manifest(job: str) -> bytes:
    run = {} if job else {"run": uuid.uuid4().hex}
    return json.dumps({"format": FORMAT, "job": job, **run}).encode()


def _origin(manifest: bytes | None) -> str | None:
    """Whose draft this is; None if it is nobody's to finish."""
    try:
        fields = json.loads(manifest or b"")
        if fields["format"] > FORMAT:
            return "made by a newer daskrecon"
        return "of another model or other input" if fields["job"] else None
    except (ValueError, KeyError, TypeError):
        return "whose manifest is damaged"


def _is_whole(store: Place) -> bool:
    return any(data is not None for data in store.fetch(list(map(Wanted, _METADATA))))


def _names(store: Place) -> set[str]:
    """What is directly inside, without the emptied folders that an object store may list."""
    if isinstance(store, Folder):
        return set(store.children(""))
    return {key.partition("/")[0] for key in store.files()}


def _is_foreign(store: Place) -> bool:
    """Whether something is there that is not a draft."""
    names = _names(store)
    return UNFINISHED not in names and bool(names or store.stamp())


def _by_kind(store: Place) -> tuple[list[str], list[str], list[str]]:
    """The keys of the arrays' metadata, of the root's, and of the rest but for the marker."""
    keys = [key for key in store.files() if not key.startswith(f"{UNFINISHED}/")]
    described = {key for key in keys if key.rpartition("/")[2] in _METADATA}
    root = [key for key in _METADATA if key in described]
    return sorted(described - {*root}), root, [key for key in keys if key not in described]


def _empty(store: Place) -> None:
    """Leave only a marker. No array goes on opening once it has lost a chunk."""
    store.put(MANIFEST, _manifest(""))
    metadata, root, _ = _by_kind(store)
    for key in (*root, *metadata, *sorted(set(store.children("")) - {UNFINISHED})):
        store.remove(key)


def _delete(draft: Place) -> None:
    if _names(draft):
        _empty(draft)
    draft.remove("")


def _overlap(ours: Place, theirs: Place, patterns: bool = True) -> bool:
    mine, other = _comparable(ours), _comparable(theirs)
    if mine.is_relative_to(other) or other.is_relative_to(mine):
        return True
    if isinstance(ours, Folder) and isinstance(theirs, Folder):
        if os.path.exists(theirs.root):  # under another spelling, or through a hard link
            return os.path.exists(ours.root) and os.path.samefile(ours.root, theirs.root)
        matches = glob.iglob(theirs.root, recursive=True) if patterns else ()
        if any(_overlap(ours, Folder(match), patterns=False) for match in matches):
            return True
    spellings = {str(other), str(other).replace("[", "[[]")} if patterns else ()
    if not any(re.match(glob_translate(pattern), str(mine)) for pattern in spellings):
        return False
    return not (theirs.stamp() or theirs.children(""))  # the name of what exists is no pattern


def _comparable(store: Place) -> PurePosixPath:
    if isinstance(store, Folder):
        return PurePosixPath(os.path.normcase(store.root).replace(os.sep, "/"))
    return PurePosixPath(store.address.rpartition("::")[2].replace("s3a://", "s3://"))
