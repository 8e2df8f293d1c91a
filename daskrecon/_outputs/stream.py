"""A function's results in row order, a few pieces at a time, for a file that one process writes."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeAlias, cast

import dask.threaded
import numpy as np
from dask.system import CPU_COUNT
from dask.task_spec import Task, TaskRef

from daskrecon._engine.cluster import Cluster
from daskrecon._engine.workers import spare_bytes
from daskrecon._maths.blas import one_thread
from daskrecon._schema.request import Output
from daskrecon._sources.grouping import Grouping, applied
from daskrecon._sources.source import Block, Piece, Source
from daskrecon._sources.tables.graphs import culled
from daskrecon._types import Array

PIECE_ROWS = 1 << 15
#: The most that the results of the pieces in flight may take.
_WINDOW_BYTES = 64 << 20
#: What a function that groups its rows keeps between them.
_KEPT_BYTES = 160 << 20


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
    grouping: Grouping | None = None

    def of(self, blocks: Iterator[Block]) -> Iterator[tuple[Block, Sequence[Array], Array]]:
        """Consecutive rows, each run with its results and the counts of the watch."""
        for block, results in applied(self.function, blocks, self.grouping):
            counts = np.zeros(1, int) if self.watch is None else self.watch.strays(block.X)
            yield block, results, counts

    def least_rows(self, source: Source, client: Any) -> int:
        """The rows that a task should group, if that leaves no thread idle and no worker full."""
        if self.grouping is None:
            return 0
        threads = CPU_COUNT if client is None else max(sum(client.nthreads().values()), 1)
        inputs = len(source.schema.inputs)
        affordable = (spare_bytes(client) - _KEPT_BYTES) / (32 * (inputs + 5))
        return int(min(self.grouping.most_rows(inputs), -(-source.n_rows // threads), affordable))

    def warn(self, counts: Array) -> None:
        if self.watch is not None:
            self.watch.warn(counts)


Job: TypeAlias = Callable[[], tuple[Results, Callable[..., Any]]]


def _piece(job: Job, read: Any, *needs: Any) -> tuple[Any, Array]:
    results, encode = job()
    with one_thread():
        _, values, counts = zip(*results.of(read(*needs)), strict=True)
    joined = [np.concatenate(parts) for parts in zip(*values, strict=True)]
    return encode(joined), np.sum(counts, axis=0)


def in_row_order(
    source: Source, results: Results, encode: Callable[[list[Array]], Any], client: Any
) -> Iterator[tuple[Piece, Any]]:
    """Each piece with its encoded results. With a `client` the workers compute them."""
    with ExitStack() as stack:
        threads, get = CPU_COUNT, cast(Any, dask.threaded.get)
        job: Job | TaskRef = lambda: (results, encode)  # noqa: E731
        if client is not None:
            (cluster := Cluster(client)).check(source)
            threads, get = sum(client.nthreads().values()), cluster.get
            # Each worker gets the model once, however many windows there are.
            (held,) = stack.enter_context(cluster.hold("predict-setup", [(results, encode)]))
            job = TaskRef(held.key)
        row_bytes = 24 * sum(int(np.prod(output.shape)) for output in results.outputs)
        rows = min(PIECE_ROWS, max(_WINDOW_BYTES // (16 * row_bytes), 256))
        grouped = min(
            results.least_rows(source, client), 4 * _WINDOW_BYTES // (threads * row_bytes)
        )
        pieces = source.pieces(max(rows, grouped))
        graph, strays = source.graph(), np.zeros(1, int)
        for window in _windows(pieces, threads, _WINDOW_BYTES // row_bytes):
            run = uuid.uuid4().hex
            keys = [(f"predict-{run}", i) for i in range(len(window))]
            tasks = {}
            for key, piece in zip(keys, window, strict=True):
                needs = map(TaskRef, cast(tuple[str, ...], piece.needs))
                tasks[key] = Task(
                    key, _piece, job, piece.read, *needs, _data_producer=not piece.needs
                )
            done = get(culled(graph, tasks, keys), keys)
            for piece, (encoded, counts) in zip(window, done, strict=True):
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
