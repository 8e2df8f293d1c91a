"""The validation and the selection: what is delivered is good on new rows, and says how good."""

import re
import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit
from scipy.stats import qmc
from sklearn.linear_model import Ridge

import daskrecon
from benchmarks import generated
from daskrecon import Budget
from daskrecon._fitting import assess, candidates, validation
from daskrecon._fitting.inputs import Inputs
from daskrecon._maths.repeats import has_copies

QUICK = Budget(subsets=20, iterations=10)


def expected_error(model):
    return float(re.search(r"On new rows expect .* to be (\S+)", model.summary())[1])


def ishigami(U):
    x = (2 * U - 1) * np.pi
    return np.sin(x[:, 0]) + 7 * np.sin(x[:, 1]) ** 2 + 0.1 * x[:, 2] ** 4 * np.sin(x[:, 0])


@pytest.mark.parametrize(
    "problem",
    [
        generated.Problem("gaussian", 200, 40, "weak", False, "plain", 1),
        generated.Problem("gaussian", 600, 4, "none", False, "repeated rows", 2),
        generated.Problem("binomial", 200, 8, "weak", True, "heavy tails", 3),
        generated.Problem("poisson", 100, 2, "none", False, "layers", 4),
        generated.Problem("gamma", 100, 2, "strong", True, "plain", 5),
    ],
    ids=str,
)
def test_auto_is_level_with_a_penalised_linear_model_and_knows_its_error(problem):
    loss_ratio, expected_over_true, _ = generated.run(problem)
    assert loss_ratio < 1.05
    assert expected_over_true == pytest.approx(1, abs=0.25)


def test_the_linear_candidate_is_ridge_regression():
    random = np.random.default_rng(0)
    X, T = random.normal(size=(2, 300, 6)) * [1, 10, 100, 1, 1, 1e-3]
    y = X[:, 0] + X[:, 2] / 50 + random.normal(size=300)
    model = daskrecon.fit(X, y, m="auto")
    assert "penalised linear fit" in model.summary().splitlines()[1]
    # exp(-r²|z - z'|²) is 2r² z·z' and terms of z alone.
    ridge = Ridge(alpha=300 * model.penalty / (2 * 1e-3**2)).fit(X / X.std(axis=0), y)
    np.testing.assert_allclose(model.predict(T), ridge.predict(T / X.std(axis=0)), atol=1e-3)


@pytest.mark.parametrize("n", [300, 2000])
def test_no_candidate_sees_a_row_that_judges_it_nor_a_copy_of_one(n, monkeypatch):
    random = np.random.default_rng(0)
    X = random.random((n, 2))
    y = np.sin(6 * X[:, 0]) + 0.3 * random.normal(size=n)
    folds = []
    fold = daskrecon._fitting.validation.Fold
    monkeypatch.setattr(
        "daskrecon._fitting.validation.Fold", lambda *a: folds.append(fold(*a)) or folds[-1]
    )
    daskrecon.fit(np.tile(X, (2, 1)), np.tile(y, 2), m="auto", budget=QUICK)
    assert sum(len(one.held_out) for one in folds) >= 2 * min(n, 300)
    for one in folds:
        training = one.fitter.training
        assert not np.isin(one.held_out.y, training.sample.rows.y).any()
        streamed = one.fitter(candidates.FirstBasis()).term.statistics.rows
        assert streamed == len(training.sample.rows) == 2 * n - len(one.held_out)


@pytest.mark.parametrize("n", [150, 1600])
def test_no_warp_sees_a_row_that_judges_it(n, monkeypatch):
    random = np.random.default_rng(0)
    X = random.integers(1, 30, size=(n, 2)) ** 4.0
    y = np.sin(X[:, 0] ** 0.25 / 3) + 0.1 * random.normal(size=n)
    seen, folds = {}, []
    warped, fold = Inputs.warped, validation.Fold

    def spy(inputs, unwarped, sample):
        transform = warped(inputs, unwarped, sample)
        seen[id(transform)] = sample.rows.y
        return transform

    monkeypatch.setattr(Inputs, "warped", spy)
    monkeypatch.setattr(validation, "Fold", lambda *a: folds.append(fold(*a)) or folds[-1])
    assert "warped" in daskrecon.fit(X, y, m="auto", budget=QUICK).summary()
    assert folds
    for one in folds:
        transform = one.fitter.training.job.screen.transform
        assert not np.isin(one.held_out.y, seen[id(transform)]).any()


def test_the_average_of_several_tunings_is_the_model_that_is_judged(monkeypatch):
    random = np.random.default_rng(0)
    X = random.normal(size=(1600, 6))
    y = random.random(1600) < expit(4 * np.sin(X[:, :4].sum(axis=1)))
    judged = []
    estimates = assess.on_validation_rows

    def spy(validation, weights, final):
        judged.extend((validation.fits(one)[0].term.basis.knots, weights[one]) for one in weights)
        return estimates(validation, weights, final)

    monkeypatch.setattr(assess, "on_validation_rows", spy)
    monkeypatch.setattr("daskrecon._fitting.select._grow", lambda *arguments, exact: None)
    predictor = daskrecon.fit(X, y, m="auto", family="binomial", budget=QUICK)._state.predictor
    tunings = {knots.tobytes() for knots, _ in judged if len(knots) == 40}
    assert len(tunings) >= 5
    delivered = zip(predictor.terms, predictor.weights, strict=True)
    for (term, weight), (knots, share) in zip(delivered, judged, strict=True):
        np.testing.assert_array_equal(term.basis.knots, knots)
        assert weight == share


def test_copies_are_told_from_rows_that_are_equal_by_chance():
    random = np.random.default_rng(0)
    X, labels = random.random((500, 3)), 1.0 * (random.random((500, 1)) < 0.3)
    assert not has_copies(X, labels)
    assert has_copies(np.tile(X, (2, 1)), np.tile(labels, (2, 1)))
    assert not has_copies(np.round(8 * X), labels)
    settings = np.round(X)
    assert not has_copies(settings, settings @ [[1.0], [2], [5]])


@pytest.mark.parametrize("holdout", [None, 0.2])
def test_copies_do_not_flatter_the_error(holdout):
    random = np.random.default_rng(0)
    X, y = random.random((600, 3)), random.normal(size=600)
    rows = random.permutation(np.tile(np.arange(600), 3))
    model = daskrecon.fit(X[rows], (X[:, 0] + y)[rows], m="auto", holdout=holdout)
    said = model.validation.rmse if holdout else expected_error(model)
    assert said == pytest.approx(1, abs=0.13)
    assert model.noise_std == pytest.approx(1, abs=0.1)


def test_a_basis_that_nearly_interpolates_says_what_new_rows_will_show():
    random = np.random.default_rng(0)
    X, T = random.random((2, 1000, 8))
    y, z = (np.sin(9 * Z[:, 0]) * Z[:, 1] + 0.3 * random.normal(size=1000) for Z in (X, T))
    model = daskrecon.fit(X, y, m=200, penalty=0, kernel="matern32", budget=QUICK)
    true = model.score(T, z).rmse
    assert expected_error(model) == pytest.approx(true, rel=0.15)
    assert model.score(X, y).rmse < 0.85 * true
    assert f"the mean gives {y.std():.1f}"[:-1] in model.summary()


@pytest.mark.parametrize("m", [None, "auto"])
def test_a_few_events_give_no_false_certainty(m):
    random = np.random.default_rng(2)
    X, T = random.uniform(0, 6, (2, 3000, 2))
    y = random.random(3000) < 0.002 * np.exp(1.5 * np.sin(X[:, 0]))
    assert daskrecon.fit(X, y, m=m, family="binomial").predict(T).max() < 0.05


@pytest.mark.parametrize(
    ("covered", "rows", "words"),
    [
        (150, 150, "cautious"),
        (141, 150, "as they should"),
        (130, 150, "too narrow"),
        (26, 30, "too few to judge"),
        (93_500, 100_000, "as they should"),
        (92_000, 100_000, "too narrow"),
    ],
)
def test_the_verdict_on_coverage_allows_for_the_number_of_rows(covered, rows, words):
    state = daskrecon.fit(np.arange(20.0), np.arange(20.0) % 3, m=3, tune="none")._state
    measured = replace(state.assessment, coverage=np.array([covered / rows]), unseen=(rows, rows))
    assert words in daskrecon.Model(replace(state, assessment=measured)).summary()


def test_a_plain_fit_of_few_runs_finds_a_cycle_and_points_to_auto():
    X = qmc.LatinHypercube(5, seed=0).random(150)
    model = daskrecon.fit(X, ishigami(X))
    assert model.importance[1] == pytest.approx(0.44 / 1.24, abs=0.12)
    assert 'm="auto"' in model.summary()


def test_unrelated_targets_get_terms_of_their_own(tmp_path):
    random = np.random.default_rng(0)
    X, T = random.random((2, 80, 4))
    Y = np.c_[np.sin(9 * X[:, 0]) * X[:, 1], 100 * np.cos(7 * X[:, 2] * X[:, 3])]
    both = daskrecon.fit(X, Y, m="auto")
    both.save(tmp_path / "model")
    loaded = daskrecon.load(tmp_path / "model")
    assert len(both.knots) == 80
    for k in range(2):
        alone = daskrecon.fit(X, Y[:, k], m="auto")
        np.testing.assert_allclose(
            np.array(loaded.predict(T, True))[..., k], alone.predict(T, True)
        )
        np.testing.assert_allclose(both.gradient(T)[..., k], alone.gradient(T))
        assert both.noise_std[k] == pytest.approx(alone.noise_std)
        updated = both.update(T[:5], Y[:5]).predict(T)[:, k]
        np.testing.assert_allclose(updated, alone.update(T[:5], Y[:5, k]).predict(T))


def test_many_targets_are_fitted_in_groups_of_related_ones():
    random = np.random.default_rng(0)
    X, T = random.random((2, 60, 2))

    def targets(X):
        return np.sin(6 * X)[:, [0, 1] * 6] * np.arange(1, 13)

    model = daskrecon.fit(X, targets(X), m="auto")
    assert len(model._state.predictor.terms) <= 8
    assert (model.score(T, targets(T)).r2 > 0.999).all()


def test_auto_with_no_penalty_passes_through_every_run():
    X = np.random.default_rng(1).random((50, 4))
    y = np.sin(4 * X[:, 0]) * X[:, 1] + np.abs(X[:, 2] - 0.4)
    model = daskrecon.fit(X, y, m="auto", penalty=0)
    assert len(model.knots) == 50
    np.testing.assert_allclose(model.predict(X), y, atol=1e-5)


def test_auto_grows_for_a_family_without_tuning():
    random = np.random.default_rng(0)
    X = random.random((3000, 2))
    rate = np.exp(2 + np.sin(15 * X[:, 0]) * np.cos(12 * X[:, 1]))
    model = daskrecon.fit(X, random.poisson(rate), family="poisson", m="auto", tune="none")
    assert np.log(model.predict(X) / rate).std() < 0.12


@pytest.mark.parametrize(("family", "value"), [("gaussian", 3), ("poisson", 0), ("student", 3)])
@pytest.mark.parametrize("m", [None, "auto"])
def test_a_constant_target_is_fitted_without_a_complaint(family, value, m):
    X = np.random.default_rng(0).random((300, 2))
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        model = daskrecon.fit(X, np.full(300, value), m=m, family=family, budget=QUICK)
    assert not any("too few" in note for note in model.notes)
    np.testing.assert_allclose(model.predict(X), value, atol=1e-3)


@pytest.fixture(scope="module")
def averaged():
    random = np.random.default_rng(0)
    X = random.normal(size=(1600, 6))
    y = random.random(1600) < expit(2 * np.sign(X[:, 0]) + 2 * np.sin(X[:, 1:4].sum(axis=1)))
    return X, y, daskrecon.fit(X, y, m="auto", family="binomial", budget=QUICK)


def test_an_average_of_terms_is_one_model(averaged, tmp_path):
    X, y, model = averaged
    assert "terms, with weights of" in model.summary()
    step = np.eye(6)[0] * 1e-5
    differences = (model.predict(X[:9] + step) - model.predict(X[:9] - step)) / 2e-5
    np.testing.assert_allclose(model.gradient(X[:9])[:, 0], differences, rtol=1e-3, atol=1e-4)
    np.testing.assert_allclose(model.gamma, model.predict(model.knots))
    model.save(tmp_path / "model")
    loaded = daskrecon.load(tmp_path / "model")
    np.testing.assert_array_equal(loaded.predict(X, True), model.predict(X, True))
    assert loaded.summary() == model.summary()
    assert daskrecon.plot.report(model, X, tmp_path / "page.html", y=y) == model.score(X, y)
    assert model.update(X[:50], y[:50]).n_rows == 1650


def test_the_knots_and_the_kernel_of_an_average_give_it_back(averaged):
    X, y, model = averaged
    given = {"knots": model.knots, "kernel": model.kernel, "trend": model.trend, "tune": "none"}
    again = daskrecon.fit(X, y, family="binomial", **given)
    np.testing.assert_allclose(again.predict(X), model.predict(X), atol=0.02)


def test_an_exact_process_comes_back_and_stays_exact():
    random = np.random.default_rng(0)
    X, T = random.random((35, 4)), random.random((300, 4))
    y = np.sin(5 * X[:, 0]) * X[:, 1] + X[:, 2] ** 2
    model = daskrecon.fit(X[:30], y[:30], m="auto")
    given = {"knots": model.knots, "kernel": model.kernel, "trend": model.trend, "tune": "none"}
    np.testing.assert_allclose(
        daskrecon.fit(X[:30], y[:30], **given).predict(T), model.predict(T), atol=1e-5
    )
    updated = model.update(X[30:], y[30:])
    assert "exact Gaussian process" in updated.summary()
    assert len(updated.knots) == 35
    K = model.patches.kernel
    noise = 30 * model.penalty * np.eye(35)
    dense = K(T, X) @ np.linalg.solve(K(X) + noise, y - y[:30].mean()) + y[:30].mean()
    np.testing.assert_allclose(updated.predict(T), dense, atol=1e-4)
    before, after = (one.predict(T, True)[1].mean() for one in (model, updated))
    assert 0.5 * before < after < before


@pytest.mark.parametrize(
    "problem",
    [
        generated.Problem("heteroscedastic", 30, 8, "strong", False, "layers", 2016),
        pytest.param(
            generated.Problem("heteroscedastic", 60, 8, "strong", True, "repeated rows", 2025),
            marks=pytest.mark.slow,
        ),
    ],
    ids=str,
)
def test_a_variance_that_was_fitted_too_closely_does_not_cost_a_good_mean(problem):
    assert generated.run(problem)[0] < 1.05
    model = daskrecon.fit(*problem.training(), m="auto", family="heteroscedastic")
    T, z = problem.draw(2000, 2)
    with warnings.catch_warnings(action="ignore"):
        lower, upper = model.predict_interval(T)
    assert np.mean((lower < z) & (z < upper)) > 0.85


def test_the_last_step_of_the_history_is_the_whole_model(averaged):
    model = averaged[2]
    assert model.history[-1].m == len(model.knots)
    assert model.history[-1].gcv == pytest.approx(model.gcv)


def test_auto_smooths_rows_that_happen_to_lie_on_the_knots_of_a_spline():
    x = np.repeat(np.arange(8.0), 3)
    y = x + np.random.default_rng(0).normal(size=len(x))
    assert daskrecon.fit(x[:, None], y, interpolator="spline", m=8).penalty == 0
    assert daskrecon.fit(x[:, None], y, interpolator="spline", m="auto").penalty > 0


def test_the_exact_process_of_a_few_hundred_rows_does_not_depend_on_the_seed():
    random = np.random.default_rng(0)
    X = random.exponential(size=(300, 3)) ** 2
    y = np.sin(X[:, 0] ** 0.5) + np.log1p(X[:, 1]) + 0.1 * random.normal(size=300)
    first, second = (daskrecon.fit(X, y, m="auto", seed=seed).predict(X) for seed in (0, 1))
    np.testing.assert_allclose(first, second, atol=1e-3)
