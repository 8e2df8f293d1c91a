import pickle
import sys

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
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


def mixed(rows):
    X, y = rows
    frame = pd.DataFrame({"a": X[:, 0], "site": np.tile(["n", "s"], 100), "b": X[:, 1]})
    return frame, y + 3 * (frame["site"] == "s").to_numpy()


@pytest.mark.parametrize(
    "form",
    [
        pl.from_pandas,
        lambda frame: pl.from_pandas(frame).cast({"site": pl.Categorical}),
        lambda frame: pl.from_pandas(frame).lazy(),
        pa.Table.from_pandas,
        pd.DataFrame.to_numpy,
        lambda frame: frame.set_axis(range(3), axis=1),
    ],
)
def test_any_container_gives_the_model_of_fit(rows, form):
    frame, y = mixed(rows)
    expected = daskrecon.fit(frame, y, **QUICK).predict(frame)
    found = ReconstructionRegressor(**QUICK).fit(form(frame), y).predict(form(frame))
    np.testing.assert_allclose(found, expected, rtol=1e-7)


@pytest.mark.parametrize(
    "names", [["", "a  b"], ["index", "y"], [("a", 1), ("a", 2)], [7, 3]], ids=str
)
@pytest.mark.filterwarnings("ignore:X has feature names")
def test_every_column_is_an_input_whatever_its_name(rows, names):
    X, y = np.c_[range(200), rows[0][:, 0]], rows[1]
    frame, of_array = pd.DataFrame(X, columns=names), ReconstructionRegressor(**QUICK).fit(X, y)
    for estimator in (of_array, clone(of_array).fit(frame, y)):
        np.testing.assert_allclose(estimator.predict(frame), of_array.predict(X), rtol=1e-7)


def test_an_ignored_column_of_text_is_never_read(rows):
    X, y = rows
    frame = pd.DataFrame({"a": X[:, 0], "name": [f"unit {i}" for i in range(200)], "b": X[:, 1]})
    expected = daskrecon.fit(X, y, **QUICK).predict(X)
    for data, key in ((frame, "name"), (pl.from_pandas(frame), "name"), (frame.to_numpy(), 1)):
        estimator = ReconstructionRegressor(inputs={key: "ignore"}, **QUICK).fit(data, y)
        np.testing.assert_allclose(estimator.predict(data), expected, rtol=1e-7)


def test_masked_cells_are_gaps(rows):
    X, y = (np.ma.masked_greater(values, 0.95) for values in (rows[0], rows[1] / 2))
    estimator = ReconstructionRegressor(missing="drop", **QUICK).fit(X, y)
    assert estimator.model_.n_dropped == np.sum(X.mask.any(axis=1) | y.mask) > 0
    np.testing.assert_array_equal(np.isnan(estimator.predict(X)), X.mask.any(axis=1))


def test_a_frame_of_numbers_needs_no_arrow(rows, monkeypatch):
    monkeypatch.setattr("daskrecon._sources.tables.is_installed", lambda: False)
    monkeypatch.setattr("daskrecon._sources.tables.open_table", None)
    frame = pd.DataFrame(rows[0], columns=["a", "b"])
    estimator = ReconstructionRegressor(**QUICK).fit(frame, pd.Series(rows[1]))
    assert estimator.model_.feature_names == ("a", "b")
    assert estimator.score(frame, rows[1]) > 0.9


@pytest.mark.parametrize(
    "labels", [[1, 2, 5], ["01", "1.1", "1.10"], [False, True], [" no", "yes "]], ids=str
)
@pytest.mark.parametrize("form", [list, pd.array, pd.Categorical, pl.Series, pd.Series])
def test_the_classifier_and_its_saved_model_give_labels_and_gaps(rows, labels, form, tmp_path):
    X = rows[0].copy()
    y = [None, *(labels[i] for i in (len(labels) * X[1:, 0]).astype(int))]
    X[1, 1] = np.nan
    classifier = ReconstructionClassifier(missing="drop", tune="none", penalty=1e-4, **QUICK)
    assert classifier.fit(X, form(y)).classes_.tolist() == labels
    assert classifier.model_.n_dropped == 2
    found = classifier.predict(X)
    assert found[1] is None
    assert np.isnan(classifier.predict_proba(X)[1]).all()
    assert np.mean(found[2:] == y[2:]) > 0.9
    classifier.model_.save(tmp_path / "model")
    assert daskrecon.load(tmp_path / "model").predict_class(X).tolist() == found.tolist()
    with pytest.raises(ValueError, match="missing value"):
        classifier.set_params(missing="raise").fit(rows[0], form(y))


def test_a_class_without_weight_has_no_probability(rows):
    y = np.array(["a", "b", "c"])[(3 * rows[0][:, 0]).astype(int)]
    classifier = ReconstructionClassifier(tune="none", penalty=1e-4, **QUICK)
    found = classifier.fit(rows[0], y, y != "b").predict_proba(rows[0])
    assert not found[:, 1].any()
    assert (found[y == "c", 2] > 0.5).all()
