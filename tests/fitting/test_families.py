"""Each family against a dense fit by another library, and through all that a model offers."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats
from scipy.special import expit, softmax
from sklearn.linear_model import LogisticRegression

import daskrecon
from daskrecon import Budget, DataError, Gaussian, Quantile
from daskrecon._fitting import scoring

QUICK = Budget(subsets=20, iterations=8)
KNOTS, KERNEL = np.random.default_rng(9).random((7, 2)), Gaussian(3.0)
GIVEN = {"knots": KNOTS, "kernel": KERNEL, "trend": "none", "tune": "none"}
FAMILIES = [
    "binomial", "multinomial", "poisson", "negative_binomial", "gamma", "student",
    "heteroscedastic", Quantile(0.8), Quantile([0.9, 0.1]), "tweedie",
]  # fmt: skip


def smooth(X):
    return np.sin(4 * X[:, 0]) + X[:, 1]


def draw(family, n=2000, seed=0, f=smooth):
    random = np.random.default_rng(seed)
    X = random.random((n, 2))
    eta = f(X)
    if family == "multinomial":
        return X, (np.c_[eta, -eta, 0 * eta] + random.gumbel(size=(n, 3))).argmax(axis=1)
    y = {
        "binomial": random.random(n) < expit(2 * eta),
        "poisson": random.poisson(np.exp(eta)),
        "negative_binomial": random.negative_binomial(3, 3 / (3 + np.exp(eta))),
        "gamma": random.gamma(4, np.exp(eta) / 4),
        "student": eta + 0.2 * random.standard_t(3, n),
    }
    if family == "tweedie":
        return X, random.gamma(random.poisson(2 * np.exp(eta / 2)), np.exp(eta / 2) / 2)
    return X, y.get(family, eta + 0.3 * np.exp(X[:, 0] - 0.5) * random.normal(size=n))


def basis(X):
    """The features in which the penalty is a plain ridge."""
    return np.linalg.solve(np.linalg.cholesky(KERNEL(KNOTS)), KERNEL(KNOTS, X)).T


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("family", ["binomial", "poisson", "gamma"])
def test_it_is_statsmodels_glm(family, streamed, monkeypatch):
    if streamed:
        monkeypatch.setattr(scoring, "_HELD_VALUES", 2100)
    X, y = draw(family)
    offset = np.random.default_rng(1).normal(0, 0.3, len(y))
    model = daskrecon.fit(X, y, family=family, penalty=0, offset=offset, **GIVEN)
    kinds = sm.families
    kind = {"binomial": kinds.Binomial(), "poisson": kinds.Poisson()}.get(family)
    dense = sm.GLM(1.0 * y, basis(X), kind or kinds.Gamma(kinds.links.Log()), offset=offset).fit(
        tol=1e-12
    )
    np.testing.assert_allclose(model.predict(X, offset=offset), dense.mu, rtol=1e-4)
    assert model.score(X, y, offset=offset).deviance == pytest.approx(dense.deviance / len(y))


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("family", ["binomial", "multinomial"])
def test_classes_are_scikit_learns_ridge_fit(family, streamed, monkeypatch):
    if streamed:
        monkeypatch.setattr(scoring, "_HELD_VALUES", 4200)
    X, y = draw(family)
    w = np.random.default_rng(1).uniform(0.5, 2, len(y))
    model = daskrecon.fit(X, y, family=family, penalty=1e-3, weights=w, **GIVEN)
    dense = LogisticRegression(C=1 / (1e-3 * w.sum()), fit_intercept=False, tol=1e-10, max_iter=999)
    expected = dense.fit(basis(X), y, w).predict_proba(basis(X))
    np.testing.assert_allclose(
        model.predict(X), expected[:, 1] if family == "binomial" else expected, atol=3e-4
    )


def test_the_negative_binomial_and_a_quantile_are_statsmodels():
    X, y = draw("negative_binomial")
    dense = sm.NegativeBinomial(y, basis(X)).fit(method="newton", disp=False)
    model = daskrecon.fit(X, y, family="negative_binomial", penalty=0, **GIVEN)
    np.testing.assert_allclose(model.predict(X), dense.predict(), rtol=1e-3)
    X, y = draw("quantile")
    expected = sm.QuantReg(y, basis(X)).fit(0.8).predict()
    found = daskrecon.fit(X, y, family=Quantile(0.8), penalty=0, **GIVEN).predict(X)
    assert np.abs(found - expected).mean() < 0.02


@pytest.mark.parametrize("family", ["student", "heteroscedastic"])
def test_the_likelihood_is_scipys_greatest(family):
    X, y = draw(family)
    F = basis(X)

    def loss(c):
        if family == "student":
            return -stats.t.logpdf(y, np.exp(c[7]), F @ c[:7], np.exp(c[8])).sum()
        return -stats.norm.logpdf(y, F @ c[:7], np.exp(F @ c[7:] / 2)).sum()

    start = np.r_[np.linalg.lstsq(F, y)[0], np.zeros(2 if family == "student" else 7)]
    best = optimize.minimize(loss, start)
    model = daskrecon.fit(X, y, family=family, penalty=0, **GIVEN)
    np.testing.assert_allclose(model.predict(X), F @ best.x[:7], atol=2e-3)
    assert model.score(X, y).deviance == pytest.approx(2 * best.fun / len(y), abs=1e-4)


@pytest.mark.parametrize(
    ("family", "m"),
    [(family, 12) for family in FAMILIES]
    + [
        pytest.param(family, 2100, marks=[pytest.mark.slow] * (i > 0))
        for i, family in enumerate(FAMILIES)
    ],
    ids=str,
)
def test_all_that_a_model_offers(family, m, tmp_path):
    (X, y), (T, z) = draw(family, 2200), draw(family, 1500, 1)
    model = daskrecon.fit(X, y, family=family, m=m, budget=QUICK, holdout=0.02)
    assert (model.family, model.converged, model.patches is None) == (family, True, m == 12)
    (found, std), (lower, upper) = model.predict(T, True), model.predict_interval(T, 0.9)
    assert found.shape == std.shape == lower.shape
    assert (std > 0).all()
    assert (lower <= upper).all()
    if isinstance(family, Quantile):
        below = (z[:, None] < found.reshape(len(z), -1)).mean(axis=0)
        np.testing.assert_allclose(below, np.ravel(family.q), atol=0.035)
    elif model.classes is None:
        assert 0.87 < np.mean((lower <= z) & (z <= upper)) < 0.98
    else:
        eta = smooth(T)
        truth = expit(2 * eta) if family == "binomial" else softmax(np.c_[eta, -eta, 0 * eta], 1)
        assert np.abs(found - truth).mean() < 0.04
    step = np.array([1e-5, 0])
    differences = (model.predict(T[:9] + step) - model.predict(T[:9] - step)) / 2e-5
    np.testing.assert_allclose(model.gradient(T[:9])[:, 0], differences, rtol=2e-3, atol=2e-3)
    assert model.importance.shape == (2,)
    model.save(tmp_path / "model")
    loaded = daskrecon.load(tmp_path / "model")
    np.testing.assert_array_equal(loaded.predict_interval(T, 0.9), (lower, upper))
    assert (loaded.summary(), loaded.validation) == (model.summary(), model.validation)
    model.predict_to(T, tmp_path / "out.csv", interval=0.9)
    written = pd.read_csv(tmp_path / "out.csv")
    np.testing.assert_allclose(written, np.column_stack([found, lower, upper]))
    assert daskrecon.plot.report(model, T, tmp_path / "page.html", y=z) == model.score(T, z)
    updated, grown = model.update(T, z), model.add_knots(X, y, 3)
    assert (updated.n_rows, len(grown.knots)) == (model.n_rows + len(z), len(model.knots) + 3)
    test = draw(family, 4000, 2)
    before, *after = (
        score.pinball or score.deviance
        for score in (m.score(*test) for m in (model, updated, grown))
    )
    assert max(after) < before + 0.01


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_patches_follow_a_rough_field(family):
    def rough(X):
        return np.sin(40 * X[:, 0]) * np.cos(33 * X[:, 1] + 9 * X[:, 0] ** 2) + np.sin(25 * X[:, 1])

    model = daskrecon.fit(*draw(family, 12_000, f=rough), family=family, m="auto", budget=QUICK)
    T = draw(family, 2000, 1)[0]
    truth = expit(2 * rough(T)) if family == "binomial" else np.exp(rough(T))
    assert model.patches is not None
    assert (model.predict(T) - truth).std() < 0.35 * truth.std()


@pytest.mark.parametrize("container", ["frame", "dict", "csv", "parquet", "converted", "beside"])
@pytest.mark.parametrize(
    "labels",
    [["b", "=a", "c"], [10, 2, 33], [True, False], pd.Categorical([10, 2]), [0.5, 1.5]],
    ids=str,
)
def test_labels_come_back_as_they_were_given(labels, container, tmp_path):
    X = np.random.default_rng(0).random(300)
    frame = pd.DataFrame({"x": X, "y": pd.Series(labels).iloc[(X * len(labels)).astype(int)].array})
    frame.to_csv(tmp_path / "csv", index=False)
    frame.to_parquet(tmp_path / "parquet")
    daskrecon.convert(frame, tmp_path / "converted")
    given = {"frame": [frame], "dict": [dict(frame)], "beside": [X, frame["y"]]}.get(
        container, [tmp_path / container]
    )
    model = daskrecon.fit(
        *given, family="multinomial" if labels[2:] else "binomial", m=5, budget=QUICK
    )
    expected = sorted(pd.Series(labels).tolist())
    assert [(v, type(v)) for v in model.classes.tolist()] == [(v, type(v)) for v in expected]
    found = model.predict_class(frame)
    assert model.score(*given).accuracy == (found == np.asarray(frame["y"])).mean() > 0.97
    assert ((model.predict(X) > 0) & (model.predict(X) < 1)).all()


@pytest.mark.parametrize(
    ("family", "y", "message"),
    [
        ("poisson", [1, -1] * 60, "-1 in row 1.*not negative"),
        ("gamma", [1, 0] * 60, "0 in row 1.*positive"),
        ("binomial", ["a"] * 120, "only one class"),
        ("binomial", [1, 2, 3] * 40, "multinomial"),
        ("multinomial", range(120), "more than 100"),
        ("gaussian", ["a", "b"] * 60, 'family="binomial"'),
        ("gaussian", ["a", "b", "c"] * 40, 'family="multinomial"'),
    ],
)
def test_a_bad_target_is_named(family, y, message):
    frame = pd.DataFrame({"x": np.arange(120.0), "y": y})
    for data in (frame, dict(frame)):
        with pytest.raises(DataError, match=message):
            daskrecon.fit(data, family=family)


@pytest.mark.parametrize(("labels", "new"), [(["a", "b"], "c"), ([0, 1], 2)])
def test_an_unseen_label_is_refused_at_score(labels, new):
    frame = pd.DataFrame({"x": np.arange(40.0), "y": labels * 20})
    with pytest.raises(DataError, match="not seen"):
        daskrecon.fit(frame, family="binomial", m=3).score(frame.assign(y=new))


@pytest.mark.slow
@pytest.mark.parametrize("m", [2500, 8000])
def test_patches_find_nothing_in_noise(m):
    """They would, if a row's own count were left in the value that stands for its absence."""
    random = np.random.default_rng(0)
    (X, T), (y, z) = random.random((2, 8000, 6)), random.poisson(0.3, (2, 8000))
    model = daskrecon.fit(X, y, m=m, family="poisson", budget=QUICK)
    assert model.predict(T).std() < 0.05
    assert model.gcv == pytest.approx(model.score(T, z).deviance, rel=0.04)


def test_a_class_of_one_in_ten_thousand():
    X = np.random.default_rng(0).random((200_000, 2))
    y = np.isin(np.arange(len(X)), np.flatnonzero(X[:, 0] > 0.5)[:20])
    p = daskrecon.fit(X, y, family="binomial", m=10, budget=QUICK).predict(X)
    assert p.mean() == pytest.approx(1e-4, rel=0.1)
    assert 0 < p.min() <= p.max() < 0.02


def test_wild_targets_hardly_move_student():
    random = np.random.default_rng(0)
    X, T = random.random((2, 4000, 2))
    y = smooth(X) + 0.1 * random.normal(size=4000)
    wild = np.where(random.random(4000) < 0.02, y + random.normal(0, 200, 4000), y)
    tuned = daskrecon.fit(X, wild, family="student")
    assert tuned.score(T, smooth(T)).rmse < 0.015
    # Tuning alone changes so small an error by a third from seed to seed, so it is held fixed.
    given = {"knots": tuned.knots, "kernel": tuned.kernel, "trend": tuned.trend, "tune": "none"}
    clean, spoilt = (
        daskrecon.fit(X, v, family="student", **given).score(T, smooth(T)).rmse for v in (y, wild)
    )
    assert spoilt < 1.4 * clean


def test_a_named_offset_is_read_again_and_workers_agree(client, monkeypatch):
    monkeypatch.setattr(scoring, "_HELD_VALUES", 5000)
    X, y = draw("poisson")
    frame = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "e": np.log(2), "y": y})
    model, other = (
        daskrecon.fit(frame, family="poisson", offset="e", m=8, budget=QUICK, client=c)
        for c in (None, client)
    )
    np.testing.assert_allclose(other.gamma, model.gamma, rtol=1e-8)
    np.testing.assert_allclose(model.predict(frame), 2 * model.predict(frame, offset=0))
    assert model.predict(frame).mean() == pytest.approx(y.mean(), rel=1e-3)
    with pytest.raises(DataError, match="no offset 'e'"):
        model.predict(frame[["a", "b"]])


@pytest.mark.parametrize("family", FAMILIES, ids=str)
def test_an_update_goes_most_of_the_way_to_the_fit_of_all_rows(family):
    X, y = draw(family, 3000)
    w = np.r_[np.ones(1500), np.full(1500, 2.0)]
    given = {**GIVEN, "family": family, "trend": "constant"}
    first = daskrecon.fit(X[:1500], y[:1500], weights=w[:1500], **given)
    updated = first.update(X[1500:], y[1500:], weights=w[1500:])
    whole, std = daskrecon.fit(X, y, weights=w, **given).predict(X, True)
    before, after = (np.abs(model.predict(X) - whole).mean() for model in (first, updated))
    assert after < 0.25 * before
    np.testing.assert_allclose(updated.predict(X, True)[1].mean(), std.mean(), rtol=0.1)


@pytest.mark.parametrize("rule", ["gain", "residual"])
def test_added_knots_give_the_familys_fit_at_those_knots(rule):
    X, y = draw("poisson")
    given = {**GIVEN, "family": "poisson", "penalty": 1e-4}
    grown = daskrecon.fit(X, y, **given).add_knots(X, y, 4, rule)
    fresh = daskrecon.fit(X, y, **given | {"knots": grown.knots})
    assert len(grown.knots) == len(KNOTS) + 4
    np.testing.assert_allclose(grown.predict(X), fresh.predict(X), rtol=1e-5)


def test_a_rate_with_its_exposure_as_the_weight_is_the_count_with_an_offset():
    random = np.random.default_rng(0)
    X, people = random.random((2000, 2)), np.exp(random.uniform(7, 14, 2000))
    cases = random.poisson(people * 1e-4 * np.exp(smooth(X)))
    given = {**GIVEN, "family": "poisson", "trend": "constant"}
    rate = daskrecon.fit(X, cases / people, weights=people, **given)
    count = daskrecon.fit(X, cases, offset=np.log(people), **given)
    ours, theirs = rate.predict(X, True), count.predict(X, True)
    np.testing.assert_allclose(ours[0], theirs[0], rtol=2e-3)
    assert rate.edf == pytest.approx(count.edf, rel=0.02)
    np.testing.assert_allclose(ours[1], theirs[1], rtol=0.25)
    with pytest.warns(daskrecon.DataWarning, match="look like rates"):
        daskrecon.fit(X, cases / people, weights=people, **given | {"family": "negative_binomial"})


def test_one_number_is_an_offset_wherever_an_array_is(tmp_path):
    X, y = draw("poisson", 300)
    frame, each = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "y": y}), np.full(300, 0.7)
    model, other = (daskrecon.fit(frame, family="poisson", offset=v, **GIVEN) for v in (0.7, each))
    np.testing.assert_allclose(model.gamma, other.gamma)
    assert model.score(frame, offset=0.7) == model.score(frame, offset=each) != model.score(frame)
    updated = [model.update(frame, offset=v).gamma for v in (0.7, each)]
    np.testing.assert_allclose(*updated)
    model.predict_to(frame, tmp_path / "out.csv", offset=0.7)
    written = pd.read_csv(tmp_path / "out.csv")["prediction"]
    np.testing.assert_allclose(written, np.exp(0.7) * model.predict(frame))
    with pytest.raises(ValueError, match="offset must be finite"):
        model.score(frame, offset=np.nan)


def test_a_class_whose_only_row_is_held_out_is_still_a_class():
    x = np.linspace(-2, 2, 200)
    y = np.where(np.arange(200) == 0, "yew", np.where(x < 0, "ash", "birch"))
    for seed in range(6):
        options = {"family": "multinomial", "m": 5, "tune": "none", "holdout": 0.5, "seed": seed}
        model = daskrecon.fit({"x": x, "y": y}, **options)
        assert model.classes.tolist() == ["ash", "birch", "yew"]
        assert model.validation.accuracy > 0.9


def test_a_region_without_noise_does_not_flatten_a_heteroscedastic_fit():
    random = np.random.default_rng(0)
    X = random.random((2000, 2))
    f = np.where(X[:, 0] > 0.7, np.exp(2 * X[:, 1]), 0.0)
    model = daskrecon.fit(X, f * random.gamma(4, 1 / 4, 2000), family="heteroscedastic")
    # A flat fit gives 1. Rounding alone moves this one between 0.43 and 0.64.
    assert (model.predict(X) - f).std() < 0.75 * f.std()


def test_outliers_do_not_spoil_a_medians_patches():
    random = np.random.default_rng(0)
    X, T = random.random((2, 2500, 2))
    f, truth = (2 * np.sin(25 * Z[:, 0]) * np.cos(20 * Z[:, 1]) for Z in (X, T))
    y = f + 0.1 * random.standard_cauchy(2500)
    model = daskrecon.fit(X, y, m=2520, family=Quantile(0.5), budget=QUICK)
    assert (model.predict(T) - truth).std() < 0.45 * truth.std()
