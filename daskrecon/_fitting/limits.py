"""Refusing at once what would run out of memory later."""

from typing import Any

import psutil
from dask.system import CPU_COUNT
from dask.utils import format_bytes

from daskrecon._errors import DataError

#: `m="all"` takes time in proportion to n³: some minutes at this size.
MAX_ROWS_AS_KNOTS = 10_000
#: How many m × m matrices are alive at once, on the driver and in one task.
_ON_DRIVER, _IN_TASK = 14, 4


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
    rooms = [("this machine", local, memory_limit())]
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
    if (need := 4 * 8 * rows * columns) > memory_limit():
        raise DataError(
            f"a sample of {rows:,} rows needs about {format_bytes(need)} of memory; use a smaller "
            'Budget.sample_rows, or "all", which streams the rows'
        )


def memory_limit() -> int:
    """The machine's memory, or the container's if that is less."""
    limit = psutil.virtual_memory().total
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            with open(path) as file:
                limit = min(limit, int(file.read()))
        except (OSError, ValueError):
            continue
    return int(limit)
