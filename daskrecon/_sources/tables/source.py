"""Decoded rows as a `Source`."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from daskrecon._digest import digest
from daskrecon._schema.columns import Column, Schema
from daskrecon._sources.source import Block, Piece, Source
from daskrecon._sources.tables.rows import Rows, block_rows
from daskrecon._types import Array


class TableSource(Source):
    """The columns of all `parts`, side by side, are the inputs, the targets and the weights.

    `y` and `w` are the places of the last two. The first part has the inputs, at its start.
    """

    def __init__(
        self, parts: Sequence[Rows], y: Sequence[int], w: int | None, schema: Schema, label: str
    ) -> None:
        self._parts, self._y, self._w = parts, list(y), w
        self.n_rows, self.schema, self.label = parts[0].n_rows, schema, label
        #: The paths and URLs that are read.
        self.paths: list[str] = []

    def pieces(self, rows: int) -> list[Piece]:
        return [self.piece(*span) for span in itertools.pairwise(self._parts[0].cuts(rows))]

    def piece(self, start: int, stop: int) -> Piece:
        """The piece for any range of rows."""
        found = [part.between(start, stop) for part in self._parts]
        readers = [(read, len(needs)) for read, needs in found]
        read = _Reading(start, readers, self.schema.inputs, self._y, self._w)
        return Piece(start, stop, read, tuple(key for _, needs in found for key in needs))

    def fingerprint(self) -> str:
        decoders = [d for part in self._parts for d in part.decoders]
        ways = [asdict(d) | {"missing": sorted(d.missing)} for d in decoders]
        return digest([self._y, self._w, ways, [part.fingerprint() for part in self._parts]])

    def graph(self) -> Mapping[Any, Any]:
        return {key: task for part in self._parts for key, task in part.graph().items()}

    def probe(self) -> Callable[[], None] | None:
        return self._parts[0].probe()


@dataclass(frozen=True, repr=False)
class _Reading:
    start: int
    #: The reader of each part, and how many of the needs are its own.
    readers: Sequence[tuple[Callable[..., Iterator[Array]], int]]
    inputs: Sequence[Column]
    y: Sequence[int]
    w: int | None

    def __call__(self, *needs: Any) -> Iterator[Block]:
        given = iter(needs)
        main, *others = [read(*itertools.islice(given, count)) for read, count in self.readers]
        beside = [np.concatenate(list(blocks)) for blocks in others]
        size = block_rows(sum(len(column.feature_names) for column in self.inputs))
        row = 0
        for values in main:
            for first in range(0, len(values), size):
                some = values[first : first + size]
                rest = [some[:, len(self.inputs) :], *(b[row : row + len(some)] for b in beside)]
                yield self._block(self.start + row, some, np.hstack(rest))
                row += len(some)

    def _block(self, start: int, values: Array, rest: Array) -> Block:
        d = len(self.inputs)
        y = np.ascontiguousarray(rest[:, np.subtract(self.y, d)]) if self.y else None
        w = None if self.w is None else rest[:, self.w - d].copy()
        return Block(start, values[:, :d], y, w)
