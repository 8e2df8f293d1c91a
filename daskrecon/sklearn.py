"""scikit-learn estimators around `daskrecon.fit`. They need the "sklearn" extra."""

from collections.abc import Mapping
from contextlib import suppress
from numbers import Integral
from typing import Any, Literal, Self

import dask
import numpy as np
import zarr
from numpy.typing import ArrayLike

from daskrecon._api.fit import fit
from daskrecon._api.inspection import Inspection
from daskrecon._errors import DataError, require
from daskrecon._fitting.family import OF_LABELS, FamilyOption, Tweedie
from daskrecon._fitting.holdout import HoldoutOption, withheld
from daskrecon._fitting.options import Budget
from daskrecon._maths.basis import Basis
from daskrecon._maths.kernels import Kernel
from daskrecon._maths.trend import TrendOption
from daskrecon._schema.request import Output
from daskrecon._sources import tables
from daskrecon._sources.open import read_column
from daskrecon._sources.tables.table import distinct_names

require("sklearn", "sklearn", "daskrecon.sklearn")

from sklearn.base import BaseEstimator, ClassifierMixin, MultiOutputMixin, RegressorMixin  # noqa: E402
from sklearn.utils import validation  # noqa: E402
from sklearn.utils.multiclass import check_classification_targets  # noqa: E402

__all__ = ["ReconstructionClassifier", "ReconstructionRegressor"]


class _Estimator(BaseEstimator):
    """What both estimators share."""

    def __init__(
        self,
        m: int | Literal["auto", "all"] | None = None,
        *,
        terms: Literal["additive", "pairs"] | None = None,
        knots: ArrayLike | None = None,
        kernel: str | Kernel = "auto",
        trend: TrendOption = "auto",
        penalty: float | Literal["gcv"] = "gcv",
        tune: Literal["all", "kernel", "gcv", "none"] = "all",
        interpolator: str | Basis = "gp",
        missing: Literal["raise", "drop", "impute"] = "raise",
        inputs: Mapping[Any, Any] | None = None,
        budget: Budget | None = None,
        random_state: int | np.random.RandomState | None = 0,
        holdout: HoldoutOption = None,
    ) -> None:
        self.m = m
        self.terms = terms
        self.knots = knots
        self.kernel = kernel
        self.trend = trend
        self.penalty = penalty
        self.tune = tune
        self.interpolator = interpolator
        self.missing = missing
        self.inputs = inputs
        self.budget = budget
        self.random_state = random_state
        self.holdout = holdout

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : (n, d) array or DataFrame
            It is read as `daskrecon.fit` reads it, so it may have text, categories and times.
            Dask and zarr arrays are streamed, not loaded.
        y : (n,) or (n, t) array
        sample_weight : (n,) array or float, optional
            The loss becomes Σw·r²/Σw.
        """
        with suppress(AttributeError):  # a failed fit must not leave the old model in place
            delattr(self, "model_")
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None"
            )
        X = self._inputs(X, reset=True)
        names = getattr(self, "feature_names_in_", None)
        noise = getattr(self, "noise", None)
        if tables.library(X):  # every column is an input, even one that looks like an index or y
            names = distinct_names(X.columns if names is None else names, "X")
            others = [*withheld(self.holdout, self.inputs or ()), *_name_of(noise)]
            names = [name for name in names if name not in others]
        target, family = self._target(y)
        self.model_ = fit(
            X,
            target,
            family=family,
            features=names,
            weights=_weights(sample_weight, X),
            noise=noise,
            seed=self._seed(),
            **{name: getattr(self, name) for name in _PASSED_ON},
        )
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "model_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.string = True
        tags.input_tags.allow_nan = self.missing != "raise"
        return tags

    def _inputs(self, X: Any, reset: bool) -> Any:
        """X itself, once it has passed scikit-learn's checks of its shape and its names."""
        X = X.collect() if type(X).__name__ == "LazyFrame" else X
        if tables.library(X) is not None and tables.is_installed():
            # scikit-learn would count the rows of a Dask DataFrame, and takes no names from it.
            columns = X._meta if tables.library(X) == "dask" else X
        elif _is_chunked(X):
            columns = np.empty((1, *X.shape[1:]))
        else:
            array = validation.validate_data(
                self, X, reset=reset, dtype=None, ensure_all_finite=False
            )
            return array if tables.library(X) else X
        if len(columns.shape) != 2:
            raise ValueError(f"X must have two dimensions, not the shape {columns.shape}")
        validation.validate_data(self, columns, reset=reset, skip_check_array=True)
        if tables.library(X) == "pandas" and not hasattr(self, "feature_names_in_"):
            return X.set_axis([f"x{j}" for j in range(X.shape[1])], axis=1)
        return X

    def _predict(self, X: Any, return_std: bool = False) -> list[Any]:
        """The model's results as NumPy arrays."""
        validation.check_is_fitted(self, "model_")
        results = self.model_.predict(self._inputs(X, reset=False), return_std)
        arrays = list(map(np.array, dask.compute(*results if return_std else [results])))
        numbers = all(column.kind == "number" for column in Inspection(self.model_).columns)
        gaps = np.argwhere(~np.isfinite(arrays[0]))
        if len(gaps) and self.missing == "raise" and numbers and not _is_chunked(X):
            raise DataError(f"X contains NaN or infinity in row {gaps[0, 0]}")
        return arrays

    def _target(self, y: Any) -> tuple[Any, FamilyOption]:
        """The target for `fit`, and its family."""
        raise NotImplementedError

    def _seed(self) -> int:
        if isinstance(self.random_state, Integral):
            return int(self.random_state)
        return int(validation.check_random_state(self.random_state).randint(2**31 - 1))


class ReconstructionRegressor(MultiOutputMixin, RegressorMixin, _Estimator):
    """Gaussian process reconstruction regression, as a scikit-learn estimator.

    Inputs need no scaling. The work runs on the current `distributed.Client`, or else on threads.

    Parameters
    ----------
    m, terms, knots, kernel, trend, penalty, tune, interpolator, inputs, budget, holdout, noise
        As for `daskrecon.fit`. A column of X that is named as the noise or the groups is no input.
    missing : {"raise", "drop", "impute"}
        With "drop", `fit` leaves out rows with NaN or infinity, and `predict` gives NaN for them.
    random_state : int, RandomState or None
        An integer is the `seed` of `daskrecon.fit`. Otherwise a seed is drawn at each fit.
    family : str, Quantile or Tweedie
        As for `daskrecon.fit`, except "binomial" and "multinomial". Only "gaussian" takes several
        targets. With several quantiles, `predict` has a column for each, which `score` refuses.

    Attributes
    ----------
    model_ : daskrecon.Model
        The fitted model, with its intervals, gradients, `summary` and `save`.
    n_features_in_ : int
    feature_names_in_ : (n_features_in_,) array of str
        Present if X was a DataFrame whose column names are all strings.

    Examples
    --------
    >>> import daskrecon
    >>> regressor = daskrecon.sklearn.ReconstructionRegressor()
    >>> X, y = [[0], [1], [2], [3], [4], [5]], [0, 1, 4, 9, 16, 25]
    >>> regressor.fit(X, y).predict([[2.2]]).round(1)
    array([4.8])
    """

    # scikit-learn reads the parameters from this signature, so it repeats the shared ones.
    def __init__(
        self,
        m: int | Literal["auto", "all"] | None = None,
        *,
        terms: Literal["additive", "pairs"] | None = None,
        knots: ArrayLike | None = None,
        kernel: str | Kernel = "auto",
        trend: TrendOption = "auto",
        penalty: float | Literal["gcv"] = "gcv",
        tune: Literal["all", "kernel", "gcv", "none"] = "all",
        interpolator: str | Basis = "gp",
        missing: Literal["raise", "drop", "impute"] = "raise",
        inputs: Mapping[Any, Any] | None = None,
        budget: Budget | None = None,
        random_state: int | np.random.RandomState | None = 0,
        holdout: HoldoutOption = None,
        family: FamilyOption = "gaussian",
        noise: Any = None,
    ) -> None:
        super().__init__(
            m,
            terms=terms,
            knots=knots,
            kernel=kernel,
            trend=trend,
            penalty=penalty,
            tune=tune,
            interpolator=interpolator,
            missing=missing,
            inputs=inputs,
            budget=budget,
            random_state=random_state,
            holdout=holdout,
        )
        self.family = family
        self.noise = noise

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """f at each row as a NumPy array, or with `return_std` the pair (f, its std)."""
        arrays = self._predict(X, return_std)
        return tuple(arrays) if return_std else arrays[0]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = self.family == "gaussian"
        positive = self.family in ("poisson", "negative_binomial", "gamma", "tweedie")
        tags.target_tags.positive_only = positive or isinstance(self.family, Tweedie)
        return tags

    def _target(self, y: Any) -> tuple[Any, FamilyOption]:
        if self.family in OF_LABELS:
            raise ValueError(
                f"family={self.family!r} predicts classes, not numbers; "
                "use ReconstructionClassifier"
            )
        return y if self.family == "gaussian" else _one_column(y), self.family


class ReconstructionClassifier(ClassifierMixin, _Estimator):
    """Classification by a smooth function of the inputs, as a scikit-learn estimator.

    It fits the binomial family to two classes, and the multinomial to more. Inputs need no scaling.

    Parameters
    ----------
    m, terms, knots, kernel, trend, penalty, tune, interpolator, inputs, missing, budget, holdout
        As for `daskrecon.fit`.
    random_state : int, RandomState or None
        An integer is the `seed` of `daskrecon.fit`. Otherwise a seed is drawn at each fit.

    Attributes
    ----------
    model_ : daskrecon.Model
        The fitted model, with its `explain`, `summary` and `save`.
    classes_ : array
        The labels, sorted.
    n_features_in_ : int
    feature_names_in_ : (n_features_in_,) array of str
        Present if X was a DataFrame whose column names are all strings.

    Examples
    --------
    >>> import daskrecon
    >>> classifier = daskrecon.sklearn.ReconstructionClassifier()
    >>> X, y = [[0], [1], [2], [3], [6], [7], [8], [9]], ["low"] * 4 + ["high"] * 4
    >>> classifier.fit(X, y).predict([[1], [8]]).tolist()
    ['low', 'high']
    """

    def predict_proba(self, X: Any) -> Any:
        """The probability of each of `classes_`, (n, classes)."""
        (found,) = self._predict(X)
        found = np.column_stack([1 - found, found]) if found.ndim == 1 else found
        if found.shape[1] == len(self.classes_):
            return found
        # A class whose rows were all dropped, or all have weight 0, is not in the model.
        result = np.repeat(0 * found[:, :1], len(self.classes_), axis=1)
        result[:, np.isin(self.classes_, np.asarray(self.model_.classes))] = found
        return result

    def predict(self, X: Any) -> Any:
        """The likeliest label of each row; None for a row with a gap."""
        probabilities = self.predict_proba(X)
        likeliest = probabilities.argmax(axis=1) + 0 * probabilities.sum(axis=1)
        return Output("class", classes=self.classes_).labelled(likeliest)

    def _target(self, y: Any) -> tuple[Any, str]:
        y = _one_column(dask.compute(y)[0])
        column, codes = read_column(y, "y", classes=True)
        labels = np.asarray(y)[np.isfinite(codes)]
        if labels.dtype == object and column.held_as:  # numbers that stood beside a None
            labels = labels.astype(column.held_as)
        check_classification_targets(labels)
        self.classes_ = np.unique(labels)
        return y, "binomial" if len(self.classes_) <= 2 else "multinomial"


_PASSED_ON = (
    "m", "knots", "kernel", "trend", "penalty", "tune", "interpolator", "missing", "budget",
    "inputs", "terms", "holdout",
)  # fmt: skip


def _name_of(noise: object) -> list[str]:
    return [noise] if isinstance(noise, str) else []


def _is_chunked(data: Any) -> bool:
    return isinstance(data, zarr.Array) or dask.is_dask_collection(data)


def _one_column(y: Any) -> Any:
    """As scikit-learn has it: a column vector gets a warning, and several columns are refused."""
    if _is_chunked(y) or len(getattr(y, "shape", ())) == 1:
        return y
    return validation.column_or_1d(y, warn=True)


def _weights(given: Any, X: Any) -> Any:
    if given is None or _is_chunked(given):
        return given
    if np.isscalar(given):  # the same weight for every row
        given = np.full(len(X) if tables.library(X) else X.shape[0], given)
    weights = validation.check_array(
        given, dtype=np.float64, ensure_2d=False, input_name="sample_weight"
    )
    if weights.ndim != 1:
        raise ValueError(f"sample_weight must have one dimension, not the shape {weights.shape}")
    if not weights.any():
        raise ValueError("every sample_weight is zero; at least one must be positive")
    return weights
