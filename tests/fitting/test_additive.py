"""Curves, level effects and pairs, and monotone inputs."""

import warnings

import numpy as np
import pandas as pd
import pytest
import zarr
from scipy import optimize, stats
from scipy.special import expit
from sklearn.linear_model import PoissonRegressor, Ridge

import daskrecon
from daskrecon import Budget, Periodic, Quantile
from daskrecon._engine.rows import Rows
from daskrecon._fitting.scoring import design_of
from daskrecon._maths.additive.axis import Axis
from daskrecon._maths.additive.effects import Curve
from daskrecon.sklearn import ReconstructionClassifier

SHOPS = {"a": 0.0, "b": 1.0, "c": -0.5}


def table(n, seed=0):
    """With a step, a level effect, a gap that matters, a pair, and an idle input."""
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(random.uniform(-1, 1, (n, 4)), columns=["step", "gappy", "paired", "idle"])
    frame["shop"] = random.choice(list(SHOPS), n)
    frame.loc[random.random(n) < 0.1, "gappy"] = np.nan
    curves = (frame.step > 0.3) + frame.gappy.fillna(2) + frame.shop.map(SHOPS)
    pair = frame.paired * (frame.shop == "b")
    return frame, curves.to_numpy(float), pair.to_numpy(float)


def rmse(a, b):
    return np.sqrt(np.mean(np.square(a - b)))


def features_of(model, X):
    return design_of(model._state.predictor.basis.features, Rows(X, X[:, :1], None)).F


@pytest.fixture(scope="module")
def fitted():
    frame, curves, pair = table(3000)
    y = curves + pair + 0.3 * np.random.default_rng(1).normal(size=len(frame))
    return frame, y, daskrecon.fit(frame, y, terms="pairs", missing="impute")


def test_the_sums_of_hats_are_those_of_numpys_interpolation():
    random = np.random.default_rng(0)
    nodes = np.sort(random.normal(size=9))
    x = random.uniform(nodes[0], nodes[-1], 200)
    w = random.random(200)
    hats = np.column_stack([np.interp(x, nodes, unit) for unit in np.eye(11)[:, :9]])
    location = Axis(0, -1, 0, nodes).locate(x[:, None])
    np.testing.assert_allclose(location.values(np.eye(11)), hats, atol=1e-14)
    np.testing.assert_allclose(location.sums(w[:, None], 11), hats.T @ w[:, None], atol=1e-12)
    np.testing.assert_allclose(location.gram(w, 11), (hats.T * w) @ hats, atol=1e-12)


def test_a_curves_evidence_and_values_are_those_of_a_dense_gaussian_process():
    random = np.random.default_rng(0)
    x = random.integers(0, 12, (80, 1)).astype(float)
    y = np.sin(x) + random.normal(size=x.shape)
    y -= y.mean()
    curve = Curve(Axis(0, -1, 0, np.r_[-11, np.arange(12.0), 22]), x, np.ones(80), False)
    values = curve.refit(y, np.ones(1), -np.inf)
    B = curve.location.values(np.eye(curve.axis.size))
    K = (B - B.mean(axis=0)) @ curve.prior @ (B - B.mean(axis=0)).T
    with_it = stats.multivariate_normal(cov=K + np.eye(80)).logpdf(y[:, 0])
    assert curve.evidence == pytest.approx(with_it - stats.norm.logpdf(y).sum())
    expected = K @ np.linalg.solve(K + np.eye(80), y)
    np.testing.assert_allclose(values - values.mean(), expected, atol=1e-9)


def test_the_coefficients_are_scikit_learns_at_the_same_features():
    random = np.random.default_rng(0)
    X = random.normal(size=(2000, 3))
    eta = 0.5 * np.sin(2 * X[:, 0]) + 0.4 * np.tanh(X[:, 1]) * X[:, 2]
    w = random.uniform(0.5, 2, 2000)
    for family, y, peer in (
        ("gaussian", eta + random.normal(size=2000), Ridge(alpha=1e-3 * w.sum())),
        ("poisson", random.poisson(np.exp(eta)), PoissonRegressor(alpha=1e-3, tol=1e-12)),
    ):
        model = daskrecon.fit(X, y, terms="pairs", family=family, weights=w, penalty=1e-3)
        F = features_of(model, X)[:, 1:]
        np.testing.assert_allclose(model.predict(X), peer.fit(F, y, w).predict(F), atol=1e-4)


def test_each_kind_of_effect_is_found_and_an_idle_input_is_left_out(fitted):
    model = fitted[2]
    frame, curves, pair = table(2000, seed=2)
    mean, std = model.predict(frame, return_std=True)
    assert rmse(mean, curves + pair) < 0.1
    assert 0.85 < np.mean(np.abs(mean - curves - pair) < 1.96 * std) < 0.995
    assert model.importance[3] == 0
    assert "4 curves and 1 pair;" in model.summary()


def test_additive_means_that_no_two_inputs_interact(fitted):
    frame, y, _ = fitted
    model = daskrecon.fit(frame, y, terms="additive", missing="impute")
    change = model.predict(frame.assign(paired=0.9)) - model.predict(frame.assign(paired=-0.9))
    assert np.ptp(change) < 1e-12
    assert change.mean() == pytest.approx(1.8 / 3, abs=0.1)


def test_the_gradient_is_the_slope_of_the_predictions(fitted):
    frame, _, model = fitted
    rows = frame[:200].fillna({"gappy": 0.123})
    for j, name in enumerate(["step", "gappy", "paired"]):
        moved = [model.predict(rows.assign(**{name: rows[name] + h})) for h in (1e-8, -1e-8)]
        slopes = np.asarray(model.gradient(rows))[:, j]
        np.testing.assert_allclose(slopes, (moved[0] - moved[1]) / 2e-8, atol=1e-5)


def test_it_is_saved_passed_back_and_updated(fitted, tmp_path):
    frame, y, model = fitted
    model.save(tmp_path / "a.model")
    loaded = daskrecon.load(tmp_path / "a.model")
    np.testing.assert_array_equal(loaded.predict(frame), model.predict(frame))
    np.testing.assert_allclose(loaded.predict(frame, True), model.predict(frame, True), rtol=1e-12)

    given = {"knots": model.knots, "kernel": model.kernel, "tune": "none", "missing": "impute"}
    half = daskrecon.fit(frame[:1500], y[:1500], **given)
    with warnings.catch_warnings(action="ignore"):
        whole = half.update(frame[1500:], y[1500:])
    np.testing.assert_allclose(whole.predict(frame), model.predict(frame), atol=1e-6)

    same = model.add_knots(frame, y, count=3)
    np.testing.assert_allclose(same.predict(frame), model.predict(frame), atol=1e-6)
    assert "0 knots were added in place of 3: curves take no further knots" in same.notes


def test_rows_beyond_the_sample_are_streamed_whatever_the_chunks(tmp_path):
    random = np.random.default_rng(0)
    X = random.random((30_000, 2))
    y = (X[:, 0] > 0.5) + X[:, 1] + random.normal(size=len(X))
    models = []
    for chunk in (1000, 7000):
        group = zarr.open_group(tmp_path / f"{chunk}.zarr")
        group.create_array("X", data=X, chunks=(chunk, 2))
        group.create_array("y", data=y, chunks=(chunk,))
        budget = Budget(sample_rows=5000)
        models.append(daskrecon.fit(tmp_path / f"{chunk}.zarr", terms="additive", budget=budget))
    F = features_of(models[0], X)[:, 1:]
    ridge = Ridge(alpha=len(X) * models[0].penalty).fit(F, y)
    for model in models:
        np.testing.assert_allclose(model.predict(X), ridge.predict(F), atol=1e-7)


def test_a_cycle_has_no_seam_and_a_linear_input_has_its_slope():
    random = np.random.default_rng(0)
    X = np.c_[random.uniform(0, 24, 3000), random.normal(size=3000)]
    f = np.sin(X[:, 0] * np.pi / 6) + 2 * X[:, 1]
    roles = {0: Periodic(24), 1: "linear"}
    model = daskrecon.fit(X, f + 0.3 * random.normal(size=3000), terms="additive", inputs=roles)
    assert rmse(model.predict(X), f) < 0.05
    assert np.ptp(model.predict([[0, 1], [24, 1]])) < 1e-9
    assert model.coefficients["x1"].estimate == pytest.approx(2, abs=0.02)
    assert model.coefficients["x1"].std_error == pytest.approx(0.3 / 3000**0.5, rel=0.2)


def test_auto_takes_curves_for_steps_among_many_idle_inputs():
    random = np.random.default_rng(0)
    X = random.random((5000, 40))
    f = 1.0 * (X[:, 0] > 0.3) - (X[:, 1] > 0.6)
    y = f + 0.5 * random.normal(size=5000)
    model = daskrecon.fit(X[:4000], y[:4000], m="auto", budget=Budget(subsets=20, iterations=5))
    assert rmse(model.predict(X[4000:]), f[4000:]) < 0.15  # a linear fit has 0.38
    assert np.count_nonzero(model.importance) <= 6
    assert model.patches is None


def targets(family, eta, random):
    match family:
        case "binomial":
            return random.random(len(eta)) < expit(2 * eta)
        case "poisson" | "negative_binomial" | "tweedie":
            return random.poisson(np.exp(eta))
        case "gamma":
            return random.gamma(4, np.exp(eta))
    return eta + 0.3 * random.normal(size=len(eta))


@pytest.mark.parametrize(
    "family",
    [
        *("gaussian", "binomial", "poisson", "negative_binomial", "tweedie", "gamma", "student"),
        *("heteroscedastic", Quantile([0.2, 0.8])),
    ],
    ids=str,
)
def test_a_monotone_input_is_monotone_everywhere(family):
    random = np.random.default_rng(0)
    X = random.uniform(-1, 1, (2000, 3))
    eta = X[:, 0] + 0.5 * np.sin(7 * X[:, 0]) - X[:, 1] ** 3 + 0.5 * X[:, 0] * X[:, 2]
    y = targets(family, eta, random)
    model = daskrecon.fit(
        X[:1600], y[:1600], family=family, inputs={0: "increasing", 1: "decreasing"}
    )
    with warnings.catch_warnings(action="ignore"):
        for one in (model, model.update(X[1600:], y[1600:])):
            for j, sign in ((0, 1), (1, -1)):
                paths = np.repeat(random.uniform(-3, 3, (5, 1, 3)), 601, axis=1)
                paths[:, :, j] = np.linspace(-6, 6, 601)
                values = sign * one.predict(paths.reshape(-1, 3)).reshape(5, 601, -1)
                assert np.diff(values, axis=1).min() > -1e-9
                assert (values[:, 350] > values[:, 250]).all()


def test_a_monotone_fit_is_the_constrained_optimum():
    random = np.random.default_rng(0)
    x = random.integers(0, 10, (600, 1)).astype(float)
    y = 0.3 * x[:, 0] + np.sin(x[:, 0]) + 0.3 * random.normal(size=600)
    model = daskrecon.fit(x, y, inputs={0: "increasing"})
    F = features_of(model, x)
    nodes = np.r_[-9, np.arange(10.0), 18][:, None]
    rises = np.diff(features_of(model, nodes), axis=0)
    best = optimize.minimize(
        lambda c: np.mean(np.square(y - F @ c)) + model.penalty * c[1:] @ c[1:],
        np.zeros(F.shape[1]),
        constraints=optimize.LinearConstraint(rises, 0),
        tol=1e-13,
        options={"maxiter": 1000},
    )
    np.testing.assert_allclose(model.predict(x), F @ best.x, atol=1e-3)


@pytest.mark.parametrize("n", [1, 2, 5, 12])
def test_a_few_rows_and_a_constant_input_give_a_model(n):
    X = np.c_[np.arange(n), np.ones(n)]
    model = daskrecon.fit(X, 2.0 * X[:, 0], terms="pairs")
    assert np.isfinite(model.predict(X)).all()
    assert n < 5 or rmse(model.predict(X), 2 * X[:, 0]) < 0.1


def test_classes_have_curves_in_the_classifier():
    random = np.random.default_rng(0)
    X = random.random((1600, 2))
    labels = np.array(["low", "middle", "high"])[np.digitize(X[:, 0], [0.3, 0.7])]
    classifier = ReconstructionClassifier(terms="additive").fit(X, labels)
    assert classifier.score(X, labels) > 0.98
    assert "curve" in classifier.model_.summary()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"terms": "curves"}, 'terms must be None, "additive" or "pairs"'),
        ({"terms": "pairs", "m": 20}, "no kernel basis; leave m out"),
        ({"terms": "additive", "kernel": "gaussian"}, "leave kernel out"),
        ({"inputs": {0: "increasing"}, "m": 20}, "a monotone input is made of curves"),
        ({"inputs": {0: "increasing"}, "family": "multinomial"}, "add up to 1"),
        ({"inputs": {"shop": "increasing"}}, "'shop' is a category"),
    ],
)
def test_what_curves_cannot_do_is_refused(options, words):
    frame, curves, _ = table(30)
    with pytest.raises(ValueError, match=words):
        daskrecon.fit(frame, curves, missing="impute", **options)


@pytest.mark.parametrize("far", [1e6, 1e30])
def test_a_far_value_does_not_flatten_a_curve(far):
    random = np.random.default_rng(0)
    x = random.random((2000, 1))
    f = np.sin(6 * x[:, 0])
    x[0] = far
    model = daskrecon.fit(x, f + 0.1 * random.normal(size=2000), terms="additive")
    assert rmse(model.predict(x[1:]), f[1:]) < 0.03
