"""A pass whose tasks write a function of their rows to a zarr group."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numcodecs
import numpy as np

from daskrecon._digest import StoredKey, digest
from daskrecon._engine.base import Pass
from daskrecon._engine.runner import Runner
from daskrecon._engine.tree import rows_per_task
from daskrecon._errors import DataError
from daskrecon._outputs.beside import Surroundings
from daskrecon._outputs.stream import Results
from daskrecon._outputs.zarr_arrays import ZSTD, DraftGroup, as_json
from daskrecon._schema.request import Output
from daskrecon._sources.arrays import grid
from daskrecon._sources.arrays.source import ArraySource
from daskrecon._sources.source import Block, Piece, Source, every_probe
from daskrecon._storage.base import Place
from daskrecon._storage.publish import MANIFEST, Draft, StoreDestination
from daskrecon._types import Array, Partial

#: The version of the finished store, which its attributes record.
FORMAT = 1
LABEL = "predict"
_CHUNK_ROWS = (1 << 14, 1 << 19)
_FLOAT = np.dtype("<f8")


def write_store(
    source: Source, destination: StoreDestination, results: Results, runner: Runner
) -> None:
    """An unfinished store is finished, if it is of the same function and the same input."""
    around = Surroundings(source, results)
    plan = _Plan(around.shape, _chunks(source, around.shape, results.cost), results.outputs)
    arrays = [plan.identity(output, around.dims[output.name]) for output in results.outputs]
    with destination.draft(digest([results.identity, source.fingerprint(), arrays])) as draft:
        store = draft.place
        done = plan.written(store) if draft.resumed else np.zeros(len(plan.edges) - 1, bool)
        if reused := int(np.diff(plan.edges)[done].sum()):
            runner.progress.say(f"{LABEL}: {reused:,} rows were written by an earlier run")
        if not done.all():
            rest = _Remaining(
                source, plan.edges, done, store, results.least_rows(source, runner.client)
            )
            results.warn(runner.run(_Write(results, plan, draft), rest, LABEL)["strays"])
        draft.check()
        if not plan.written(store).all():
            raise DataError(
                f"chunks that the workers wrote are not in {store.label}; write to a place that "
                "every worker shares with this program"
            )
        _finish(DraftGroup(draft), plan, around)


@dataclass(frozen=True)
class _Plan:
    """The arrays to write. Their chunks are consecutive rows, and the same rows in each."""

    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    outputs: Sequence[Output]

    @functools.cached_property
    def edges(self) -> Array:
        return grid.tile_edges(self.shape, self.chunks)

    def layout(self, output: Output) -> dict[str, Any]:
        shape, chunks = (*self.shape, *output.shape), (*self.chunks, *output.shape)
        return {"name": output.name, "shape": shape, "chunks": chunks}

    def identity(self, output: Output, dims: tuple[str, ...]) -> StoredKey:
        """What an unfinished store knows an array by."""
        layout = self.layout(output)
        return StoredKey("ArrayLayout", **layout, dims=dims, dtype="float64", attributes={})

    def keys(self, chunk: int) -> list[str]:
        """The key of this chunk in each array."""
        counts = [math.ceil(n / size) for n, size in zip(self.shape, self.chunks, strict=True)]
        index = "/".join(map(str, np.unravel_index(chunk, counts)))
        return [f"{output.name}/c/{index}" + "/0" * len(output.shape) for output in self.outputs]

    def written(self, store: Place) -> Array:
        """Whether each chunk is there in every array. A power cut can leave an empty file."""
        keys = [self.keys(chunk) for chunk in range(len(self.edges) - 1)]
        there = np.ones(len(keys), bool)
        for output, own in zip(self.outputs, zip(*keys, strict=True), strict=False):
            there &= [bool(stamp and stamp.size) for stamp in store.stamps(output.name, own)]
        return there


def _chunks(source: Source, shape: tuple[int, ...], cost: float) -> tuple[int, ...]:
    least, most = _CHUNK_ROWS
    rows = min(max(rows_per_task(max(source.n_rows, 1), cost), least), most)
    # As long as the input's pieces, or an even part of one, so that no input is read twice.
    rows = max((stop - start for start, stop in _spans(source, rows)), default=1)
    return grid.tile(shape, math.ceil(rows / math.ceil(rows / most)))


def _spans(source: Source, rows: int) -> list[grid.Span]:
    if isinstance(source, ArraySource):
        return source.spans(rows)
    return [(piece.start, piece.stop) for piece in source.pieces(rows)] if source.n_rows else []


class _Remaining(Source):
    """The rows of the chunks that are not written yet, in pieces of whole chunks."""

    def __init__(
        self, source: Any, edges: Array, done: Array, store: Place, least_rows: int
    ) -> None:
        self._least_rows = least_rows
        self._source, self._edges, self._done, self._store = source, edges, done, store
        self.n_rows = int(np.diff(edges)[~done].sum())
        self.schema = source.schema
        self.label = f"{source.label} or {store.label}" if source.probe() else store.label

    def pieces(self, rows: int) -> list[Piece]:
        edges, done = self._edges, self._done
        wished = [start for start, _ in _spans(self._source, max(rows, self._least_rows))]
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

    def probe(self) -> Callable[[], None] | None:
        return every_probe(self._source.probe(), functools.partial(self._store.require, MANIFEST))


class _Write(Pass):
    """Each chunk is written whole, by the one task that has its rows. Doing so twice is safe."""

    name = "predict"

    def __init__(self, results: Results, plan: _Plan, draft: Draft) -> None:
        self.results, self.plan, self.draft, self.cost = results, plan, draft, results.cost

    def block(self, block: Block) -> Partial:
        return self.piece(iter([block]))

    def piece(self, blocks: Iterator[Block]) -> Partial:
        edges, strays = self.plan.edges, np.zeros(1, int)
        held: list[Sequence[Array]] = []
        for block, results, counts in self.results.of(blocks):
            at, end = block.start, block.start + len(block.X)
            while at < end:
                chunk = int(edges.searchsorted(at, "right")) - 1
                stop = min(int(edges[chunk + 1]), end)
                held.append([values[at - block.start : stop - block.start] for values in results])
                if stop == edges[chunk + 1]:
                    self._write(chunk, held)
                    held = []
                at = stop
            strays = strays + counts
        return {"strays": strays}

    def _write(self, chunk: int, held: Sequence[Sequence[Array]]) -> None:
        """One at the edge of the grid is padded after its last row, as chunks are runs of rows."""
        plan, encoded = self.plan, []
        for output, parts in zip(plan.outputs, zip(*held, strict=True), strict=True):
            values = np.zeros(math.prod(plan.chunks) * len(output.columns), _FLOAT)
            np.concatenate(parts, axis=None, out=values[: sum(part.size for part in parts)])
            encoded.append(bytes(numcodecs.Zstd(**ZSTD).encode(values)))
        self.draft.put(dict(zip(plan.keys(chunk), encoded, strict=True)))


def _finish(group: DraftGroup, plan: _Plan, around: Surroundings) -> None:
    """Write the arrays beside the results, and then the metadata."""
    for output in plan.outputs:
        attributes = as_json(around.attributes | output.attributes | {"_FillValue": np.nan})
        layout, dims = plan.layout(output), around.dims[output.name]
        group.create(**layout, dtype=_FLOAT, dimension_names=dims, attributes=attributes)
    for variable in around.variables:
        group.add(variable, around)
    # xarray warns of a store without consolidated metadata.
    group.describe({"kind": "predictions", "format": FORMAT}, consolidated=True)
