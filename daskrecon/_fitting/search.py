"""Choosing the first knots among the rows."""

import numpy as np

from daskrecon._engine.memory import Count
from daskrecon._engine.runner import Runner
from daskrecon._engine.search import Search
from daskrecon._errors import DataError, option
from daskrecon._fitting.options import Options
from daskrecon._fitting.sample import Sample
from daskrecon._maths.criterion import Pool
from daskrecon._maths.repeats import distinct
from daskrecon._types import Array

#: Where the knots start matters little if they are going to be moved.
_SUBSETS, _BEFORE_MOVING = 20_000, 2000
#: Ranking a subset can cost m², so there are fewer of them beyond this m.
_FULL_SEARCH_KNOTS = 500
_POOL_ROWS = 1 << 15


def first_knots(runner: Runner, sample: Sample, m: int, options: Options) -> Array:
    """They depend on the inputs alone."""
    if options.m == "all":
        knots = sample.rows.X[np.argsort(sample.numbers)]
    elif options.knots is None:
        knots = _search(runner, sample, m, options)
    else:
        knots = options.knots[:m]
    return _spanning(knots, sample, options.seed) if sample.linear else knots


def _spanning(knots: Array, sample: Sample, seed: int) -> Array:
    """The knots, changed if need be so that they determine every linear input's slope."""
    columns = list(sample.linear)
    values = sample.rows.X[:, columns]
    if len(knots) <= len(columns):
        raise DataError(
            f"{len(columns)} slopes need at least {len(columns) + 1} knots and rows; use a larger "
            + option("m")
            + ", or fewer linear inputs"
        )
    own = (knots[:, columns] - knots[0, columns]) / (np.ptp(values, axis=0) + 1e-300)
    if np.linalg.matrix_rank(own, 1e-3) < len(columns):
        mix = np.random.default_rng([seed, 8]).random(own.shape)
        knots = knots.copy()
        knots[:, columns] = values.min(axis=0) + mix * np.ptp(values, axis=0)
    return knots


def _search(runner: Runner, sample: Sample, m: int, options: Options) -> Array:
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
