"""The public `fit`."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

from numpy.typing import ArrayLike

from daskrecon._api.model import Model
from daskrecon._engine.runner import Runner
from daskrecon._fitting.family import OF_LABELS, FamilyOption
from daskrecon._fitting.fit import fit_state
from daskrecon._fitting.holdout import HoldoutOption, Placed, withheld
from daskrecon._fitting.job import open_job
from daskrecon._fitting.options import Budget, Options
from daskrecon._maths.basis import Basis
from daskrecon._maths.kernels import Kernel
from daskrecon._maths.trend import TrendOption
from daskrecon._progress import ProgressOption
from daskrecon._schema.options import ReadOptions
from daskrecon._schema.request import Request
from daskrecon._schema.roles import Periodic, cycle_notes


def fit(
    data: Any,
    y: Any = None,
    *,
    m: int | Literal["auto", "all"] | None = None,
    terms: Literal["additive", "pairs"] | None = None,
    target: str | Sequence[str] = "y",
    features: Sequence[str] | None = None,
    weights: Any = None,
    knots: ArrayLike | None = None,
    kernel: str | Kernel = "auto",
    trend: TrendOption = "auto",
    penalty: float | Literal["gcv"] = "gcv",
    tune: Literal["all", "kernel", "gcv", "none"] = "all",
    interpolator: str | Basis = "gp",
    missing: Literal["raise", "drop", "impute"] = "raise",
    inputs: Mapping[Any, str | Periodic] | None = None,
    family: FamilyOption = "gaussian",
    offset: Any = None,
    noise: Any = None,
    holdout: HoldoutOption = None,
    budget: Budget | None = None,
    seed: int = 0,
    client: Any = None,
    progress: ProgressOption = None,
    checkpoint: str | os.PathLike[str] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    read: ReadOptions | None = None,
) -> Model:
    """Fit a smooth function of the inputs to a target, on data of any size.

    The function is fixed by its values at m points, the knots. Use `m="auto"` for the best model,
    or a number such as `m=80` for a quick one of very many rows. Inputs need no scaling or
    encoding. The data is read a few times, in blocks, so it need not fit in memory.

    Parameters
    ----------
    data : path, URL, array, DataFrame or Dataset
        A zarr group, a netCDF file, a table file, a dict of columns, a DataFrame, an xarray
        Dataset, or a NumPy, Dask or zarr array with `y`.
    y : (n,) or (n, t) array, optional
        The target, when `data` holds only the inputs.
    m : int, "auto" or "all", optional
        The number of knots; by default 10 for each input. n rows cost O(n m²), and beyond 2,000
        knots, which then go into local patches, O(n + m). "auto" tries several kinds of model and
        keeps those that predict unseen rows best. "all" makes every row a global knot.
    terms : {"additive", "pairs"}, optional
        A model that can be read whole: a curve for each input, and with "pairs" also surfaces of
        two inputs where they pay. It has no kernel, so leave `m` out.
    target : str or list of str
        The array, variable or column to predict. Several share the knots and the kernel, unless m
        is "auto".
    features : list of str, optional
        The inputs; by default the array "X", or else everything but target and weights.
    weights : str or (n,) array, optional
        How much each row counts. Only their ratios matter.
    knots : (m, d) array, optional
        Knots to start from, in place of the search. Only `tune="all"` moves them.
    kernel : {"auto", "gaussian", "matern12", "matern32", "matern52"}, Gaussian or Matern
        An object is where tuning starts; `tune="none"` keeps it as it is.
    trend : {"auto", "linear", "constant", "none"} or function
        The unpenalised regression functions g(x). A function maps rows (k, d) to (k, q).
    penalty : "gcv" or float
        λ in `mean((y - f)²) + λ·norm`, or "gcv" to choose it for each target.
    tune : {"all", "kernel", "gcv", "none"}
        What is learned: the kernel and the knots' positions; the kernel alone by least squares;
        the kernel alone by GCV; or nothing.
    interpolator : {"gp", "polynomial", "spline"} or Basis
        "polynomial" and "spline" are for one input.
    missing : {"raise", "drop", "impute"}
        What to do with a row that has NaN or infinity. "impute" keeps a row with gaps in its
        inputs, here and in `predict`, and drops one that has no target.
    inputs : dict, optional
        By name or position: `Periodic(period)`, "longitude", "latitude", "linear" (in the trend
        only), "increasing", "decreasing", "raw" (never warped) or "ignore". Other inputs are
        treated automatically. A model with a monotone input has curves and pairs alone.
    family : str, Quantile or Tweedie
        "gaussian", "heteroscedastic", "student", "binomial", "multinomial", "poisson",
        "negative_binomial", "gamma", "tweedie", `Tweedie(power)` or `Quantile(q)`.
    offset : str, float or (n,) array, optional
        Added on the link's scale, as the log of an exposure is. `predict` reads a named one again.
    noise : str, float or (n,) array, optional
        The known standard deviation of each row's error, in the target's units. Any further noise
        is estimated. `predict_interval` reads a named one again.
    holdout : float, Blocks, Groups or Latest, optional
        Rows to leave out of the fit: a share of them at random, or whole blocks, whole groups or
        the latest. `Model.validation` is their score. The model is chosen for that job too.
    budget : Budget, optional
        Limits on the work of tuning, and on the knots of `m="auto"`.
    seed : int
        The same seed gives the same model, on any number of workers.
    client : distributed.Client, optional
        By default the current client, or else threads in this process.
    progress : bool or "log", optional
        By default bars appear on a terminal or in a notebook. "log" prints plain lines.
    checkpoint : path, optional
        A folder from which the same call resumes if it was killed.
    storage_options : dict, optional
        Passed to fsspec for a URL. It is never stored.
    read : ReadOptions, optional
        Settles what a file leaves ambiguous.

    Returns
    -------
    Model

    Raises
    ------
    DataError, ValueError
        If the data or an argument cannot be used. The message names the cause.
    ClusterError
        If the cluster cannot do the work.

    Examples
    --------
    >>> import daskrecon
    >>> rows = {"x": [0, 1, 2, 3, 4, 5], "y": [0, 1, 4, 9, 16, 25]}
    >>> print(f"{daskrecon.fit(rows).predict({'x': 2.2}):.1f}")
    4.8

    The best model of some arrays, and a quick one of a store of any size:

    >>> X, y = daskrecon.datasets.borehole(500)
    >>> best = daskrecon.fit(X, y, m="auto")
    >>> daskrecon.datasets.write_borehole("data.zarr", 2000)
    >>> quick = daskrecon.fit("data.zarr", m=20)
    """
    options = Options.checked(
        m=m, knots=knots, kernel=kernel, trend=trend, penalty=penalty, tune=tune,
        interpolator=interpolator, missing=missing, budget=budget, seed=seed, inputs=inputs,
        family=family, holdout=holdout, terms=terms,
    )  # fmt: skip
    runner = Runner(client, progress)
    request = Request(
        y=y, target=target, features=features, weights=weights, read=read or ReadOptions(),
        storage_options=storage_options, client=runner.client,
        exclude=[key for key, role in options.inputs.items() if role == "ignore"],
        offset=offset, noise=noise, labels=family in OF_LABELS,
        places=holdout.columns if isinstance(holdout, Placed) else (),
        withheld=withheld(holdout, options.inputs),
    )  # fmt: skip
    with open_job(data, request, runner, missing) as job:
        schema = job.source.schema
        if options.knots is not None and options.knots.shape[1] == len(schema.features):
            options = replace(options, knots=schema.with_codes(options.knots))
        state = fit_state(job, options, request, checkpoint)
    notes = cycle_notes(options.inputs, schema, state.low, state.high)
    return Model(replace(state, notes=(*state.notes, *notes)) if notes else state)
