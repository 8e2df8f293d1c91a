"""Writing a table as a zarr group with one array for each column.

The group's attribute "daskrecon" describes it, as docs/formats.md lays down.
"""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from zarr.codecs import BloscCodec, Crc32cCodec

from daskrecon._errors import DataError, Message, note_to_json, option, warn
from daskrecon._outputs.zarr_arrays import DraftGroup
from daskrecon._progress import Progress
from daskrecon._schema.columns import Column
from daskrecon._schema.names import find
from daskrecon._schema.request import Request
from daskrecon._sources.resolver import Use
from daskrecon._sources.tables.decoder import Decoder
from daskrecon._sources.tables.detect import is_table_output, library
from daskrecon._sources.tables.inputs import data_columns
from daskrecon._sources.tables.loading import load
from daskrecon._sources.tables.scan import Scan
from daskrecon._sources.tables.survey import Survey
from daskrecon._sources.tables.table import Table, in_order
from daskrecon._storage.locate import place
from daskrecon._storage.publish import StoreDestination, refuse_overlap
from daskrecon._types import Array

FORMAT = 1
MAX_CONVERTED = 10_000
CHUNK_ROWS = 1 << 17
_CHUNK_CELLS = 1 << 22
_DIMENSION = "row"
_UNITS = {"time": "seconds since 1970-01-01", "duration": "seconds"}


def convert(data: Any, out: Any, request: Request, overwrite: bool, progress: Progress) -> int:
    inputs = [] if library(data) else [data]
    if is_table_output(out) or os.fsdecode(out).lower().endswith((".zip", ".nc")):
        refuse_overlap(out, inputs, request.storage_options)
        label = place(out, None).label
        raise ValueError(f"convert writes a zarr folder, so {label} should end in .zarr")
    destination = StoreDestination(out, request.storage_options, overwrite=overwrite, inputs=inputs)
    with destination.draft() as draft:
        table = load(data, request)
        if len(table.names) > MAX_CONVERTED:
            raise DataError(
                f"{table.label} has {len(table.names):,} columns, and at most {MAX_CONVERTED:,} "
                "are converted"
            )
        return _fill(DraftGroup(draft), table, request, progress)


def _fill(group: DraftGroup, table: Table, request: Request, progress: Progress) -> int:
    for name in request.read.categorical:
        find(name, table.names, "categorical column", table.label)
    uses = [Use(name, "X", table.label, request.read) for name in data_columns(table)]
    survey = Survey(table, uses, request.read)
    problems = {use.name: problem for use in uses if (problem := survey.problem(use.name))}
    for name in sorted(table.index):
        if not name.startswith("__"):
            problems[name] = f"{name!r} is the index of {table.label}; make it a column first"
    decoders = [survey.decoder(use) for use in uses if use.name not in problems]
    if not decoders:
        raise DataError(next(iter(problems.values()), f"{table.label} has no columns"))

    for name in (decoder.name for decoder in decoders if decoder.kind == "number"):
        if text := survey.padded(name):
            warn(
                f"column {name!r} of {table.label} has texts such as {text!r}, which are stored as "
                "numbers; if they are labels, list it in " + option("ReadOptions.categorical")
            )

    scan, arrays = Scan(table, decoders, tolerant=True), _Arrays(group, decoders)
    with progress.stage("convert", 100, "%") as advance:
        shown = 0
        for _ in in_order(arrays.writes(scan.columns(decoders))):
            if (percent := min(int(100 * table.done), 99)) > shown:
                advance(percent - shown)
                shown = percent
        decoders, places = scan.finish()
        if not scan.n_rows:
            raise DataError(f"{table.label} has no rows")
        if not decoders:
            raise DataError(next(iter(scan.problems.values())))
        arrays.finish(scan.n_rows, places, list(scan.problems))
        advance(100 - shown)

    problems |= scan.problems
    for problem in problems.values():
        warn("a column was not converted: " + problem)
    about: dict[str, Any] = {"kind": "table", "format": FORMAT, "complete": True}
    about["columns"] = [_entry(decoder.column, arrays.keys[decoder.name]) for decoder in decoders]
    about["skipped"] = [_skipped(name, problem) for name, problem in problems.items()]
    if request.read.na_values:
        about["na_values"] = request.read.na_values
    group.describe(about, consolidated=False)
    return scan.n_rows


def _skipped(name: str, problem: str) -> dict[str, object]:
    """The entry of a column that was not converted. "parts" keeps the options of its problem."""
    entry: dict[str, object] = {"name": name, "problem": "".join(problem)}
    if isinstance(problem, Message):
        entry["parts"] = note_to_json(problem)
    return entry


def _entry(column: Column, array: str) -> dict[str, object]:
    """What is known of a converted column. The later keys are there only if they say something."""
    found: dict[str, object] = {"name": column.name, "array": array, "kind": column.kind}
    found["levels"] = list(column.levels)
    if column.zone is not None:
        found["zone"] = column.zone
    if column.calendar not in ("", "standard"):
        found["calendar"] = column.calendar
    if column.held_as and (
        column.levels or (column.kind == "number" and column.held_as != "float")
    ):
        found["held_as"] = column.held_as
    return found


class _Arrays:
    """The arrays of a group, which grow by whole chunks."""

    def __init__(self, group: DraftGroup, decoders: Sequence[Decoder]) -> None:
        self._group, self._kinds = group, {d.name: d.kind for d in decoders}
        self._rows = min(CHUNK_ROWS, max(_CHUNK_CELLS // len(decoders), 1024))
        self._arrays: dict[str, Any] = {}
        self.keys = _array_keys(list(self._kinds))

    def writes(self, batches: Iterator[Mapping[str, Array]]) -> Iterator[Any]:
        """Calls that each write one chunk."""
        start = 0
        for chunk in _rechunk(batches, self._rows):
            for name in list(chunk):
                values = chunk.pop(name)
                if name not in self._arrays:
                    self._arrays[name] = self._create(name, len(values))
                if self._arrays[name].shape[0] < start + len(values):
                    self._arrays[name].resize((4 * start,))
                yield partial(_write, self._arrays[name], start, values)
            start += self._rows

    def finish(self, n_rows: int, places: Mapping[str, Array], dropped: Sequence[str]) -> None:
        """Cut the arrays to length, and number the levels in their sorted order."""
        for name, array in self._arrays.items():
            if name in dropped:
                self._group.drop(self.keys[name])
                continue
            if array.shape != (n_rows,):
                array.resize((n_rows,))
            if name in places and np.any(np.diff(places[name]) < 0):
                lookup = np.append(places[name], np.int32(-1))
                for start in range(0, n_rows, self._rows):
                    _write(array, start, lookup[array[start : start + self._rows]])

    def _create(self, name: str, rows: int) -> Any:
        kind = self._kinds[name]
        return self._group.create(
            self.keys[name],
            shape=(rows,),
            chunks=(rows,),
            dtype=np.dtype("int32" if kind == "category" else "float64"),
            fill_value=-1 if kind == "category" else np.nan,
            compressors=[BloscCodec(cname="lz4", clevel=5), Crc32cCodec()],
            dimension_names=[_DIMENSION],
            attributes={"long_name": name} | ({"units": _UNITS[kind]} if kind in _UNITS else {}),
        )


def _write(array: Any, start: int, values: Array) -> None:
    if array.dtype != values.dtype:
        values = np.nan_to_num(values, nan=-1).astype(array.dtype)
    array[start : start + len(values)] = values


def _rechunk(batches: Iterator[Mapping[str, Array]], rows: int) -> Iterator[dict[str, Array]]:
    """Columns of exactly this many rows, but for the last. A column may stop coming."""
    chunk, filled = dict[str, Array](), 0
    for batch in batches:
        used, length = 0, len(next(iter(batch.values()), ()))
        while used < length:
            count = min(rows - filled, length - used)
            chunk = {name: chunk[name] if filled else np.empty(rows) for name in batch}
            for name, values in batch.items():
                chunk[name][filled : filled + count] = values[used : used + count]
            used, filled = used + count, (filled + count) % rows
            if not filled:
                yield chunk
    if filled:
        yield {name: values[:filled] for name, values in chunk.items()}


def _array_keys(names: Sequence[str]) -> dict[str, str]:
    """Names that every file system takes, and keeps apart."""
    keys, taken = {}, {_DIMENSION, "con", "prn", "aux", "nul"}
    for name in names:
        key = base = re.sub(r"[^A-Za-z0-9_-]+", "_", name).strip("_")[:80] or "column"
        count = 1
        while key.lower() in taken:
            count += 1
            key = f"{base}_{count}"
        keys[name] = key
        taken.add(key.lower())
    return keys
