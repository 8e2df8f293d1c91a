"""A folder of finished work, from which a killed fit resumes.

Each result is an `.npz` file named after a digest of what was computed, so a result is reused only
for the very same computation. `checkpoint.json` says which data and options the folder is for.
"""

import json
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from daskrecon._errors import DataError
from daskrecon._files import atomic_write
from daskrecon._types import Partial

FORMAT = 1
_MANIFEST = "checkpoint.json"


class Checkpoint:
    """Open or start the checkpoint of a fit. `options` maps each option's name to a digest."""

    def __init__(self, path: str | os.PathLike[str], data: str, options: dict[str, str]) -> None:
        if "://" in os.fspath(path):
            raise ValueError("checkpoint must be a folder on the driver's file system, not a URL")
        self.folder = Path(path).expanduser().resolve()
        if (self.folder / _MANIFEST).exists():
            self._verify(data, options)
            return
        if self.folder.is_file() or any(self.folder.glob("[!.]*")):
            raise DataError(f"{path} exists and is not a checkpoint; name a new or empty folder")
        self.folder.mkdir(parents=True, exist_ok=True)
        with atomic_write(self.folder / _MANIFEST) as file:
            file.write(json.dumps({"format": FORMAT, "data": data, "options": options}).encode())

    def _verify(self, data: str, options: dict[str, str]) -> None:
        remedy = "delete it, or name another folder"
        try:
            stored: dict[str, Any] = json.loads((self.folder / _MANIFEST).read_bytes())
            if stored["format"] > FORMAT:
                problem = f"has format {stored['format']}, which needs a newer daskrecon"
            elif stored["data"] != data:
                problem = "was made from other data"
            elif changed := [k for k, v in stored["options"].items() if options.get(k) != v]:
                problem = f"was made with other options ({', '.join(changed)})"
            else:
                return
        except (ValueError, KeyError, TypeError, AttributeError):
            problem = f"has a damaged {_MANIFEST}"
        raise DataError(f"the checkpoint {self.folder} {problem}; {remedy}")

    def load(self, name: str) -> Partial | None:
        """The stored result, or None if it is absent or damaged and must be computed."""
        try:
            with (self.folder / f"{name}.npz").open("rb") as file:
                return dict(np.load(file, allow_pickle=False))
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None

    def save(self, name: str, result: Partial) -> None:
        with atomic_write(self.folder / f"{name}.npz") as file:
            np.savez(file, **result)  # type: ignore[arg-type]

    def finish(self, name: str, result: Partial) -> None:
        """Store a whole pass, and drop its parts."""
        self.save(name, result)
        for part in self.folder.glob(f"{name}.part-*.npz"):
            part.unlink(missing_ok=True)
