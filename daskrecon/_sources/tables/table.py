"""A table as named columns of Arrow arrays, before anything is known of what they mean."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, TypeAlias, TypeVar

from dask.system import CPU_COUNT

from daskrecon._errors import warn
from daskrecon._schema.names import tidy

T = TypeVar("T")

_MAX_THREADS = 8


@dataclass(frozen=True)
class Batch:
    """Consecutive rows of some columns."""

    columns: Mapping[str, Any]
    #: The number by which the user finds each row.
    numbers: Sequence[int]
    label: str
    unit: str = "row"

    def __len__(self) -> int:
        return len(self.numbers)

    def where(self, row: int, name: str) -> str:
        return f"{self.unit} {self.numbers[row]}, column {name!r} of {self.label}"


#: Calls that each give the next rows. They may run at once, on other threads.
Batches: TypeAlias = Iterator[Callable[[], Batch]]
#: The decimal mark of columns that are known to hold numbers, as a short cut for text.
Marks: TypeAlias = Mapping[str, str] | None


class Table(ABC):
    """Columns that can be read from start to end, any number of times."""

    label: str
    names: list[str]
    #: Whether the names are the user's.
    named: bool = True
    #: Columns that label the rows. They are inputs only where they are asked for by name.
    index: frozenset[str] = frozenset()
    #: Columns that their maker declared to be categories.
    categories: frozenset[str] = frozenset()
    #: Columns from the names of folders, which are text whatever their values were.
    folders: frozenset[str] = frozenset()
    #: Whether people wrote the cells, so that "NA" is a missing label and not a label.
    written: bool = False
    #: Whether 1.234 may well be a thousand and more: the fields are separated by semicolons.
    continental: bool = False
    #: The calendar of each column whose dates are not ordinary ones.
    calendars: Mapping[str, str] = MappingProxyType({})
    #: Roughly what share of the table the latest `batches` has handed out.
    done: float = 0.0
    #: As `Source.revision`.
    revision: int = 1

    @abstractmethod
    def batches(self, names: Sequence[str], decimals: Marks = None) -> Batches:
        """The columns `names`, from the first row on."""

    def typed(self, name: str) -> Batch | None:
        """Stand-in rows that show a column's type, where reading real ones is costly."""
        return None


def in_order(calls: Iterable[Callable[[], T]]) -> Iterator[T]:
    """The results of calls that run on threads, only a few ahead of the consumer."""
    threads = min(CPU_COUNT, _MAX_THREADS)
    running: deque[Future[T]] = deque()
    pool = ThreadPoolExecutor(threads, thread_name_prefix="daskrecon-table")
    try:
        for call in calls:
            running.append(pool.submit(call))
            if len(running) > threads + 1:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def distinct_names(names: Iterable[object], label: str) -> list[str]:
    """Tidy names, with pandas's spellings for those that are blank or repeated."""
    tidied = [tidy(str(name)) or f"Unnamed: {i}" for i, name in enumerate(names)]
    taken, result = set(tidied), dict[str, None]()
    for name in tidied:
        if name in result:
            free = next(n for i in range(1, len(tidied)) if (n := f"{name}.{i}") not in taken)
            warn(f"{label} has several columns named {name!r}; a later one is called {free!r}")
            taken.add(name := free)
        result[name] = None
    return list(result)


def stored_names(names: Sequence[str], label: str) -> dict[str, str]:
    """The name under which each column is stored, by the name that users know it by."""
    return dict(zip(distinct_names(names, label), names, strict=True))
