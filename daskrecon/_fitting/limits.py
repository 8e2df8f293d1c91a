"""Refusing at once what would run out of memory later."""

from typing import Any

from dask.system import CPU_COUNT
from dask.utils import format_bytes

from daskrecon._errors import DataError

#: `m="all"` takes time in proportion to n³: some minutes at this size.
MAX_ROWS_AS_KNOTS = 10_000
#: How many m × m matrices are alive at once, on the driver and in one task.
_ON_DRIVER, _IN_TASK = 14, 4
#: Any machine has this many bytes to spare. Asking it means importing distributed, which is slow.
_SMALL = 1 << 28


def check_rows_as_knots(n: int) -> None:
    if n > MAX_ROWS_AS_KNOTS:
        raise DataError(
            f'm="all" would make {n:,} rows knots, which needs about '
            f"{format_bytes(8 * _ON_DRIVER * n * n)} of memory and time in proportion to n³. The "
            f'limit is {MAX_ROWS_AS_KNOTS:,} rows; use m="auto", or a number such as m=1000'
        )


def check_knots(m: int, client: Any) -> None:
    """Raise if the matrices of m knots do not fit in the driver or in a worker."""
    local = _ON_DRIVER + (_IN_TASK * CPU_COUNT if client is None else 0)
    rooms = [("this machine", local, _memory(8 * local * m * m))]
    if client is not None and m > 500:
        for name, worker in client.scheduler_info(n_workers=-1)["workers"].items():
            if worker.get("memory_limit"):
                matrices = _IN_TASK * (worker["nthreads"] + 1)
                rooms.append((f"worker {name}", matrices, worker["memory_limit"]))
    for who, matrices, room in rooms:
        if (need := 8 * matrices * m * m) > room:
            raise DataError(
                f"m={m:,} needs about {format_bytes(need)} of memory for its {m:,} × {m:,} "
                f"matrices, and {who} has {format_bytes(room)}; use at most "
                f'm={int((room / 8 / matrices) ** 0.5):,}, or m="auto"'
            )


def check_sample(rows: int, columns: int) -> None:
    if (need := 4 * 8 * rows * columns) > _memory(need):
        raise DataError(
            f"a sample of {rows:,} rows needs about {format_bytes(need)} of memory; use a smaller "
            'Budget.sample_rows, or "all", which streams the rows'
        )


def _memory(need: int) -> int:
    """The machine's or the container's memory, or at least a part of it that holds `need`."""
    if need <= _SMALL:
        return _SMALL
    from distributed.system import memory_limit

    return memory_limit()
