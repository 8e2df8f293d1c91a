"""The AUC against scikit-learn, and coverage against the intervals themselves."""

import dask.array as da
import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

import daskrecon
from daskrecon._fitting import coverage
from daskrecon._maths import ranking

QUICK = {"m": 6, "tune": "none", "budget": daskrecon.Budget(subsets=5)}
rng = np.random.default_rng(0)
X = rng.random((40_000, 2))
Y = 3 * X + rng.normal(size=X.shape)
W = rng.uniform(0.1, 2, len(X))


@pytest.mark.parametrize(("n", "tolerance"), [(3000, 1e-12), (40_000, 1e-5)])
def test_the_auc_is_scikit_learns(n, tolerance):
    labels = Y[:n, 0] > 2
    model = daskrecon.fit(X[:500], labels[:500], family="binomial", **QUICK)
    score = model.score(da.from_array(X[:n], chunks=(1700, 2)), labels, weights=W[:n])
    expected = roc_auc_score(labels, model.predict(X[:n]), sample_weight=W[:n])
    assert score.auc == pytest.approx(expected, abs=tolerance)
    assert score.coverage is None
    assert model.score(X[:9], np.ones(9, bool)).auc is None


def test_several_classes_are_each_against_the_rest():
    tied, labels = X[:900].round(1), np.digitize(Y[:900, 0], [1, 2])
    model = daskrecon.fit(tied, labels, family="multinomial", **QUICK)
    expected = roc_auc_score(labels, model.predict(tied), multi_class="ovr")
    assert model.score(tied, labels).auc == pytest.approx(expected, abs=1e-4)


def test_a_histogram_is_bounded_and_does_not_depend_on_the_grouping():
    columns = np.exp(Y[:, 0]), 1.0 * (X[:, 0] > 0.5), W
    whole = ranking.histogram(*columns, 100)
    groups = np.split(np.argsort(columns[0]), [0, 3, 50, 20_000])
    parts = [ranking.histogram(*(column[g] for column in columns), 100) for g in groups]
    joined = ranking.merged(parts, 100)
    assert 50 <= len(whole["cells"]) <= 100
    np.testing.assert_array_equal(joined["cells"], whole["cells"])
    np.testing.assert_allclose(joined["weights"], whole["weights"])


def test_coverage_is_the_share_inside_the_intervals():
    model = daskrecon.fit(X[:500], Y[:500], **QUICK)
    lower, upper = model.predict_interval(X)
    inside = (lower <= Y) & (upper >= Y)
    few = model.score(X[:3000], Y[:3000], weights=W[:3000])
    np.testing.assert_allclose(few.coverage, np.average(inside[:3000], 0, W[:3000]))
    assert few.auc is None
    sampled = model.score(X, Y).coverage
    np.testing.assert_allclose(sampled, inside.mean(axis=0), atol=0.005)
    assert model.score(da.from_array(X, chunks=(777, 2)), Y).coverage.tolist() == sampled.tolist()


def test_the_rows_behind_the_coverage_are_bounded():
    state = daskrecon.fit(X[:500], Y[:500, 0], **QUICK)._state
    assert coverage.rows_to_check(state, 10**10) == 20_000


def test_many_patches_leave_few_rows_for_the_coverage(monkeypatch):
    budget = daskrecon.Budget(subsets=5, iterations=2)
    state = daskrecon.fit(X[:3200], Y[:3200, 0], m=3150, budget=budget)._state
    assert coverage.rows_to_check(state, 10) >= 1000
    monkeypatch.setattr(coverage, "_FACTOR_WORK", 0)
    monkeypatch.setattr(coverage, "_FEWEST_SCATTERED", 1)
    assert coverage.rows_to_check(state, 10) == 1
    assert coverage.rows_to_check(state, 10**9) >= 1000
