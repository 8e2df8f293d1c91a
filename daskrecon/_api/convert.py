"""The public `convert`."""

import os
from collections.abc import Mapping
from typing import Any

from daskrecon._errors import DataError, require
from daskrecon._progress import Progress, ProgressOption
from daskrecon._schema.options import ReadOptions
from daskrecon._schema.request import Request
from daskrecon._sources.tables.detect import library


def convert(
    table: Any,
    out: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    read: ReadOptions | None = None,
    storage_options: Mapping[str, Any] | None = None,
    progress: ProgressOption = None,
) -> int:
    """Write a table as a zarr store, which later fits read without parsing.

    The table is read once, in bounded memory. The store has one array for each column, and
    appears at `out` only when it is whole. A column that no fit could use, such as one of
    identifiers, is left out with a `DataWarning`.

    Parameters
    ----------
    table : path, URL or DataFrame
        A text table, a workbook or a Parquet file; a folder or a pattern of such files; or a
        pandas, Dask or polars frame.
    out : path or URL
        The folder to write.
    overwrite : bool
        Whether to replace a zarr store that is at `out`. Nothing else is ever replaced.
    read : ReadOptions, optional
        Settles what the table leaves ambiguous.
    storage_options : dict, optional
        Passed to fsspec for whichever of `table` and `out` is a URL.
    progress : bool or "log", optional
        By default, a bar on a terminal or in a notebook.

    Returns
    -------
    int
        The number of rows.

    Raises
    ------
    DataError
        If the table is ambiguous, damaged or empty.
    FileExistsError
        If `out` exists and may not be replaced.

    Examples
    --------
    >>> import daskrecon
    >>> with open("runs.csv", "w") as file:
    ...     print("x,y", "1,2.5", "2,4.5", sep="\\n", file=file)
    >>> daskrecon.convert("runs.csv", "runs.zarr")
    2
    """
    if not isinstance(table, str | os.PathLike) and library(table) is None:
        raise DataError(f"convert needs a table file or a DataFrame, not {type(table).__name__}")
    if read is not None and not isinstance(read, ReadOptions):
        raise ValueError(f"read must be a daskrecon.ReadOptions, not {type(read).__name__}")
    require("pyarrow", "tables", "converting a table")
    from daskrecon._outputs import converting

    request = Request(read=read or ReadOptions(), storage_options=storage_options)
    display = Progress(progress)
    with display.step("reading the table"):
        return converting.convert(table, out, request, overwrite, display)
