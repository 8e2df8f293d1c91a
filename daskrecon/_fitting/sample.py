"""The rows that the driver holds, to choose knots and kernel on."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from daskrecon._engine.memory import Excerpt
from daskrecon._engine.rows import Rows
from daskrecon._fitting.job import Job
from daskrecon._fitting.scan import Glimpse, Scan, stratified
from daskrecon._maths.coordinates import Spread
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

    @cached_property
    def spread(self) -> Spread:
        return Spread.of(self.rows.X[:_ROWS])


def sample_size(m: int, columns: int) -> int:
    """Rows enough to place m knots, which have about one parameter for each column.

    With many knots a row costs much, and more steps on fewer rows serve better.
    """
    wanted = max(min(_ROWS_PER_PARAMETER * m * columns, _ROWS_TIMES_KNOTS // (m + 100)), _ROWS)
    return max(min(wanted, _BYTES // (8 * columns)), 20 * m)


def scan(job: Job, size: int, seed: int) -> Sample:
    """Check every row, and draw about `size` of them from the whole data set."""
    assert job.screen is not None
    n = job.source.n_rows
    found = job.run(Scan(job.screen, stratified(n, size, seed)), "scan")
    if len(found["X"]) < min(size, kept := int(found["kept"])) * 0.75:  # many rows were dropped
        wanted = stratified(n, min(math.ceil(size * n / kept), 1 << 24), seed)
        if len(wanted) > size:
            found = job.run(Scan(job.screen, wanted), "scan")
    return _shuffled(found, seed)


def glimpse(job: Job, size: int, seed: int) -> Sample:
    """Some rows from a few places, for uses where a poor sample costs time but not accuracy."""
    assert job.screen is not None
    if job.source.n_rows > _SHORT:
        op = Glimpse(job.screen, -(-size // _GLIMPSES))
        found = job.runner.run(op, Excerpt(job.source, _GLIMPSES))
        if len(found["X"]) >= size // 4:
            return _shuffled(found, seed)
    return scan(job, size, seed)


def _shuffled(found: Partial, seed: int) -> Sample:
    order = np.random.default_rng([seed, 2]).permutation(len(found["X"]))
    rows = Rows(found["X"], found["y"], found.get("w"))[order]
    counts = int(found["kept"]), int(found["dropped"])
    return Sample(rows, found["numbers"][order], *counts, found["low"], found["high"])


def distinct(X: Array) -> Array:
    """The distinct rows, in their order of first appearance."""
    rows = np.ascontiguousarray(X + 0.0)  # -0.0 becomes 0.0
    first = np.unique(rows.view(f"V{8 * X.shape[1]}").ravel(), return_index=True)[1]
    return rows[np.sort(first)]
