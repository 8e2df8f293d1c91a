"""Running passes, on Dask's threads or on a cluster, with progress and checkpoints."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Self

import dask.threaded

from daskrecon._data.source import Block, Source
from daskrecon._digest import digest
from daskrecon._maths.blas import one_thread
from daskrecon._passes.base import Pass
from daskrecon._passes.checkpoint import Checkpoint
from daskrecon._passes.cluster import Cluster, current_client
from daskrecon._passes.memory import Shards, split
from daskrecon._passes.tree import Tree, rows_per_task
from daskrecon._progress import Progress, ProgressOption
from daskrecon._types import Partial

_CHECKPOINT_PARTS = 128
_CHECKPOINT_BYTES = 1 << 30


class Runner:
    """Everything that one call does with Dask goes through its runner."""

    def __init__(self, client: Any = None, progress: ProgressOption = None) -> None:
        self.client = current_client(client)
        self.progress = Progress(progress)
        self.checkpoint: Checkpoint | None = None
        self._cluster = None if self.client is None else Cluster(self.client)
        self._held: list[Any] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._release(0)

    def run(
        self, op: Pass, source: Source, label: str | None = None, unit: str = "rows"
    ) -> Partial:
        """Reduce `op` over all rows. With a label, it shows progress and is checkpointed."""
        pieces = source.pieces(rows_per_task(source.n_rows, op.cost))
        if self._cluster is not None:
            self._cluster.check(source)
        tree = Tree(op, pieces, source.graph())
        if label is None:
            return op.merge(self._get(tree, (), lambda key, fetch: None))
        if self.checkpoint is None:
            with self.progress.stage(label, sum(tree.rows.values()), unit) as advance:
                return op.merge(self._get(tree, tree.rows, lambda k, _: advance(tree.rows[k])))
        name = f"{op.name}-{digest([op, [piece.stop for piece in pieces]])}"
        return self._stored(name, label, lambda: self._resume(op, tree, name, label, unit))

    def remember(self, label: str, given: object, compute: Callable[[], Partial]) -> Partial:
        """Run a stage of many short passes, unless the checkpoint has it for these `given`."""
        if self.checkpoint is None:
            return compute()
        return self._stored(f"{label.split()[0]}-{digest(given)}", label, compute)

    @contextmanager
    def hold(self, block: Block, parts: int) -> Iterator[Source]:
        """Spread rows of the driver's over the workers, to pass over them many times."""
        blocks, first = split(block, parts), len(self._held)
        if self._cluster is not None:
            self._cluster.check(Shards(blocks))
            self._held += [self._cluster.hold("sample", b) for b in blocks]
        try:
            yield Shards(blocks, self._held[first:])
        finally:
            self._release(first)

    def _release(self, first: int) -> None:
        while len(self._held) > first:
            self._held.pop().release()

    def _stored(self, name: str, label: str, compute: Callable[[], Partial]) -> Partial:
        assert self.checkpoint is not None
        if (result := self.checkpoint.load(name)) is not None:
            self.progress.say(f"{label}: taken from the checkpoint")
            return result
        result = compute()
        self.checkpoint.finish(name, result)
        return result

    def _resume(self, op: Pass, tree: Tree, name: str, label: str, unit: str) -> Partial:
        """Run what the checkpoint lacks of a pass, storing one level of its tree as it goes."""
        checkpoint = self.checkpoint
        assert checkpoint is not None
        level = tree.level_with_at_most(min(_CHECKPOINT_PARTS, _CHECKPOINT_BYTES // (op.size + 1)))
        with self.progress.stage(label, sum(tree.rows.values()), unit) as advance:
            lacking, reused = {}, 0
            for index, key in enumerate(tree.levels[level]):
                part = f"{name}.part-{level}-{index}"
                if (value := checkpoint.load(part)) is None:
                    lacking[key] = part
                else:
                    reused += tree.supply(level, index, value)
            if reused:
                self.progress.say(f"{label}: {reused:,} {unit} taken from the checkpoint")
                advance(reused, reused=True)

            def finished(key: Any, fetch: Callable[[], Partial]) -> None:
                if key in lacking:
                    checkpoint.save(lacking[key], fetch())
                advance(tree.rows.get(key, 0))

            return op.merge(self._get(tree, {**tree.rows, **lacking}, finished))

    def _get(
        self, tree: Tree, watched: Any, finished: Callable[[Any, Callable[[], Partial]], None]
    ) -> list[Partial]:
        if self._cluster is not None:
            return self._cluster.get(tree.graph, tree.top, watched, finished)

        def after_task(key: Any, result: Partial, *state: Any) -> None:
            if key in watched:
                finished(key, lambda: result)

        callbacks = [(None, None, None, after_task, None)]
        with one_thread():
            return list(dask.threaded.get(tree.graph, tree.top, callbacks=callbacks))
