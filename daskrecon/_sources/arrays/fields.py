"""Reading a range of rows from several arrays as blocks. This is the part that runs in tasks."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from daskrecon._digest import StoredKey
from daskrecon._errors import DataError
from daskrecon._schema import zones
from daskrecon._sources.arrays import grid
from daskrecon._sources.arrays.dask_arrays import Evaluator
from daskrecon._sources.arrays.encoding import Encoding
from daskrecon._sources.arrays.grid import Box
from daskrecon._sources.arrays.readers import Part
from daskrecon._sources.resolver import Role
from daskrecon._sources.source import Block
from daskrecon._types import Array

_KEPT_BYTES = 64 << 20


@dataclass(frozen=True)
class Field:
    """How the values of one array become columns of a block."""

    name: str
    role: Role
    encoding: Encoding
    #: For each axis of the array, its axis of the grid, or None for the axis of its columns.
    axes: tuple[int | None, ...] = ()
    #: Where its columns go in the block.
    into: tuple[int, ...] = ()
    #: Which of its columns those are, if it has an axis of columns.
    take: tuple[int, ...] = ()
    #: For a category, the code of the level that each stored value stands for.
    codes: Mapping[float, int] | None = None
    #: For a category, whether the stored values are codes, of which -1 is missing.
    coded: bool = True
    #: For a category, whether a level that the model lacks becomes -1, and not an error.
    lenient: bool = False
    #: What messages call its column.
    what: str = ""
    #: The zone whose clocks its times show; "" for UTC.
    zone: str = ""
    #: As `Source.revision`.
    revision: int = 1

    def stored_key(self) -> StoredKey:
        role = "w" if self.role == "weights" else self.role
        indicators = None if self.codes is None else tuple(map(float, self.codes))
        return StoredKey(
            "Field", name=self.name, role=role, axes=self.axes, encoding=self.encoding,
            into=self.into, take=self.take, indicators=indicators, coded=self.coded,
        )  # fmt: skip

    def box(self, cells: Box) -> Box:
        """The part of the array that a box of the grid needs."""
        columns = slice(min(self.take), max(self.take) + 1) if self.take else slice(0, 1)
        return tuple(columns if axis is None else cells[axis] for axis in self.axes)

    def columns(self, stored: Array, shape: Sequence[int]) -> Array:
        """What `box` selected, as an array that broadcasts to (*shape, len(into))."""
        values = self.decode(stored)
        places = [len(shape) if axis is None else axis for axis in self.axes]
        absent = [axis for axis in range(len(shape) + 1) if axis not in places]
        values = np.expand_dims(values.transpose(np.argsort(places)), absent)
        if self.take and not _consecutive(self.take):
            values = values[..., np.subtract(self.take, min(self.take))]
        return values

    def decode(self, stored: Array) -> Array:
        values = self.encoding.decode(stored)
        if self.codes is None:
            return zones.from_clock(values, self.zone) if self.zone else values
        missing = values < 0 if self.coded else np.isnan(values)
        # float64 would merge 64-bit ids.
        exact = np.asarray(stored)[~missing]
        present = exact if np.array_equal(exact, values[~missing]) else values[~missing]
        distinct = np.unique(present)
        known = np.array([self.codes.get(value, -1) for value in distinct.tolist()])
        if (known < 0).any() and not self.lenient:
            raise DataError(
                f"{self.what} has the level {distinct[known < 0][0]}, which the model has "
                "not seen; fit again with rows that have it"
            )
        codes = np.full(values.shape, np.nan)
        codes[~missing] = known[distinct.searchsorted(present)]
        return codes


def _consecutive(columns: tuple[int, ...]) -> bool:
    return columns == tuple(range(columns[0], columns[0] + len(columns)))


@dataclass(frozen=True, repr=False)
class PieceReader:
    """The `read` of one piece. Each slab is read at once, and handed out in blocks."""

    shape: tuple[int, ...]
    slabs: Sequence[grid.Span]
    block_rows: int
    fields: Sequence[Field]
    parts: Sequence[Part]
    #: Dask keys that the parts ask for, tasks to run for them, and keys whose values are passed.
    wanted: Sequence[Hashable] = ()
    tasks: Mapping[Any, Any] = field(default_factory=dict)
    needs: Sequence[Hashable] = ()

    def __repr__(self) -> str:
        return f"<rows {self.slabs[0][0]} to {self.slabs[-1][1]}>"

    def __call__(self, *given: Any) -> Iterator[Block]:
        values = Evaluator(self.tasks, self.wanted, dict(zip(self.needs, given, strict=True)))
        # A table's unfinished chunks are always kept: their size was checked against the limit.
        room = math.inf if len(self.shape) == 1 else _KEPT_BYTES / len(self.parts)
        reads = [part.open(values, room) for part in self.parts]
        for span in self.slabs:
            for first, slab in grid.boxes(self.shape, *span):
                stored = [read(f.box(slab)) for f, read in zip(self.fields, reads, strict=True)]
                yield from self._blocks(first, slab, stored)
                del stored

    def _blocks(self, first: int, slab: Box, stored: Sequence[Array]) -> Iterator[Block]:
        stop = first + math.prod(grid.extent(slab))
        for span in grid.divide(self.shape, first, stop, self.block_rows):
            for start, cells in grid.boxes(self.shape, *span):
                shape = grid.extent(cells)
                found: dict[str, list[tuple[Field, Array]]] = defaultdict(list)
                for f, values in zip(self.fields, stored, strict=True):
                    inside = grid.view(values, grid.within(f.box(cells), f.box(slab)))
                    found[f.role].append((f, f.columns(inside, shape)))
                yield Block.of(start, {role: _matrix(own, shape) for role, own in found.items()})


def _matrix(found: Sequence[tuple[Field, Array]], shape: tuple[int, ...]) -> Array:
    """The fields side by side, (rows, columns), with no copy if one of them is all of it."""
    rows, width = math.prod(shape), sum(len(f.into) for f, _ in found)
    if len(found) == 1 and found[0][1].shape == (*shape, width) and _consecutive(found[0][0].into):
        return found[0][1].reshape(rows, width)
    out = np.empty((width, *shape))
    for f, values in found:
        for column, into in enumerate(f.into):
            out[into] = values[..., column]
    return out.reshape(width, rows).T
