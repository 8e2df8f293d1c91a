"""Projecting the memory of each stage, to take fewer knots or to refuse before any work is done."""

import math
from dataclasses import dataclass
from typing import Any

from dask.system import CPU_COUNT
from dask.utils import format_bytes

from daskrecon._engine import scratch, workers
from daskrecon._engine.runner import HELD_BYTES
from daskrecon._engine.workers import IDLE_BYTES, KILLED, PAUSED
from daskrecon._errors import DataError, option
from daskrecon._fitting.local.routing import task_bytes

#: `m="all"` takes time in proportion to n³: some minutes at this size.
MAX_ROWS_AS_KNOTS = 10_000
#: How many m × m matrices are alive at once, on the driver and in one task.
_ON_DRIVER, _IN_TASK = 14, 4
#: How many times the bytes of its rows a region's task takes, and the least that a task takes.
_IN_REGION, _LEAST_TASK = 10, 16 << 20
#: Any machine has this many bytes to spare. Asking it means importing distributed, which is slow.
_SMALL = 1 << 28
#: Any worker has room for a global basis of so many knots.
_FEW_KNOTS = 500


@dataclass(frozen=True)
class Room:
    """The bytes that one process has, and those that it needs: `fixed + each × knots^power`."""

    who: str
    has: float
    fixed: float
    each: float
    power: int = 1
    #: What takes the bytes, and what else users can do.
    what: str = "memory"
    remedy: str = ""

    @property
    def knots(self) -> float:
        """The most that fit."""
        if self.fixed > self.has or not self.each:
            return 0 if self.fixed > self.has else math.inf
        return math.floor(((self.has - self.fixed) / self.each) ** (1 / self.power))

    def shortage(self, m: int) -> str:
        need = format_bytes(int(self.fixed + self.each * m**self.power))
        has = format_bytes(int(self.has))
        return f"{m:,} knots need about {need} of {self.what}, and {self.who} has {has} for them"

    def check(self, m: int) -> None:
        if m <= self.knots:
            return
        remedy = self.remedy or "give it more"
        if self.knots:
            remedy = "use at most " + option("m", int(self.knots))
        raise DataError(f"{self.shortage(m)}; " + remedy + ", or use " + option("m", "auto"))


def _least(rooms: list[Room]) -> Room:
    return min(rooms, key=lambda room: room.knots)


def for_basis(m: int, client: Any) -> Room:
    """The tightest room for the matrices of a global basis of about m knots."""
    matrices = _ON_DRIVER + (_IN_TASK * CPU_COUNT if client is None else 0)
    rooms = [Room("this machine", _memory(8 * matrices * m * m), 0, 8 * matrices, 2)]
    for who, threads, limit in workers.limited(client if m > _FEW_KNOTS else None):
        spare = max(KILLED * limit - IDLE_BYTES, 8 * _IN_TASK * (threads + 1) * _FEW_KNOTS**2)
        rooms.append(Room(who, spare, 0, 8 * _IN_TASK * (threads + 1), 2))
    return _least(rooms)


def check_knots(m: int, client: Any) -> None:
    for_basis(m, client).check(m)


def for_patches(rows: int, inputs: int, targets: int, client: Any, share: float) -> Room:
    """The tightest room for local knots, if the driver may take this `share` of its memory."""
    return _least(_patch_rooms(rows, inputs, targets, client, True, share))


def check_patches(
    m: int, rows: int, inputs: int, targets: int, client: Any, *, predicts: bool
) -> None:
    for room in _patch_rooms(rows, inputs, targets, client, predicts, 1.0):
        room.check(m)


def _patch_rooms(
    rows: int, inputs: int, targets: int, client: Any, predicts: bool, share: float
) -> list[Room]:
    """A worker's tasks take the same however many knots there are.

    If it `predicts`, it holds the patches twice: as they arrive, and opened.
    """
    on_driver = 8 * (8 * inputs + 36 * targets + 16)
    rooms = [Room("this machine", share * _memory(rows * on_driver / share), 0, on_driver)]
    routed = 8 * rows * (inputs + targets + 1)
    if routed > HELD_BYTES:
        who = f"the folder {scratch.place()}"
        # Branches and parts of the tree, which together have each knot about three times.
        parts = 0 if client is None else 3 * 8 * (inputs + 3 * targets + 5)
        rooms.append(Room(who, scratch.free_bytes(), routed, parts, 1, "disk", scratch.REMEDY))
    task = max(_IN_REGION * min(task_bytes(routed), routed), _LEAST_TASK)
    for who, threads, limit in workers.limited(client):
        rooms.append(Room(who, KILLED * limit, IDLE_BYTES + threads * task, 0))
        if predicts:
            fixed = IDLE_BYTES + threads * _LEAST_TASK
            rooms.append(Room(who, PAUSED * limit, fixed, 16 * (inputs + 5 * targets + 2)))
    return rooms


def check_rows_as_knots(n: int) -> None:
    if n > MAX_ROWS_AS_KNOTS:
        raise DataError(
            option("m", "all") + f" would make {n:,} rows knots, which needs about "
            f"{format_bytes(8 * _ON_DRIVER * n * n)} of memory and time in proportion to n³. The "
            f"limit is {MAX_ROWS_AS_KNOTS:,} rows; use "
            + option("m", "auto")
            + ", or a number such as "
            + option("m", 1000)
        )


def check_sample(rows: int, columns: int) -> None:
    if (need := 4 * 8 * rows * columns) > _memory(need):
        raise DataError(
            f"a sample of {rows:,} rows needs about {format_bytes(need)} of memory; use a smaller "
            + option("Budget.sample_rows")
            + ", or "
            + option("Budget.sample_rows", "all")
            + ", which streams the rows"
        )


def _memory(need: float) -> int:
    """The machine's or the container's memory, or at least a part of it that holds `need`."""
    if need <= _SMALL:
        return _SMALL
    from distributed.system import memory_limit

    return memory_limit()
