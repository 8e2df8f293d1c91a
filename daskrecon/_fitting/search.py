"""Choosing the first knots among the rows."""

from daskrecon._engine.memory import Count
from daskrecon._engine.runner import Runner
from daskrecon._engine.search import Search
from daskrecon._fitting.options import Options
from daskrecon._fitting.sample import Sample, distinct
from daskrecon._maths.criterion import Pool
from daskrecon._types import Array

#: Where the knots start matters little if they are going to be moved.
_SUBSETS, _BEFORE_MOVING = 20_000, 2000
#: Ranking a subset can cost m², so there are fewer of them beyond this m.
_FULL_SEARCH_KNOTS = 500
_POOL_ROWS = 1 << 15


def search(runner: Runner, sample: Sample, m: int, options: Options) -> Array:
    """The best of many m-subsets by the paper's criterion; all distinct rows if there are few."""
    rows = distinct(sample.rows.X[: max(_POOL_ROWS, 4 * m)])
    if len(rows) < 2 * m:
        rows = distinct(sample.rows.X)
    if len(rows) <= m or m == 1:
        return rows[:m]
    usual = _BEFORE_MOVING if options.tune == "all" and options.kernel == "auto" else _SUBSETS
    subsets = options.budget.subsets or round(usual * min(_FULL_SEARCH_KNOTS / m, 1) ** 2)
    op = Search(Pool.of(rows), m, options.seed)
    return rows[runner.run(op, Count(subsets), "knot search", "subsets")]
