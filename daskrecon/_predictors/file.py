"""The model file: a zip archive of `model.json` and `.npy` arrays. docs/formats.md describes it."""

import io
import json
import os
import zipfile
import zlib
from pathlib import Path

import numpy as np

from daskrecon._errors import DataError
from daskrecon._predictors.basis_form import Functions
from daskrecon._predictors.state import State
from daskrecon._storage.files import atomic_write
from daskrecon._stored import Stored
from daskrecon._types import Array
from daskrecon._version import __version__

FORMAT = 3
_HEADER = "model.json"


def write(state: State, path: str | os.PathLike[str]) -> None:
    stored = state.stored()
    header = {"format": FORMAT, "written_by": f"daskrecon {__version__}", **stored.header}
    with atomic_write(_local(path)) as file, zipfile.ZipFile(file, "w") as archive:
        # With no time stamps, the same model gives the same bytes.
        archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header, indent=1, allow_nan=False))
        for name, array in stored.arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def read(path: str | os.PathLike[str], functions: Functions) -> State:
    file = _local(path)
    if not file.is_file():
        problem = "is a folder, not a model file" if file.is_dir() else "does not exist"
        raise DataError(f"the model {path} {problem}")
    try:
        with zipfile.ZipFile(file) as archive:
            header = json.loads(archive.read(_HEADER))
            if header["format"] > FORMAT:
                raise DataError(
                    f"{path} has model format {header['format']}, from a newer daskrecon; this "
                    f"one ({__version__}) reads formats up to {FORMAT}, so upgrade it"
                )
            names = [name for name in archive.namelist() if name.endswith(".npy")]
            arrays = {name[:-4]: _array(archive, name) for name in names}
        return State.restore(Stored(header, arrays), functions)
    except DataError:
        raise
    except (
        zipfile.BadZipFile, zlib.error, EOFError, OSError, LookupError, ValueError, TypeError,
        RuntimeError,
    ) as error:  # fmt: skip
        if isinstance(error, PermissionError):
            raise
        raise DataError(
            f"{path} is not a daskrecon model, or is truncated or damaged "
            f"({type(error).__name__}: {error})"
        ) from error


def _local(path: str | os.PathLike[str]) -> Path:
    if "://" in os.fspath(path):
        raise ValueError("a model file must be a local path, not a URL; copy it with fsspec")
    return Path(path).expanduser()


def _array(archive: zipfile.ZipFile, name: str) -> Array:
    # Reading the whole member checks its CRC before anything in it is believed.
    return np.lib.format.read_array(io.BytesIO(archive.read(name)), allow_pickle=False)
