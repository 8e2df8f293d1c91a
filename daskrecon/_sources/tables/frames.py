"""pandas DataFrames and Arrow tables in memory."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from daskrecon._sources.arrays.encoding import from_objects, is_missing
from daskrecon._sources.tables.decoder import Decoder
from daskrecon._sources.tables.detect import is_arrow_column, library
from daskrecon._sources.tables.rows import (
    DecodedRows,
    Reader,
    TypedTable,
    block_rows,
    decode,
)
from daskrecon._sources.tables.scan import with_levels
from daskrecon._sources.tables.table import Batch, Batches, Marks, distinct_names
from daskrecon._types import Array


@dataclass(frozen=True)
class FrameColumns:
    """Where each name is in a DataFrame: the position of a column, or a level of the index."""

    places: Mapping[str, int]
    index: Mapping[str, int]
    label: str

    @classmethod
    def of(cls, frame: Any, label: str) -> "FrameColumns":
        labels = [
            " ".join(map(str, name)) if isinstance(name, tuple) else name for name in frame.columns
        ]
        places = {name: i for i, name in enumerate(distinct_names(labels, label))}
        levels = {str(name): i for i, name in enumerate(frame.index.names) if name is not None}
        return cls(places, {name: i for name, i in levels.items() if name not in places}, label)

    def series(self, frame: Any, name: str) -> Any:
        if name in self.places:
            return frame.iloc[:, self.places[name]]
        return frame.index.get_level_values(self.index[name])

    def batch(self, frame: Any, names: Sequence[str], first: int = 0) -> Batch:
        columns = {name: to_arrow(self.series(frame, name)) for name in names}
        return Batch(columns, range(first, first + len(frame)), self.label)

    def describe(self, table: TypedTable, frame: Any) -> None:
        """Give a table the names of the frame's columns."""
        table.label, table.names = self.label, [*self.places, *self.index]
        table.index = frozenset(self.index)
        table.named = list(frame.columns) != list(range(frame.shape[1]))
        dtypes = zip(self.places, frame.dtypes, strict=True)
        table.categories = frozenset(n for n, t in dtypes if isinstance(t, pd.CategoricalDtype))
        table.calendars = {n: c for n in table.names if (c := _calendar(self.series(frame, n)))}


def _calendar(values: Any) -> str:
    """That of cftime dates; "" for other values."""
    if values.dtype != object:
        return ""
    first = next((value for value in values.array[:1000] if not is_missing(value)), None)
    return str(getattr(first, "calendar", ""))


def to_arrow(values: Any) -> Any:
    """A pandas Series or Index as an Arrow array, of its own type where Arrow has that."""
    dtype = values.dtype
    if _calendar(values) and (dates := from_objects(values.to_numpy())):
        return pa.array(np.round(1e6 * dates[1]).astype("M8[us]"), from_pandas=True)
    if isinstance(dtype, pd.CategoricalDtype) and not _suits_arrow(dtype.categories):
        return to_arrow(values.astype(object))
    if isinstance(dtype, pd.SparseDtype):
        return to_arrow(pd.Series(values.to_numpy()))
    if dtype.kind == "c":  # Arrow has no such type, and one that no decoder takes will do
        return pa.StructArray.from_arrays([np.real(values), np.imag(values)], ["real", "imag"])
    if isinstance(dtype, np.dtype) and (dtype.kind == "f" or not dtype.isnative):
        native = dtype.newbyteorder("=") if dtype.itemsize <= 8 else np.float64
        return pa.array(values.to_numpy(native))
    if not isinstance(dtype, pd.IntervalDtype):
        with contextlib.suppress(pa.ArrowException, OverflowError, TypeError):
            array = pa.array(values, from_pandas=True)
            if not (values.dtype == object and isinstance(array.type, pa.BaseExtensionType)):
                return array
    # Mixed objects are read as the text that they print as.
    texts = [None if gap else str(v) for v, gap in zip(values, pd.isna(values), strict=True)]
    return pa.array(texts, pa.large_string())


def as_series(values: Any) -> Any:
    """Any one-dimensional array as a pandas Series, with its own type and its gaps."""
    if library(values) == "polars":
        name, values = values.name, for_arrow(values.to_frame()).to_series().to_arrow()
        return as_series(values).rename(name)
    if is_arrow_column(values):
        return values.to_pandas(types_mapper=pd.ArrowDtype)
    if np.ma.is_masked(values) and values.dtype.kind in "biu":
        return as_series(pa.array(values))
    # pandas would make floats of integers beside a None.
    return pd.Series(values, dtype=object if values.dtype == object else None, copy=False)


def _suits_arrow(categories: Any) -> bool:
    return categories.dtype.kind in "biufM" or categories.inferred_type == "string"


class FrameTable(TypedTable):
    def __init__(self, frame: Any, label: str = "the DataFrame") -> None:
        self._frame = frame.to_frame() if frame.ndim == 1 else frame
        self._columns = FrameColumns.of(self._frame, label)
        self._columns.describe(self, self._frame)

    def batches(self, names: Sequence[str], decimals: Marks = None) -> Batches:
        size = block_rows(len(names))
        for first in range(0, len(self._frame), size):
            self.done = first / len(self._frame)
            yield partial(self._columns.batch, self._frame.iloc[first : first + size], names, first)

    def rows(self, decoders: Sequence[Decoder]) -> DecodedRows:
        decoders = with_levels(self, decoders)

        def between(start: int, stop: int) -> Reader:
            some = self._frame.iloc[start:stop]
            return partial(read_frame, self._columns, decoders, some, start), ()

        return DecodedRows(decoders, [0, len(self._frame)], between, is_local=True)


def read_frame(
    columns: FrameColumns, decoders: Sequence[Decoder], frame: Any, start: int
) -> Iterator[Array]:
    """Decode a frame whose first row is row `start` of the table."""
    names, size = [decoder.name for decoder in decoders], block_rows(len(decoders))
    for first in range(0, len(frame), size):
        yield decode(
            decoders, columns.batch(frame.iloc[first : first + size], names, start + first)
        )


def from_arrow(table: Any, label: str = "the Arrow table") -> FrameTable:
    """Wrap the Arrow columns, so that nothing is copied."""
    if library(table) == "polars":
        frame = table.to_frame() if hasattr(table, "name") else table
        table, label = for_arrow(frame).to_arrow(), "the DataFrame"
    elif not isinstance(table, pa.Table | pa.RecordBatch):
        table = pa.table(table)
    table = table.cast(with_periods(table.schema))
    return FrameTable(table.to_pandas(types_mapper=pd.ArrowDtype), label)


def with_periods(schema: Any) -> Any:
    """An Arrow schema as it would be had pandas made its types known before it was read."""
    return pa.ipc.read_schema(schema.serialize())


def for_arrow(frame: Any) -> Any:
    """A polars frame without 128-bit integers, which Arrow lacks. A column of them becomes text."""
    wide = {name: t for name, t in frame.collect_schema().items() if "Int128" in repr(t)}
    frame = frame.drop(name for name, dtype in wide.items() if dtype.is_nested())
    return frame.cast({name: str for name, dtype in wide.items() if dtype.is_integer()})
