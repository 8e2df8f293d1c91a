"""Telling tables from other data, without importing pandas or pyarrow."""

import os
import zipfile
from pathlib import Path, PurePosixPath
from urllib.parse import unquote, urlsplit

PARQUET = (".parquet", ".parq", ".pq")
TEXT = (".csv", ".tsv", ".txt", ".tab", ".dat", ".data", ".psv")
WORKBOOK = (".xlsx", ".xlsm", ".xls", ".ods")
#: The suffix of each compression, and its name.
COMPRESSED = {
    ".gz": "gzip",
    ".bz2": "bz2",
    ".xz": "xz",
    ".zst": "zstd",
    ".lz4": "lz4",
    ".zip": "zip",
}

_ZARR_MARKS = ("zarr.json", ".zgroup", ".zarray")
_ARRAY_FILES = (".npy", ".npz", ".nc", ".nc4", ".h5", ".hdf5", ".grib", ".grib2", ".zarr")
_FRAMES = {
    ("pandas", "DataFrame"),
    ("pandas", "Series"),
    ("dask", "DataFrame"),
    ("dask", "Series"),
    ("pyarrow", "Table"),
    ("pyarrow", "RecordBatch"),
}


def library(data: object) -> str | None:
    """Which of "pandas", "dask" and "pyarrow" the table `data` comes from, if any."""
    for cls in type(data).__mro__:
        package = cls.__module__.partition(".")[0]
        if (package, cls.__name__) in _FRAMES:
            return package
    return None


def path_of(given: str | os.PathLike[str]) -> str:
    """A local path, also for a file:// URL, or else a URL."""
    path = os.fsdecode(given)
    if not path.startswith("file://"):
        return path
    local = path.removeprefix("file://")
    return local if os.path.exists(local) else unquote(local)


def is_url(path: str) -> bool:
    return "://" in path


def suffixes(path: str) -> tuple[str, str | None]:
    """The suffix that names a file's format, and its compression."""
    if path.startswith(("http://", "https://")):
        path = urlsplit(path).path
    name = PurePosixPath(path.lower())
    if name.suffix in COMPRESSED:
        return PurePosixPath(name.stem).suffix, COMPRESSED[name.suffix]
    return name.suffix, None


def is_table(data: object) -> bool:
    """Whether `data` is a DataFrame, or names table files. A URL is judged by its name alone."""
    if not isinstance(data, str | os.PathLike):
        return library(data) is not None
    path = path_of(data)
    suffix, compression = suffixes(path)
    if not is_url(path):
        local = Path(path).expanduser()
        if local.is_dir():
            return _holds_tables(local)
        if local.is_file():
            if compression == "zip":
                return _zips_a_table(local)
            return suffix not in _ARRAY_FILES and local.name not in _ZARR_MARKS
    return suffix in PARQUET + TEXT + WORKBOOK or ("*" in path and suffix != ".zarr")


def is_table_output(out: object) -> bool:
    """Whether `out` names a CSV, TSV or Parquet file."""
    if not isinstance(out, str | os.PathLike):
        return False
    return suffixes(os.fsdecode(out))[0] in PARQUET + TEXT + WORKBOOK


def _holds_tables(folder: Path) -> bool:
    for _, _, names in os.walk(folder):
        if any(mark in names for mark in _ZARR_MARKS):
            return False
        if any(suffixes(name)[0] in (*PARQUET, ".csv", ".tsv") for name in names):
            return True
    return False


def _zips_a_table(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except (OSError, zipfile.BadZipFile):
        return suffixes(path.name)[0] in TEXT
    if any(PurePosixPath(name).name in _ZARR_MARKS for name in names):
        return False
    return any(suffixes(name)[0] in TEXT for name in names)
