"""A folder of finished work, from which a killed fit resumes.

`checkpoint.json` says which data and which options the folder is for. Each result is an `.npz` file
whose name has a digest of what was computed, so it is reused only for the very same computation.

Later versions resume from the folder. A stage whose result comes to mean something else must get a
new name, so that the old result is passed over and not misread.
"""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from daskrecon._digest import StoredKey, digest
from daskrecon._errors import DataError, option, warn
from daskrecon._schema.columns import Schema
from daskrecon._storage.files import atomic_write
from daskrecon._types import Partial
from daskrecon._version import __version__

FORMAT = 1
#: The latest `Source.revision`. A manifest without this entry is of the first.
_FINGERPRINTS = 4
_MANIFEST = "checkpoint.json"
_CHECK = "_digest"
_UNSET = digest(None)


def schema_key(schema: Schema) -> StoredKey:
    """What identifies the columns of a fit."""
    return StoredKey(
        "Schema",
        inputs=schema.inputs,
        targets=schema.targets,
        named=schema.named,
        multi=schema.multi,
        target_keys=schema.target_keys,
        weights_key=schema.weights_key,
    )


class Checkpoint:
    """Open or start the checkpoint of a fit.

    `data` and `revision` are the source's fingerprint and revision. `options` maps each option's
    name to a digest.
    """

    def __init__(
        self, path: str | os.PathLike[str], data: str, options: dict[str, str], revision: int = 1
    ) -> None:
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise ValueError(option("checkpoint") + f" must be the path of a folder, not {path!r}")
        if "://" in os.fspath(path):
            raise ValueError(
                option("checkpoint") + " must be a folder on the driver's file system, not a URL"
            )
        self.folder = Path(path).expanduser().resolve()
        self._job = digest([data, options])[:16]
        self._known = set(options)
        if (self.folder / _MANIFEST).exists():
            self._job = self._verified(data, options, revision)
            return
        if self.folder.is_file() or any(self.folder.glob("[!.]*")):
            raise DataError(f"{path} exists and is not a checkpoint; name a new or empty folder")
        self.folder.mkdir(parents=True, exist_ok=True)
        manifest = {"format": FORMAT, "version": __version__, "data": data, "options": options}
        manifest["fingerprints"] = _FINGERPRINTS
        with atomic_write(self.folder / _MANIFEST) as file:
            file.write(json.dumps(manifest, indent=1).encode() + b"\n")

    def _verified(self, data: str, options: dict[str, str], revision: int) -> str:
        """The prefix of the stored results, if they are for this call.

        An option that did not exist when they were stored counts as having been None.
        """
        try:
            stored: dict[str, Any] = json.loads((self.folder / _MANIFEST).read_bytes())
            if stored["format"] > FORMAT:
                problem = f"has format {stored['format']}, which needs a newer daskrecon"
            elif stored["data"] != data and stored.get("fingerprints", 1) >= revision:
                problem = "was made from other data"
            elif not stored["options"].keys() <= options.keys():
                problem = "was made by another kind of call"
            elif changed := [k for k in options if stored["options"].get(k, _UNSET) != options[k]]:
                problem = f"was made with other options ({', '.join(changed)})"
            elif stored["data"] != data:
                warn(
                    f"the checkpoint {self.folder} is from an earlier daskrecon, which read this "
                    "data differently, or was made from other data; its results are left as they "
                    "are, and the fit starts again beside them"
                )
                return self._job
            else:
                self._known = set(stored["options"])
                return digest([data, stored["options"]])[:16]
        except (ValueError, KeyError, TypeError, AttributeError):
            problem = f"has a damaged {_MANIFEST}"
        raise DataError(
            f"the checkpoint {self.folder} {problem}; delete it, or name another folder"
        )

    def predates(self, option: str) -> bool:
        """Whether the fit was begun by a version that lacked this option."""
        return option not in self._known

    @property
    def identity(self) -> str:
        """Tells it from other checkpoints, also from those of the same call in other folders."""
        return digest([self._job, str(self.folder)])

    @property
    def tables_folder(self) -> Path:
        """Where it keeps the tables that would otherwise stay in the driver's memory."""
        return self.folder / f"{self._job}-rows"

    def _path(self, name: str) -> Path:
        return self.folder / f"{self._job}-{name}.npz"

    def load(self, name: str) -> Partial | None:
        """The stored result, or None if it is absent or damaged and must be computed."""
        try:
            with self._path(name).open("rb") as file:
                result = dict(np.load(file, allow_pickle=False))
            return result if str(result.pop(_CHECK)) == self._check(name, result) else None
        except MemoryError:
            raise
        except Exception:  # a damaged archive fails in many ways
            return None

    def save(self, name: str, result: Partial) -> None:
        with atomic_write(self._path(name)) as file:
            np.savez(file, **result, **{_CHECK: self._check(name, result)})  # type: ignore[arg-type]

    def _check(self, name: str, result: Partial) -> str:
        return digest([self._job, name, {key: np.asarray(v) for key, v in result.items()}])

    def finish(self, name: str, result: Partial) -> None:
        """Store a whole pass, and drop its parts."""
        self.save(name, result)
        for part in self.folder.glob(self._path(f"{name}.part-*").name):
            part.unlink(missing_ok=True)

    def discard(self, name: str) -> None:
        self._path(name).unlink(missing_ok=True)
