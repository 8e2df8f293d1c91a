"""What the stages of tuning share: the standardised sample, its place on the workers, a budget."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from daskrecon._digest import StoredKey
from daskrecon._engine.rows import Rows, less_offset
from daskrecon._engine.runner import Runner
from daskrecon._fitting.job import Job, is_brief
from daskrecon._fitting.options import Options
from daskrecon._fitting.sample import Sample, sample_size
from daskrecon._fitting.tuning.descent import Problem
from daskrecon._maths.coordinates import Point, Spread
from daskrecon._maths.trend import TrendOption, has_constant
from daskrecon._types import Array

#: Floating-point operations for tuning at m = 80: a few seconds. It grows in proportion to m.
_WORK_PER_KNOT = 2e9
#: What an evaluation costs however few the rows are.
_OVERHEAD = 3e8
#: m="auto" spends at most so much on a size, and on a row no more than a few times what patches do.
_WORK_PER_SIZE, _WORK_PER_ROW = 6e11, 2e7
FEWEST_EVALUATIONS = 8
_MOST_HELD_OUT = 5000


def held_out_rows(n: int) -> int:
    """A tenth of the rows, or up to a fifth if that is under a thousand."""
    return max(n // 10, min(n // 5, 1000))


@dataclass(frozen=True)
class Scaling:
    shift: Array
    scale: Array
    weight: float

    def __call__(self, rows: Rows) -> Rows:
        w = None if rows.w is None else rows.w / self.weight
        return Rows(rows.X, (rows.y - self.shift) / self.scale, w)

    def stored_key(self) -> StoredKey:
        return StoredKey("Scaling", shift=self.shift, scale=self.scale, weight=self.weight)


def _scaled(scaling: Scaling, response: Callable[[Rows], Rows], rows: Rows) -> Rows:
    return scaling(response(rows))


@dataclass(frozen=True)
class TuningSample:
    job: Job
    options: Options
    rows: Rows  #: the sample, with each target scaled to about 1
    spread: Spread
    scaling: Scaling
    #: Whether the budget asks for every row, and the sample does not have them all.
    streams: bool

    @classmethod
    def of(cls, job: Job, sample: Sample, options: Options) -> Self:
        y = sample.rows.y
        w = sample.rows.w
        asked = options.budget.sample_rows
        shift = np.zeros(y.shape[1])
        if has_constant(options.trend):
            shift = np.where(np.ptp(y, axis=0) > 0, y.mean(axis=0), y[0])
        scale = np.sqrt(np.square(y - shift).mean(axis=0))
        scaling = Scaling(shift, np.where(scale > 0, scale, 1), 1.0 if w is None else w.mean())
        every = asked == "all" or (isinstance(asked, int) and asked >= job.source.n_rows)
        streams = every and len(y) < sample.total
        rows = replace(scaling(sample.rows), X=np.ascontiguousarray(sample.rows.X))
        return cls(job, options, rows, sample.spread, scaling, streams)

    @property
    def runner(self) -> Runner:
        return self.job.runner

    @property
    def n_rows(self) -> int:
        return self.job.source.n_rows if self.streams else len(self.rows)

    @property
    def held_out(self) -> Rows:
        """The last rows."""
        n = len(self.rows)
        return self.rows[n - min(held_out_rows(n), _MOST_HELD_OUT) :]

    def training(self, m: int) -> Rows:
        """As many of the other rows as m knots need."""
        wanted = len(self.rows)
        if self.options.m == "auto" and self.options.budget.sample_rows is None:
            wanted = sample_size(m, self.rows.X.shape[1] + self.rows.y.shape[1])
        return self.rows[: min(len(self.rows) - len(self.held_out), wanted)]

    @contextmanager
    def problem(self, rows: Rows, m: int, trend: TrendOption) -> Iterator[Problem]:
        """These rows, spread out for m knots, or all the data if the budget says so."""
        t = rows.y.shape[1]
        if self.streams:
            assert self.job.screen is not None
            response = partial(_scaled, self.scaling, self.job.screen.response or less_offset)
            yield Problem(self.job.seeing(response=response), trend, self.n_rows, t)
        elif is_brief(len(rows), m):
            yield Problem.local(rows, trend)
        else:
            with self.job.holding(rows, m) as job:
                yield Problem(job, trend, len(rows), t)

    def evaluations(self, point: Point, rows: int, most: int, effort: float = 1) -> int:
        """How many evaluations the budget allows, if each costs `effort` times the cheapest."""
        if self.options.budget.iterations is not None:
            return self.options.budget.iterations
        m, d = point.knots.shape
        # For each row: the Gram matrix, the kernel twice, and the metric.
        kernel = 1000.0 * d if point.shape.product else 300 + 12.0 * d
        each = effort * (rows * (m * (2 * m + kernel) + 600 * d) + 10.0 * m**3) + _OVERHEAD
        work = _WORK_PER_KNOT * max(m, 80)
        if self.options.m == "auto":  # it tunes again at every size
            affordable = np.clip(_WORK_PER_ROW * rows, 80 * _WORK_PER_KNOT, _WORK_PER_SIZE)
            work = min(work, float(affordable))
        return int(np.clip(work / each, FEWEST_EVALUATIONS, most))

    def progress(self, rows: int) -> AbstractContextManager[Callable[..., None]]:
        """A stage that expects to evaluate this many rows in all."""
        return self.runner.progress.stage("tuning", rows)
