"""The one shape in which passes see data, whatever it was stored as."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

from daskrecon._schema.columns import Schema
from daskrecon._types import Array


@dataclass(frozen=True)
class Block:
    """Consecutive rows as native float64, NaN where a value is missing. Never written to.

    `X` has a column for each input. A category is the place of its label among the levels, or -1
    for one that the model has not seen. Only a plain array with a column for each of the model's
    features, such as its knots, keeps its indicators and is wider.
    """

    start: int  #: global index of the first row
    X: Array  #: (k, d), in any memory order
    y: Array | None = None  #: (k, t)
    w: Array | None = None  #: (k,)
    offset: Array | None = None  #: (k,)
    noise: Array | None = None  #: (k,)
    #: A column for each of `Schema.aside`.
    aside: Array | None = None

    @classmethod
    def of(cls, start: int, columns: Mapping[Any, Array]) -> Self:
        """From the columns (k, any) of each role that is read."""
        w, offset, noise = (
            columns[role][:, 0] if role in columns else None
            for role in ("weights", "offset", "noise")
        )
        return cls(start, columns["X"], columns.get("y"), w, offset, noise, columns.get("aside"))

    @property
    def arguments(self) -> dict[str, Array]:
        """What a function of rows is called with, beside `X`."""
        given = {"offset": self.offset, "noise": self.noise}
        return {name: values for name, values in given.items() if values is not None}


@dataclass(frozen=True)
class Piece:
    """The rows [start, stop) that one task handles, and a picklable way to read them again.

    `read` gets the values of the Dask keys in `needs` and yields blocks in row order. Each block
    is small enough to hold in memory, however long the piece is.
    """

    start: int
    stop: int
    read: Callable[..., Iterator[Block]]
    needs: tuple[Hashable, ...] = ()


class Source(ABC):
    """Rows that can be read in pieces, any number of times, on any worker."""

    n_rows: int
    schema: Schema
    #: What to call the data in messages. It never holds credentials.
    label: str
    #: The paths and URLs that are read, as far as they are known.
    paths: Sequence[str] = ()
    #: Raised for a kind of data when the same data comes to have another fingerprint.
    revision: int = 1

    @abstractmethod
    def pieces(self, rows: int) -> list[Piece]:
        """Cover all rows, in order, with pieces of about `rows` rows that respect the chunks."""

    @abstractmethod
    def fingerprint(self) -> str:
        """A digest that is the same in every process, and changes when the data does."""

    def graph(self) -> Mapping[Any, Any]:
        """The Dask tasks that the pieces' `needs` refer to."""
        return {}

    def where(self, row: int) -> str | None:
        """How the user finds a row, if not by its number."""
        return None

    def kept(self, names: Sequence[str]) -> Iterator[dict[str, Any]]:
        """Some columns as they came, in consecutive runs of rows: Arrow, pandas or NumPy."""
        raise NotImplementedError

    def probe(self) -> Callable[[], None] | None:
        """A picklable check that raises on a worker that cannot see the data."""
        return None


def every_probe(*probes: Callable[[], None] | None) -> Callable[[], None] | None:
    """One probe that makes all of these checks, if there are any."""
    return partial(_call_all, given) if (given := [*filter(None, probes)]) else None


def _call_all(functions: Sequence[Callable[[], None]]) -> None:
    for function in functions:
        function()
