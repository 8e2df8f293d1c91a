"""The model file: a zip archive of `model.json` and `.npy` arrays. docs/formats.md describes it."""

import io
import json
import math
import os
import struct
import zipfile
from pathlib import Path

import numpy as np

from daskrecon._errors import DataError
from daskrecon._predictors.basis_form import Functions
from daskrecon._predictors.layout import check_model
from daskrecon._predictors.state import State
from daskrecon._storage.files import atomic_write
from daskrecon._stored import Stored
from daskrecon._types import Array
from daskrecon._version import __version__

FORMAT = 3
_HEADER = "model.json"
#: The description of an array takes about 128 bytes, and Python's parser reads it.
_LONGEST_DESCRIPTION = 1024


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
            _check_members(archive, file.stat().st_size)
            header = json.loads(archive.read(_HEADER))
            if header["format"] > FORMAT:
                raise DataError(
                    f"{path} has model format {header['format']}, from a newer daskrecon; this "
                    f"one ({__version__}) reads formats up to {FORMAT}, so upgrade it"
                )
            if header["format"] not in range(1, FORMAT + 1):
                raise ValueError(f"there is no format {header['format']!r}")
            names = [name for name in archive.namelist() if name.endswith(".npy")]
            arrays = {name[:-4]: _array(archive, name) for name in names}
        stored = Stored(header, arrays)
        check_model(stored)
        return State.restore(stored, functions)
    except DataError:
        raise
    except (
        zipfile.BadZipFile, struct.error, EOFError, OSError, LookupError, ValueError, TypeError,
        RuntimeError, AttributeError, ArithmeticError,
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


def _check_members(archive: zipfile.ZipFile, size: int) -> None:
    """Make sure that reading every member takes no more bytes than the file's `size`."""
    members = archive.infolist()
    for member in members:
        if member.compress_type != zipfile.ZIP_STORED or member.compress_size != member.file_size:
            raise ValueError(f"{member.filename} is compressed, and a model's members are not")
    declared = sum(member.file_size for member in members)
    if declared > size:
        raise ValueError(f"its members declare {declared:,} bytes, and it has {size:,}")


def _array(archive: zipfile.ZipFile, name: str) -> Array:
    # Reading the whole member checks its CRC before anything in it is believed.
    content = archive.read(name)
    stream = io.BytesIO(content)
    shape, dtype = _description(stream, name)
    held = len(content) - stream.tell()
    # NumPy allocates the declared shape before it reads. It refuses objects before that.
    if not dtype.hasobject and math.prod(shape) * max(dtype.itemsize, 1) > held:
        raise ValueError(f"{name} declares the shape {shape} of {dtype}, and holds {held:,} bytes")
    stream.seek(0)
    array = np.lib.format.read_array(stream, allow_pickle=False)
    return array.astype(dtype.newbyteorder("="), copy=False)


def _description(stream: io.BytesIO, name: str) -> tuple[tuple[int, ...], np.dtype]:
    """The shape and the dtype that an `.npy` member declares."""
    npy = np.lib.format
    version = npy.read_magic(stream)
    read_header = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
    try:
        shape, _, dtype = read_header(stream, max_header_size=_LONGEST_DESCRIPTION)
    except Exception as error:  # the parser's errors are of many types, MemoryError among them
        raise ValueError(f"{name} does not describe an array") from error
    return shape, dtype
