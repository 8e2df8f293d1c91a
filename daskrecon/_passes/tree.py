"""The task graph of one pass.

Its shape depends on the data and the pass alone. Sums are therefore taken in the same order, and
give the same bits, on any number of workers.
"""

import math
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

from dask.task_spec import DataNode, Task, TaskRef

from daskrecon._data.source import Block, Piece
from daskrecon._maths.blas import one_thread
from daskrecon._passes.base import Pass
from daskrecon._types import Partial

Key: TypeAlias = tuple[str, int]

_FLOPS = 3e10  # what one core is taken to do in a second
_MAX_TASKS = 4096
_MAX_TASK_SECONDS = 60.0
_MERGE_BYTES = 64 << 20


def rows_per_task(n_rows: int, cost: float) -> int:
    """Tasks lengthen slowly with the job: many enough to spread, few enough to schedule."""
    seconds = n_rows * cost / _FLOPS
    each = max(0.06 * seconds**0.25, min(seconds / _MAX_TASKS, _MAX_TASK_SECONDS))
    tasks = 2 * math.ceil(seconds / each / 2) if seconds > 0.01 else 1
    # A task of fewer rows than this spends its time making and merging its contribution.
    return max(math.ceil(n_rows / tasks), 1024)


def _leaf(op: Pass, read: Callable[..., Iterator[Block]], *needs: Any) -> Partial:
    with one_thread():
        return op.piece(read(*needs))


def _merge(op: Pass, *parts: Partial) -> Partial:
    return op.merge(parts)


class Tree:
    """Leaves that read pieces, and levels of merges above them, the last of which is `top`.

    The driver merges `top` itself, which saves short passes a round trip.
    """

    def __init__(self, op: Pass, pieces: Sequence[Piece], inputs: Mapping[Any, Any]) -> None:
        run = uuid.uuid4().hex
        self.fan_in = min(max(_MERGE_BYTES // max(op.size, 1), 2), 8)
        shared = TaskRef(f"{op.name}-setup-{run}")
        self.graph: dict[Any, Any] = {**inputs, shared.key: DataNode(shared.key, op)}
        self.levels: list[list[Key]] = [[(f"{op.name}-{run}", i) for i in range(len(pieces))]]
        #: Rows under each leaf.
        self.rows = {key: p.stop - p.start for key, p in zip(self.levels[0], pieces, strict=True)}
        for key, piece in zip(self.levels[0], pieces, strict=True):
            self.graph[key] = Task(key, _leaf, shared, piece.read, *map(TaskRef, piece.needs))
        while len(self.top) > self.fan_in:
            below, level = self.top, list[Key]()
            name = f"{op.name}-merge-{uuid.uuid4().hex}"
            for first in range(0, len(below), self.fan_in):
                key = (name, len(level))
                children = map(TaskRef, below[first : first + self.fan_in])
                self.graph[key] = Task(key, _merge, shared, *children)
                level.append(key)
            self.levels.append(level)

    @property
    def top(self) -> list[Key]:
        return self.levels[-1]

    def level_with_at_most(self, nodes: int) -> int:
        """The lowest level with no more than this many nodes, or else the top."""
        fits = (i for i, level in enumerate(self.levels) if len(level) <= nodes)
        return next(fits, len(self.levels) - 1)

    def supply(self, level: int, index: int, value: Partial) -> int:
        """Put a known value in place of a node and all below it. Returns the rows it covers."""
        key = self.levels[level][index]
        self.graph[key] = DataNode(key, value)
        for depth in range(1, level + 1):
            span = self.fan_in**depth
            for below in self.levels[level - depth][index * span : (index + 1) * span]:
                del self.graph[below]
        span = self.fan_in**level
        return sum(self.rows.pop(k) for k in self.levels[0][index * span : (index + 1) * span])
