"""Running passes, on Dask's threads or on a cluster, with progress and checkpoints."""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, Self

import dask.threaded
import numpy as np
from dask.system import CPU_COUNT
from dask.utils import format_bytes

from daskrecon._digest import StoredKey, digest
from daskrecon._engine import scratch
from daskrecon._engine.base import Pass, Result
from daskrecon._engine.checkpoint import Checkpoint
from daskrecon._engine.cluster import Cluster, current_client
from daskrecon._engine.heap import warm_heap
from daskrecon._engine.items import Lazy, Map, packed, unpacked, windows
from daskrecon._engine.memory import Shards, split
from daskrecon._engine.remote import Sealed
from daskrecon._engine.scratch import Scratch
from daskrecon._engine.tree import FLOPS, Key, Setup, Tree, rows_per_task
from daskrecon._errors import warn
from daskrecon._maths.blas import one_thread
from daskrecon._maths.threads import cores
from daskrecon._progress import Progress, ProgressOption
from daskrecon._sources.source import Block, Piece, Source
from daskrecon._types import Partial

#: The most parts, and the most bytes of them, that a pass sends to the driver.
_FROM_CLUSTER = 64, 16 << 20
_TO_CHECKPOINT = 128, 1 << 30
#: A pass inside a stage is checkpointed on its own if it takes this long on one core.
_LONG_SECONDS = 10.0
#: A pass of so few operations takes no less through a scheduler than on one core.
BRIEF_WORK = 0.06 * FLOPS
#: Temporary tables of up to so many bytes stay in the driver's memory.
HELD_BYTES = 32 << 20


def _unseen(count: int, reused: bool = False) -> None:
    """Progress that nobody follows."""


class Runner:
    """Everything that one call does with Dask goes through its runner."""

    def __init__(self, client: Any = None, progress: ProgressOption = None) -> None:
        self.client = current_client(client)
        self.progress = Progress(progress)
        self.checkpoint: Checkpoint | None = None
        self._cluster = None if self.client is None else Cluster(self.client)
        #: Stored passes that are of no more use once their stage is stored.
        self._steps: list[str] = []
        #: The folders for tables, by whether those are small.
        self._temporary: dict[bool, Scratch] = {}
        self._kept: dict[bool, Scratch] = {}
        self._removals: list[Future[None]] = []
        self._exits = ExitStack()

    def __enter__(self) -> Self:
        self._exits.enter_context(self.progress.step("computing on the driver"))
        self._exits.enter_context(cores(dask.config.get("num_workers", None) or CPU_COUNT))
        return self

    def __exit__(self, *exception: Any) -> None:
        self._temporary.clear()
        self._kept.clear()
        if self._cluster is not None:
            self._exits.callback(self._cluster.close)
        self._exits.__exit__(*exception)

    def run(
        self, op: Pass[Result], source: Source, label: str | None = None, unit: str = "rows"
    ) -> Result:
        """The result of `op` over all rows. With a label, it shows progress and is checkpointed."""
        return op.finish(self.total(op, source, label, unit))

    def total(
        self, op: Pass, source: Source, label: str | None = None, unit: str = "rows"
    ) -> Partial:
        """As `run`, without the finish."""
        pieces = source.pieces(min(rows_per_task(source.n_rows, op.cost), op.most_rows))
        rows = sum(piece.stop - piece.start for piece in pieces)
        held = isinstance(source, Shards)
        long = not held and rows * op.cost > _LONG_SECONDS * FLOPS
        if self.checkpoint is None or not (label or long) or op.stored_key() is None:
            return self._reduce(op, source, pieces, label, unit, None)
        # The checkpoint vouches for the data, but not for rows that the driver made from it.
        given = [op, [(p.start, p.stop) for p in pieces], source.fingerprint() if held else None]
        name = f"{op.name}-{digest(given)}"
        if label is None:
            self._steps.append(name)
        compute = partial(self._reduce, op, source, pieces, label, unit, name)
        return self._stored(name, label, compute, op.is_usable)

    def map(
        self,
        name: str,
        function: Callable[[Any], Partial],
        items: Sequence[Any] | Lazy,
        *,
        label: str | None = None,
        key: StoredKey | None = None,
    ) -> list[Partial]:
        """The function of each item, as one task each. With a label and a key it is stored."""
        op = Map(name, function)
        if self.checkpoint is None or label is None or key is None:
            return self._each(op, items, label, None)
        spans = [(i, i + 1) for i in range(len(items))]
        name = f"{name}-{digest([key, spans, None])}"
        total = self._stored(name, label, lambda: packed(self._each(op, items, label, name)))
        return unpacked(total, len(items))

    def scratch(self, nbytes: int) -> Scratch:
        """A folder for so many bytes, which is removed at the runner's end.

        With a checkpoint it outlasts an error or an interruption, and the next call gets it again.
        """
        temporary = self._temporary_folder(nbytes)
        if self.checkpoint is None:
            return temporary
        small = nbytes <= HELD_BYTES
        if small not in self._kept:
            checkpoint = self.checkpoint
            url = checkpoint.tables_folder if small else scratch.kept_url(checkpoint.identity)
            made = self._exits.enter_context(scratch.kept_folder(url))
            self._kept[small] = replace(made, shared=temporary.shared)
        return self._kept[small]

    def shared_folder(self, nbytes: int) -> Scratch | None:
        """A temporary folder, if there are workers that see it and so many bytes are worth one."""
        if self._cluster is None or nbytes <= HELD_BYTES:
            return None
        folder = self._temporary_folder(nbytes)
        return folder if folder.shared else None

    def _temporary_folder(self, nbytes: int) -> Scratch:
        in_memory = nbytes <= HELD_BYTES
        if in_memory not in self._temporary:
            url = "memory://" if in_memory else scratch.place()
            made = self._exits.enter_context(scratch.folder_at(url))
            shared = self._cluster is None or (not in_memory and self._cluster.all_can(made.admit))
            if not shared and not in_memory:
                warn(
                    f"the workers do not see {made.folder}, so {format_bytes(nbytes)} of rows may "
                    f"have to pass through the driver, which is slow; {scratch.REMEDY}"
                )
            self._temporary[in_memory] = replace(made, shared=shared)
        return self._temporary[in_memory]

    def kept_tables(self, folder: Scratch) -> dict[str, bool]:
        """The tables that earlier calls left in a folder, and whether each is intact."""
        if self.checkpoint is None:
            return {}
        wait(self._removals)
        names = folder.names()
        check = partial(_checked, folder)
        if names and folder.shared:
            results = self.map("verify", check, names, label="checking the kept rows")
        else:
            results = [check(name) for name in names]
        return {name: bool(result["intact"]) for name, result in zip(names, results, strict=True)}

    def discard(self, folder: Scratch, names: Sequence[str]) -> None:
        """Remove some tables beside the work that follows. Gigabytes take seconds."""
        if len(names):
            thread = self._exits.enter_context(ThreadPoolExecutor(1))
            self._removals.append(thread.submit(folder.remove, names))

    def check_scratch(self, nbytes: int) -> None:
        """Say now if so many bytes would have to pass through the driver."""
        if self._cluster is not None and nbytes > HELD_BYTES:
            self._temporary_folder(nbytes)

    def remember(self, label: str, given: object, compute: Callable[[], Partial]) -> Partial:
        """Run a stage of many passes, unless the checkpoint has it for these `given`.

        The first word of the label is the stage's stored name.
        """
        if self.checkpoint is None:
            return compute()
        first = len(self._steps)
        result = self._stored(f"{label.split()[0]}-{digest(given)}", label, compute)
        while len(self._steps) > first:
            self.checkpoint.discard(self._steps.pop())
        return result

    @contextmanager
    def hold(self, block: Block, parts: int, work: float = math.inf) -> Iterator[Source]:
        """Spread rows of the driver's over the workers, to pass over them many times.

        `work` is the floating-point operations of a pass. Brief ones stay on the driver's threads.
        """
        blocks = split(block, parts)
        if self._cluster is None or work < BRIEF_WORK:
            yield Shards(blocks)
        else:
            with self._cluster.hold("sample", blocks) as futures:
                yield Shards(blocks, futures)

    def _stored(
        self,
        name: str,
        label: str | None,
        compute: Callable[[], Partial],
        is_usable: Callable[[Partial], bool] = lambda stored: True,
    ) -> Partial:
        assert self.checkpoint is not None
        result = self.checkpoint.load(name)
        if result is None or not is_usable(result):
            self.checkpoint.finish(name, result := compute())
        elif label is not None:
            self.progress.say(f"{label}: taken from the checkpoint")
        return result

    def _reduce(
        self,
        op: Pass,
        source: Source,
        pieces: list[Piece],
        label: str | None,
        unit: str,
        name: str | None,
    ) -> Partial:
        """Run a pass; with a `name`, only what the checkpoint lacks, storing parts as they come."""
        checkpoint = None if name is None else self.checkpoint
        parts, room = _FROM_CLUSTER if checkpoint is None else _TO_CHECKPOINT
        plain = checkpoint is None and self._cluster is None
        most_parts = 0 if plain else min(parts, room // (op.size + 1))
        tree = Tree(op, pieces, len(pieces) if op.relayed else most_parts)

        def part(key: Key) -> str:
            return f"{name}.part-{tree.fan_in}-{tree.level}-{key[1]}"

        def arrived(key: Key, value: Partial) -> None:
            value = op.received(value)
            if checkpoint is not None:
                checkpoint.save(part(key), value)
            tree.take(key, value)

        if self._cluster is not None:
            with self.progress.step("waiting for the cluster"):
                self._cluster.check(source)
        total = sum(tree.leaves.values())
        with self._stage(label, total, unit) as advance:
            if checkpoint is not None:
                stored = ((key, checkpoint.load(part(key))) for key in list(tree.parts))
                found = ((key, value) for key, value in stored if value is not None)
                reused = sum(tree.skip(key, value) for key, value in found if op.is_usable(value))
                if reused and label:
                    self.progress.say(f"{label}: {reused:,} {unit} taken from the checkpoint")
                    advance(reused, reused=True)
            if tree.parts:
                self._compute(tree, source, arrived, advance if label or name else None)
        return tree.total

    def _each(
        self, op: Map, items: Sequence[Any] | Lazy, label: str | None, name: str | None
    ) -> list[Partial]:
        """Run a map; with a `name`, only what the checkpoint lacks, storing each result."""
        checkpoint = None if name is None else self.checkpoint
        results: dict[int, Partial] = {}

        def arrived(positions: list[int], key: Key, value: Partial) -> None:
            results[positions[key[1]]] = value
            if checkpoint is not None:
                checkpoint.save(f"{name}.part-{positions[key[1]]}", value)

        if checkpoint is not None:
            stored = ((i, checkpoint.load(f"{name}.part-{i}")) for i in range(len(items)))
            results |= {i: value for i, value in stored if value is not None}
        waiting = ((i, item) for i, item in enumerate(items) if i not in results)
        if self._cluster is not None:
            self._cluster.check()
            waiting = ((i, Sealed.of(item)) for i, item in waiting)
        with self._stage(label, len(items), "tasks") as advance:
            if results:
                self.progress.say(f"{label}: {len(results):,} tasks taken from the checkpoint")
                advance(len(results), reused=True)
            for window in windows(waiting):
                tree = Tree(op, window.pieces(1), window.n_rows)
                taken = partial(arrived, list(window.items))
                self._compute(tree, window, taken, advance if label else None)
        return [results[i] for i in range(len(items))]

    def _stage(
        self, label: str | None, total: int, unit: str
    ) -> AbstractContextManager[Callable[..., None]]:
        return self.progress.stage(label, total, unit) if label else nullcontext(_unseen)

    def _compute(
        self,
        tree: Tree,
        source: Source,
        arrived: Callable[[Key, Partial], None],
        advance: Callable[[int], None] | None,
    ) -> None:
        if self._cluster is None or (isinstance(source, Shards) and not source.futures):
            _on_threads(tree, source, arrived, advance or _unseen)
        else:
            self._cluster.run(tree, source, arrived, advance)


def _checked(folder: Scratch, name: str) -> Partial:
    return {"intact": np.array(folder.is_intact(name))}


def _on_threads(
    tree: Tree,
    source: Source,
    arrived: Callable[[Key, Partial], None],
    advance: Callable[[int], None],
) -> None:
    warm_heap()
    over = threading.Event()

    def guard() -> None:
        # After Ctrl-C or an error, Dask leaves the tasks that have started to run on.
        if over.is_set():
            raise CancelledError

    def after_task(key: Any, result: Partial, graph: Any, state: Any, worker: Any) -> None:
        if key in tree.parts:
            state["cache"][key] = None  # Dask would keep every part until the end
            arrived(key, result)
        if key in tree.leaves:
            advance(tree.leaves[key])

    setup = Setup(tree.op, guard)
    graph = {**source.graph(), **tree.tasks(lambda: setup)}
    try:
        with one_thread():
            callbacks = [(None, None, None, after_task, None)]
            dask.threaded.get(graph, list(tree.parts), callbacks=callbacks)
    finally:
        over.set()
