"""The pass that gives each row to its nearest knot. It is all that patches need of the rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from daskrecon._digest import StoredKey
from daskrecon._engine.rows import RowPass, Rows, Screen
from daskrecon._fitting.job import Job
from daskrecon._forks import process_lock
from daskrecon._maths.local.knots import Knots, Nearest, Sums
from daskrecon._predictors.basis import GlobalBasis
from daskrecon._predictors.terms import Mean, Term
from daskrecon._sources.source import Block
from daskrecon._types import Array, Partial

#: A task's sums have a row for each knot, so it takes at least this many rows for each.
_ROWS_PER_KNOT = 8
_building = process_lock()


def as_knots(rows: Rows, basis: GlobalBasis) -> Knots:
    """Each row as a knot."""
    unit = basis.moments.weight / basis.moments.rows
    return Knots.of_rows(rows.X, rows.y, None if rows.w is None else rows.w / unit)


def gather(job: Job, term: Term, seeds: Array, metric: Array, *, moved: bool) -> Knots:
    """All rows, carried to the seeds along the term and summed there.

    If `moved`, each knot lies at the centre of its rows.
    """
    figures, mean = term.statistics, term.mean
    op = _ToKnots(
        job.screen, mean, term.identity, len(figures.loss), figures.weight / figures.rows,
        seeds, metric,
    )  # fmt: skip
    op.least_rows = min(_ROWS_PER_KNOT * len(seeds), -(-job.source.n_rows // 2))
    knots = job.run(op, "patches: rows to knots").knots(moved)
    return knots.carried(mean.values(knots.points))


def coarsened(
    knots: Knots, values: Array, count: int, metric: Array, basis: Callable[[Array], Array]
) -> Knots:
    """The knots, which are in random order, summed at the first `count` of them."""
    seeds = knots.points[:count]
    sums = Sums(seeds, values.shape[1], knots.weights.shape[1])
    sums.add(Nearest(seeds, metric)(knots.points), knots, knots.targets - values)
    fewer = sums.knots(moved=True)
    return fewer.carried(basis(fewer.points))


@dataclass
class _ToKnots(RowPass[Sums]):
    screen: Screen | None
    mean: Mean
    identity: object
    targets: int
    #: The weight of an average row.
    unit: float
    seeds: Array
    metric: Array
    _nearest: Nearest | None = None

    name = "gather"

    def __post_init__(self) -> None:
        self.cost = self.mean.cost + 3e4
        self.size = 8 * len(self.seeds) * (self.seeds.shape[1] + 2 * self.targets + 2)

    def _sums(self, table: Array | None = None) -> Sums:
        return Sums(self.seeds, self.targets, 1, table)

    def _add(self, rows: Rows, sums: Sums) -> None:
        with _building:  # once in each process
            self._nearest = self._nearest or Nearest(self.seeds, self.metric)
        if len(rows):
            each = Knots.of_rows(rows.X, rows.y, None if rows.w is None else rows.w / self.unit)
            sums.add(self._nearest(rows.X), each, rows.y - self.mean.values(rows.X))

    def rows(self, rows: Rows) -> Partial:
        self._add(rows, sums := self._sums())
        return {"table": sums.table}

    def piece(self, blocks: Iterator[Block]) -> Partial:
        """One table serves all the blocks of a task."""
        assert self.screen is not None
        sums = self._sums()
        tallies = []
        for block in blocks:
            rows, tally = self.screen(block)
            self._add(rows, sums)
            tallies.append(tally)
        return {**self.merge(tallies), "table": sums.table}

    def finish(self, total: Partial) -> Sums:
        return self._sums(total["table"])

    def stored_key(self) -> StoredKey:
        return StoredKey(
            "Gather", screen=self.screen, along=self.identity,
            unit=self.unit, seeds=self.seeds, metric=self.metric,
        )  # fmt: skip
