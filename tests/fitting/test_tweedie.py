"""The Tweedie family against statsmodels, scikit-learn and its own definition."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.special import logsumexp
from sklearn.metrics import mean_tweedie_deviance

import daskrecon
from daskrecon import Budget, DataError, Tweedie
from daskrecon._fitting import scoring
from daskrecon._maths.families import FAMILIES, compound
from daskrecon.sklearn import ReconstructionRegressor

LINEAR = {"m": 5, "trend": "linear", "penalty": 1e12, "tune": "none", "budget": Budget(subsets=5)}


def draw(power, n=4000, seed=0, unit=1.0):
    """Rates, each of which is an average over its exposure."""
    rng = np.random.default_rng(seed)
    X, exposure = rng.random((n, 2)), rng.uniform(0.2, 2, n)
    mean = np.exp(2 * X[:, 0] - X[:, 1])
    rate = exposure * mean ** (2 - power) / (2 * (2 - power))
    shape = (2 - power) / (power - 1)
    return X, unit * rng.gamma(shape * rng.poisson(rate), mean / (shape * rate)), exposure


@pytest.mark.parametrize("power", [1.05, 1.5, 1.95])
@pytest.mark.parametrize("dispersion", [0.01, 0.3, 5.0])
def test_density_and_quantiles_are_those_of_a_poisson_sum_of_gammas(power, dispersion):
    rate, shape = 1 / ((2 - power) * dispersion), (2 - power) / (power - 1)
    counts = np.arange(1, 4000)[:, None]
    sums = stats.gamma(counts * shape, scale=1 / (rate * shape))
    y = np.array([1e-7, 0.05, 0.7, 1.0, 3.0])
    expected = logsumexp(stats.poisson.logpmf(counts, rate) + sums.logpdf(y), axis=0)
    found = compound.log_density(np.zeros(6), np.r_[0, y], power, np.full(6, dispersion))
    np.testing.assert_allclose(found, np.r_[-rate, expected], atol=5e-3)
    for share in (0.025, 0.5, 0.975):
        (value,) = compound.quantile(share, np.array([dispersion]), power)
        below = np.exp(-rate) + (stats.poisson.pmf(counts, rate) * sums.cdf(value)).sum()
        if value > 1e-9:
            assert below == pytest.approx(share, abs=1e-3)
        else:
            assert np.exp(-rate) + (stats.poisson.pmf(counts, rate) * sums.cdf(1e-9)).sum() > share


@pytest.mark.parametrize("streamed", [False, True])
def test_it_is_statsmodels_glm_with_weights_and_an_offset(streamed, monkeypatch):
    if streamed:
        monkeypatch.setattr(scoring, "_HELD_VALUES", 2100)
    X, y, w = draw(1.4)
    offset = np.random.default_rng(1).normal(0, 0.3, len(y))
    y = y * np.exp(offset)
    model = daskrecon.fit(X, y, family=Tweedie(1.4), weights=w, offset=offset, **LINEAR)
    kind = sm.families.Tweedie(var_power=1.4)
    dense = sm.GLM(y, sm.add_constant(X), kind, offset=offset, var_weights=w).fit(tol=1e-12)
    predicted, std = model.predict(X, True, offset=offset)
    np.testing.assert_allclose(predicted, dense.mu, rtol=1e-4)
    np.testing.assert_allclose(std, dense.get_prediction(offset=offset).se_mean, rtol=0.2)
    assert model.score(X, y, weights=w, offset=offset).deviance == pytest.approx(
        mean_tweedie_deviance(y, predicted, sample_weight=w, power=1.4)
    )
    assert (model.family, model.power) == (Tweedie(1.4), 1.4)


@pytest.mark.parametrize(("power", "unit"), [(1.2, 1e4), (1.5, 1.0), (1.8, 1e-4)])
def test_the_name_alone_estimates_the_power(power, unit):
    X, y, w = draw(power, unit=unit)
    model = daskrecon.fit(X, y, family="tweedie", weights=w, **LINEAR)
    assert model.family == "tweedie"
    assert model.power == pytest.approx(power, abs=0.02)
    assert f"power {model.power:.4g}" in model.summary()


def test_candidates_are_ranked_by_their_means_and_not_by_their_powers():
    X, y, w = draw(1.5, unit=1e3)
    y = y[:, None]
    true = np.log(1e3) + X @ [[2], [-1]]
    family = FAMILIES["tweedie"]()
    for right, wrong in ((1.1, 1.9), (1.9, 1.1)):
        good = w @ family.changed(power=right).held_out_loss(true, y, w)
        assert good < w @ family.changed(power=wrong).held_out_loss(true + 0.2, y, w)


@pytest.mark.parametrize("holdout", [None, 0.3])
def test_the_verdict_compares_deviances_of_one_power(holdout):
    X, y, _ = draw(1.3, unit=1e6)
    model = daskrecon.fit(X, y, family="tweedie", holdout=holdout, **LINEAR)
    own, constant, _ = model._state.assessment.errors[:, 0]
    deviances = [
        mean_tweedie_deviance(y, f, power=model.power) for f in (model.predict(X), 0 * y + y.mean())
    ]
    assert own / constant == pytest.approx(deviances[0] / deviances[1], rel=0.1)


def test_the_estimator_takes_it():
    X, y, w = draw(1.5, 300)
    estimator = ReconstructionRegressor(family=Tweedie(1.5), **LINEAR).fit(X, y, sample_weight=w)
    model = daskrecon.fit(X, y, family=Tweedie(1.5), weights=w, **LINEAR)
    np.testing.assert_allclose(estimator.predict(X), model.predict(X))


@pytest.mark.parametrize("power", [1, 2, np.nan, "1.5", None])
def test_a_bad_power(power):
    with pytest.raises(ValueError, match="between 1 and 2"):
        Tweedie(power)


def test_negative_and_constant_targets():
    x = np.linspace(0, 1, 50)
    with pytest.raises(DataError, match=r"-1 in row 0.*not negative"):
        daskrecon.fit(x, x - 1, family="tweedie")
    for value in (0.0, 3.0):
        model = daskrecon.fit(x, 0 * x + value, family="tweedie", m=4)
        np.testing.assert_allclose(model.predict_interval(x), value, atol=1e-3)
