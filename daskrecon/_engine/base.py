"""What a pass is."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Generic, TypeVar, cast

from daskrecon._digest import StoredKey
from daskrecon._sources.source import Block
from daskrecon._types import Partial, summed

Result = TypeVar("Result")


class Pass(ABC, Generic[Result]):
    """A function of a block, an associative merge, and a finish that the driver applies.

    An instance is one node of the task graph and is shared between threads, so its methods do
    not change it or their arguments. A task may run twice, when a worker is lost.
    """

    #: Prefix of the task names on the dashboard.
    name: str
    #: Rough cost of one row in floating-point operations; it sets the size of the tasks.
    cost: float = 5e3
    #: Rough size of one contribution in bytes; it sets how many are merged at a time.
    size: int = 0
    #: A task has at most about this many rows, if it holds them all.
    most_rows: int = 1 << 62
    #: Whether each task's contribution goes to the driver unmerged, and through `received`.
    relayed: bool = False

    def stored_key(self) -> StoredKey | None:
        """All that the result depends on but the rows. Without it a pass is never checkpointed.

        When the arrays of a contribution come to mean something else, the key's kind must
        change, so that stored ones are passed over and not misread.
        """
        return None

    def is_usable(self, stored: Partial) -> bool:
        """Whether all that a stored contribution refers to is still there."""
        return True

    @abstractmethod
    def block(self, block: Block) -> Partial:
        """The contribution of one block."""

    def merge(self, parts: Sequence[Partial]) -> Partial:
        """Combine contributions, given in row order. By default they are summed."""
        return summed(parts)

    def received(self, part: Partial) -> Partial:
        """What the driver keeps of a contribution that has reached it."""
        return part

    def finish(self, total: Partial) -> Result:
        """The result, from the contribution of all rows. By default it is that contribution."""
        return cast(Result, total)

    def piece(self, blocks: Iterator[Block]) -> Partial:
        """The contribution of one task's blocks, of which there is at least one."""
        total = self.block(next(blocks))
        for block in blocks:
            total = self.merge([total, self.block(block)])
        return total
