"""What travels to the workers of a cluster with a pass, and what it does there."""

import pickle
import uuid
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from daskrecon._engine.heap import keep_freed_memory
from daskrecon._errors import ClusterError
from daskrecon._forks import process_lock
from daskrecon._version import __version__

T = TypeVar("T")

#: The gates that this process has passed lately.
_passed: deque[str] = deque(maxlen=64)
#: Unpickling imports modules, and two threads that import a package from different ends deadlock.
_opening = process_lock()


class Sealed(Generic[T]):
    """A value that is pickled once and opened only where it is used. Calling it gives the value.

    The scheduler is spared taking it apart for each task, and its arrays come out aligned, which
    those that Dask moves need not be: NumPy sums unaligned arrays in another order.
    """

    def __init__(self, data: bytes) -> None:
        self.data = data
        self._opened: list[T] = []

    @classmethod
    def of(cls, value: T) -> "Sealed[T]":
        from distributed.protocol.pickle import dumps

        try:
            return cls(dumps(value))
        except Exception as error:
            raise ValueError(
                f"the trend or the basis cannot be sent to the workers ({error}); it must not "
                "hold open files, locks or connections"
            ) from error

    def __call__(self) -> T:
        if not self._opened:
            with _opening:
                self._opened = self._opened or [pickle.loads(self.data)]
        return self._opened[0]

    def __reduce__(self) -> tuple[Any, ...]:
        return Sealed, (self.data,)

    def __sizeof__(self) -> int:
        return self.nbytes

    @property
    def nbytes(self) -> int:
        return len(self.data)


def different(who: str, has: str, needed: str) -> ClusterError:
    return ClusterError(
        f"{who} {has}, and this program has {needed}; install the same version on the scheduler "
        "and on every worker"
    )


def blind(worker: str, label: str, problem: object) -> ClusterError:
    return ClusterError(
        f"worker {worker} cannot see {label} ({problem}); put the data where every worker has it "
        "under the same path or URL"
    )


@dataclass(frozen=True)
class Gate:
    """The guard of a task on a worker.

    A worker that joins late has missed the checks at the start. If it lacked the store, it would
    take every chunk for absent and add fill values to the sums.
    """

    label: str
    probe: Callable[[], None] | None
    version: str = __version__
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def admit(self) -> None:
        if self.probe is not None and self.token not in _passed:
            self.probe()
            _passed.append(self.token)

    def __call__(self) -> None:
        from distributed import Reschedule, get_worker

        worker = get_worker()
        if self.version != __version__:
            raise different(
                f"worker {worker.address}", f"has daskrecon {__version__}", self.version
            )
        try:
            self.admit()
        except Exception as error:
            raise blind(worker.address, self.label, error) from None
        # Dask cannot interrupt a task that nobody wants any more, so the task has to look.
        task = worker.state.tasks.get(worker.get_current_task())
        if task is not None and task.state == "cancelled":
            raise Reschedule
        if worker.nanny:
            keep_freed_memory()
