"""The rows that the driver holds, to choose knots and kernel on."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from daskrecon._digest import StoredKey
from daskrecon._engine.memory import Excerpt
from daskrecon._engine.rows import RowPass, Rows, Screen, Tally
from daskrecon._fitting.job import Job
from daskrecon._maths.coordinates import Spread
from daskrecon._maths.transform import Transform
from daskrecon._schema.limits import MAX_CLASSES
from daskrecon._sources.source import Block
from daskrecon._types import Array, Partial

_ROWS_PER_PARAMETER = 64
_ROWS = 50_000
_ROWS_TIMES_KNOTS = 15_000_000
_BYTES = 64 << 20
#: Up to this many rows a scan costs next to nothing.
_SHORT = 1 << 19
_GLIMPSES = 6


@dataclass(frozen=True)
class Sample:
    """Usable rows in random order, so that any leading part of them is a sample too."""

    rows: Rows
    numbers: Array  #: their global indices
    #: The count and the range of all usable rows that were read.
    total: int
    dropped: int
    low: Array
    high: Array
    #: The same rows before any transform, with one column for each input.
    inputs: Array
    #: The least and the greatest value of each target, and then how many rows have each; (2, 2, t).
    extremes: Array
    #: The different values of a target of labels, in all rows.
    labels: Array | None = None
    #: The columns of the points that the kernel is not to see.
    linear: tuple[int, ...] = ()

    def transformed(self, transform: Transform) -> "Sample":
        """With the points of these rows, which must not have been transformed yet."""
        rows = replace(self.rows, X=transform(self.rows.X, self.numbers))
        return replace(self, rows=rows, linear=tuple(transform.linear_columns))

    @property
    def whole(self) -> bool:
        """Whether it has every usable row."""
        return len(self.rows) == self.total

    def part(self, which: Array) -> "Sample":
        """Some of the rows, as a sample of the same share of all rows."""
        rows = self.rows[which]
        total = round(self.total * len(rows) / len(self.rows))
        return replace(
            self, rows=rows, numbers=self.numbers[which], inputs=self.inputs[which], total=total
        )

    def responding(self, response: Callable[[Rows], Rows] | None) -> "Sample":
        return self if response is None else replace(self, rows=response(self.rows))

    def of_targets(self, targets: tuple[int, ...] | None) -> "Sample":
        if targets is None:
            return self
        return replace(self, rows=replace(self.rows, y=self.rows.y[:, targets]))

    def seen_through(self, screen: Screen) -> "Sample":
        sample = self.transformed(screen.transform).of_targets(screen.targets)
        return sample.responding(screen.response)

    @cached_property
    def spread(self) -> Spread:
        return Spread.of(self.smooth(self.rows.X[:_ROWS]))

    def smooth(self, points: Array) -> Array:
        """With 0 in the linear columns."""
        return points * ~np.isin(np.arange(points.shape[1]), self.linear) if self.linear else points


def sample_size(m: int, columns: int) -> int:
    """Rows enough to place m knots, which have about one parameter for each column.

    With many knots a row costs much, and more steps on fewer rows serve better.
    """
    wanted = max(min(_ROWS_PER_PARAMETER * m * columns, _ROWS_TIMES_KNOTS // (m + 100)), _ROWS)
    return max(min(wanted, _BYTES // (8 * columns)), 20 * m)


def scan(job: Job, size: int, seed: int, check: Any = None, labels: bool = False) -> Sample:
    """Check every row, and draw about `size` of them from the whole data set.

    `check` is a response that changes nothing, and may raise.
    """
    assert job.screen is not None
    n = job.source.n_rows
    screen = replace(job.screen, transform=Transform(), response=check, targets=None)
    sample = job.run(_Scan(screen, stratified(n, size, seed), seed, labels), "scan")
    if len(sample.rows) < min(size, sample.total) * 0.75:  # many rows were dropped
        wanted = stratified(n, min(math.ceil(size * n / sample.total), 1 << 24), seed)
        if len(wanted) > size:
            sample = job.run(_Scan(screen, wanted, seed, labels), "scan")
    return sample.seen_through(job.screen)


def glimpse(job: Job, size: int, seed: int) -> Sample:
    """Some rows from a few places, for uses where a poor sample costs time but not accuracy."""
    assert job.screen is not None
    if job.source.n_rows > _SHORT:
        screen = replace(job.screen, transform=Transform(), response=None, targets=None)
        op = _Glimpse(screen, -(-size // _GLIMPSES), seed)
        sample = job.runner.run(op, Excerpt(job.source, _GLIMPSES))
        if len(sample.rows) >= size // 4:
            return sample.seen_through(job.screen)
    return scan(job, size, seed)


def stratified(n: int, size: int, seed: int) -> Array:
    """One random row from each of `size` equal runs of n rows, so sorted data is covered evenly.

    It depends on nothing else, so neither chunking nor the number of workers changes the sample.
    """
    size = min(size, n)
    k = np.arange(size + 1)
    edges = k * (n // size) + k * (n % size) // size
    return np.random.default_rng([seed, 0]).integers(edges[:-1], edges[1:])


class _Gather(RowPass[Sample]):
    """The first pass: check every row, count them, and pick out a sample."""

    screen: Screen
    seed: int

    name = "scan"
    cost = 4e3
    size = 1 << 20

    def combine(self, parts: Sequence[Partial]) -> Partial:
        return {key: np.concatenate([part[key] for part in parts]) for key in _common(parts)}

    def finish(self, total: Partial) -> Sample:
        order = np.random.default_rng([self.seed, 2]).permutation(len(total["X"]))
        rows = Rows.of(total)[order]
        tally = Tally.of(total)
        return Sample(
            rows,
            total["numbers"][order],
            tally.kept,
            tally.dropped,
            tally.low,
            tally.high,
            self.screen.schema.by_input(rows.X),
            _extremes(*total.get("extremes", _extremes(rows.y)[None]).transpose(1, 0, 2, 3)),
            np.unique(total["labels"]) if "labels" in total else None,
        )

    def _take(self, rows: Rows, positions: Array) -> Partial:
        some = rows[positions]
        numbers = positions if rows.positions is None else rows.positions[positions]
        taken = {**some.arrays(), "numbers": rows.start + numbers}
        return {**taken, "extremes": _extremes(rows.y)[None]}


def _common(parts: Sequence[Partial]) -> list[str]:
    """A checkpoint of format 1 has no extremes."""
    return [key for key in parts[0] if all(key in part for part in parts)]


def _extremes(values: Array, counts: Array | None = None) -> Array:
    """Of targets (k, t), or of the extremes (k, 2, t) of several groups and their counts."""
    values = values[:, None] if counts is None else values
    ends = np.array(
        [values[:, 0].min(axis=0, initial=np.inf), values[:, -1].max(axis=0, initial=-np.inf)]
    )
    at_ends = [
        (values[:, -end] == ends[end]) * (True if counts is None else counts[:, end])
        for end in (0, 1)
    ]
    return np.array([ends, [some.sum(axis=0) for some in at_ends]])


@dataclass
class _Scan(_Gather):
    """Collects the usable rows among those numbered `wanted`."""

    screen: Screen
    wanted: Array
    seed: int
    labels: bool = False

    def rows(self, rows: Rows) -> Partial:
        labels = {"labels": np.unique(rows.y)[: MAX_CLASSES + 1]} if self.labels else {}
        return self._wanted(rows) | labels

    def _wanted(self, rows: Rows) -> Partial:
        if rows.positions is None:
            first, last = np.searchsorted(self.wanted, [rows.start, rows.start + len(rows)])
            return self._take(rows, self.wanted[first:last] - rows.start)
        return self._take(rows, np.flatnonzero(among(rows.numbers(), self.wanted)))

    def stored_key(self) -> StoredKey:
        return StoredKey("Scan", screen=self.screen, wanted=self.wanted)


@dataclass
class _Glimpse(_Gather):
    """Collects up to `count` rows from the first block of each piece, and reads no further."""

    name = "glimpse"
    screen: Screen
    count: int
    seed: int

    def piece(self, blocks: Iterator[Block]) -> Partial:
        return self.block(next(blocks))

    def rows(self, rows: Rows) -> Partial:
        return self._take(rows, stratified(len(rows), self.count, 0) if rows else np.arange(0))


def among(numbers: Array, wanted: Array) -> Array:
    """Whether each number is in the sorted, non-empty array `wanted`."""
    return wanted.take(np.searchsorted(wanted, numbers), mode="clip") == numbers
