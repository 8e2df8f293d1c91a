"""Weights, several targets and updates are the same sums in another order."""

import numpy as np
import pytest

import daskrecon
from tests.oracle import QUICK, close, fixed, problem, surface

X, y = problem()
NEW = problem(50, seed=1)[0]
Y = np.column_stack([y, 1000 * X[:, 2] ** 3 + np.random.default_rng(5).normal(size=len(y))])


def test_integer_weights_equal_repeated_rows():
    w = np.random.default_rng(0).integers(0, 4, len(y))
    weighted = daskrecon.fit(X, y, weights=w, **fixed(X), penalty=1e-4)
    repeated = daskrecon.fit(X.repeat(w, axis=0), y.repeat(w), **fixed(X), penalty=1e-4)
    close(weighted.gamma, repeated.gamma)
    close(weighted.predict(NEW), repeated.predict(NEW))
    assert weighted.n_rows == np.count_nonzero(w)
    ours, theirs = weighted.score(X, y, weights=w), repeated.score(X.repeat(w, 0), y.repeat(w))
    close([ours.rmse, ours.mae, ours.r2], [theirs.rmse, theirs.mae, theirs.r2])


def test_the_scale_of_the_weights_does_not_matter():
    w = np.linspace(0.5, 2, len(y))
    small, large = (daskrecon.fit(X, y, weights=w * s, **fixed(X)) for s in (1e-9, 1e9))
    close(small.predict(NEW, return_std=True), large.predict(NEW, return_std=True))


def test_tuning_heeds_the_weights():
    spoiled = np.where(np.arange(len(y)) % 2, 50 * np.cos(40 * X[:, 0]), y)
    model = daskrecon.fit(X, spoiled, weights=np.where(spoiled == y, 1, 1e-9), m=15, budget=QUICK)
    assert model.score(NEW, surface(NEW)).rmse < 0.06


@pytest.mark.parametrize("value", [-1.0, np.nan, np.inf])
@pytest.mark.parametrize("missing", ["raise", "drop"])
def test_a_bad_weight_is_an_error(value, missing):
    w = np.where(np.arange(len(y)) == 17, value, 1)
    with pytest.raises(daskrecon.DataError, match="weight in row 17"):
        daskrecon.fit(X, y, weights=w, missing=missing)


def test_all_weights_zero():
    with pytest.raises(daskrecon.DataError, match="400 have weight 0"):
        daskrecon.fit(X, y, weights=0 * y)


def test_several_targets_equal_separate_fits():
    both = daskrecon.fit(X, Y, **fixed(X))
    assert both.penalty[0] != both.penalty[1]
    for k in range(2):
        one = daskrecon.fit(X, Y[:, k], **fixed(X))
        for name in ("gamma", "gamma_std", "penalty", "gcv", "edf", "noise_std", "importance"):
            close(getattr(both, name)[..., k], getattr(one, name))
        close(np.array(both.predict_interval(NEW))[..., k], one.predict_interval(NEW))
        close(both.gradient(NEW)[..., k], one.gradient(NEW))
        close(both.score(X, Y).r2[k], one.score(X, Y[:, k]).r2)


def test_tuning_serves_targets_of_any_scale():
    model = daskrecon.fit(X, Y, m=30, budget=QUICK)
    np.testing.assert_allclose(model.noise_std, [0.1, 1], rtol=0.35)


@pytest.mark.parametrize("penalty", ["gcv", 1e-4])
@pytest.mark.parametrize("w", [None, np.linspace(0.5, 2, 400)])
def test_update_equals_a_fit_on_all_rows(penalty, w, tmp_path):
    def part(rows):
        return {"data": X[rows], "y": Y[rows], "weights": None if w is None else w[rows]}

    daskrecon.fit(**part(slice(150)), **fixed(X), penalty=penalty).save(tmp_path / "m")
    first = daskrecon.load(tmp_path / "m")
    updated = first.update(**part(slice(150, 399))).update(**part(slice(399, None)))
    whole = daskrecon.fit(**part(slice(None)), **fixed(X), penalty=penalty)
    assert (first.n_rows, updated.n_rows) == (150, 400)
    for name in ("gamma", "gcv", "edf", "noise_std", "gamma_std"):
        close(getattr(updated, name), getattr(whole, name))
    close(updated.predict_interval(NEW), whole.predict_interval(NEW))
    assert [step.stage for step in updated.history] == ["fit", "update", "update"]


def test_update_warns_of_rows_far_outside():
    model = daskrecon.fit(X, y, **fixed(X))
    with pytest.warns(daskrecon.DataWarning, match="well outside.*'x1'"):
        updated = model.update(X + np.array([0, 3, 0]), y)
    assert "well outside" in updated.summary()


@pytest.mark.filterwarnings("error")
def test_update_is_silent_on_more_of_the_same():
    assert daskrecon.fit(X, y, **fixed(X)).update(*problem(2000, seed=3)).n_rows == 2400
