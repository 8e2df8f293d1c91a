"""Dask DataFrames. Each pass computes the partitions again, next to the tasks that use them."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

from dask.task_spec import Task, TaskRef

from daskrecon._errors import DataError
from daskrecon._sources.tables.decoder import Decoder
from daskrecon._sources.tables.frames import FrameColumns, read_frame
from daskrecon._sources.tables.graphs import compute
from daskrecon._sources.tables.rows import DecodedRows, Reader, TypedTable, content_hash, overlaps
from daskrecon._sources.tables.scan import Scan
from daskrecon._sources.tables.table import Batch, Batches, Marks
from daskrecon._types import Array


class DaskTable(TypedTable):
    def __init__(self, frame: Any, client: Any, label: str = "the Dask DataFrame") -> None:
        self._frame = frame.to_frame() if frame.ndim == 1 else frame
        self._client = client
        self._columns = FrameColumns.of(self._frame._meta, label)
        self._columns.describe(self, self._frame._meta)

    def batches(self, names: Sequence[str], decimals: Marks = None) -> Batches:
        parts, columns = self._select(names)
        first = 0
        graph = dict(parts[0].dask)
        for done, part in enumerate(parts):
            (frame,) = compute(graph, {}, [part.key], self._client)
            self.done = done / len(parts)
            if len(frame):
                yield partial(columns.batch, frame, names, first)
            first += len(frame)

    def typed(self, name: str) -> Batch | None:
        meta = self._frame._meta_nonempty
        plain = self._columns.series(meta, name).dtype.kind in "biufmM"
        return self._columns.batch(meta, [name]) if plain else None

    def rows(self, decoders: Sequence[Decoder]) -> DecodedRows:
        parts, columns = self._select([decoder.name for decoder in decoders])
        scan, edges = Scan(self, decoders), [0]
        for length, labels in _each(partial(_count, columns, scan.open), parts, self._client):
            scan.count(length, labels)
            edges.append(scan.n_rows)
        decoders = scan.finish()[0]

        def between(start: int, stop: int) -> Reader:
            found = list(overlaps(edges, start, stop))
            spans = [(edges[i], edges[i + 1], low, high) for i, low, high in found]
            return partial(_read, columns, decoders, spans), tuple(
                parts[i].key for i, _, _ in found
            )

        hashes = partial(_each, partial(_hash, columns, decoders), parts, self._client)
        return DecodedRows(decoders, edges, between, hashes, dict(parts[0].dask))

    def _select(self, names: Sequence[str]) -> tuple[list[Any], FrameColumns]:
        """The partitions with only these columns, so that Dask need not read the others."""
        frame, whole = self._frame, self._columns
        kept = [name for name in names if name in whole.places]
        if not kept or not frame.columns.is_unique:
            return frame.to_delayed(), whole
        frame = frame[[frame.columns[whole.places[name]] for name in kept]]
        places = {name: i for i, name in enumerate(kept)}
        return frame.to_delayed(), FrameColumns(places, whole.index, whole.label)


def _each(function: Callable[[Any], Any], parts: Sequence[Any], client: Any) -> list[Any]:
    """The function's result for each partition."""
    name = f"survey-{uuid.uuid4().hex}"
    tasks = {(name, i): Task((name, i), function, TaskRef(p.key)) for i, p in enumerate(parts)}
    return compute(dict(parts[0].dask), tasks, list(tasks), client)


def _count(columns: FrameColumns, decoders: Sequence[Decoder], frame: Any) -> tuple[int, Any]:
    batch = columns.batch(frame, [decoder.name for decoder in decoders])
    return len(frame), {decoder.name: decoder.labels(batch)[0] for decoder in decoders}


def _hash(columns: FrameColumns, decoders: Sequence[Decoder], frame: Any) -> str:
    return content_hash(read_frame(columns, decoders, frame, 0))


def _read(
    columns: FrameColumns,
    decoders: Sequence[Decoder],
    spans: Sequence[tuple[int, int, int, int]],
    *frames: Any,
) -> Iterator[Array]:
    for (first, last, low, high), frame in zip(spans, frames, strict=True):
        if len(frame) != last - first:
            raise DataError(
                f"a partition of {columns.label} had {last - first} rows and now has "
                f"{len(frame)}; it must give the same rows each time, so persist or save it first"
            )
        yield from read_frame(columns, decoders, frame.iloc[low:high], first + low)
