"""Tables: files as people save them, and DataFrames. pandas and pyarrow load on first use.

A `Table` (text, workbook, parquet, frames, partitions) hands out raw Arrow columns. A `Survey`
makes a `Decoder` for each, which turns it into float64. `Rows` are decoded columns that workers
can read again, and a `TableSource` presents them to the passes.
"""

from contextlib import AbstractContextManager
from typing import Any

import daskrecon._imports as imports
from daskrecon._errors import require
from daskrecon._schema.columns import Column
from daskrecon._schema.request import Request
from daskrecon._sources.resolver import Use
from daskrecon._sources.source import Source
from daskrecon._sources.tables.detect import is_arrow_column, is_table, library
from daskrecon._types import Array

__all__ = ["decode_column", "is_installed", "is_table", "library", "open_table", "with_its_type"]


def open_table(data: Any, request: Request) -> AbstractContextManager[Source]:
    """The table as a `Source`, for as long as the block lasts."""
    require("pyarrow", "tables", "reading a table")
    from daskrecon._sources.tables import opening

    return opening.open_table(data, request)


def is_installed() -> bool:
    return imports.is_installed("pandas", "pyarrow", "dask", "fsspec", "zarr")


def decode_column(values: Any, use: Use) -> tuple[Column, Array]:
    from daskrecon._sources.tables import opening

    return opening.decode_column(values, use)


def with_its_type(values: Any) -> Any:
    """An Arrow array or a polars Series as a pandas Series; anything else as it is."""
    is_series = library(values) == "polars" and hasattr(values, "name")
    if not (is_series or is_arrow_column(values)) or not is_installed():
        return values
    from daskrecon._sources.tables.frames import as_series

    return as_series(values)
