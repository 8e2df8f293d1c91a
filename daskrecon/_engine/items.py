"""A function of each of some items, as a pass. An item travels only to the worker of its task."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from daskrecon._engine.base import Pass
from daskrecon._engine.remote import Sealed
from daskrecon._schema.columns import Schema
from daskrecon._sources.source import Block, Piece, Source
from daskrecon._types import Partial, prefixed

#: The bytes of items that the driver and the scheduler hold at a time.
_WINDOW_BYTES = 256 << 20


@dataclass(frozen=True)
class Lazy:
    """Items that are made only if they are needed, and only as fast as tasks take them."""

    count: int
    make: Callable[[], Iterable[Any]]

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[Any]:
        return iter(self.make())


@dataclass(frozen=True)
class _Item(Block):
    value: Any = None


def _read(position: int, item: Any) -> Iterator[Block]:
    yield _Item(position, np.empty((1, 0)), value=item() if isinstance(item, Sealed) else item)


class Window(Source):
    """The items that are submitted together, by their positions among all."""

    def __init__(self) -> None:
        self.items: dict[int, Any] = {}
        self.nbytes = 0
        self.n_rows = 0
        self.schema = Schema(())
        self.label = "some items"

    def add(self, position: int, item: Any) -> None:
        self.items[position] = item
        self.nbytes += getattr(item, "nbytes", 0)
        self.n_rows += 1

    def pieces(self, rows: int) -> list[Piece]:
        return [Piece(i, i + 1, partial(_read, i, item)) for i, item in self.items.items()]

    def fingerprint(self) -> str:
        raise NotImplementedError("the key of a map stands for its items")


def windows(items: Iterable[tuple[int, Any]]) -> Iterator[Window]:
    """A large item says how large it is in its attribute `nbytes`."""
    window = Window()
    for position, item in items:
        window.add(position, item)
        if window.nbytes >= _WINDOW_BYTES:
            yield window
            window = Window()
    if window.items:
        yield window


@dataclass
class Map(Pass[Partial]):
    name: str
    function: Callable[[Any], Partial]

    size = 4 << 20

    def block(self, block: Block) -> Partial:
        assert isinstance(block, _Item)
        return self.function(block.value)


def packed(results: Sequence[Partial]) -> Partial:
    """The results of all items as one, for a checkpoint."""
    named = (prefixed(str(i), result) for i, result in enumerate(results))
    return {name: array for result in named for name, array in result.items()}


def unpacked(total: Partial, count: int) -> list[Partial]:
    results: dict[int, Partial] = defaultdict(dict)
    for name, array in total.items():
        position, _, own = name.partition("/")
        results[int(position)][own] = array
    return [results[i] for i in range(count)]
