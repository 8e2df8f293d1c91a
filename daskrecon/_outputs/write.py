"""Batch prediction: a pass whose tasks write a function of their rows to a zarr group."""

import functools
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from daskrecon._digest import digest
from daskrecon._engine.base import Pass
from daskrecon._engine.runner import Runner
from daskrecon._engine.tree import rows_per_task
from daskrecon._errors import DataError
from daskrecon._outputs.destination import MANIFEST, Destination, manifest
from daskrecon._outputs.provenance import paths_behind
from daskrecon._outputs.zarr_arrays import Layout, Writable, copy_coordinate, describe
from daskrecon._schema.request import Output, Request
from daskrecon._sources import tables
from daskrecon._sources.arrays import grid
from daskrecon._sources.arrays.catalog import Variable
from daskrecon._sources.arrays.readers import MemoryReader
from daskrecon._sources.arrays.source import ArraySource
from daskrecon._sources.mapping import RowFunction, axis_names
from daskrecon._sources.open import open_source
from daskrecon._sources.source import Block, Piece, Source
from daskrecon._sources.stores.catalog import probe
from daskrecon._types import Array, Partial

#: The version of the finished store, which its attributes record.
FORMAT = 1
_LABEL = "predict"
_CHUNK_ROWS = (1 << 14, 1 << 19)


def write_rows(
    data: Any,
    out: str | os.PathLike[str],
    request: Request,
    function: RowFunction,
    outputs: Sequence[Output],
    *,
    identity: str,
    overwrite: bool,
    runner: Runner,
    cost: float,
) -> int:
    """Write `function` of each row of `data` to `out`, and return the number of rows.

    `identity` is a digest of the function, and `cost` its floating-point operations for one row.
    An unfinished zarr output is finished if it has the same identity and the same input.
    """
    if not isinstance(out, str | os.PathLike):
        raise ValueError(f"out must be a path or a URL, not a {type(out).__name__}")
    request = replace(request, y=None, weights=None, need_target=False, client=runner.client)
    named = [os.fsdecode(data)] if isinstance(data, str | os.PathLike) else [*paths_behind(data)]
    if tables.is_table_output(out):
        with (
            open_source(data, request) as source,
            runner.progress.stage(_LABEL, source.n_rows) as advance,
        ):
            return tables.write_table(
                source, out, function, outputs,
                overwrite=overwrite, inputs=[*named, *getattr(source, "paths", ())],
                storage_options=request.storage_options, on_rows=advance, client=runner.client,
            )  # fmt: skip

    destination = Destination(out, request.storage_options, overwrite)
    destination.protect(named)
    destination.check()
    with open_source(data, request) as source:
        destination.protect(getattr(source, "paths", ()))
        plan = _plan(source, outputs, cost)
        job = digest([identity, source.fingerprint(), plan.arrays])
        resumed = destination.begin(job)
        store = destination.draft
        done = plan.written(store) if resumed else np.zeros(len(plan.edges) - 1, bool)
        if reused := int(np.diff(plan.edges)[done].sum()):
            runner.progress.say(f"{_LABEL}: {reused:,} rows were written by an earlier run")
        if not done.all():
            rest = _Remaining(source, plan.edges, done, store)
            runner.run(_Write(function, plan, store, job, cost), rest, _LABEL)
        _check_owner(store, job)
        if not plan.written(store).all():
            raise DataError(
                f"chunks that the workers wrote are not in {store.label}; write to a place that "
                "every worker shares with this program"
            )
        _finish(store, plan, source, outputs)
        destination.publish(job)
        return source.n_rows


@dataclass(frozen=True)
class _Plan:
    """The arrays to write. Their chunks are consecutive rows, and the same rows in each."""

    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dims: tuple[str, ...]
    arrays: Sequence[Layout]

    @functools.cached_property
    def edges(self) -> Array:
        return grid.tile_edges(self.shape, self.chunks)

    def keys(self, chunk: int) -> list[str]:
        """The key of this chunk in each array."""
        counts = [math.ceil(n / size) for n, size in zip(self.shape, self.chunks, strict=True)]
        index = [int(i) for i in np.unravel_index(chunk, counts)]
        return [a.key([*index, *[0] * (len(a.shape) - len(index))]) for a in self.arrays]

    def written(self, store: Writable) -> Array:
        """Whether each chunk is there in every array. A power cut can leave an empty file."""
        keys = [self.keys(chunk) for chunk in range(len(self.edges) - 1)]
        there = np.ones(len(keys), bool)
        for array, own in zip(self.arrays, zip(*keys, strict=True), strict=False):
            there &= [bool(stamp and stamp.size) for stamp in store.stamps(array.name, own)]
        return there


def _plan(source: Source, outputs: Sequence[Output], cost: float) -> _Plan:
    shape, dims = (source.n_rows,), ("row",)
    if isinstance(source, ArraySource) and source.dims is not None:
        shape, dims = source.shape, source.dims  # type: ignore[assignment]
    least, most = _CHUNK_ROWS
    rows = min(max(rows_per_task(max(source.n_rows, 1), cost), least), most)
    # As long as the input's pieces, or an even part of one, so that no input is read twice.
    rows = max((stop - start for start, stop in _spans(source, rows)), default=1)
    chunks = grid.tile(shape, math.ceil(rows / math.ceil(rows / most)))
    taken = [*dims, *(c.name for c in _coordinates(source, dims))]
    arrays = [
        Layout(o.name, (*shape, *o.shape), (*chunks, *o.shape), (*dims, *axis_names(o, taken)))
        for o in outputs
    ]
    return _Plan(shape, chunks, dims, arrays)


def _spans(source: Source, rows: int) -> list[grid.Span]:
    if isinstance(source, ArraySource):
        return source.spans(rows)
    return [(piece.start, piece.stop) for piece in source.pieces(rows)] if source.n_rows else []


class _Remaining(Source):
    """The rows of the chunks that are not written yet, in pieces of whole chunks."""

    def __init__(self, source: Any, edges: Array, done: Array, store: Writable) -> None:
        self._source, self._edges, self._done, self._store = source, edges, done, store
        self.n_rows = int(np.diff(edges)[~done].sum())
        self.schema = source.schema
        self.label = f"{source.label} or {store.label}" if source.probe() else store.label

    def pieces(self, rows: int) -> list[Piece]:
        edges, done = self._edges, self._done
        wished = [start for start, _ in _spans(self._source, rows)]
        nearest = np.rint(np.interp(wished, edges, np.arange(len(edges)))).astype(int)
        cuts = np.unique([0, len(done), *nearest, *(np.flatnonzero(np.diff(done)) + 1)])
        return [
            self._source.piece(int(edges[a]), int(edges[b]))
            for a, b in pairwise(cuts)
            if not done[a]
        ]

    def fingerprint(self) -> str:
        return digest([self._source.fingerprint(), self._done])

    def graph(self) -> Mapping[Any, Any]:
        return dict(self._source.graph())

    def probe(self) -> Callable[[], None]:
        return functools.partial(_probe_both, self._source.probe(), self._store)


def _probe_both(input_probe: Callable[[], None] | None, store: Writable) -> None:
    if input_probe is not None:
        input_probe()
    probe(store, MANIFEST)


def _check_owner(store: Writable, job: str) -> None:
    if store.get(MANIFEST) != manifest(job):
        raise DataError(
            f"{store.label} has been removed or taken over by another run, or this machine "
            "cannot see it"
        )


class _Write(Pass):
    """Each chunk is written whole, by the one task that has its rows. Doing so twice is safe."""

    name = "predict"

    def __init__(
        self, function: RowFunction, plan: _Plan, store: Writable, job: str, cost: float
    ) -> None:
        self.function, self.plan, self.store, self.job = function, plan, store, job
        self.cost = cost

    def block(self, block: Block) -> Partial:
        return self.piece(iter([block]))

    def piece(self, blocks: Iterator[Block]) -> Partial:
        edges, rows = self.plan.edges, 0
        held: list[Sequence[Array]] = []
        for block in blocks:
            results, at, end = self.function(block.X), block.start, block.start + len(block.X)
            while at < end:
                chunk = int(edges.searchsorted(at, "right")) - 1
                stop = min(int(edges[chunk + 1]), end)
                held.append([values[at - block.start : stop - block.start] for values in results])
                if stop == edges[chunk + 1]:
                    self._write(chunk, held)
                    held = []
                at = stop
            rows += len(block.X)
        return {"rows": np.array(rows)}

    def _write(self, chunk: int, held: Sequence[Sequence[Array]]) -> None:
        plan = self.plan
        box = grid.hull(plan.shape, int(plan.edges[chunk]), int(plan.edges[chunk + 1]))
        encoded = [
            array.encode(np.concatenate(parts).reshape(grid.extent(box) + array.shape[len(box) :]))
            for array, parts in zip(plan.arrays, zip(*held, strict=True), strict=True)
        ]
        # A task can outlive its run, and must not write into the output of the next.
        _check_owner(self.store, self.job)
        for key, data in zip(plan.keys(chunk), encoded, strict=True):
            self.store.put(key, data)


def _coordinates(source: Source, dims: Sequence[str]) -> list[Variable]:
    if not isinstance(source, ArraySource) or source.dims is None:
        return []
    found = [source.catalog[name] for name in source.catalog.coordinates if _is_key(name)]
    return [c for c in found if c.dims is not None and set(c.dims) <= set(dims)]


def _is_key(name: str) -> bool:
    return not (set(name) & set("/\\") or name.startswith(".") or name in ("", "zarr.json"))


def _finish(store: Writable, plan: _Plan, source: Source, outputs: Sequence[Output]) -> None:
    """Write the coordinates and then the metadata."""
    coordinates = {c.name: c for c in _coordinates(source, plan.dims)}
    for output, array in zip(outputs, plan.arrays, strict=True):
        coordinates.pop(array.name, None)
        for dim, (_, labels) in zip(array.dims[len(plan.dims) :], output.axes, strict=True):
            coordinates[dim] = Variable(dim, MemoryReader(np.array(labels)), (dim,))
    copied = [layout for c in coordinates.values() if (layout := copy_coordinate(store, c))]
    others = " ".join(c.name for c in copied if c.dims != (c.name,))
    attributes = {"coordinates": others} if others else {}
    arrays = [replace(array, attributes=attributes) for array in plan.arrays]
    describe(store, arrays + copied, {"daskrecon": {"kind": "predictions", "format": FORMAT}})
