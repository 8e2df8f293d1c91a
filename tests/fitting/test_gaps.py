"""Fields whose rows leave wide gaps."""

import numpy as np
import pytest

import daskrecon
from benchmarks import gaps
from daskrecon._fitting.policy import IN_GAPS
from daskrecon._maths.local.gaps import share_in_gaps


@pytest.mark.parametrize("inputs", [1, 2, 3])
@pytest.mark.parametrize("law", ["random", "normal"])
def test_scattered_rows_have_no_gaps(law, inputs):
    X = getattr(np.random.default_rng(0), law)(size=(5000, inputs))
    assert share_in_gaps(X, 0) < IN_GAPS


def test_the_share_in_gaps_is_about_the_area_of_a_hole():
    random = np.random.default_rng(0)
    grid = random.permutation(np.indices((150, 150)).reshape(2, -1).T) * [1e6, 1e-3]
    assert share_in_gaps(grid, 0) == 0
    outside = np.abs(grid / grid.max(axis=0) - 0.5).max(axis=1) > 0.25
    rows = np.c_[np.repeat(grid[outside], 2, axis=0), np.full(2 * outside.sum(), 7.0)]
    rows[::50, 0] = np.nan
    assert share_in_gaps(random.permutation(rows), 0) == pytest.approx(0.25, abs=0.06)


def test_intervals_and_box_means_are_honest_in_the_gaps(monkeypatch):
    monkeypatch.setattr(gaps, "SHAPE", (60, 160))
    monkeypatch.setattr(gaps, "BOX", 5)
    problem = next(one for one in gaps.problems(0) if one.name == "rough, stripes")
    seen = ~problem.masked
    model = daskrecon.fit(problem.cells[seen], problem.observed[seen], m="auto")
    lower, upper = model.predict_interval(problem.cells[~seen])
    y = problem.observed[~seen]
    assert 0.92 < np.mean((lower <= y) & (y <= upper)) < 0.98
    scores = []
    for box in problem.boxes():
        mean, std = model.average(problem.cells[box])
        scores.append((mean - problem.truth[box].mean()) / std)
    assert len(scores) > 50
    assert 0.8 < np.std(scores) < 1.25
