"""The tree in which one pass is reduced.

Its shape depends on the data and the pass alone. Sums are therefore taken in the same order, and
give the same bits, on any number of workers and wherever the driver takes over from them.
"""

import math
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from dask.task_spec import Task, TaskRef

from daskrecon._engine.base import Pass
from daskrecon._maths.blas import one_thread
from daskrecon._sources.source import Block, Piece
from daskrecon._types import Partial

Key: TypeAlias = tuple[str, int]

FLOPS = 3e10  # what one core is taken to do in a second
_SCHEDULING_SECONDS = 1e-3  # what a scheduler is taken to spend on a task
_MAX_TASKS = 4096
_MAX_TASK_SECONDS = 60.0
_MERGE_BYTES = 64 << 20


def rows_per_task(n_rows: int, cost: float) -> int:
    """Tasks lengthen slowly with the job: many enough to spread, few enough to schedule."""
    seconds = n_rows * cost / FLOPS
    # However many cores there are, a pass takes as long as one task and the scheduling of all.
    balanced = math.sqrt(seconds * _SCHEDULING_SECONDS)
    each = max(0.06 * seconds**0.25, min(max(balanced, seconds / _MAX_TASKS), _MAX_TASK_SECONDS))
    tasks = 2 * math.ceil(seconds / each / 2) if seconds > 0.01 else 1
    # A task of fewer rows than this spends its time making and merging its contribution.
    return max(math.ceil(n_rows / tasks), 1024)


@dataclass(frozen=True)
class Setup:
    """What all the tasks of a pass share."""

    op: Pass
    #: Called before each read. It raises if the task should not go on.
    guard: Callable[[], None]

    def leaf(self, read: Callable[..., Iterator[Block]], needs: Sequence[Any]) -> Partial:
        def blocks() -> Iterator[Block]:
            self.guard()
            for block in read(*needs):
                yield block
                self.guard()

        with one_thread():
            return self.op.piece(blocks())


def _leaf(setup: Callable[[], Setup], read: Callable[..., Iterator[Block]], *needs: Any) -> Partial:
    return setup().leaf(read, needs)


def _merge(setup: Callable[[], Setup], *parts: Partial) -> Partial:
    return setup().op.merge(parts)


class Tree:
    """Leaves that read pieces, and levels of merges above them.

    Tasks compute the nodes of one level, the *parts*. The driver takes each part as it comes and
    does the merges above, so a part that has arrived is safe from whatever befalls the workers.
    """

    def __init__(self, op: Pass, pieces: Sequence[Piece], most_parts: int = 0) -> None:
        self.op, self.pieces = op, pieces
        self.fan_in = min(max(_MERGE_BYTES // max(op.size, 1), 2), 8)
        self._widths = [len(pieces)]
        while self._widths[-1] > self.fan_in:
            self._widths.append(math.ceil(self._widths[-1] / self.fan_in))
        self.level = min(sum(width > most_parts for width in self._widths), len(self._widths) - 1)
        # Keys are never reused, so no result can outlive the data that it came from.
        kinds = [op.name] + [f"{op.name}-merge"] * self.level
        self._names = [f"{kind}-{uuid.uuid4().hex}" for kind in kinds]
        #: The keys of the parts that have not arrived, and of their leaves with the rows of each.
        self.parts = dict.fromkeys(self._keys(self.level, range(self._widths[self.level])))
        self.leaves = {
            key: piece.stop - piece.start
            for key, piece in zip(self._keys(0, range(len(pieces))), pieces, strict=True)
        }
        self._waiting: dict[tuple[int, int], Partial] = {}

    def _keys(self, level: int, indices: Iterable[int]) -> list[Key]:
        return [(self._names[level], index) for index in indices]

    def _below(self, level: int, index: int, depth: int) -> list[Key]:
        span = self.fan_in**depth
        stop = min((index + 1) * span, self._widths[level - depth])
        return self._keys(level - depth, range(index * span, stop))

    def tasks(self, setup: Callable[[], Setup] | TaskRef) -> dict[Any, Any]:
        """The tasks of the parts that have not arrived."""
        graph: dict[Any, Any] = {}
        for _, index in self.parts:
            for key in self._below(self.level, index, self.level):
                piece = self.pieces[key[1]]
                needs: Sequence[Any] = piece.needs
                # Unmarked, a scheduler leaves few tasks with the one worker that has their setup.
                graph[key] = Task(
                    key, _leaf, setup, piece.read, *map(TaskRef, needs), _data_producer=not needs
                )
            for level in range(1, self.level + 1):
                for key in self._below(self.level, index, self.level - level):
                    children = map(TaskRef, self._below(level, key[1], 1))
                    graph[key] = Task(key, _merge, setup, *children)
        return graph

    def skip(self, key: Key, value: Partial) -> int:
        """Take a part that need not be computed. Returns the rows that it covers."""
        self.take(key, value)
        return sum(self.leaves.pop(leaf) for leaf in self._below(self.level, key[1], self.level))

    def take(self, key: Key, value: Partial) -> None:
        """Take a part, and merge all that it completes."""
        del self.parts[key]
        index = key[1]
        for level in range(self.level, len(self._widths)):
            self._waiting[level, index] = value
            index //= self.fan_in
            stop = min((index + 1) * self.fan_in, self._widths[level])
            siblings = [(level, i) for i in range(index * self.fan_in, stop)]
            if not all(sibling in self._waiting for sibling in siblings):
                return
            value = self.op.merge([self._waiting.pop(sibling) for sibling in siblings])
        self.total = value
