"""The fitted model.

What needs Dask or zarr is imported by the methods that use it, so that predicting needs neither.
"""

import os
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal, NoReturn

import numpy as np

from daskrecon._api import explanation, summary
from daskrecon._api.coefficients import Coefficient, coefficients_of
from daskrecon._api.patches import Patches, patches_of
from daskrecon._arguments import whole_number
from daskrecon._digest import digest
from daskrecon._errors import option, require
from daskrecon._fitting.family import FamilyOption, as_option
from daskrecon._fitting.options import MISSING, choice
from daskrecon._imports import importing, needing_libraries
from daskrecon._maths.basis import Basis
from daskrecon._maths.kernels import Gaussian, Kernel, carrying
from daskrecon._maths.trend import TrendOption, public_name
from daskrecon._predictors import file, functions
from daskrecon._predictors.assessment import Score
from daskrecon._predictors.basis_form import Functions
from daskrecon._predictors.domain import Watched
from daskrecon._predictors.explanation import Contributions
from daskrecon._predictors.state import State, Step, per_target
from daskrecon._progress import ProgressOption
from daskrecon._schema.options import ReadOptions
from daskrecon._schema.request import Output, Request
from daskrecon._sources.quick import QuickReader
from daskrecon._types import Array

if TYPE_CHECKING:
    from daskrecon._engine.runner import Runner
    from daskrecon._fitting.job import Job

_Path = str | os.PathLike[str]
_Storage = Mapping[str, Any] | None


class Model:
    """A fitted function, as `daskrecon.fit` and `daskrecon.load` return it.

    Start with `summary`, which says how good it is, and `predict`. A model never changes, so
    threads may share it; `update` and `add_knots` return new ones.

    Methods take any `data` that `fit` takes. Columns are matched by name if both the model and the
    data have names, and otherwise by position. With several targets, classes or quantiles, each
    result has one more axis, at the end.

    Examples
    --------
    >>> import daskrecon
    >>> model = daskrecon.fit({"x": [0, 1, 2, 3, 4, 5], "y": [0, 1, 4, 9, 16, 25]})
    >>> model.n_rows, model.feature_names
    (6, ('x',))
    >>> print(f"{model.predict({'x': 2.2}):.1f}")
    4.8
    """

    _state: State

    def __init__(self, state: State) -> None:
        vars(self)["_state"] = state

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("a Model is immutable; fit, update or add_knots gives a new one")

    def __delattr__(self, name: str) -> NoReturn:
        self.__setattr__(name, None)

    @cached_property
    def knots(self) -> Array:
        """Every knot, (m, d): the global ones, and then those of the patches."""
        knots = self._state.schema.with_numbers(self._state.knots)
        knots.flags.writeable = False
        return knots

    @cached_property
    def gamma(self) -> Array:
        """The fitted function at the knots, (m,)."""
        state = self._state
        return per_target(functions.Values.of(state).predictions(state.knots), state.has_axis)

    @cached_property
    def gamma_std(self) -> Array:
        """The standard errors of `gamma`, (m,)."""
        state = self._state
        latent = state.posterior(state.domain.points(state.knots)[0])
        return per_target(state.family.std(latent), state.has_axis)

    @property
    def knot_variance(self) -> Array | None:
        """The sample variance of the replicates at each knot; None unless on such a design."""
        variance = self._state.predictor.basis.knot_variance
        return None if variance is None else self._state.per_target(variance)

    @property
    def kernel(self) -> Kernel | None:
        """The global kernel, for rows in the units of the data; None for another interpolator.

        If inputs were warped it warps them too, and its parameters are for the warped inputs. In
        an average of terms it is that of the heaviest, and curves alone have one that ignores every
        input. Given to `fit` with `knots` and `tune="none"`, it stands for the whole model.
        """
        state = self._state
        basis = state.predictor.basis
        kernel = basis.kernel
        one_basis = len(state.predictor.terms) == 1 and state.predictor.patches is None
        if basis.interpolator == "additive":
            kernel = Gaussian(np.zeros(basis.knots.shape[1]))
            one_basis = False
        return kernel and carrying(kernel, state.transform, None if one_basis else state)

    @cached_property
    def coefficients(self) -> dict[str, Coefficient] | None:
        """The estimate and standard error of each "linear" input; None if there is none."""
        return coefficients_of(self._state)

    @property
    def patches(self) -> Patches | None:
        """The model's local Gaussian processes, as `Patches`; None if it has none."""
        return patches_of(self._state)

    @property
    def trend(self) -> TrendOption | None:
        """The trend's name, or your function; None for another interpolator."""
        return public_name(self._state.predictor.basis.features.trend_option)

    @property
    def penalty(self) -> Any:
        """λ: how much roughness costs the fit. A larger one gives a smoother function."""
        return self._state.per_target(self._state.predictor.statistics.penalty)

    @property
    def gcv(self) -> Any:
        """The generalised cross-validation estimate of the mean squared error."""
        return self._state.per_target(self._state.predictor.statistics.gcv)

    @property
    def edf(self) -> Any:
        """Effective degrees of freedom: the trace of the hat matrix."""
        return self._state.per_target(self._state.predictor.statistics.edf)

    @property
    def noise_std(self) -> Any:
        """The noise, with what the knots fail to capture: sqrt(RSS / (n - edf)).

        It is raised if the validation rows showed that tuning had fitted some of the noise. For
        "student" it is the scale, and the other families have None. After a fit with `noise` it is
        what the rows have beyond their known deviations.
        """
        family = self._state.family
        noise = family.noise if family.further is None else np.atleast_1d(family.further)
        return None if noise is None else self._state.per_target(np.sqrt(noise))

    @property
    def importance(self) -> Array:
        """Each input's share of the variation in f (total Sobol effects that sum to 1); (d,)."""
        return self._state.per_target(self._state.importance)

    @property
    def family(self) -> FamilyOption:
        """The `family` that `fit` was given."""
        return as_option(self._state.family)

    @property
    def power(self) -> float | None:
        """The Tweedie power, given or estimated; None for other families."""
        power = self._state.family.parameters.get("power")
        return None if power is None else float(power)

    @property
    def classes(self) -> Array | None:
        """The labels, sorted, as they were given; None unless the family is of classes."""
        if (classes := self._state.schema.classes) is None:
            return None
        return np.array(classes, object if isinstance(classes[0], str) else None)

    @property
    def converged(self) -> bool:
        """False if Newton's method, which fits families other than the Gaussian, did not settle."""
        return self._state.converged

    @property
    def validation(self) -> Score | None:
        """The score of the rows that `holdout` left out; None without one, or after a refit."""
        found = self._state.assessment
        return None if found is None else found.validation

    @property
    def n_rows(self) -> int:
        """Rows that were fitted."""
        return self._state.predictor.statistics.rows

    @property
    def n_dropped(self) -> int:
        """Rows that `missing="drop"` left out."""
        return self._state.dropped

    @property
    def feature_names(self) -> tuple[str, ...]:
        """The name of each column of `knots`."""
        return self._state.schema.feature_names

    @property
    def target_names(self) -> tuple[str, ...]:
        """The name of each target."""
        return self._state.schema.targets

    @property
    def history(self) -> tuple[Step, ...]:
        """m and GCV after each step that led to this model."""
        return self._state.history

    @property
    def stopped_by(self) -> str | None:
        """What ended `m="auto"`: "gcv", "max_knots", "memory", "rows" or "noise"."""
        return self._state.stopped_by

    @property
    def notes(self) -> tuple[str, ...]:
        """Dropped rows, redundant knots, and whatever else the fit had to decide."""
        return summary.notes(self._state)

    def predict(
        self,
        data: Any,
        return_std: bool = False,
        *,
        offset: Any = None,
        storage_options: _Storage = None,
        read: ReadOptions | None = None,
    ) -> Any:
        """Predict the target at each row. For two classes it is the probability of the second.

        Parameters
        ----------
        data : array, dict, DataFrame, Dataset, path or URL
            Many rows, or one row as a dict or a flat list.
        return_std : bool
            Also return the standard deviation of the fitted function, which leaves out the noise.
            For the range of a new observation, use `predict_interval`.
        offset, storage_options, read
            As in `daskrecon.fit`.

        Returns
        -------
        prediction, or (prediction, std)
            NumPy for NumPy, and a lazy Dask array for Dask or zarr. pandas and xarray keep their
            labels. A row with a missing input gets NaN, unless the model imputes.

        Examples
        --------
        >>> import daskrecon
        >>> model = daskrecon.fit({"x": [0, 1, 2, 3, 4, 5], "y": [0, 1, 4, 9, 16, 25]})
        >>> model.predict({"x": [1.2, 2.2]}).round(1)
        array([1.4, 4.8])
        >>> value, std = model.predict({"x": 2.2}, return_std=True)
        """
        results = self._map(data, *self._prediction(return_std), offset, storage_options, read)
        return results if return_std else results[0]

    def predict_class(
        self,
        data: Any,
        *,
        offset: Any = None,
        storage_options: _Storage = None,
        read: ReadOptions | None = None,
    ) -> Any:
        """Predict the likeliest label of each row, for the families "binomial" and "multinomial".

        Its arguments are as in `predict`, and so is the kind of container that it returns. A row
        with a missing input gets None.

        Examples
        --------
        >>> import daskrecon
        >>> rows = {"x": [0, 1, 2, 3, 6, 7, 8, 9], "y": ["low"] * 4 + ["high"] * 4}
        >>> daskrecon.fit(rows, family="binomial").predict_class({"x": [1, 8]}).tolist()
        ['low', 'high']
        """
        if (classes := self.classes) is None:
            raise ValueError(
                "predict_class needs the family binomial or multinomial, and this model's is "
                f"{self._state.family.name}"
            )
        function = replace(functions.Classes.of(self._state), multi=False)
        outputs = [Output("class", classes=classes)]
        return self._map(data, function, outputs, offset, storage_options, read)[0]

    def predict_interval(
        self,
        data: Any,
        level: float = 0.95,
        *,
        offset: Any = None,
        noise: Any = None,
        storage_options: _Storage = None,
        read: ReadOptions | None = None,
    ) -> tuple[Any, Any]:
        """Give an interval that holds a new observation, noise included, at each row.

        For classes and quantiles the interval holds the true probability or quantile.

        Parameters
        ----------
        data, offset, storage_options, read
            As in `predict`.
        level : float
            The probability that the interval holds it.
        noise : str, float or (n,) array, optional
            Only after a fit with `noise`: each new observation's known deviation. By default it is
            the column that the fit named, or else that of a usual fitted row.

        Returns
        -------
        lower, upper
            Each in the kind of container that `predict` gives.

        Examples
        --------
        >>> import daskrecon
        >>> model = daskrecon.fit({"x": [0, 1, 2, 3, 4, 5], "y": [0, 1, 4, 9, 16, 25]})
        >>> lower, upper = model.predict_interval({"x": 2.2}, level=0.9)
        >>> print(lower < model.predict({"x": 2.2}) < upper)
        True
        """
        function = functions.Interval.of(self._state, level=_level(level, "level"))
        outputs = self._outputs("lower", "upper")
        noise = self._noise(noise)
        lower, upper = self._map(data, function, outputs, offset, storage_options, read, noise)
        return lower, upper

    def gradient(
        self,
        data: Any,
        *,
        offset: Any = None,
        storage_options: _Storage = None,
        read: ReadOptions | None = None,
    ) -> Any:
        """Give the slope of the prediction along each input, (n, d), in the units of the data.

        Its arguments are as in `predict`, and it is lazy where that is.

        Examples
        --------
        >>> import daskrecon
        >>> rows = {"a": [0, 0, 1, 1, 2, 2], "b": [0, 1, 0, 1, 0, 1], "y": [0, 1, 3, 4, 6, 7]}
        >>> model = daskrecon.fit(rows)  # y = 3a + b
        >>> model.gradient({"a": 1, "b": 0.5}).round(1)
        array([3., 1.])
        """
        function = functions.Gradient.of(self._state)
        # A basis that has no gradient says so now, and not when a lazy result is computed.
        if self._state.predictor.basis.interpolator == "custom":
            function.mean.gradient(self._state.predictor.basis.knots[:1])
        output = Output("gradient", (("feature", self.feature_names), *self._target_axis))
        return self._map(data, function, [output], offset, storage_options, read)[0]

    def explain(
        self,
        data: Any,
        *,
        offset: Any = None,
        storage_options: _Storage = None,
        read: ReadOptions | None = None,
    ) -> explanation.Explanation:
        """Split each row's prediction into a base and a contribution from each input.

        The contributions are Shapley values, measured from the fitted rows. They are on the link's
        scale: the log for counts and amounts, the log odds for classes, and else the target's own.
        A row costs about as much as 64 predictions for each input. Its arguments are as in
        `predict`.

        Returns
        -------
        Explanation
            `base` plus a row's `values` is its prediction.

        Examples
        --------
        >>> import daskrecon
        >>> rows = {"a": [0, 0, 1, 1, 2, 2], "b": [0, 1, 0, 1, 0, 1], "y": [0, 1, 3, 4, 6, 7]}
        >>> model = daskrecon.fit(rows)  # y = 3a + b
        >>> why = model.explain({"a": [2], "b": [1]})
        >>> print(round(why.base, 1), why.names, why.values.round(1))
        3.5 ('a', 'b') [[3.  0.5]]
        """
        state = self._state
        function, outputs = self._contributions
        _, bases, values = self._map(data, function, outputs, offset, storage_options, read)
        base = per_target(function.shapley.base, state.has_axis)
        if offset is not None or state.schema.offset_key is not None:
            base = explanation.as_array(bases, outputs[1])
        values = explanation.as_array(values, outputs[2])
        return explanation.Explanation(base, values, explanation.input_names(state.schema))

    def explain_to(
        self,
        data: Any,
        out: _Path,
        overwrite: bool = False,
        *,
        keep: str | Sequence[str] = (),
        offset: Any = None,
        client: Any = None,
        progress: ProgressOption = None,
        storage_options: _Storage = None,
        read: ReadOptions | None = None,
    ) -> int:
        """Write each row's `prediction`, `base` and `contribution`s, for data of any size.

        The numbers are those of `explain`. Its arguments and formats are as in `predict_to`.
        It returns the number of rows.

        Examples
        --------
        >>> import daskrecon
        >>> rows = {"a": [0, 0, 1, 1, 2, 2], "b": [0, 1, 0, 1, 0, 1], "y": [0, 1, 3, 4, 6, 7]}
        >>> model = daskrecon.fit(rows)  # y = 3a + b
        >>> model.explain_to(rows, "why.csv", keep=["y"])
        6
        """
        function, outputs = self._contributions
        reading = {"offset": offset, "storage_options": storage_options, "read": read}
        runner = _runner(client, progress)
        return self._write(data, out, function, outputs, overwrite, keep, runner, reading, {})

    def effect(self, name: str | int) -> explanation.Effect:
        """Show how the prediction changes with one input, given by its name or position.

        For a number it is the accumulated local effect, and for a category the mean prediction at
        each level. Both are centred on 0, and are on the link's scale, as in `explain`. A model
        whose only input is a number gives the prediction itself.

        Returns
        -------
        Effect

        Examples
        --------
        >>> import daskrecon
        >>> rows = {"a": [0, 0, 1, 1, 2, 2], "b": [0, 1, 0, 1, 0, 1], "y": [0, 1, 3, 4, 6, 7]}
        >>> model = daskrecon.fit(rows)  # y = 3a + b
        >>> effect = model.effect("a")
        >>> print(f"{effect.value[-1] - effect.value[0]:.1f} from {effect.x[0]} to {effect.x[-1]}")
        6.0 from 0.0 to 2.0
        """
        return explanation.effect_of(self._state, name)

    def sensitivity(self, bounds: Mapping[Any, Any] | None = None) -> explanation.Sensitivity:
        """Give each input's share of the variance of the prediction: its Sobol indices.

        Inputs are drawn independently, and the prediction is on the link's scale, as in `explain`.

        Parameters
        ----------
        bounds : dict, optional
            (low, high) by an input's name or position. Those inputs are uniform within them. The
            others are distributed as in the fitted rows.

        Returns
        -------
        Sensitivity

        Examples
        --------
        >>> import daskrecon
        >>> rows = {"a": [0, 0, 1, 1, 2, 2], "b": [0, 1, 0, 1, 0, 1], "y": [0, 1, 3, 4, 6, 7]}
        >>> model = daskrecon.fit(rows)  # y = 3a + b
        >>> indices = model.sensitivity({"a": (0, 1), "b": (0, 1)})
        >>> print(f"{indices.first['a']:.1f} {indices.first['b']:.1f}")
        0.9 0.1
        """
        return explanation.sensitivity_of(self._state, bounds)

    def sample(
        self,
        data: Any,
        draws: int = 1,
        seed: int = 0,
        *,
        offset: Any = None,
        storage_options: _Storage = None,
        read: ReadOptions | None = None,
    ) -> Any:
        """Draw whole functions that agree with the data, and give their values at the rows.

        Draws leave out the noise. Their errors at nearby rows are correlated as the model's are, so
        they answer questions about many rows at once.

        Parameters
        ----------
        data, offset, storage_options, read
            As in `predict`.
        draws : int
            How many functions to draw.
        seed : int
            With the same seed, a draw has the same value at a row whatever else is asked for.

        Returns
        -------
        array
            The kind that `predict` gives, with a last axis of draws.

        Examples
        --------
        >>> import daskrecon
        >>> model = daskrecon.fit({"x": [0, 1, 2, 3, 4, 5], "y": [0, 1, 4, 9, 16, 25]})
        >>> model.sample({"x": [0.5, 1.5, 2.5]}, draws=100).shape
        (3, 100)
        """
        function, outputs = self._draws(whole_number("draws", draws, least=1), seed)
        return self._map(data, function, outputs, offset, storage_options, read)[0]

    def average(
        self,
        data: Any,
        weights: Any = None,
        *,
        offset: Any = None,
        missing: Literal["raise", "drop", "impute"] | None = None,
        client: Any = None,
        progress: ProgressOption = None,
        storage_options: _Storage = None,
        read: ReadOptions | None = None,
    ) -> tuple[Any, Any]:
        """Give the mean of the fitted function over some rows, with its standard deviation.

        The deviation allows for the correlation between the rows' errors. The rows are read once.

        Parameters
        ----------
        data : array, dict, DataFrame, Dataset, path or URL
            The rows, such as the cells of a region.
        weights : str or array, optional
            Each row's weight, such as its area. A weight of 0 leaves a row out.
        offset, missing, client, progress, storage_options, read
            As in `daskrecon.fit`.

        Returns
        -------
        mean, std

        Examples
        --------
        >>> import daskrecon
        >>> model = daskrecon.fit({"x": [0, 1, 2, 3, 4, 5], "y": [0, 1, 4, 9, 16, 25]})
        >>> mean, std = model.average({"x": [1, 2, 4]})
        >>> print(f"{mean:.1f}")
        7.0
        """
        asked = {"weights": weights, "offset": offset, "storage_options": storage_options}
        with self._open(data, missing, _runner(client, progress), read=read, **asked) as job:
            from daskrecon._api.average import average

            return average(self._state, job)

    def suggest(
        self,
        count: int = 1,
        goal: Literal["accuracy", "minimum", "maximum"] = "accuracy",
        bounds: Mapping[Any, Any] | None = None,
        *,
        seed: int = 0,
    ) -> Any:
        """Choose the rows to run next, when each is a costly simulation or experiment.

        Parameters
        ----------
        count : int
            How many rows. Each is chosen as if those before it had been run.
        goal : {"accuracy", "minimum", "maximum"}
            "accuracy" most lowers the model's average variance within the bounds. The others have
            the greatest expected improvement on the best run so far.
        bounds : dict, optional
            (low, high) by an input's name or position. Other inputs keep to their fitted range, and
            a category takes any of its levels.
        seed : int

        Returns
        -------
        dict or (count, d) array
            A column for each input, or an array if the inputs have no names.

        Examples
        --------
        >>> import daskrecon
        >>> model = daskrecon.fit({"x": [0, 1, 2, 4, 5, 6], "y": [9, 4, 1, 1, 4, 9]})
        >>> model.suggest(goal="minimum")["x"].round()
        array([3.])
        """
        with importing:
            from daskrecon._api.suggestion import suggest
        return suggest(self._state, count, goal, bounds, seed)

    def predict_to(
        self,
        data: Any,
        out: _Path,
        return_std: bool = False,
        overwrite: bool = False,
        *,
        interval: float | None = None,
        draws: int = 0,
        seed: int = 0,
        keep: str | Sequence[str] = (),
        offset: Any = None,
        noise: Any = None,
        client: Any = None,
        progress: ProgressOption = None,
        storage_options: _Storage = None,
        read: ReadOptions | None = None,
    ) -> int:
        """Write a prediction for each row to a file, for data of any size.

        Row i of the output is row i of the input. The same call finishes a zarr output that was
        interrupted.

        Parameters
        ----------
        data : array, dict, DataFrame, Dataset, path or URL
        out : path or URL
            Its ending chooses the format: .csv, .tsv, .parquet, .nc, or else a zarr group.
        return_std : bool
            Also write `std`, as `predict` gives it.
        overwrite : bool
            Replace an earlier output. The input is never replaced.
        interval : float, optional
            A level such as 0.9, for the columns `lower` and `upper` of `predict_interval`.
        draws, seed : int
            Also write so many draws of `sample`.
        keep : str or list of str
            Columns of the input to write unchanged, such as ids.
        offset, noise, client, progress, storage_options, read
            As in `daskrecon.fit`.

        Returns
        -------
        int
            The number of rows.

        Examples
        --------
        >>> import daskrecon
        >>> model = daskrecon.fit({"x": [0, 1, 2, 3, 4, 5], "y": [0, 1, 4, 9, 16, 25]})
        >>> model.predict_to({"id": ["A", "B"], "x": [1, 2]}, "out.csv", interval=0.9, keep="id")
        2
        """
        function, outputs = self._prediction(return_std)
        if interval is not None:
            level = _level(interval, "interval")
            function = functions.WithInterval.of(self._state, level=level, with_std=return_std)
            outputs = [*outputs, *self._outputs("lower", "upper")]
        settings: dict[str, Any] = {"interval": interval}
        if draws := whole_number("draws", draws, least=0):
            function, drawn = self._draws(draws, seed, function)
            outputs = [*outputs, *drawn]
            settings["draws"] = [draws, int(seed)]
        reading = {"offset": offset, "storage_options": storage_options, "read": read}
        reading["noise"] = None if interval is None else self._noise(noise)
        runner = _runner(client, progress)
        return self._write(data, out, function, outputs, overwrite, keep, runner, reading, settings)

    def _write(
        self,
        data: Any,
        out: _Path,
        function: functions.RowFunction,
        outputs: list[Output],
        overwrite: bool,
        keep: str | Sequence[str],
        runner: "Runner",
        reading: dict[str, Any],
        settings: dict[str, Any],
    ) -> int:
        """`settings` are what the function depends on, beside the model."""
        from daskrecon._outputs.batch import write_rows
        from daskrecon._outputs.stream import Results

        kept = list(dict.fromkeys([keep] if isinstance(keep, str) else keep or ()))
        with runner:
            request = self._request(runner.client, **reading)
            stored = self._state.stored()
            given = {**settings, "offset": request.common_offset, "keep": kept or None}
            given["noise"] = request.common_noise
            asked = {name: value for name, value in given.items() if value is not None}
            identity = digest([stored.header, stored.arrays, asked])
            function = replace(function, offset=request.common_offset, noise=request.common_noise)
            results = Results(
                function, outputs, identity, function.cost, function.domain, kept, function.grouping
            )
            return write_rows(data, out, request, results, overwrite=overwrite, runner=runner)

    def score(
        self,
        data: Any,
        y: Any = None,
        *,
        target: str | Sequence[str] | None = None,
        weights: Any = None,
        offset: Any = None,
        noise: Any = None,
        missing: Literal["raise", "drop", "impute"] | None = None,
        client: Any = None,
        progress: ProgressOption = None,
        storage_options: _Storage = None,
        read: ReadOptions | None = None,
    ) -> Score:
        """Measure the errors on rows whose targets are known, reading them once.

        Use rows that the fit has not seen: on the fitted ones the scores are too good. Its
        arguments are as in `daskrecon.fit`. `target` and `missing` default to the fit's, and the
        rows count equally unless you give `weights`.

        Returns
        -------
        Score

        Examples
        --------
        >>> import daskrecon
        >>> model = daskrecon.fit({"x": [0, 1, 2, 3, 4, 5], "y": [0, 1, 4, 9, 16, 25]})
        >>> score = model.score({"x": [1.5, 2.5], "y": [3.25, 5.25]})
        >>> print(f"{score.rmse:.1f}")
        1.0
        """
        asked = {"y": y, "target": target, "weights": weights, "storage_options": storage_options}
        with self._open(
            data, missing, _runner(client, progress), read=read, offset=offset, noise=noise, **asked
        ) as job:
            from daskrecon._fitting.score import score

            return score(self._state, job)

    def add_knots(
        self,
        data: Any,
        y: Any = None,
        count: int = 1,
        rule: Literal["gain", "residual"] = "gain",
        *,
        target: str | Sequence[str] | None = None,
        weights: Any = None,
        offset: Any = None,
        noise: Any = None,
        missing: Literal["raise", "drop", "impute"] | None = None,
        client: Any = None,
        progress: ProgressOption = None,
        checkpoint: _Path | None = None,
        storage_options: _Storage = None,
        read: ReadOptions | None = None,
    ) -> "Model":
        """Return a model with more knots. The kernel and the earlier knots stay.

        Parameters
        ----------
        data, y
            The rows that the model was fitted to.
        count : int
            How many knots to add.
        rule : {"gain", "residual"}
            "gain" tries many rows at once, and keeps those that lower the loss most. It reads the
            data twice for each doubling of the knots. "residual" is the paper's rule, which takes
            the row with the largest residual, and reads the data twice for each knot. A model with
            patches gets local knots by the residuals of a sample, in three reads.
        target, weights, offset, noise, missing, client, progress, checkpoint, storage_options, read
            As in `daskrecon.fit`.

        Examples
        --------
        >>> import daskrecon
        >>> X, y = daskrecon.datasets.borehole(500)
        >>> model = daskrecon.fit(X, y, m=10, tune="kernel")
        >>> len(model.add_knots(X, y, count=5).knots)
        15
        """
        state = self._state
        count = whole_number("count", count, least=0)
        choice("rule", rule, ("gain", "residual"))
        if state.predictor.basis.interpolator not in ("gp", "additive"):
            raise ValueError(
                "add_knots is for " + option("interpolator", "gp") + "; fit again with a larger m"
            )
        runner = _runner(client, progress)
        asked = {"y": y, "target": target, "storage_options": storage_options, "read": read}
        asked |= {"weights": self._weighed(weights), "offset": offset, "noise": noise}
        with self._open(data, missing, runner, refits=True, **asked) as job:
            from daskrecon._fitting import update
            from daskrecon._fitting.resume import resume

            call = {"model": state.predictor.identity, "count": count, "rule": rule}
            resume(job, checkpoint, call)
            return Model(update.add_knots(state, job, count, rule))

    def update(
        self,
        data: Any,
        y: Any = None,
        *,
        target: str | Sequence[str] | None = None,
        weights: Any = None,
        offset: Any = None,
        noise: Any = None,
        missing: Literal["raise", "drop", "impute"] | None = None,
        client: Any = None,
        progress: ProgressOption = None,
        storage_options: _Storage = None,
        read: ReadOptions | None = None,
    ) -> "Model":
        """Return a model of the old rows and some new ones, reading only the new.

        The kernel and the global knots stay, so fit again once the data has changed much. λ is
        chosen again if GCV chose it. With patches, the new rows get local knots of their own. For
        families other than the Gaussian the result is close to a fit of all rows, but not equal.

        Its arguments are as in `daskrecon.fit`. A `DataWarning` says if the new rows lie well
        outside the range of the old.

        Examples
        --------
        >>> import daskrecon
        >>> model = daskrecon.fit({"x": [0, 1, 2, 3, 4, 5], "y": [0, 1, 4, 9, 16, 25]})
        >>> model.update({"x": [2.5], "y": [6.25]}).n_rows
        7
        """
        runner = _runner(client, progress)
        asked = {"y": y, "target": target, "storage_options": storage_options, "read": read}
        asked |= {"weights": self._weighed(weights), "offset": offset, "noise": noise}
        with self._open(data, missing, runner, refits=True, **asked) as job:
            from daskrecon._fitting import update

            return Model(update.update(self._state, job))

    def save(self, path: _Path) -> None:
        """Write the model to one local file, which every later version of daskrecon can load.

        A file at `path` is replaced, once the new one is whole. It holds no code and no
        credentials, but its knots may be rows of your data.

        Examples
        --------
        >>> import daskrecon
        >>> model = daskrecon.fit({"x": [0, 1, 2, 3, 4, 5], "y": [0, 1, 4, 9, 16, 25]})
        >>> model.save("squares.model")
        >>> daskrecon.load("squares.model").n_rows
        6
        """
        file.write(self._state, path)

    def export(self, path: _Path) -> None:
        """Write `predict` as an ONNX graph, to serve it from any language.

        It needs the `onnx` extra. The graph has an input of shape (n,) for each column, as double
        or string, and the output `prediction`. A model with your own trend or interpolator cannot
        be exported, nor can one whose graph would take 2 GiB.

        Examples
        --------
        >>> import daskrecon
        >>> model = daskrecon.fit({"x": [0, 1, 2, 3, 4, 5], "y": [0, 1, 4, 9, 16, 25]})
        >>> model.export("squares.onnx")
        """
        require("onnx", "onnx", "exporting a model")
        from daskrecon._export.file import write

        write(self._state, path)

    def summary(self) -> str:
        """Describe the model in a few lines: what it is, how good it is, and what to try next.

        Examples
        --------
        >>> import daskrecon
        >>> model = daskrecon.fit({"x": [0, 1, 2, 3, 4, 5], "y": [0, 1, 4, 9, 16, 25]})
        >>> model.summary().splitlines()[0]
        'daskrecon model: 6 rows, 1 input, 6 knots'
        """
        return summary.summarise(self._state)

    def __repr__(self) -> str:
        return repr(self.summary())

    @property
    def _target_axis(self) -> tuple[tuple[str, tuple[str, ...]], ...]:
        state = self._state
        if (axis := state.family.axis) is not None:
            labels = state.schema.classes or state.family.parameters["levels"].tolist()
            return ((axis, tuple(labels)),)  # type: ignore[arg-type]
        return (("target", self.target_names),) * state.schema.multi

    def _map(
        self,
        data: Any,
        function: functions.RowFunction,
        outputs: list[Output],
        offset: Any,
        storage_options: _Storage,
        read: ReadOptions | None,
        noise: Any = None,
    ) -> tuple[Any, ...]:
        plain = read is None and offset is None and noise is None
        if plain and (rows := self._quick.read(data)) is not None:
            results = tuple(map(Output.labelled, outputs, function.watched(rows.X, rows.offset)))
            return tuple(result[0] for result in results) if rows.single else results
        with importing:
            from daskrecon._sources.mapping import map_rows
        request = self._request(
            offset=offset, noise=noise, storage_options=storage_options, read=read
        )
        function = replace(function, offset=request.common_offset, noise=request.common_noise)
        watched = Watched(function, function.domain)
        with needing_libraries(f"reading this {type(data).__name__}"):
            results = map_rows(data, request, watched, outputs, function.grouping)
        watched.done()
        return results

    def _outputs(self, *names: str) -> list[Output]:
        units = {""} if self._state.schema.classes else set(self._state.schema.target_units)
        return [Output(name, self._target_axis, min(units) * (len(units) == 1)) for name in names]

    @cached_property
    def _quick(self) -> QuickReader:
        return QuickReader(self._state.schema, self._state.missing)

    @cached_property
    def _plain_prediction(self) -> tuple[functions.RowFunction, list[Output]]:
        return functions.Values.of(self._state), self._outputs("prediction")

    @cached_property
    def _contributions(self) -> tuple[Contributions, list[Output]]:
        inputs = ("input", explanation.input_names(self._state.schema))
        base = Output("base", self._target_axis)
        values = Output("contribution", (inputs, *self._target_axis))
        return Contributions.of(self._state), [*self._outputs("prediction"), base, values]

    def _prediction(self, with_std: bool) -> tuple[functions.RowFunction, list[Output]]:
        if not with_std:
            return self._plain_prediction
        return functions.ValuesAndStd.of(self._state), self._outputs("prediction", "std")

    def _draws(
        self, draws: int, seed: int, before: functions.RowFunction | None = None
    ) -> tuple[functions.RowFunction, list[Output]]:
        with importing:
            from daskrecon._predictors.draws import Draws
        function = Draws.of(self._state, draws, whole_number("seed", seed, least=0), before)
        (output,) = self._outputs("sample")
        return function, [replace(output, axes=(*output.axes, ("draw", tuple(range(draws)))))]

    def _weighed(self, weights: Any) -> Any:
        """A model that was fitted with a named column of weights goes on using it."""
        return self._state.schema.weights_key if weights is None else weights

    def _noise(self, noise: Any) -> Any:
        """A model that was fitted with a named column of deviations goes on using it."""
        if noise is not None and self._state.family.further is None:
            raise ValueError(
                option("noise") + " needs a model that was fitted with it; leave it out"
            )
        return self._state.schema.noise_key if noise is None else noise

    def _request(self, client: Any = None, *, read: ReadOptions | None, **asked: Any) -> Request:
        asked = {
            "target": None,
            "need_target": "target" in asked,
            "missing": self._state.missing,
            **asked,
        }
        return Request(
            schema=self._state.schema, client=client, read=read or ReadOptions(), **asked
        )

    def _open(
        self, data: Any, missing: str | None, runner: "Runner", refits: bool = False, **asked: Any
    ) -> AbstractContextManager["Job"]:
        from daskrecon._fitting.job import open_job

        choice("missing", missing := missing or self._state.missing, MISSING)
        if missing == "impute" and self._state.transform.fill is None:
            raise ValueError(
                option("missing", "impute")
                + " needs a model that was fitted with it; fit again with it, or use "
                + option("missing", "drop")
            )
        if "noise" in asked:
            # Only a fit needs the deviations. A score's coverage can do with the usual one.
            asked["noise_is_optional"] = asked["noise"] is None and not refits
            asked["noise"] = self._noise(asked["noise"])
        if refits and asked["weights"] is not None and self._state.family.further is not None:
            raise ValueError(
                option("noise") + " sets the weights, so leave " + option("weights") + " out"
            )
        return open_job(data, self._request(runner.client, **asked), runner, missing)


def _runner(client: Any, progress: ProgressOption) -> "Runner":
    with importing, needing_libraries("a pass over data"):
        from daskrecon._engine.runner import Runner
    return Runner(client, progress)


def _level(value: Any, name: str) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(option(name) + f" must be between 0 and 1, such as 0.95, not {value!r}")
    return float(value)


def load(
    path: _Path, *, trend: TrendOption | None = None, interpolator: Basis | None = None
) -> Model:
    """Read a model that `Model.save` wrote, in this or any earlier version.

    Parameters
    ----------
    path : str or path
    trend, interpolator : optional
        Your own functions, if the model was fitted with them: the file holds no code.

    Raises
    ------
    DataError
        If the file is missing, truncated, damaged or of a newer format.

    Examples
    --------
    >>> import daskrecon
    >>> model = daskrecon.fit({"x": [0, 1, 2, 3, 4, 5], "y": [0, 1, 4, 9, 16, 25]})
    >>> model.save("squares.model")
    >>> print(f"{daskrecon.load('squares.model').predict({'x': 3}):.1f}")
    9.0
    """
    return Model(file.read(path, Functions(trend, interpolator)))
