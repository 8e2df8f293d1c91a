import pickle
import sys

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

import daskrecon
from daskrecon.sklearn import ReconstructionClassifier, ReconstructionRegressor

BUDGET = daskrecon.Budget(subsets=10, iterations=2)
QUICK = {"m": 12, "kernel": "gaussian", "trend": "linear", "budget": BUDGET}
EXCEPTIONS = {
    "check_sample_weight_equivalence_on_dense_data": (
        "the knot search draws rows and GCV counts them, so a repeated row is not a heavier row"
    )
}


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    X = rng.random((200, 2))
    return X, np.sin(4 * X[:, 0]) + X[:, 1] + rng.normal(0, 0.05, 200)


@estimator_checks.parametrize_with_checks(
    [ReconstructionRegressor(**QUICK), ReconstructionClassifier(**QUICK)],
    expected_failed_checks=lambda _: EXCEPTIONS,
)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.slow
@estimator_checks.parametrize_with_checks(
    [ReconstructionRegressor(), ReconstructionRegressor(missing="drop", **QUICK)],
    expected_failed_checks=lambda _: EXCEPTIONS,
)
def test_estimator_checks_with_defaults(estimator, check):
    check(estimator)


@pytest.mark.slow
@estimator_checks.parametrize_with_checks(
    [ReconstructionRegressor(family=family, **QUICK) for family in ("poisson", "student")],
    expected_failed_checks=lambda _: EXCEPTIONS,
)
def test_estimator_checks_with_a_family(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    "family",
    [
        *("heteroscedastic", "student", "poisson", "negative_binomial", "gamma"),
        *(daskrecon.Quantile(0.9), daskrecon.Quantile([0.1, 0.9])),
    ],
    ids=str,
)
def test_a_family_gives_the_model_of_fit(rows, family):
    X, y = rows[0], np.round(5 * np.exp(rows[1]))
    estimator = clone(ReconstructionRegressor(family=family, **QUICK))
    assert estimator.get_params()["family"] == family
    assert estimator.fit(X, y).model_.family == family
    expected = daskrecon.fit(X, y, family=family, **QUICK).predict(X, return_std=True)
    np.testing.assert_allclose(estimator.predict(X, return_std=True), expected, rtol=1e-7)


@pytest.mark.parametrize("family", ["binomial", "multinomial"])
def test_classes_are_left_to_the_classifier(rows, family):
    with pytest.raises(ValueError, match="use ReconstructionClassifier"):
        ReconstructionRegressor(family=family).fit(rows[0], np.tile(["a", "b"], 100))
    assert "family" not in ReconstructionClassifier().get_params()


def test_column_names_check():
    estimator_checks.check_dataframe_column_names_consistency(
        "ReconstructionRegressor", ReconstructionRegressor(**QUICK)
    )


def test_it_is_the_model_of_fit(rows):
    X, y = rows
    w, Y = np.arange(200) % 3, np.c_[y, -y]
    found = ReconstructionRegressor(random_state=5, **QUICK).fit(X, Y, sample_weight=w)
    expected = daskrecon.fit(X, Y, weights=w, seed=5, **QUICK).predict(X, return_std=True)
    found = pickle.loads(pickle.dumps(found)).predict(X, return_std=True)
    assert np.shape(found) == (2, 200, 2)
    np.testing.assert_allclose(found, expected, rtol=1e-7)


def test_weights_equal_repeats_when_nothing_is_left_to_choose(rows):
    X, y = rows
    w = np.arange(200) % 3
    estimator = ReconstructionRegressor(
        knots=X[:12], kernel=daskrecon.Gaussian(3.0), trend="linear", tune="none", penalty=1e-4
    )
    repeated = clone(estimator).fit(X.repeat(w, axis=0), y.repeat(w))
    np.testing.assert_allclose(estimator.fit(X, y, w).predict(X), repeated.predict(X), atol=1e-8)


def test_grid_search_over_a_pipeline(rows):
    pipeline = make_pipeline(StandardScaler(), ReconstructionRegressor(**QUICK))
    search = GridSearchCV(pipeline, {"reconstructionregressor__m": [3, 20]}, cv=2).fit(*rows)
    assert search.best_estimator_[-1].get_params()["m"] == 20
    assert search.best_score_ > 0.9


@pytest.mark.parametrize("mixed", [False, True], ids=["numbers", "text and times"])
def test_a_dataframe_gives_its_names(rows, mixed):
    X, y = rows
    frame = pd.DataFrame(X, columns=["y", "b"], index=np.arange(200)[::-1])
    if mixed:
        frame["site"] = np.tile(["north", "south"], 100)
        frame["b"] = pd.to_datetime(frame["b"] * 1e6, unit="s")
        y = y + 3 * (frame["site"] == "south").to_numpy()
    fitted = ReconstructionRegressor(**QUICK).fit(frame, pd.Series(y, frame.index, name="flow"))
    assert list(fitted.feature_names_in_) == list(frame)
    assert fitted.model_.feature_names == ("y", "b", *["site=north", "site=south"] * mixed)
    assert fitted.model_.target_names == ("flow",)
    assert type(fitted.predict(frame)) is np.ndarray
    assert fitted.score(frame, y) > 0.9
    with pytest.raises(ValueError, match="same order"):
        fitted.predict(frame.iloc[:, ::-1])


def test_chunked_input_gives_the_same_model(rows):
    X, y = rows
    expected = ReconstructionRegressor(**QUICK).fit(X, y).predict(X)
    frame = dd.from_pandas(pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "y": y}), npartitions=2)
    for inputs, target in [
        (da.from_array(X, chunks=70), da.from_array(y, chunks=90)),
        (frame[["a", "b"]], frame["y"]),
    ]:
        found = ReconstructionRegressor(**QUICK).fit(inputs, target).predict(inputs)
        np.testing.assert_allclose(found, expected, atol=1e-5)


def test_missing_rows_can_be_dropped(rows):
    X, y = (values.copy() for values in rows)
    X[0, 0] = y[1] = np.nan
    fitted = ReconstructionRegressor(missing="drop", **QUICK).fit(X, y)
    assert fitted.model_.n_dropped == 2
    assert list(np.isnan(fitted.predict(X[:2]))) == [True, False]


def test_a_failed_fit_leaves_it_unfitted(rows):
    estimator = ReconstructionRegressor(**QUICK).fit(*rows)
    with pytest.raises(ValueError, match="m must be"):
        estimator.set_params(m=-1).fit(*rows)
    with pytest.raises(NotFittedError):
        estimator.predict(rows[0])


@pytest.mark.parametrize(
    ("module", "needs", "extra"),
    [("sklearn", "sklearn", "sklearn"), ("plot", "matplotlib", "report")],
)
def test_an_absent_package_names_its_extra(monkeypatch, module, needs, extra):
    monkeypatch.setitem(sys.modules, needs, None)
    monkeypatch.delitem(sys.modules, f"daskrecon.{module}", raising=False)
    with pytest.raises(ImportError, match=rf"\[{extra}\]"):
        __import__(f"daskrecon.{module}")
