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
from daskrecon._errors import require
from daskrecon._fitting.family import OF_LABELS, FamilyOption, Tweedie
from daskrecon._fitting.options import Budget
from daskrecon._maths.basis import Basis
from daskrecon._maths.kernels import Kernel
from daskrecon._maths.trend import TrendOption
from daskrecon._sources.tables.detect import library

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
    ) -> None:
        self.m = m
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

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : (n, d) array or DataFrame
            A DataFrame may have columns of text, categories and times. Dask and zarr arrays are
            streamed, not loaded.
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
        target, family = self._target(y)
        self.model_ = fit(
            X,
            target,
            family=family,
            features=None if names is None else list(names),
            weights=_weights(sample_weight, X),
            seed=self._seed(),
            **{name: getattr(self, name) for name in _PASSED_ON},
        )
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "model_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing != "raise"
        return tags

    def _inputs(self, X: Any, reset: bool) -> Any:
        if _is_chunked(X) or self._needs_encoding(X, reset):
            # scikit-learn would count the rows of a Dask DataFrame, and takes no names from it.
            columns = X._meta if library(X) == "dask" else X
            if len(columns.shape) != 2:
                raise ValueError(f"X must have two dimensions, not the shape {columns.shape}")
            columns = np.empty((1, X.shape[1])) if library(X) is None else columns
            validation.validate_data(self, columns, reset=reset, skip_check_array=True)
            return X
        finite = self.missing == "raise"
        return validation.validate_data(self, X, reset=reset, ensure_all_finite=finite)

    def _needs_encoding(self, X: Any, reset: bool) -> bool:
        """Whether X is a DataFrame with columns that only daskrecon's own reader understands."""
        if library(X) != "pandas" or X.ndim != 2:
            return False
        if not reset:
            return any(column.kind != "number" for column in Inspection(self.model_).columns)
        return any(dtype.kind not in "biufc" for dtype in X.dtypes)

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
    m, knots, kernel, trend, penalty, tune, interpolator, inputs, budget
        As for `daskrecon.fit`.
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
    """

    # scikit-learn reads the parameters from this signature, so it repeats the shared ones.
    def __init__(
        self,
        m: int | Literal["auto", "all"] | None = None,
        *,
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
        family: FamilyOption = "gaussian",
    ) -> None:
        super().__init__(
            m,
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
        )
        self.family = family

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """f at each row as a NumPy array, or with `return_std` the pair (f, its std)."""
        validation.check_is_fitted(self, "model_")
        results = self.model_.predict(self._inputs(X, reset=False), return_std)
        arrays = tuple(map(np.array, dask.compute(*results if return_std else [results])))
        return arrays if return_std else arrays[0]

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
        if _is_chunked(y):
            return y, self.family
        values = validation.check_array(
            y,
            dtype=np.float64,
            ensure_2d=False,
            ensure_all_finite=self.missing == "raise",
            input_name="y",
            estimator=self,
        )
        if self.family != "gaussian" and values.shape[1:] == (1,):
            return validation.column_or_1d(values, warn=True), self.family
        # A Series or a DataFrame gives the model its target names.
        return y.astype(np.float64) if library(y) == "pandas" else values, self.family


class ReconstructionClassifier(ClassifierMixin, _Estimator):
    """The binomial or the multinomial family, as a scikit-learn estimator.

    It has the parameters of `ReconstructionRegressor` but `family`, its attributes, and `classes_`.
    """

    def predict_proba(self, X: Any) -> Any:
        """The probability of each of `classes_`, (n, classes)."""
        validation.check_is_fitted(self, "model_")
        found = np.array(dask.compute(self.model_.predict(self._inputs(X, reset=False)))[0])
        found = np.column_stack([1 - found, found]) if found.ndim == 1 else found
        result = np.zeros((len(found), len(self.classes_)))
        result[:, self.model_.classes] = found  # a class whose rows all have weight 0 is not in it
        return result

    def predict(self, X: Any) -> Any:
        """The likeliest label of each row."""
        likeliest = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likeliest]

    def _target(self, y: Any) -> tuple[Any, str]:
        y = validation.column_or_1d(dask.compute(y)[0], warn=True)
        validation.assert_all_finite(y, input_name="y")
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        return codes, "binomial" if len(self.classes_) <= 2 else "multinomial"


_PASSED_ON = (
    "m", "knots", "kernel", "trend", "penalty", "tune", "interpolator", "missing", "budget",
    "inputs",
)  # fmt: skip


def _is_chunked(data: Any) -> bool:
    return isinstance(data, zarr.Array) or dask.is_dask_collection(data)


def _weights(given: Any, X: Any) -> Any:
    if given is None or _is_chunked(given):
        return given
    if np.isscalar(given):  # the same weight for every row
        given = np.full(len(X) if library(X) else X.shape[0], given)
    weights = validation.check_array(
        given, dtype=np.float64, ensure_2d=False, input_name="sample_weight"
    )
    if weights.ndim != 1:
        raise ValueError(f"sample_weight must have one dimension, not the shape {weights.shape}")
    if not weights.any():
        raise ValueError("every sample_weight is zero; at least one must be positive")
    return weights
