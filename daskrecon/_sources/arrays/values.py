"""What an array holds, for the resolver, and the field that reads it as that decides."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from daskrecon._errors import DataError, option
from daskrecon._schema import zones
from daskrecon._schema.columns import Column
from daskrecon._schema.limits import EXACT_INTEGERS, MAX_TEXT_CELLS
from daskrecon._schema.names import tidy
from daskrecon._sources import tables
from daskrecon._sources.arrays.catalog import Variable
from daskrecon._sources.arrays.encoding import (
    UNBOUNDED,
    Encoding,
    from_objects,
    mask_of,
    seconds_in,
    text_of,
)
from daskrecon._sources.arrays.fields import Field
from daskrecon._sources.arrays.readers import MemoryReader, load_all
from daskrecon._sources.cells import is_gap, read_texts
from daskrecon._sources.levels import LevelCodes
from daskrecon._sources.resolver import Use, declared_gaps
from daskrecon._types import Array


def needs_parsing(variable: Variable, use: Use) -> bool:
    """Whether its values are read whole, to find out what they are."""
    reader = variable.reader
    if reader.dtype.kind not in "biufMm" or (variable.series is not None and tables.is_installed()):
        return True
    classes = use.classes and isinstance(reader, MemoryReader) and reader.dtype.kind in "iu"
    if classes and (np.abs(load_all(reader)) >= EXACT_INTEGERS).any():
        return True
    new_levels = use.known is None or variable.kind != "number"
    return use.kind == "category" and variable.kind != "category" and new_levels


def field_of(variable: Variable, use: Use, by_position: bool) -> tuple[Column, Field, Variable]:
    """The column as blocks hold it, the field that gives it, and the array that the field reads."""
    if needs_parsing(variable, use):
        variable = _parsed(variable, use)
    variable = _as_known(_masked(variable, use), use.known, by_position)
    found = variable.column(use.name)
    if found.kind == "time":
        found = replace(found, zone=variable.zone)
    column = use.resolve(found, found.levels)
    # The CF conventions make the times of xarray, netCDF and zarr UTC.
    zone = use.clock_zone(found.zone, is_utc=variable.dims is not None)
    field = Field(variable.name, use.role, variable.encoding, zone=zone if found.zone == "" else "")
    typed = variable.series is not None or bool(variable.zone)
    if typed or variable.from_file or variable.encoding.valid != UNBOUNDED:
        field = replace(field, revision=2)
    if column.kind == "category":
        codes = _codes(variable, column, use, by_position)
        field = replace(
            field, codes=codes, coded=bool(variable.levels), lenient=use.lenient, what=use.what
        )
    return column, field, variable


def as_given(variable: Variable, stored: Array) -> Array:
    """Some stored values as the labels, times or numbers that they stand for."""
    if variable.levels:
        return np.array([*variable.levels, None], object)[stored]
    encoding = variable.encoding
    if stored.dtype.kind not in "iuf" or (variable.kind == "number" and encoding == Encoding()):
        return stored
    if variable.kind != "number":
        micro = np.round(1e6 * encoding.decode(stored))
        ordinary = variable.column("").calendar in ("", "standard")
        return (
            micro.astype("M8[us]" if variable.kind == "time" else "m8[us]") if ordinary else stored
        )
    if encoding == Encoding(encoding.masks, valid=encoding.valid):
        return np.ma.masked_where(encoding.gaps(stored), stored)
    return encoding.decode(stored)


def _codes(variable: Variable, column: Column, use: Use, by_position: bool) -> dict[Any, int]:
    """The code for each stored value that is one of the column's levels, in their order."""
    lookup = column.lookup()
    if not variable.levels:
        # Knots show every level of a large category as a number.
        every = by_position and not column.indicators
        codes = {n: i for i, n in enumerate(lookup.numbers)} if every else lookup.by_number
        single = variable.reader.dtype == np.float32
        return {float(np.float32(n)) if single else n: code for n, code in codes.items()}
    places = [lookup.place(level, variable.held_as == "float") for level in variable.levels]
    if None in places and not use.lenient:
        raise column.unseen(use.what, variable.levels[places.index(None)])
    pairs = sorted((place, stored) for stored, place in enumerate(places) if place is not None)
    return {stored: place for place, stored in pairs}


def _as_known(variable: Variable, known: Column | None, by_position: bool) -> Variable:
    """Plain numbers may stand for any kind: for levels, for seconds, or for hours and the like."""
    if known is None or variable.kind in (known.kind, "category"):
        return variable
    if variable.kind != "number":
        as_seconds = by_position and known.kind == "number"
        return replace(variable, kind="number", attributes={}) if as_seconds else variable
    encoding = variable.encoding
    if known.kind == "duration":
        unit = seconds_in(str(variable.attributes.get("units", "")).strip().lower())
        encoding = replace(encoding, unit=unit or encoding.unit)
    return replace(variable, kind=known.kind, encoding=encoding, calendar=known.calendar, zone=None)


def _masked(variable: Variable, use: Use) -> Variable:
    """With the numbers that the user declared missing as NaN."""
    if not use.read.na_values or variable.kind != "number" or variable.reader.dtype.kind == "b":
        return variable
    masks = list(variable.encoding.masks)
    for text in use.read.na_values:
        with suppress(ValueError):
            masks.append(mask_of(float(text), variable.reader.dtype))
    return replace(variable, encoding=replace(variable.encoding, masks=tuple(masks)))


def _parsed(variable: Variable, use: Use) -> Variable:
    """In memory, as numbers or as the codes of its own levels."""
    dtype, cells = variable.reader.dtype, math.prod(variable.shape)
    if dtype.kind == "c":
        raise DataError(f"{use.what} is complex; fit its real and imaginary parts as two columns")
    if dtype.kind not in "biufMmOSTU":
        raise DataError(f"{use.what} holds {dtype} values, not numbers")
    if cells > MAX_TEXT_CELLS and not isinstance(variable.reader, MemoryReader):
        raise DataError(
            f"{use.what} holds {cells:,} labels, and at most {MAX_TEXT_CELLS:,} are read from a "
            "chunked array; store it as numbers, or leave it out with " + option("features", ...)
        )
    found, values = _column(variable, use) if cells else (Column(use.name), np.empty(0))
    if found.levels:
        values = np.nan_to_num(values, nan=-1).astype(np.int32)
    return replace(
        variable, reader=MemoryReader(values.reshape(variable.shape)), encoding=Encoding(),
        kind=found.kind, levels=found.levels, calendar=found.calendar, held_as=found.held_as,
        zone=found.zone,
    )  # fmt: skip


def _column(variable: Variable, use: Use) -> tuple[Column, Array]:
    """Text is read as it is in a table. Without the "tables" extra, new text is labels."""
    values = as_given(variable, load_all(variable.reader)).ravel()
    objects = values if values.dtype == object else ()
    zoned = next((value for value in objects if getattr(value, "tzinfo", None)), None)
    special = zoned is not None or variable.series is not None
    plain = values.dtype == object and use.kind != "category"
    if plain and not (special and tables.is_installed()) and (numbers := from_objects(values)):
        kind, values, calendar, held_as = numbers
        zone = zones.name_of(zoned) if kind == "time" and zoned is not None else ""
        return Column(use.name, kind, calendar=calendar, held_as=held_as, zone=zone), values
    if tables.is_installed():
        return tables.decode_column(values if variable.series is None else variable.series, use)
    if use.known is not None and use.known.kind != "category":
        texts = [_label(value, verbatim=False) for value in values.tolist()]
        read, shown = read_texts(texts, use.known.kind, use)
        return Column(use.name, use.known.kind, zone=shown), np.array(read)
    codes = LevelCodes(use.what, use.kind == "category" or use.takes_any_labels)
    gaps = declared_gaps(use.read)
    labels = [_label(value, verbatim=use.classes) for value in values.tolist()]
    found = codes.add([None if is_gap(text, gaps) else text for text in labels])
    levels, places = codes.finish(len(labels))
    column = Column(use.name, "category", levels, held_as=variable.column("").held_as)
    column = column if values.dtype.kind in "biuf" else replace(column, held_as="")
    return column, np.append(places, np.nan)[np.nan_to_num(found, nan=-1).astype(np.intp)]


def _label(value: Any, verbatim: bool) -> str:
    """A value as Arrow writes it; "" for a gap."""
    text = text_of(value)
    if isinstance(value, str | bytes):
        return text if verbatim else tidy(text)
    return text.lower().removesuffix(".0")
