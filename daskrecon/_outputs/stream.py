"""A function's results in row order, a few pieces at a time, for a file that one process writes."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, cast

import dask.threaded
import numpy as np
from dask.system import CPU_COUNT
from dask.task_spec import DataNode, Task, TaskRef

from daskrecon._engine.cluster import Cluster
from daskrecon._maths.blas import one_thread
from daskrecon._schema.request import Output
from daskrecon._sources.source import Block, Piece, Source
from daskrecon._sources.tables.graphs import culled
from daskrecon._types import Array

PIECE_ROWS = 1 << 15
#: The most that the results of the pieces in flight may take.
_WINDOW_BYTES = 64 << 20


class Watch(Protocol):
    """Counts the rows that deserve a warning, and gives it."""

    def strays(self, X: Array) -> Array: ...

    def warn(self, counts: Array) -> None: ...


@dataclass(frozen=True)
class Results:
    """What is to be written for each row."""

    function: Callable[..., Sequence[Array]]
    outputs: Sequence[Output]
    #: A digest of the function, and its floating-point operations for one row.
    identity: str = ""
    cost: float = 5e3
    watch: Watch | None = None
    #: Columns of the input that go beside the results.
    keep: Sequence[str] = field(default=())

    def of(self, block: Block) -> tuple[Sequence[Array], Array]:
        """The results, and the counts of the watch."""
        counts = np.zeros(1, int) if self.watch is None else self.watch.strays(block.X)
        return self.function(*block.arguments), counts

    def warn(self, counts: Array) -> None:
        if self.watch is not None:
            self.watch.warn(counts)


def _piece(job: tuple[Results, Callable[..., Any]], read: Any, *needs: Any) -> tuple[Any, Array]:
    results, encode = job
    with one_thread():
        values, counts = zip(*map(results.of, read(*needs)), strict=True)
    return encode([np.concatenate(parts) for parts in zip(*values, strict=True)]), np.sum(
        counts, axis=0
    )


def in_row_order(
    source: Source, results: Results, encode: Callable[[list[Array]], Any], client: Any
) -> Iterator[tuple[Piece, Any]]:
    """Each piece with its encoded results. With a `client` the workers compute them."""
    threads, get = CPU_COUNT, cast(Any, dask.threaded.get)
    if client is not None:
        (cluster := Cluster(client)).check(source)
        threads, get = sum(client.nthreads().values()), cluster.get
    width = sum(int(np.prod(output.shape)) for output in results.outputs)
    rows = min(PIECE_ROWS, max(_WINDOW_BYTES // (16 * 24 * width), 256))
    graph, strays = source.graph(), np.zeros(1, int)
    for window in _windows(source.pieces(rows), threads, _WINDOW_BYTES // (24 * width)):
        run = uuid.uuid4().hex
        job = DataNode(f"predict-setup-{run}", (results, encode))
        keys = [(f"predict-{run}", i) for i in range(len(window))]
        tasks = dict[Any, Any]({job.key: job})
        for key, piece in zip(keys, window, strict=True):
            needs = map(TaskRef, cast(tuple[str, ...], piece.needs))
            tasks[key] = Task(key, _piece, job.ref(), piece.read, *needs)
        for piece, (encoded, counts) in zip(
            window, get(culled(graph, tasks, keys), keys), strict=True
        ):
            strays = strays + counts
            yield piece, encoded
    results.warn(strays)


def _windows(pieces: Sequence[Piece], least: int, rows: int) -> Iterator[list[Piece]]:
    window: list[Piece] = []
    for piece in pieces:
        window.append(piece)
        if len(window) >= least and piece.stop - window[0].start >= rows:
            yield window
            window = []
    if window:
        yield window
