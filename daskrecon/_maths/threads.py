"""The driver's own algebra on several cores, for steps that are too brief to be Dask's tasks.

Each step has fixed parts, whose results come in order, so the number of cores changes no bit.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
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
    earlier = getattr(_local, "helpers", None)
    others = min(count, _MOST_THREADS) - 1
    with ThreadPoolExecutor(max(others, 1)) as pool:
        _local.helpers = (pool, others) if others else None
        try:
            yield
        finally:
            _local.helpers = earlier


def each(
    function: Callable[[Item], Result], items: Iterable[Item], worth: bool = True
) -> list[Result]:
    """The calling thread takes items too, and all of them if they are not `worth` sharing."""
    items = list(items)
    helpers = getattr(_local, "helpers", None)
    if helpers is None or len(items) < 2 or not worth:
        return list(map(function, items))
    pool, others = helpers
    waiting = deque(enumerate(items))
    results: dict[int, Result] = {}

    def work() -> None:
        try:
            with one_thread():
                for position, item in _taken(waiting):
                    results[position] = function(item)
        finally:
            waiting.clear()  # after an error, no further item is begun

    # The context has NumPy's settings for errors.
    futures = [pool.submit(copy_context().run, work) for _ in range(min(others, len(items) - 1))]
    _local.helpers = None
    try:
        work()
    finally:
        _local.helpers = helpers
    for future in futures:
        if not future.cancel():
            future.result()
    return [results[position] for position in range(len(items))]


def _taken(waiting: deque[Item]) -> Iterator[Item]:
    """Several threads may take from one queue."""
    with suppress(IndexError):
        while True:
            yield waiting.popleft()


def spans(count: int, least: int) -> list[slice]:
    """Equal parts of so many rows, of at least `least` each: 1, 2, 4 or 8 of them."""
    parts = _MOST_THREADS
    while parts > 1 and count < parts * least:
        parts //= 2
    return [slice(count * i // parts, count * (i + 1) // parts) for i in range(parts)]
