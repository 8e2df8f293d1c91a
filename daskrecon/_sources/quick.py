"""One dict, or a few rows of plain numbers, as a block, without opening a source.

The rules are the resolver's and the readers'. What is unusual, and whatever would be an error, is
left to the readers, so they alone word errors.
"""

import datetime
import math
from typing import Any, NamedTuple

import numpy as np

from daskrecon._errors import DataError
from daskrecon._schema import zones
from daskrecon._schema.columns import Column, Schema
from daskrecon._schema.limits import EXACT_INTEGERS
from daskrecon._schema.names import tidy
from daskrecon._schema.request import Request
from daskrecon._sources.arrays.encoding import since_1970
from daskrecon._sources.cells import is_gap, read_texts
from daskrecon._sources.resolver import Use, declared_gaps
from daskrecon._sources.tables import spelling
from daskrecon._types import Array

_FEW = 256
_ABSENT = object()
#: Narrower floats are compared with levels and gaps in their own precision, by the readers.
_NUMBERS = (float, int, np.integer, np.bool_)


class Rows(NamedTuple):
    X: Array
    offset: Array | None
    #: Whether they were one point, whose results have no axis of rows.
    single: bool


class _Clock(NamedTuple):
    """A time, and its zone as `Column.zone` has it."""

    seconds: float
    zone: str | None


class _Cell:
    """Reads one value of one of the model's columns."""

    def __init__(self, use: Use, column: Column) -> None:
        self.name = column.name
        self._use = use
        self._column = column
        self._levels = column.lookup()
        self._gaps = declared_gaps(use.read)
        self._sentinels = spelling.sentinels(self._gaps)
        self._has_dates = column.kind == "time" and column.calendar in ("", "standard")

    def read(self, value: Any) -> float | _Clock | None:
        """None if it is for the readers."""
        kind = self._column.kind
        if value is None:
            return math.nan
        if isinstance(value, str):
            return self._label(value) if kind == "category" else self._text(value)
        if isinstance(value, np.timedelta64):  # which NumPy counts among its integers
            return float(value / np.timedelta64(1, "s")) if kind == "duration" else None
        if isinstance(value, _NUMBERS):
            return self._number(value)
        if kind == "duration" and type(value) is datetime.timedelta:
            return value.total_seconds()
        if not self._has_dates or not isinstance(value, datetime.date | np.datetime64):
            return None
        if value != value:
            return None
        zoned = isinstance(value, datetime.datetime) and value.tzinfo is not None
        return _Clock(since_1970(value), zones.name_of(value) if zoned else "")  # type: ignore[arg-type]

    def in_utc(self, time: _Clock) -> float:
        """Warns as the resolver does, so it waits until the whole row is known to be readable."""
        zone = self._use.clock_zone(time.zone)
        if not zone or time.zone != "":
            return time.seconds
        return float(zones.from_clock(np.array(time.seconds), zone))

    def _number(self, value: Any) -> float | None:
        if value in self._sentinels or abs(value) >= EXACT_INTEGERS:
            return None
        if self._column.kind != "category" or value != value:
            return float(value)
        return self._code(self._levels.by_number.get(value))

    def _label(self, text: str) -> float | None:
        label = tidy(text)
        return math.nan if is_gap(label, self._gaps) else self._code(self._levels.place(label))

    def _code(self, place: int | None) -> float | None:
        return -1 if place is None and self._use.lenient else place

    def _text(self, text: str) -> float | _Clock | None:
        kind = self._column.kind
        if kind == "time" and not self._has_dates:
            return None
        try:
            (value,), zone = read_texts([text], kind, self._use)
        except DataError:
            return None
        return _Clock(value, zone) if kind == "time" else value


class QuickReader:
    """For one model. It has no state that changes, so threads can share it."""

    def __init__(self, schema: Schema, missing: str) -> None:
        request = Request(schema=schema, missing=missing, need_target=False)
        self._schema = schema
        self._cells = [
            _Cell(Use.of(request, column.name, "X", "the data", column), column)
            for column in schema.inputs
        ]
        if (key := schema.offset_key) is not None:
            self._cells.append(_Cell(Use.of(request, key, "offset", "the data"), Column(key)))

    def read(self, data: Any) -> Rows | None:
        """None for data that needs the readers."""
        return self._row(data) if type(data) is dict else self._numbers(data)

    def _row(self, data: dict[Any, Any]) -> Rows | None:
        schema = self._schema
        if not schema.named and "X" in data:
            return None
        if schema.offset_key is not None and isinstance(data.get(schema.offset_key), str):
            return None
        values: list[Any] = [cell.read(data.get(cell.name, _ABSENT)) for cell in self._cells]
        if None in values:
            return None
        for j, value in enumerate(values):
            if type(value) is _Clock:
                values[j] = self._cells[j].in_utc(value)
        row = np.array([values], float)
        if schema.offset_key is None:
            return Rows(row, None, True)
        return Rows(row[:, :-1], row[:, -1], True)

    def _numbers(self, data: Any) -> Rows | None:
        schema = self._schema
        d = len(schema.inputs)
        if schema.na_values or schema.offset_key or not schema.numeric:
            return None
        if type(data) in (list, tuple) and 0 < len(data) <= max(d, _FEW):
            try:
                data = np.array(data)
            except ValueError:
                return None
        if type(data) is not np.ndarray or data.dtype.kind not in "fi":
            return None
        if data.shape == (d,) and d > 1:
            return Rows(data.astype(float)[None], None, True)
        if data.shape[1:] in ((d,), (d,) * (d > 1)) and data.ndim and 0 < len(data) <= _FEW:
            return Rows(data.astype(float).reshape(-1, d), None, False)
        return None
