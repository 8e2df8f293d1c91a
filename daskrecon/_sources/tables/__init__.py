"""Tables: files as people save them, and DataFrames. pandas and pyarrow load on first use.

A `Table` (text, workbook, parquet, frames, partitions) hands out raw Arrow columns. A `Survey`
makes a `Decoder` for each, which turns it into float64. `Rows` are decoded columns that workers
can read again, and a `TableSource` presents them to the passes.
"""

import importlib.util
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

from daskrecon._errors import require
from daskrecon._schema.columns import Column
from daskrecon._schema.options import ReadOptions
from daskrecon._schema.request import Output, Request
from daskrecon._sources.source import Source
from daskrecon._sources.tables.detect import is_table, library
from daskrecon._types import Array

__all__ = [
    "decode_column",
    "is_installed",
    "is_table",
    "library",
    "map_table",
    "open_table",
]


def open_table(data: Any, request: Request) -> AbstractContextManager[Source]:
    """The table as a `Source`, for as long as the block lasts."""
    require("pyarrow", "tables", "reading a table")
    from daskrecon._sources.tables import opening

    return opening.open_table(data, request)


def map_table(
    data: Any,
    request: Request,
    function: Callable[..., Sequence[Array]],
    outputs: Sequence[Output],
) -> tuple[Any, ...]:
    """One result for each of `outputs`, with a row for each of the table's.

    A pandas, Dask or polars frame gives Series or frames of its own kind, with any index. Files
    and Arrow tables give NumPy arrays.
    """
    require("pyarrow", "tables", "reading a table")
    from daskrecon._sources.tables import mapping

    return mapping.map_table(data, request, function, outputs)


def is_installed() -> bool:
    return all(importlib.util.find_spec(name) for name in ("pandas", "pyarrow"))


def decode_column(
    values: Any, name: str, label: str, read: ReadOptions, known: Column | None, declared: bool
) -> tuple[Column, Array]:
    from daskrecon._sources.tables import opening

    return opening.decode_column(values, name, label, read, known, declared)
