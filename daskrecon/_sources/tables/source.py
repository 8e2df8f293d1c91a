"""Decoded rows as a `Source`."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskrecon._digest import digest
from daskrecon._schema.columns import Column, Schema
from daskrecon._schema.names import find
from daskrecon._sources.resolver import Role
from daskrecon._sources.source import Block, Piece, Source
from daskrecon._sources.tables.rows import DecodedRows, block_rows
from daskrecon._sources.tables.table import Table
from daskrecon._types import Array


class TableSource(Source):
    """The columns of all `parts`, side by side, are the inputs and then the others.

    `roles` has the positions of those. The first part has the inputs, at its start.
    """

    def __init__(
        self,
        table: Table,
        parts: Sequence[DecodedRows],
        schema: Schema,
        roles: Mapping[Role, list[int]],
    ) -> None:
        self._table, self._parts, self._roles = table, parts, roles
        self.n_rows, self.schema, self.label = parts[0].n_rows, schema, table.label
        self.revision = table.revision

    def where(self, row: int) -> str | None:
        if not self._table.written:
            return None
        for read in self._table.batches([self._parts[0].decoders[0].name]):
            if row < len(batch := read()):
                place = f"{batch.unit} {batch.numbers[row]}"
                return place if batch.label == self.label else f"{place} of {batch.label}"
            row -= len(batch)
        return None

    def kept(self, names: Sequence[str]) -> Iterator[dict[str, Any]]:
        found = [find(name, self._table.names, "column", self.label) for name in names]
        return (dict(read().columns) for read in self._table.batches(found))

    def pieces(self, rows: int) -> list[Piece]:
        return [self.piece(*span) for span in itertools.pairwise(self._parts[0].cuts(rows))]

    def piece(self, start: int, stop: int) -> Piece:
        """The piece for any range of rows."""
        found = [part.between(start, stop) for part in self._parts]
        readers = [(read, len(needs)) for read, needs in found]
        read = _TableReader(start, readers, self.schema.inputs, self._roles)
        return Piece(start, stop, read, tuple(key for _, needs in found for key in needs))

    def fingerprint(self) -> str:
        decoders = [d for part in self._parts for d in part.decoders]
        ways = [decoder.settings() for decoder in decoders]
        y = self._roles.get("y", [])
        w = next(iter(self._roles.get("weights", ())), None)
        return digest([y, w, ways, [part.fingerprint() for part in self._parts]])

    def graph(self) -> Mapping[Any, Any]:
        return {key: task for part in self._parts for key, task in part.graph.items()}

    def probe(self) -> Callable[[], None] | None:
        return self._parts[0].probe


@dataclass(frozen=True, repr=False)
class _TableReader:
    start: int
    #: The reader of each part, and how many of the needs are its own.
    readers: Sequence[tuple[Callable[..., Iterator[Array]], int]]
    inputs: Sequence[Column]
    roles: Mapping[Role, list[int]]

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
        others = {role: rest.take(np.subtract(own, d), axis=1) for role, own in self.roles.items()}
        return Block.of(start, {"X": values[:, :d], **others})
