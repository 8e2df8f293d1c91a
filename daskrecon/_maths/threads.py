"""The driver's own algebra on several cores, for steps that are too brief to be Dask's tasks.

Each step has fixed parts, whose results come in order, so the number of cores changes no bit.
"""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from typing import TypeVar

from daskrecon._maths.blas import one_thread

Item = TypeVar("Item")
Result = TypeVar("Result")

#: Python's lock leaves more threads than this little to do.
_MOST_THREADS = 8
_local = threading.local()


@contextmanager
def cores(count: int) -> Iterator[None]:
    """Let `each` use so many, when this thread calls it. In a task it has only one."""
    earlier = getattr(_local, "pool", None)
    with ThreadPoolExecutor(min(count, _MOST_THREADS)) as pool:
        _local.pool = pool if count > 1 else None
        try:
            yield
        finally:
            _local.pool = earlier


def each(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    items = list(items)
    pool = getattr(_local, "pool", None)
    if pool is None or len(items) < 2:
        return list(map(function, items))
    context = copy_context()  # it has NumPy's settings for errors

    def call(item: Item) -> Result:
        with one_thread():
            return context.copy().run(function, item)

    return list(pool.map(call, items))


def spans(count: int, least: int) -> list[slice]:
    """Equal parts of so many rows, of at least `least` each: 1, 2, 4 or 8 of them."""
    parts = _MOST_THREADS
    while parts > 1 and count < parts * least:
        parts //= 2
    return [slice(count * i // parts, count * (i + 1) // parts) for i in range(parts)]
