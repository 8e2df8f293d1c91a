"""Turning one column of a batch into float64."""

import contextlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from daskrecon._errors import DataError
from daskrecon._schema import zones
from daskrecon._schema.columns import Column, Kind
from daskrecon._schema.levels import Levels
from daskrecon._schema.names import tidy
from daskrecon._sources.tables import spelling
from daskrecon._sources.tables.table import Batch
from daskrecon._types import Array

_TICKS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_PLAIN = r"^[-+]?(\d+{0}?\d*|{0}\d+)([eE][-+]?\d+)?$"

# Arrow reads periods in a file as bare counts until pandas has given it one.
pa.array(pd.PeriodIndex([], freq="D").array)


def is_text(array: Any) -> bool:
    return pa.types.is_string(array.type) or pa.types.is_large_string(array.type)


def is_period(array: Any) -> bool:
    return getattr(array.type, "extension_name", "") == "pandas.period"


def plain(array: Any) -> Any:
    """The array in one piece, with a type that says what its values are."""
    if isinstance(array, pa.ChunkedArray):
        array = array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    if is_period(array):
        periods = array.type.to_pandas_dtype().__from_arrow__(array)
        array = pa.array(periods.to_timestamp(), from_pandas=True)
    if pa.types.is_string_view(array.type) or pa.types.is_binary(array.type):
        with contextlib.suppress(pa.ArrowInvalid):  # some Parquet writers do not mark text
            return array.cast(pa.large_string())
    return array


def stored_kind(array: Any) -> Kind | None:
    """The kind that the type of a `plain` array implies; None for text, lists and the like."""
    dtype, types = array.type, pa.types
    if types.is_timestamp(dtype) or types.is_date(dtype):
        return "time"
    if types.is_duration(dtype) or types.is_time(dtype):
        return "duration"
    numeric = (types.is_floating, types.is_integer, types.is_boolean, types.is_decimal)
    return "number" if any(test(dtype) for test in numeric) else None


def distinct(array: Any) -> tuple[Any, Array]:
    """The distinct texts of an array, with "" for null, and each row's place among them."""
    if not is_text(array):
        if pa.types.is_floating(array.type):
            array = pc.if_else(pc.is_nan(array), None, array)
        array = array.cast(pa.large_string())
    encoded = array.fill_null("").dictionary_encode()
    return encoded.dictionary, encoded.indices.to_numpy()


@dataclass(frozen=True)
class Decoder:
    """How one column is read. It has no state, so batches can be decoded anywhere."""

    #: A category that has no levels yet gets them from the rows.
    column: Column
    boolean: bool = False
    decimal: str = "."
    dayfirst: bool = False
    #: Lower-case texts that mean "missing".
    missing: frozenset[str] = spelling.MISSING_VALUES
    #: Numbers that mean "missing".
    sentinels: tuple[float, ...] = ()
    #: Whether the user said that it is a category.
    declared: bool = False
    #: Whether a level that the model lacks becomes -1, and not an error.
    lenient: bool = False
    #: Whether labels keep their stray spaces, as classes that are given back must.
    verbatim: bool = False
    #: The zone of times that have none; "" for UTC.
    zone: str = ""

    @property
    def name(self) -> str:
        return self.column.name

    @property
    def kind(self) -> Kind:
        return self.column.kind

    def settings(self) -> dict[str, Any]:
        """What a checkpoint knows it by. The names are stored, and never change."""
        return {
            "name": self.name, "kind": self.kind, "levels": self.column.levels,
            "boolean": self.boolean, "decimal": self.decimal, "dayfirst": self.dayfirst,
            "missing": sorted(self.missing), "sentinels": self.sentinels, "declared": self.declared,
        }  # fmt: skip

    def labels(self, batch: Batch) -> tuple[list[str | None], Array]:
        """The batch's own labels, None for missing, and the place of each row among them."""
        texts, places = distinct(plain(batch.columns[self.name]))
        labels = texts.to_pylist() if self.verbatim else map(tidy, texts.to_pylist())
        return [None if self._is_gap(text) else text for text in labels], places

    def _is_gap(self, label: str) -> bool:
        return label.strip().lower() in self.missing and label not in self.column.levels

    def decode(self, batch: Batch) -> Array:
        """The values, or for a category the places in `levels`; NaN where missing."""
        array = plain(batch.columns[self.name])
        if array.null_count == len(array):
            return np.full(len(array), np.nan)
        if self.kind == "category":
            return self._codes(array, batch)
        values = self._parse(array, batch) if is_text(array) else self._stored(array, batch)
        if self.sentinels and self.kind == "number":
            with np.errstate(over="ignore"):  # as single precision holds them, too
                sentinels = np.r_[self.sentinels, np.array(self.sentinels, np.float32)]
            values = np.where(np.isin(values, sentinels), np.nan, values)
        if self.zone and (clock := _lacks_zone(array)).any():
            return np.where(clock, zones.from_clock(values, self.zone), values)
        return values

    def _codes(self, array: Any, batch: Batch) -> Array:
        labels, places = self.labels(batch)
        codes = np.full(len(labels), np.nan)
        for i, label in enumerate(labels):
            if label is None:
                continue
            code = self._levels.place(label, is_number=not is_text(array))
            if code is None and not self.lenient:
                raise self.column.unseen(batch.where(int(np.argmax(places == i)), self.name), label)
            codes[i] = -1 if code is None else code
        return codes[places]

    @cached_property
    def _levels(self) -> Levels:
        return self.column.lookup()

    def _stored(self, array: Any, batch: Batch) -> Array:
        if stored_kind(array) != self.kind:
            raise DataError(
                f"column {self.name!r} of {batch.label} holds values of type {array.type}, "
                f"where a {self.kind} is needed"
            )
        if self.kind != "number":
            return _seconds(array)
        if pa.types.is_decimal(array.type):  # Arrow's own cast is not correctly rounded
            array = array.cast(pa.string())
        return _floats(array)

    def _parse(self, array: Any, batch: Batch) -> Array:
        """Arrow reads the usual spellings, and Python each distinct text that is left."""
        array = pc.utf8_trim_whitespace(array)
        if self.kind == "time":
            values = self._times(array)
        elif self.kind == "number" and not self.boolean:
            usual = pc.match_substring_regex(array, _PLAIN.format(f"[{self.decimal}]"))
            values = _floats(pc.replace_substring(pc.if_else(usual, array, None), ",", "."))
        else:
            return self._each(array, batch)
        left = np.isnan(values)
        if left.any():
            rest = self._each(pc.if_else(pa.array(left), array, None), batch)
            return np.where(left, rest, values)
        return values

    def _times(self, array: Any) -> Array:
        array = pc.if_else(pc.equal(array, ""), None, array)
        for zone in (None, "UTC"):
            with contextlib.suppress(pa.ArrowInvalid):
                # A cast that fails on every row is slow, so a few rows go first.
                array.drop_null()[:8].cast(pa.timestamp("us", zone))
                return _seconds(array.cast(pa.timestamp("us", zone)))
        # Days and times of day repeat, even where whole stamps do not.
        parts = pc.extract_regex(array, spelling.STAMP)
        days, day = distinct(pc.struct_field(parts, "date"))
        clocks, at = distinct(pc.struct_field(parts, "clock"))
        start = np.array([spelling.date(text, self.dayfirst) for text in days.to_pylist()], float)
        within = np.array([spelling.clock(t) or (np.nan, 0) for t in clocks.to_pylist()], float)
        return start[day] + within[at, 0] + within[at, 1]

    def _each(self, array: Any, batch: Batch) -> Array:
        texts, places = distinct(array)
        values = np.empty(len(texts))
        written = (self.kind, self.dayfirst if self.kind == "time" else self.decimal, self.boolean)
        for place, text in enumerate(map(tidy, texts.to_pylist())):
            value = np.nan if text.lower() in self.missing else spelling.value(text, *written)
            if value is None:
                where = batch.where(int(np.argmax(places == place)), self.name)
                raise DataError(f"{where} " + spelling.complaint(text, *written))
            values[place] = value
        return values[places]


def _lacks_zone(array: Any) -> Array:
    """Whether each of some times is written or stored without a zone."""
    if is_text(array):
        return ~np.asarray(pc.match_substring_regex(array, spelling.ZONE).fill_null(True))
    return np.asarray(getattr(array.type, "tz", None) is None)


def _floats(array: Any) -> Array:
    return array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def _seconds(array: Any) -> Array:
    """Whole seconds plus their fraction, so that the unit of storage cannot change the bits."""
    if pa.types.is_date(array.type):
        array = array.cast(pa.timestamp("s"), safe=False)
    ticks = array.view(pa.int32() if array.type.bit_width == 32 else pa.int64())
    whole, rest = np.divmod(ticks.fill_null(0).to_numpy(), _TICKS[array.type.unit])
    seconds = whole + rest / _TICKS[array.type.unit]
    seconds[array.is_null().to_numpy(zero_copy_only=False)] = np.nan
    return seconds
