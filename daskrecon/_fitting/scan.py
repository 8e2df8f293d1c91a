"""The first pass: check every row, count them, and pick out a sample."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from daskrecon._engine.rows import RowPass, Rows, Screen
from daskrecon._sources.source import Block
from daskrecon._types import Array, Partial


def stratified(n: int, size: int, seed: int) -> Array:
    """One random row from each of `size` equal runs of n rows, so sorted data is covered evenly.

    It depends on nothing else, so neither chunking nor the number of workers changes the sample.
    """
    size = min(size, n)
    k = np.arange(size + 1)
    edges = k * (n // size) + k * (n % size) // size
    return np.random.default_rng([seed, 0]).integers(edges[:-1], edges[1:])


class _Gather(RowPass):
    name = "scan"
    cost = 4e3
    size = 1 << 20

    def combine(self, parts: Sequence[Partial]) -> Partial:
        return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}

    def _take(self, rows: Rows, positions: Array) -> Partial:
        some = rows[positions]
        numbers = positions if rows.positions is None else rows.positions[positions]
        weights = {} if some.w is None else {"w": some.w}
        return {"X": some.X, "y": some.y, "numbers": rows.start + numbers, **weights}


@dataclass
class Scan(_Gather):
    """Collects the usable rows among those numbered `wanted`."""

    screen: Screen
    wanted: Array

    def rows(self, rows: Rows) -> Partial:
        if rows.positions is None:
            first, last = np.searchsorted(self.wanted, [rows.start, rows.start + len(rows)])
            return self._take(rows, self.wanted[first:last] - rows.start)
        return self._take(rows, np.flatnonzero(among(rows.numbers(), self.wanted)))


@dataclass
class Glimpse(_Gather):
    """Collects up to `count` rows from the first block of each piece, and reads no further."""

    name = "glimpse"
    screen: Screen
    count: int

    def piece(self, blocks: Iterator[Block]) -> Partial:
        return self.block(next(blocks))

    def rows(self, rows: Rows) -> Partial:
        return self._take(rows, stratified(len(rows), self.count, 0) if rows else np.arange(0))


def among(numbers: Array, wanted: Array) -> Array:
    """Whether each number is in the sorted, non-empty array `wanted`."""
    return wanted.take(np.searchsorted(wanted, numbers), mode="clip") == numbers
