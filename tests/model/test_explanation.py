"""Contributions, effects and Sobol indices, against closed forms and sums over all subsets."""

import itertools
import json
import math
from pathlib import Path

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from scipy.special import expit, softmax
from scipy.stats import qmc

import daskrecon
from daskrecon import Budget, DataError, DataWarning, Quantile
from daskrecon._maths.explanation import reference, sobol
from daskrecon._maths.explanation.shapley import Shapley

FIXTURES = Path(__file__).parents[1] / "fixtures"
QUICK = {"tune": "none", "budget": Budget(subsets=5)}
LINEAR = {"m": 8, "trend": "linear", "penalty": 1e12, **QUICK}
close = np.testing.assert_allclose


def shapley_of(f, rows, active=None):
    active = np.ones(rows.shape[1], bool) if active is None else np.array(active)
    return Shapley.of(lambda X: f(X)[:, None], rows, active, cost=100)


def by_subsets(f, rows, x):
    """The definition of the Shapley value."""
    d = len(x)
    values = np.zeros(d)
    for known in map(np.array, itertools.product([False, True], repeat=d)):
        worth = f(np.where(known, x, rows)).mean()
        size = known.sum()
        for j in range(d):
            weight = 1 / (d * math.comb(d - 1, size - known[j]))
            values[j] += worth * weight * (1 if known[j] else -1)
    return values


@pytest.mark.parametrize("count", [1, 20, 45, 1000])
def test_an_additive_function_gives_each_term_less_its_mean(count):
    rng = np.random.default_rng(0)
    rows, X = rng.normal(size=(count, 3)).cumsum(axis=1), rng.normal(size=(9, 3))

    def terms(X):
        return np.c_[np.exp(X[:, 0]), X[:, 1] > 1, X[:, 2] ** 2]

    shapley = shapley_of(lambda X: terms(X).sum(axis=1), rows)
    close(shapley(X)[..., 0], terms(X) - terms(rows).mean(axis=0), atol=1e-12)
    close(shapley.base, terms(rows).mean(axis=0).sum())


def test_a_pure_interaction_is_split_evenly():
    rows = reference.of_ranges(-np.ones(3), np.ones(3), np.zeros(3))
    X = np.random.default_rng(0).uniform(-1, 1, (20, 3))
    shapley = shapley_of(lambda X: X[:, 0] * X[:, 2], rows)
    half = (X[:, 0] * X[:, 2] - shapley.base) / 2
    close(shapley(X)[..., 0], np.c_[half, 0 * half, half], atol=2e-3)


@pytest.mark.parametrize(("order", "count", "tolerance"), [(2, 30, 1e-12), (3, 1000, 0.03)])
def test_contributions_are_shapley_values(order, count, tolerance):
    def f(X):
        return X[:, :order].prod(axis=1) + np.sin(3 * X[:, 1] * X[:, 3])

    rng = np.random.default_rng(1)
    rows, X = rng.random((count, 4)), rng.random((5, 4))
    expected = [by_subsets(f, rows, x) for x in X]
    close(shapley_of(f, rows)(X)[..., 0], expected, atol=tolerance)


def test_idle_inputs_cost_nothing_unless_they_act():
    calls = []

    def f(X):
        calls.append(len(X))
        return X[:, 0] * X[:, 1] + 5 * (X[:, 7] > 1)

    X = np.random.default_rng(2).random((50, 200))
    shapley = shapley_of(f, X, np.arange(200) < 2)
    calls.clear()
    assert not shapley(X[:1])[0, 2:].any()
    assert sum(calls) < 200
    X[0, 7] = 2
    assert shapley(X[:1])[0, 7, 0] == pytest.approx(5)


def ishigami(X):
    return np.sin(X[:, 0]) * (1 + 0.1 * X[:, 2] ** 4) + 7 * np.sin(X[:, 1]) ** 2


_PARTS = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.08 * np.pi**8 / 225])
S1, S2, S13 = _PARTS / _PARTS.sum()


def test_sampling_errors_are_those_of_the_estimates():
    found = sobol.indices(lambda X: ishigami(X)[:, None], lambda u: np.pi * (2 * u - 1), 3, 2e4)
    pairs = np.triu_indices(3, 1)
    for estimate, where, exact in (
        (found.first, ..., [S1, S2, 0]),
        (found.total, ..., [S1 + S13, S2, S13]),
        (found.pairs, pairs, [0, S13, 0]),
    ):
        value, error = estimate.value[where].ravel(), estimate.std_error[where].ravel()
        assert (np.abs(value - exact) < 4 * error).all()
        assert error.max() < 0.02


def test_ishigami_from_400_runs():
    X = np.pi * (2 * qmc.LatinHypercube(3, seed=0).random(400) - 1)
    model = daskrecon.fit(X, ishigami(X), m="auto")
    found = model.sensitivity(dict.fromkeys(range(3), (-np.pi, np.pi)))
    close(list(found.first.values()), [S1, S2, 0], atol=0.02)
    close(list(found.total.values()), [S1 + S13, S2, S13], atol=0.02)
    close(list(found.pairs.values()), [0, S13, 0], atol=0.02)
    assert found.pairs["x2", "x0"] == found.pairs["x0", "x2"]


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(3)
    days = rng.uniform(0, 30, 3000)
    frame = pd.DataFrame({"age": rng.gamma(3, 1, 3000), "site": rng.choice(list("aabc"), 3000)})
    frame["when"] = pd.Timestamp("2024-03-01") + pd.to_timedelta(days, "D")
    shift = frame.site.map({"a": 0.0, "b": 2.0, "c": -1.0})
    terms = np.c_[0.5 * frame.age, shift, days / 10]
    return frame.assign(y=terms.sum(axis=1)), terms


@pytest.fixture(scope="module")
def linear(table):
    return daskrecon.fit(table[0], inputs={"age": "raw", "when": "raw"}, **LINEAR)


def test_a_table_is_explained_under_its_own_names(table, linear):
    frame, terms = table
    found = linear.explain(frame[:40])
    assert found.names == ("age", "site", "when")
    assert found.base == pytest.approx(frame.y.mean(), abs=5e-3)
    close(found.values, (terms - terms.mean(axis=0))[:40], atol=5e-3)
    close(linear.explain(frame.iloc[7]).values, found.values[7], atol=1e-10)
    assert linear.explain(frame[:0]).values.shape == (0, 3)
    gap = linear.explain(frame[:2].assign(age=[np.nan, 1.0])).values
    assert np.isnan(gap).tolist() == [[True] * 3, [False] * 3]


def test_effects_are_in_the_users_terms(table, linear):
    frame, terms = table
    age, site, when = map(linear.effect, ("age", "site", 2))
    close(age.value, 0.5 * (age.x - frame.age.mean()), atol=0.02)
    assert site.x.tolist() == ["a", "b", "c"]
    close(site.value, np.r_[0, 2, -1] - terms[:, 1].mean(), atol=5e-3)
    days = (when.x - np.datetime64("2024-03-01")) / np.timedelta64(1, "D")
    close(when.value, days / 10 - terms[:, 2].mean(), atol=5e-3)


def test_curves_contribute_their_own_effects():
    rng = np.random.default_rng(9)
    X = rng.random((600, 3))
    model = daskrecon.fit(X, np.sin(5 * X[:, 0]) + (X[:, 1] > 0.5), terms="additive")
    for j, values in enumerate(model.explain(X).values.T):
        curve = model.predict(np.where(np.arange(3) == j, X, X[0]))
        close(values, curve - curve.mean(), atol=1e-10)


def test_the_std_of_an_effect_is_that_of_least_squares():
    rng = np.random.default_rng(4)
    X = rng.random((300, 2))
    y = X @ [1, 2] + rng.normal(size=300)
    G = np.c_[np.ones(300), X]
    error = np.sqrt(np.linalg.lstsq(G, y)[1][0] / 297 * np.linalg.inv(G.T @ G)[2, 2])
    effect = daskrecon.fit(X, y, **LINEAR).effect("x1")
    close(effect.std, error * np.abs(effect.x - X[:, 1].mean()), atol=1e-6)


def test_indices_over_the_data_and_within_bounds(table, linear):
    variances = table[1].var(axis=0)
    close(list(linear.sensitivity().first.values()), variances / variances.sum(), atol=5e-3)
    variances[[0, 2]] = 1 / 12
    found = linear.sensitivity({"age": (1, 3), "when": ("2024-03-05", pd.Timestamp("2024-03-15"))})
    close(list(found.total.values()), variances / variances.sum(), atol=5e-3)


def test_many_levels_each_have_an_effect():
    rng = np.random.default_rng(5)
    codes = rng.permutation(np.arange(1000) % 125)
    frame = pd.DataFrame({"shop": [f"s{code:03}" for code in codes], "x": rng.random(1000)})
    model = daskrecon.fit(frame.assign(y=codes % 5 + frame.x), **LINEAR)
    effect = model.effect("shop")
    predicted = model.predict({"shop": effect.x, "x": np.zeros(125)})
    close(effect.value, predicted - predicted.mean(), atol=1e-6)


@pytest.mark.parametrize(
    ("family", "inverse"),
    [
        ("gaussian", None), ("heteroscedastic", None), (Quantile([0.6, 0.5]), None),
        ("binomial", expit), ("tweedie", np.exp), ("multinomial", lambda eta: softmax(eta, axis=1)),
    ],
    ids=["gaussian", "heteroscedastic", "quantiles", "binomial", "tweedie", "multinomial"],
)  # fmt: skip
def test_every_family_adds_up_with_gaps_and_an_offset(family, inverse):
    rng = np.random.default_rng(6)
    frame = pd.DataFrame(rng.random((300, 3)), columns=["a", "b", "shift"])
    y = rng.poisson(1 + 3 * frame.a * frame.b)
    frame["y"] = y.clip(max={"binomial": 1, "multinomial": 2}.get(family, 99))
    frame["kind"] = rng.choice(["u", "v", None], 300)
    frame.loc[::7, "a"] = np.nan
    offset = None if family == "multinomial" else "shift"
    model = daskrecon.fit(frame, family=family, offset=offset, missing="impute", m=8, **QUICK)
    found, predicted = model.explain(frame[:30]), model.predict(frame[:30])
    total = found.base + found.values.sum(axis=1)
    close(inverse(total) if inverse else total, predicted, rtol=1e-10, atol=1e-10)
    for name in ("a", "kind"):
        effect = model.effect(name)
        assert effect.value.shape == effect.std.shape == (len(effect.x), *predicted.shape[1:])
        assert np.isfinite(effect.value + effect.std).all()


@pytest.mark.parametrize(
    "path", sorted(FIXTURES.glob("model-*/*.model")), ids=lambda p: f"{p.parent.name}-{p.stem}"
)
def test_stored_models_are_explained(path, monkeypatch):
    """Among them are patches, averages, several targets, a sphere and cycles."""
    monkeypatch.setattr("daskrecon._api.explanation._SOBOL_WORK", 1e6)
    expected = json.loads((path.parent / "expected.json").read_text())[path.stem]
    rows = expected.get("rows") or np.array(expected["points"])
    model = daskrecon.load(path)
    if path.stem == "table":
        with pytest.raises(DataError, match="between the levels"):
            model.explain(model.knots.mean(axis=0, keepdims=True))
        rows = np.where([["=" in name for name in model.feature_names]], rows.round(), rows)
    found = model.explain(rows)
    total = found.base + found.values.sum(axis=1)
    inverse = {"binomial": expit, "multinomial": lambda eta: softmax(eta, axis=1)}
    inverse["poisson"] = np.exp
    close(inverse.get(model.family, np.asarray)(total), model.predict(rows), rtol=1e-8, atol=1e-8)
    assert not any("=" in name for name in found.names)
    assert np.isfinite(model.effect(found.names[-1]).value).all()
    assert np.all(sum(model.sensitivity().total.values()) > 0.7)


def test_lazy_data_stays_lazy_and_any_container_gives_arrays():
    X = np.random.default_rng(7).random((60, 2))
    frame = pd.DataFrame(X, columns=["a", "b"]).assign(u=2 * X[:, 0], v=X.prod(axis=1))
    model = daskrecon.fit(frame, target=["u", "v"], m=8, **QUICK)
    expected = model.explain(X).values
    assert expected.shape == (60, 2, 2)
    for data, lazy in (
        (frame, False),
        (pl.DataFrame(frame.to_dict("list")), False),
        (pl.LazyFrame(frame.to_dict("list")), False),
        (xr.Dataset.from_dataframe(frame), False),
        (da.from_array(X, chunks=(25, 2)), True),
        (dd.from_pandas(frame, npartitions=2), True),
    ):
        values = model.explain(data).values
        assert isinstance(values, da.Array if lazy else np.ndarray)
        close(values.compute() if lazy else values, expected, atol=1e-10)


def test_the_reference_is_saved_and_follows_an_update(table, linear, tmp_path):
    frame = table[0]
    linear.save(tmp_path / "a.model")
    assert daskrecon.load(tmp_path / "a.model").explain(frame[:1]).base == (
        linear.explain(frame[:1]).base
    )
    more = frame[frame.site == "b"]
    base = linear.update(more).explain(frame[:1]).base
    assert base == pytest.approx(pd.concat([frame, more]).y.mean(), abs=0.01)


def test_a_cluster_writes_the_same_contributions(table, linear, client, tmp_path):
    frame = table[0][:50]
    assert linear.explain_to(frame, tmp_path / "why.parquet", client=client) == 50
    written = pd.read_parquet(tmp_path / "why.parquet").filter(like="contribution")
    close(written, linear.explain(frame).values, atol=1e-10)


def test_a_constant_model_owes_nothing_to_any_input():
    X = np.random.default_rng(8).random((40, 2))
    X[:, 1] = 3
    model = daskrecon.fit(X, np.full(40, 7.0), m=4, **QUICK)
    close(model.explain(X).values, 0, atol=1e-12)
    assert model.effect(1).value.tolist() == [0]
    assert set(model.sensitivity().total.values()) == {0}


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ([(0, 1)], "must map names"),
        ({"site=a": (0, 1)}, "no input 'site=a'"),
        ({3: (0, 1)}, "position below 3"),
        ({"site": (0, 1)}, "'site' is a category"),
        ({"age": (1, 2), 0: (1, 2)}, "'age' twice"),
        *(({"age": ends}, "'age' must be") for ends in ((2, 1), (0, np.inf), 3, (1, 2, 3), "12")),
    ],
)
def test_bad_bounds(linear, bounds, message):
    with pytest.raises(ValueError, match=message):
        linear.sensitivity(bounds)


def test_bounds_far_from_the_rows_are_warned_of(linear):
    with pytest.warns(DataWarning, match="'age' reach far outside"):
        linear.sensitivity({"age": (0, 500)})
