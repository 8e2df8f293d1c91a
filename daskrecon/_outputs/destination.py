"""The place of a store of predictions, from the checks before it is written to its publication.

An unfinished store has chunks and a manifest but no zarr metadata, so nothing can open it. The
manifest, `.daskrecon-unfinished/manifest.json`, is {"format": 1, "job": digest}, and the chunks
that exist are the finished parts. If there is an old store to replace, the new one is written
beside it, with ".unfinished" after its name.
"""

import json
import os
from collections.abc import Iterable, Mapping
from typing import Any

from daskrecon._errors import DataError
from daskrecon._outputs.zarr_arrays import Writable
from daskrecon._storage.base import UNFINISHED
from daskrecon._storage.folder import Folder
from daskrecon._storage.locate import place
from daskrecon._storage.remote import Remote

FORMAT = 1
MANIFEST = f"{UNFINISHED}/manifest.json"
_METADATA = ("zarr.json", ".zgroup", ".zarray", ".zmetadata")


class OutputExistsError(DataError, FileExistsError):
    """Something is in the way of the output."""


def manifest(job: str) -> bytes:
    return json.dumps({"format": FORMAT, "job": job}).encode()


class Destination:
    """Checks at once that `out` may be written. The chunks go to `draft`."""

    def __init__(
        self, out: str | os.PathLike[str], options: Mapping[str, Any] | None, overwrite: bool
    ) -> None:
        self.final = place(out, options)
        self._overwrite = overwrite
        label = self.final.label
        if self.final.address.lower().endswith((".zip", ".nc", ".npy", ".json")):
            raise ValueError(f"cannot write {label}; end its name in .zarr, .csv, .tsv or .parquet")
        if isinstance(self.final, Folder) and not os.path.isdir(os.path.dirname(self.final.root)):
            raise FileNotFoundError(f"cannot write {label}: the folder above it does not exist")
        self._beside = self.final.renamed(".unfinished")
        self.draft = self.final

    def protect(self, inputs: Iterable[str]) -> None:
        """Refuse an output that is, holds or lies inside any of these paths and URLs."""
        for path in inputs:
            theirs = _comparable(place(path, None))
            for ours in map(_comparable, (self.final, self._beside)):
                if ours.startswith(theirs) or theirs.startswith(ours):
                    raise OutputExistsError(
                        f"{self.final.label} overlaps the input {place(path, None).label}, which "
                        "is never overwritten; choose another path"
                    )

    def check(self) -> None:
        """Refuse to replace what may not be replaced."""
        state = _state(self.final)
        if state == "other":
            raise OutputExistsError(
                f"{self.final.label} exists and is not a zarr store; choose another path"
            )
        if state == "store":
            if not self._overwrite:
                raise OutputExistsError(
                    f"{self.final.label} exists; pass overwrite=True to replace it"
                )
            if _state(self._beside) not in ("empty", "unfinished"):
                raise OutputExistsError(
                    f"{self._beside.label} is in the way of replacing {self.final.label}; move it"
                )
        self.draft = self._beside if state == "store" else self.final

    def begin(self, job: str) -> bool:
        """Make the draft ready for this job. Returns whether it has parts from an earlier run."""
        draft = self.draft
        found = draft.get(MANIFEST)
        if found == manifest(job):
            return True
        if not self._overwrite and set(draft.children("")) - {UNFINISHED}:
            raise OutputExistsError(
                f"{draft.label} holds unfinished predictions {_origin(found)}; finish them with "
                "the same model and input, or pass overwrite=True to start again"
            )
        _restart(draft, job)
        return False

    def publish(self, job: str) -> None:
        """Turn the whole draft, metadata included, into the output."""
        if self.draft is self.final:
            self.final.remove(UNFINISHED)
        elif isinstance(self.final, Folder):
            self._swap(self.final)
        else:
            assert isinstance(self.draft, Remote)
            _restart(self.final, job)
            self.draft.copy_to(self.final, last="zarr.json")
            self.final.remove(UNFINISHED)
        if self._beside.get(MANIFEST) is not None:
            self._beside.remove("")

    def _swap(self, final: Folder) -> None:
        assert isinstance(self.draft, Folder)
        # The old store waits inside the new one's marker, where a later run would clear it away.
        self.draft.remove(f"{UNFINISHED}/old")
        old = os.path.join(self.draft.root, UNFINISHED, "old")
        os.rename(final.root, old)
        try:
            os.rename(self.draft.root, final.root)
        except BaseException:
            os.rename(old, final.root)
            raise
        final.remove(UNFINISHED)


def _comparable(store: Writable) -> str:
    """An address that is a prefix of the addresses inside it."""
    address = store.address.rpartition("::")[2].replace("s3a://", "s3://")
    if isinstance(store, Folder):
        return os.path.join(os.path.normcase(address), "")
    return "/".join(part for part in address.split("/") if part) + "/"


def _state(store: Writable) -> str:
    names = store.children("")
    if UNFINISHED in names:
        return "unfinished"
    if any(name in _METADATA for name in names):
        return "store"
    return "other" if names or store.is_file() else "empty"


def _origin(found: bytes | None) -> str:
    try:
        if json.loads(found or b"")["format"] > FORMAT:
            return "made by a newer daskrecon"
    except (ValueError, KeyError, TypeError):
        return "whose manifest is damaged"
    return "of another model or other input"


def _restart(store: Writable, job: str) -> None:
    """Empty the store. Whenever this stops, what is left is marked as nobody's to finish."""
    store.put(MANIFEST, manifest(""))
    for name in sorted(store.children(""), key=lambda name: name not in _METADATA):
        if name != UNFINISHED:
            store.remove(name)
    store.put(MANIFEST, manifest(job))
