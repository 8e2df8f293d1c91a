"""Tables: files as people save them, and DataFrames. pandas and pyarrow load on first use.

A `Table` (text, workbook, parquet, frames, partitions) hands out raw Arrow columns. A `Survey`
makes a `Decoder` for each, which turns it into float64. `Rows` are decoded columns that workers
can read again, and a `TableSource` presents them to the passes.
"""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any

from daskrecon._errors import DataError, require
from daskrecon._progress import Progress, ProgressOption
from daskrecon._schema.options import ReadOptions
from daskrecon._schema.request import Output, Request
from daskrecon._sources.source import Source
from daskrecon._sources.tables.detect import is_table, is_table_output, library
from daskrecon._types import Array

__all__ = ["convert", "is_table", "is_table_output", "map_table", "open_table", "write_table"]


def open_table(data: Any, request: Request) -> AbstractContextManager[Source]:
    """The table as a `Source`, for as long as the block lasts."""
    require("pyarrow", "tables", "reading a table")
    from daskrecon._sources.tables import opening

    return opening.open_table(data, request)


def map_table(
    data: Any,
    request: Request,
    function: Callable[[Array], Sequence[Array]],
    outputs: Sequence[Output],
) -> tuple[Any, ...]:
    """One result for each of `outputs`, with a row for each of the table's.

    A pandas or Dask DataFrame gives Series or DataFrames of its own kind, with its index. Files
    and Arrow tables give NumPy arrays.
    """
    require("pyarrow", "tables", "reading a table")
    from daskrecon._sources.tables import mapping

    return mapping.map_table(data, request, function, outputs)


def write_table(
    source: Source,
    out: str | os.PathLike[str],
    function: Callable[[Array], Sequence[Array]],
    outputs: Sequence[Output],
    *,
    overwrite: bool = False,
    inputs: Sequence[str | os.PathLike[str]] = (),
    storage_options: Mapping[str, Any] | None = None,
    on_rows: Callable[[int], None] | None = None,
    client: Any = None,
) -> int:
    """Write the function's results to one CSV, TSV or Parquet file, and count the rows.

    `inputs` are the paths that must not be changed. `on_rows` gets the length of each piece that
    has been written. With a `client` the workers compute and this process writes.
    """
    require("pyarrow", "tables", "writing a table")
    from daskrecon._outputs import table_file as writing

    return writing.write_table(
        source,
        out,
        function,
        outputs,
        overwrite=overwrite,
        inputs=inputs,
        storage_options=storage_options,
        on_rows=on_rows,
        client=client,
    )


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
        pandas or Dask DataFrame.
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
    """
    if not isinstance(table, str | os.PathLike) and library(table) is None:
        raise DataError(f"convert needs a table file or a DataFrame, not {type(table).__name__}")
    if read is not None and not isinstance(read, ReadOptions):
        raise ValueError(f"read must be a daskrecon.ReadOptions, not {type(read).__name__}")
    require("pyarrow", "tables", "converting a table")
    from daskrecon._outputs import converting

    request = Request(read=read or ReadOptions(), storage_options=storage_options)
    return converting.convert(table, out, request, overwrite, Progress(progress))
