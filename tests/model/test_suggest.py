"""`suggest`, against its criteria computed densely on a grid."""

import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.spatial.distance import cdist, pdist
from scipy.stats import norm

import daskrecon
from daskrecon._maths.sequential.improvement import log_expected_improvement
from tests.model.test_draws import dense_covariance
from tests.oracle import QUICK, fixed, gaussian, problem

pytestmark = pytest.mark.filterwarnings("ignore::daskrecon.DataWarning")
FIXTURES = Path(__file__).parents[1] / "fixtures"
RUNS = np.array([0, 0.1, 0.17, 0.3, 0.62, 0.7, 1.0])[:, None]
GRID = np.linspace(0, 1, 401)[:, None]


def curve(penalty):
    """A model of RUNS, and its covariance on GRID."""
    y = np.sin(9 * RUNS[:, 0]) + RUNS[:, 0]
    model = daskrecon.fit(RUNS, y, **fixed(RUNS, 7, 30.0, trend="constant", penalty=penalty))
    nugget = 7 * penalty
    covariance = dense_covariance(gaussian(30.0), "constant", RUNS, nugget, GRID)
    return model, model.noise_std**2 / nugget * covariance


@pytest.mark.parametrize("z", [6, 0.5, 0, -0.5, -8, -40, -999, -1001, -1e6])
def test_log_expected_improvement_is_the_integral(z):
    unit = 1 / max(-z, 1)
    integral = quad(lambda t: t * np.exp(z * unit * t - (unit * t) ** 2 / 2), 0, 60)[0]
    expected = np.log(3 * unit**2 * integral) + norm.logpdf(z)
    value = log_expected_improvement(np.array([3.0 * z]), np.array([3.0]))
    assert value[0] == pytest.approx(expected, rel=1e-12, abs=1e-7)


def test_accuracy_lowers_the_integrated_variance_most():
    model, covariance = curve(1e-4)
    for x in model.suggest(3)[:, 0]:
        total = covariance.diagonal() + model.noise_std**2
        reduction = np.square(covariance).mean(axis=1) / total
        i = round(400 * x)
        assert reduction[i] > 0.99 * reduction.max()
        covariance = covariance - np.outer(covariance[i], covariance[i]) / covariance[i, i]


@pytest.mark.parametrize(("goal", "sign"), [("minimum", -1), ("maximum", 1)])
@pytest.mark.parametrize("penalty", [1e-7, 0.03])
def test_an_optimum_has_the_greatest_expected_improvement(goal, sign, penalty):
    """The oracle averages, over the run's result, the better of the two updated estimates."""
    model, covariance = curve(penalty)
    mean = sign * model.predict(GRID)
    best = round(400 * RUNS[np.argmax(sign * model.predict(RUNS)), 0])
    z = norm.ppf((np.arange(4000) + 0.5) / 4000)[:, None]
    moves = z / np.sqrt(covariance.diagonal() + model.noise_std**2)
    after = np.maximum(mean + moves * covariance.diagonal(), mean[best] + moves * covariance[best])
    improvement = after.mean(axis=0) - mean[best]
    chosen = round(400 * model.suggest(goal=goal)[0, 0])
    assert improvement[chosen] > 0.99 * improvement.max()


def test_a_loop_finds_a_minimum_and_repeats_no_run():
    def f(X):
        return np.square(X[:, 0] - 0.3) + np.square(X[:, 1] - 1.2) + 0.1 * np.sin(6 * X[:, 0])

    X = problem(12, 2)[0]
    model = daskrecon.fit(X, f(X))
    for _ in range(4):
        new = model.suggest(2, "minimum", {0: (0, 1), 1: (0, 1)})
        model = model.update(new, f(new))
        X = np.vstack([X, new])
    assert f(X).min() < f(np.c_[GRID, np.ones(401)]).min() + 1e-3
    assert 0 <= X.min() <= X.max() <= 1
    assert pdist(X).min() > 1e-3


def test_a_batch_is_spread_out_though_one_run_adds_little():
    X, y = problem(3000, 2, noise=1)
    rows = daskrecon.fit(X, y, **fixed(X)).suggest(5)
    assert pdist(rows).min() > 0.1


def test_a_model_that_knows_no_difference_fills_the_space():
    X = problem(6, 2)[0]
    model = daskrecon.fit(X, np.zeros(6), **fixed(X, 6))
    for goal in ("accuracy", "minimum"):
        rows = model.suggest(3, goal, {0: (0, 1), 1: (0, 1)})
        assert min(pdist(rows).min(), cdist(rows, X).min()) > 0.2


def test_a_constant_model_warns_that_it_cannot_explore():
    X = problem(12, 2)[0]
    model = daskrecon.fit(X, np.ones(12), m="auto")
    with pytest.warns(daskrecon.DataWarning, match="only a constant or a linear fit"):
        rows = model.suggest(5, "minimum")
    assert pdist(rows).min() > 1e-3


def test_patches_send_the_next_run_into_their_gap(patched):
    model, _ = patched
    rows = model.suggest(2, bounds={0: (0.3, 0.8), 1: (0.3, 0.8)})
    assert np.linalg.norm(rows - 0.5, axis=1).max() < 0.12
    assert pdist(rows).min() > 0.03


@pytest.mark.parametrize(
    ("name", "refused"),
    [
        ("model-1/polynomial", None),
        ("model-2/inputs", None),
        ("model-2/classes", "3 classes"),
        ("model-3/average", None),
        ("model-3/pairs", None),
        ("model-3/targets", "2 targets"),
    ],
)
def test_other_terms_and_families(name, refused):
    model = daskrecon.load(FIXTURES / f"{name}.model")
    offset = {"offset": 0.0} if model._state.schema.offset_key else {}
    assert np.isfinite(model.predict(model.suggest(), **offset)).all()
    if refused:
        with pytest.raises(ValueError, match=f"needs one number.*{refused}"):
            model.suggest(goal="maximum")
    else:
        low, high = (model.suggest(goal=goal) for goal in ("minimum", "maximum"))
        assert model.predict(low, **offset) < model.predict(high, **offset)


@pytest.mark.parametrize("family", ["student", "heteroscedastic", "gamma", daskrecon.Quantile(0.8)])
def test_a_family_finds_the_top_of_a_hill(family):
    random = np.random.default_rng(0)
    X = random.random((400, 1))
    y = 3 - 8 * np.square(X[:, 0] - 0.4) + random.uniform(0, 0.2, 400)
    model = daskrecon.fit(X, y, family=family, **fixed(GRID[::57], 8))
    assert model.suggest(goal="maximum")[0, 0] == pytest.approx(0.4, abs=0.1)


def test_rows_come_back_as_they_were_given():
    random = np.random.default_rng(0)
    table = pd.DataFrame({"heat": random.uniform(20, 80, 60), "lid": random.random(60) < 0.5})
    table["metal"] = random.choice(["tin", "zinc", "007"], 60)
    table["line"] = pd.Categorical(random.choice([10, 30], 60))
    table["when"] = pd.date_range("2024-03-01", periods=60, freq="D", tz="Europe/Paris")
    table["wait"] = pd.to_timedelta(random.uniform(1, 9, 60), "min")
    table["y"] = table.heat / 20 + 3 * (table.metal == "zinc") + random.normal(0, 0.1, 60)
    model = daskrecon.fit(table, m=12, budget=QUICK)
    day = datetime.datetime(2024, 4, 2, tzinfo=datetime.UTC)
    rows = model.suggest(2, "maximum", {"heat": (30, 50), "when": (day, day)})
    frame = pd.DataFrame(rows)
    assert list(frame) == list(table)[:-1]
    assert frame.metal[0] == "zinc"
    assert frame.heat.between(30, 50).all()
    assert frame.lid.isin([0, 1]).all()
    assert frame.line.isin([10, 30]).all()
    assert (frame.when == day).all()
    assert frame.wait.between(table.wait.min(), table.wait.max()).all()
    assert model.update({**rows, "y": [5.0, 5.1]}).n_rows == 62


def test_a_finite_region_runs_out():
    runs = pd.MultiIndex.from_product([list("abcd"), list("uvw")], names=["p", "q"])
    table = runs.to_frame(index=False).assign(y=np.add.outer([0, 1, 5, 2], [0, 3, 1]).ravel())
    model = daskrecon.fit(table[2:], m="auto")
    rows = model.suggest(2)
    assert sorted(zip(rows["p"], rows["q"], strict=True)) == [("a", "u"), ("a", "v")]
    with pytest.raises(ValueError, match="count=3 is more than the 2 distinct rows"):
        model.suggest(3)


def test_seeds_and_bad_arguments():
    model, _ = curve(1e-4)
    np.testing.assert_array_equal(model.suggest(goal="minimum"), model.suggest(goal="minimum"))
    for arguments, words in [
        ({"count": 0}, "count must be an integer of at least 1"),
        ({"goal": "min"}, "minimum"),
        ({"bounds": {0: (1, 0)}}, "in that order"),
        ({"bounds": {"z": (0, 1)}}, "no input 'z'"),
        ({"bounds": [(0, 1)]}, "must map names"),
    ]:
        with pytest.raises(ValueError, match=words):
            model.suggest(**arguments)
