"""Telling tables from other data, without importing pandas, pyarrow or zarr."""

import os
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

if TYPE_CHECKING:
    from daskrecon._storage.base import Place

PARQUET = (".parquet", ".parq", ".pq")
TEXT = (".csv", ".tsv", ".txt", ".tab", ".dat", ".data", ".psv")
JSON = (".jsonl", ".ndjson")
DELTA_LOG = "_delta_log"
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
    ("pyarrow", "Dataset"),
    ("polars", "DataFrame"),
    ("polars", "LazyFrame"),
    ("polars", "Series"),
    ("deltalake", "DeltaTable"),
}


def library(data: object) -> str | None:
    """The package that the table `data` comes from; "pyarrow" for any other that speaks Arrow."""
    for cls in type(data).__mro__:
        package = cls.__module__.partition(".")[0]
        if (package, cls.__name__) in _FRAMES:
            return package
    speaks = hasattr(type(data), "__arrow_c_stream__") and hasattr(type(data), "columns")
    return "pyarrow" if speaks else None


def is_arrow_column(data: object) -> bool:
    return type(data).__module__ == "pyarrow.lib" and type(data).__name__.endswith("Array")


def suffixes(path: str) -> tuple[str, str | None]:
    """The suffix that names a file's format, and its compression."""
    if path.startswith(("http://", "https://")):
        path = urlsplit(path).path
    name = PurePosixPath(path.lower())
    if name.suffix in COMPRESSED:
        return PurePosixPath(name.stem).suffix, COMPRESSED[name.suffix]
    return name.suffix, None


def is_table(data: object, options: Mapping[str, Any] | None = None) -> bool:
    """Whether `data` is a DataFrame, or names table files."""
    if not isinstance(data, str | os.PathLike):
        return library(data) is not None
    from daskrecon._storage.locate import is_url, path_of, place

    path = path_of(data)
    suffix, compression = suffixes(path)
    if not is_url(path):
        local = Path(path).expanduser()
        if local.is_dir():
            return _holds_tables(place(data, options))
        if local.is_file():
            if compression == "zip":
                return _zips_a_table(local)
            return suffix not in _ARRAY_FILES and local.name not in _ZARR_MARKS
    if suffix in PARQUET + TEXT + WORKBOOK + JSON or ("*" in path and suffix != ".zarr"):
        return True
    folder = is_url(path) and suffix != ".zarr" and not compression
    return folder and _holds_tables(place(data, options))


def is_table_output(out: object) -> bool:
    """Whether `out` names a CSV, TSV or Parquet file."""
    if not isinstance(out, str | os.PathLike):
        return False
    return out == "-" or suffixes(os.fsdecode(out))[0] in PARQUET + TEXT + WORKBOOK


def _holds_tables(folder: "Place") -> bool:
    """Whether a table's files lie nearer to the top of the folder than any zarr store."""
    for name in _by_depth(folder):
        if name.rpartition("/")[2] in _ZARR_MARKS:
            return False
        if name == DELTA_LOG or suffixes(name)[0] in (*PARQUET, *JSON, ".csv", ".tsv"):
            return True
    return False


def _by_depth(folder: "Place") -> Iterator[str]:
    """The names at the top, and only then, since it may be long, the listing of all files."""
    top = folder.children("")
    yield from sorted(top, key=lambda name: name not in _ZARR_MARKS)
    below = folder.files() if top else {}
    yield from sorted(below, key=lambda name: (name.count("/"), not name.endswith(_ZARR_MARKS)))


def _zips_a_table(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except (OSError, zipfile.BadZipFile):
        return suffixes(path.name)[0] in TEXT
    if any(PurePosixPath(name).name in _ZARR_MARKS for name in names):
        return False
    return any(suffixes(name)[0] in TEXT for name in names)
