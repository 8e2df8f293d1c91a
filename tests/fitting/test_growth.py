"""Adding knots one rule at a time, and `m="auto"`."""

import re
from itertools import pairwise

import numpy as np
import pytest

import daskrecon
from daskrecon import Budget
from daskrecon._fitting import policy, select
from daskrecon._fitting.tuning import growth
from tests.oracle import close, fixed, problem

X, y = problem(500, noise=0.02)


def refit(knots, X=X, y=y, **options):
    return daskrecon.fit(X, y, **fixed(X, knots=knots), **options)


def test_the_residual_rule_is_the_papers():
    model = refit(X[:10])
    grown = model.add_knots(X, y, count=4, rule="residual")
    assert len(model.knots) == 10
    for step in grown.history[1:]:
        residuals = np.abs(y - model.predict(X))
        residuals[(X[:, None] == model.knots).all(axis=2).any(axis=1)] = -1
        model = refit(np.vstack([model.knots, X[np.argmax(residuals)]]))
        assert (step.m, step.gcv) == (len(model.knots), pytest.approx(model.gcv, rel=1e-8))
    np.testing.assert_array_equal(grown.knots, model.knots)
    close(grown.gamma, model.gamma)


def test_an_outlier_that_is_a_knot_is_not_added_again():
    spiked = y + 50 * (np.arange(len(y)) == 3)
    grown = refit(X[:10], y=spiked).add_knots(X, spiked, count=3, rule="residual")
    assert len(np.unique(grown.knots, axis=0)) == 13


@pytest.mark.parametrize("weights", [None, np.linspace(0.2, 3, 500)])
def test_the_bordered_matrix_gives_the_fit_from_scratch(weights):
    grown = refit(X[:10], weights=weights).add_knots(X, y, count=25, weights=weights)
    fresh = refit(grown.knots, weights=weights)
    close(grown.gamma, fresh.gamma)
    close(grown.predict(X, return_std=True), fresh.predict(X, return_std=True), 1e-7)
    assert [step.m for step in grown.history] == list(range(10, 36))
    close(grown.history[7].gcv, refit(grown.knots[:17], weights=weights).gcv)


def test_gain_picks_the_row_that_lowers_the_loss_most():
    few_X, few_y = X[:40], y[:40]
    grown = refit(X[:8], few_X, few_y, penalty=0.0).add_knots(few_X, few_y)
    trials = [refit(np.vstack([X[:8], row]), few_X, few_y, penalty=0.0) for row in few_X[8:]]
    np.testing.assert_array_equal(grown.knots, min(trials, key=lambda model: model.gcv).knots)


def test_gain_lowers_gcv_further_than_the_residual_rule():
    noisy = y + 0.05 * np.random.default_rng(0).standard_t(3, len(y))
    model = refit(X[:10], y=noisy)
    gain, residual = (model.add_knots(X, noisy, 10, rule).gcv for rule in ("gain", "residual"))
    assert gain < residual < model.gcv


@pytest.mark.parametrize("rule", ["gain", "residual"])
def test_other_rows_than_the_models_are_fitted_afresh(rule):
    other_X, other_y = problem(500, seed=7)
    grown = refit(X[:10]).add_knots(other_X, other_y, 2, rule)
    close(grown.gamma, refit(grown.knots, other_X, other_y).gamma)


@pytest.mark.parametrize("rule", ["gain", "residual"])
def test_running_out_of_rows_is_noted(rule):
    grown = refit(X[:10], X[:12], y[:12]).add_knots(X[:12], y[:12], 5, rule)
    assert len(grown.knots) == 12
    assert "2 knots were added in place of 5" in grown.summary()


def test_bad_arguments():
    with pytest.raises(ValueError, match="rule must be"):
        refit(X[:10]).add_knots(X, y, rule="best")
    with pytest.raises(ValueError, match="count must be"):
        refit(X[:10]).add_knots(X, y, count=-1)


def wiggly(n):
    random = np.random.default_rng(0)
    x = random.uniform(size=(n, 1))
    return x, np.sin(120 * x[:, 0] ** 2) + 0.1 * random.normal(size=n)


def test_auto_grows_while_that_pays_in_few_passes(caplog, monkeypatch):
    # At one standard error, a larger model that is no better often stays by chance.
    monkeypatch.setattr(policy, "EVIDENCE", policy.DECISIVE)
    # Up to 40 knots gain little on this function, so patches could end the doubling there.
    monkeypatch.setattr(policy, "FIRST_KNOTS", 60)
    with caplog.at_level("INFO", "daskrecon"):
        budget = Budget(subsets=50, iterations=15, max_knots=700)
        model = daskrecon.fit(*wiggly(3000), m="auto", budget=budget)
    sizes = [10, *map(int, re.findall(r"m=(\d+): validation loss", caplog.text))]
    # A doubling leaves out the new knots that would be redundant.
    assert len(sizes) == 5
    assert all(1.5 * size < larger <= 2 * size for size, larger in pairwise(sizes))
    assert model.history[-1].m == len(model.knots) <= 200
    assert not any(note.startswith("20 global knots") for note in model.notes)
    assert model.stopped_by == "gcv"
    assert "did not predict the validation rows better" in model.summary()
    assert model.noise_std == pytest.approx(0.1, rel=0.1)
    passes = [r for r in caplog.records if r.message.startswith("Gram") and "done" in r.message]
    assert len(passes) <= len(sizes) + 1


def test_a_doubling_is_tuned_only_if_it_could_catch_up(monkeypatch):
    moved = []
    move_knots = growth.move_knots

    def recorded(sample, problem, rows, starts, most):
        moved.append(starts[0].tuned.m)
        return move_knots(sample, problem, rows, starts, most)

    monkeypatch.setattr(growth, "move_knots", recorded)
    monkeypatch.setattr(select._Growth, "keeps_up", lambda self: True)
    random = np.random.default_rng(0)
    X = random.uniform(-1, 1, (4000, 4))
    budget = Budget(subsets=50, iterations=15, max_knots=80 + 400)
    noise = 0.05 * random.normal(size=len(X))
    # Curves fit these steps, where smooth knots are far behind.
    daskrecon.fit(X, (np.floor(4 * X) % 2).sum(axis=1) + noise, m="auto", budget=budget)
    assert moved == []
    daskrecon.fit(X, np.sin(6 * X.prod(axis=1) + 3 * X[:, 0]) + noise, m="auto", budget=budget)
    assert 80 in moved


@pytest.mark.parametrize("interpolator", ["gp", "spline"])
def test_auto_stops_at_the_budget_and_says_so(interpolator):
    budget = Budget(subsets=50, iterations=15, max_knots=35)
    model = daskrecon.fit(*wiggly(3000), m="auto", interpolator=interpolator, budget=budget)
    assert (model.history[0].m, model.history[-1].m, len(model.knots)) == (10, 35, 35)
    assert model.stopped_by == "max_knots"
    assert "max_knots" in model.summary()
