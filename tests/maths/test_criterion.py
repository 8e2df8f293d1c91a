from itertools import combinations

import numpy as np
import pytest

import daskrecon
from daskrecon._maths.criterion import BATCH, Pool


def by_definition(A, tie=None):
    gaps = np.array([np.abs(a - b) for a, b in combinations(A, 2)])
    if tie is not None:
        gaps = np.where(gaps == 0, tie, gaps)
    return (1 / gaps).sum(axis=1).max()


def test_the_criterion_is_the_papers():
    A = np.random.default_rng(0).uniform(size=(15, 4))
    assert daskrecon.knot_criterion(A) == pytest.approx(by_definition(A), rel=1e-14)
    assert daskrecon.knot_criterion([[0, 0], [0.5, 0.25]]) == 6
    assert daskrecon.knot_criterion([[0, 0], [0, 1]]) == np.inf
    with pytest.raises(daskrecon.DataError, match="finite"):
        daskrecon.knot_criterion([[0, np.nan]])


@pytest.mark.parametrize("levels", [None, 400, 30, 3])
@pytest.mark.parametrize(("n", "m"), [(500, 9), (25, 12)])
def test_the_pruned_search_finds_what_trying_every_subset_finds(levels, n, m):
    rows = np.random.default_rng(1).uniform(size=(n, 4))
    pool = Pool.of(rows if levels is None else np.round(rows * levels))
    subsets = np.vstack([pool.draw(m, 5, batch) for batch in range(3)])[20 : 3 * BATCH - 9]
    assert all(len(set(subset)) == m for subset in subsets)
    points = [pool.points.T[subset] for subset in subsets]
    ranks = [(daskrecon.knot_criterion(A) == np.inf, by_definition(A, pool.tie)) for A in points]
    (tied, value), rows = pool.best(m, 5, 20, 3 * BATCH - 9)
    assert (tied, value) == (min(ranks)[0], pytest.approx(min(ranks)[1]))
    assert by_definition(pool.points.T[rows], pool.tie) == pytest.approx(value)


def test_searched_knots_are_rows_from_all_over_sorted_data_and_beat_random_ones():
    random = np.random.default_rng(2)
    X = random.uniform(size=(60_000, 3))
    X = X[np.argsort(X[:, 0])]
    budget = daskrecon.Budget(subsets=2000)
    knots = daskrecon.fit(X, X[:, 1], m=20, tune="none", budget=budget).knots
    assert all((knot == X).all(axis=1).any() for knot in knots)
    assert np.ptp(knots[:, 0]) > 0.6
    others = [daskrecon.knot_criterion(X[random.choice(len(X), 20)]) for _ in range(50)]
    assert daskrecon.knot_criterion(knots) < min(others)
