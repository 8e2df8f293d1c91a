"""Refusing at once what would run out of memory later."""

import math
from typing import Any

from dask.system import CPU_COUNT
from dask.utils import format_bytes

from daskrecon._errors import DataError, option

#: `m="all"` takes time in proportion to n³: some minutes at this size.
MAX_ROWS_AS_KNOTS = 10_000
#: How many m × m matrices are alive at once, on the driver and in one task.
_ON_DRIVER, _IN_TASK = 14, 4
#: For each local knot: the copies of its sums on the driver, and the numbers in its patches.
_SUMS_ON_DRIVER, _OVERLAP_WORDS = 10, 12
#: Any machine has this many bytes to spare. Asking it means importing distributed, which is slow.
_SMALL = 1 << 28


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


def check_knots(m: int, client: Any) -> None:
    """Raise if the matrices of a global basis of m knots do not fit in the driver or a worker."""
    local = _ON_DRIVER + (_IN_TASK * CPU_COUNT if client is None else 0)
    rooms = [("this machine", local, _memory(8 * local * m * m))]
    rooms += [(who, _IN_TASK * (threads + 1), room) for who, threads, room in _workers(client, m)]
    for who, matrices, room in rooms:
        if (need := 8 * matrices * m * m) > room:
            raise DataError(
                option("m", m) + f" needs about {format_bytes(need)} of memory for its {m:,} × "
                f"{m:,} matrices, and {who} has {format_bytes(room)}; use at most "
                + option("m", int((room / 8 / matrices) ** 0.5))
                + ", or "
                + option("m", "auto")
            )


def most_local_knots(inputs: int, targets: int, client: Any) -> tuple[int, int, str, int]:
    """How many local knots there is room for, the bytes of each, and who has how many bytes."""
    sums = 8 * (inputs + 2 * targets + 2)
    each = _SUMS_ON_DRIVER * sums + 8 * _OVERLAP_WORDS * (targets + 1)
    rooms = [("this machine", each, _memory(math.inf))]
    rooms += [
        (who, (2 * threads + 3) * sums, room) for who, threads, room in _workers(client, math.inf)
    ]
    return min((room // each, each, who, room) for who, each, room in rooms)


def check_patches(m: int, inputs: int, targets: int, client: Any) -> None:
    most, each, who, room = most_local_knots(inputs, targets, client)
    if m > most:
        raise DataError(
            f"{m:,} knots need about {format_bytes(m * each)} of memory, and {who} has "
            f"{format_bytes(room)}; use at most "
            + option("m", most)
            + ", or "
            + option("m", "auto")
        )


def _workers(client: Any, m: float) -> list[tuple[str, int, int]]:
    """The name, the threads and the memory of each worker that has a limit that may matter."""
    if client is None or m <= 500:
        return []
    workers = client.scheduler_info(n_workers=-1)["workers"].items()
    return [
        (f"worker {k}", w["nthreads"], w["memory_limit"])
        for k, w in workers
        if w.get("memory_limit")
    ]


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
