"""A fit, step by step: scan, search, tune, Gram pass, solve."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from daskrecon._api.model import Model
from daskrecon._engine.rows import Tally
from daskrecon._engine.runner import Runner
from daskrecon._errors import DataError
from daskrecon._fitting import limits
from daskrecon._fitting.auto import FIRST_KNOTS, Chosen, choose_size, grow_univariate, most_knots
from daskrecon._fitting.gram import estimate, pilot_size
from daskrecon._fitting.importance import sensitivity
from daskrecon._fitting.job import Job, open_job
from daskrecon._fitting.local.level import LocalLevel
from daskrecon._fitting.options import Budget, Options
from daskrecon._fitting.resume import fit_call, resume
from daskrecon._fitting.sample import Sample, glimpse, sample_size, scan
from daskrecon._fitting.search import search
from daskrecon._fitting.tuning.result import Tuned
from daskrecon._fitting.tuning.tuner import Tuner
from daskrecon._fitting.univariate import check_one_input, replicates, univariate_features
from daskrecon._maths.basis import Basis, BasisFeatures
from daskrecon._maths.blas import threads_for
from daskrecon._maths.families import Normal
from daskrecon._maths.kernels import Kernel, shape_of
from daskrecon._maths.transform import indicator_transform
from daskrecon._maths.trend import TrendOption
from daskrecon._predictors.base import Predictor
from daskrecon._predictors.state import State, Step
from daskrecon._progress import ProgressOption
from daskrecon._schema.options import ReadOptions
from daskrecon._schema.request import Request

#: The most knots of a global basis under patches that the user asked for.
_UNDER_PATCHES = 80


def fit(
    data: Any,
    y: Any = None,
    *,
    m: int | Literal["auto", "all"] | None = None,
    target: str | Sequence[str] = "y",
    features: Sequence[str] | None = None,
    weights: Any = None,
    knots: ArrayLike | None = None,
    kernel: str | Kernel = "auto",
    trend: TrendOption = "auto",
    penalty: float | Literal["gcv"] = "gcv",
    tune: Literal["all", "kernel", "gcv", "none"] = "all",
    interpolator: str | Basis = "gp",
    missing: Literal["raise", "drop"] = "raise",
    budget: Budget | None = None,
    seed: int = 0,
    client: Any = None,
    progress: ProgressOption = None,
    checkpoint: str | os.PathLike[str] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    read: ReadOptions | None = None,
) -> Model:
    """Fit a smooth function: the interpolator of its own values at m knots.

    The data is read in blocks, a few times. Time is O(n m²) and memory O(m²), or with patches
    O(n + m) and O(m). Everything that goes in or comes out is in the units of the data.

    Parameters
    ----------
    data : path, URL, array, DataFrame or Dataset
        A zarr group, a table file, a NumPy, Dask or zarr array (with `y`), a pandas or Dask
        DataFrame, or an xarray Dataset.
    y : (n,) or (n, t) array, optional
        The target, when `data` holds only the inputs.
    m : int, "auto" or "all", optional
        The number of knots; by default 10 for each input. Beyond 2,000, most go into local patches.
        "auto" gives the best model that can be made, and "all" makes every row a global knot.
    target : str or list of str
        The array, variable or column to predict. Several share the knots and the kernel.
    features : list of str, optional
        The inputs; by default the array "X", or else everything but target and weights.
    weights : str or (n,) array, optional
        The loss becomes Σw·r²/Σw.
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
    missing : {"raise", "drop"}
        What to do with a row that has NaN or infinity.
    budget : Budget, optional
        Limits on the work.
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
    """
    options = Options.checked(
        m=m, knots=knots, kernel=kernel, trend=trend, penalty=penalty, tune=tune,
        interpolator=interpolator, missing=missing, budget=budget, seed=seed,
    )  # fmt: skip
    runner = Runner(client, progress)
    request = Request(
        y=y, target=target, features=features, weights=weights, read=read or ReadOptions(),
        storage_options=storage_options, client=runner.client,
    )  # fmt: skip
    with open_job(data, request, runner, missing) as job:
        job = job.transformed(indicator_transform(job.source.schema.indicators))
        first = _first_size(job, options)
        resume(job, checkpoint, fit_call(job, options, request.read))
        with threads_for(first):
            sample = _sample(job, options, first)
            steps = _fit_gp if options.interpolator == "gp" else _fit_basis
            return Model(steps(job, options, sample, first))


def _first_size(job: Job, options: Options) -> int:
    """The number of global knots to start with, once all that can be checked unread has been."""
    n, d = job.source.n_rows, len(job.source.schema.feature_names)
    knots = options.knots
    if isinstance(options.interpolator, Basis):
        knots = BasisFeatures.build(options.interpolator).knots
    elif options.interpolator != "gp":
        check_one_input(options.interpolator, d)
    if knots is not None and knots.shape[1] != d:
        raise DataError(f"the knots have {knots.shape[1]} columns, and the data has {d} inputs")
    if not isinstance(options.kernel, str):
        shape_of(options.kernel, d)
    if knots is not None:
        m = len(knots)
    elif options.m == "all":
        limits.check_rows_as_knots(m := n)
    elif options.m == "auto":
        m = min(10 * d, FIRST_KNOTS, most_knots(n, options))
    else:
        m = int(options.m or 10 * d)
    size = m if knots is not None else min(m, n)
    if options.patched(size):
        limits.check_patches(size, d, len(job.source.schema.targets), job.runner.client)
        return min(10 * d, _UNDER_PATCHES)
    limits.check_knots(size, job.runner.client)
    return m


def _sample(job: Job, options: Options, m: int) -> Sample:
    if options.settled:
        return glimpse(job, pilot_size(m), options.seed)
    n, schema, asked = job.source.n_rows, job.source.schema, options.budget.sample_rows
    columns = len(schema.feature_names) + len(schema.targets)
    most = most_knots(n, options) if options.m == "auto" else m
    size = max(sample_size(k, columns) for k in (m, most))
    if isinstance(asked, int) and asked < n:
        limits.check_sample(size := max(asked, 2 * most), columns)
    return scan(job, size, options.seed)


def _fit_gp(job: Job, options: Options, sample: Sample, m: int) -> State:
    if options.m == "all":
        knots = sample.rows.X[np.argsort(sample.numbers)]
    elif options.knots is None:
        knots = search(job.runner, sample, m, options)
    else:
        knots = options.knots[:m]
    tuner = Tuner(job, sample, options)
    tuned = tuner.first(knots)
    asked = len(options.knots) if options.knots is not None else options.m
    asked = asked if isinstance(asked, int) else m
    if options.m == "auto" and asked == m:
        chosen = choose_size(tuner, tuned)
    else:
        chosen = _of_size(tuner, tuned, asked)
    predictor, notes = chosen.predictor, (*chosen.tuned.notes, *chosen.notes)
    if options.m != "all" and predictor.n_knots < asked:
        short = f"{predictor.n_knots} knots in place of {asked}: there are no more distinct rows"
        notes = (short, *notes)
    return replace(
        _state(job, options, sample, predictor, chosen.found.tally),
        family=Normal(predictor.statistics, chosen.tuned.optimism(chosen.found.solution)),
        history=chosen.history,
        stopped_by=chosen.stopped_by,
        notes=notes,
    )


def _of_size(tuner: Tuner, tuned: Tuned, m: int) -> Chosen:
    """The tuned knots, and patches for the rest of m if that is more than a basis can have."""
    job, sample, options = tuner.job, tuner.sample, tuner.options
    found = estimate(job, tuned.features(), sample.rows, options.penalty)
    basis = found.predictor("gp", tuned.kernel(options))
    history = (Step._of(tuned.m, found.solution, "fit"),)
    seeds = None if options.knots is None else options.knots[tuned.m :]
    if not options.patched(m if seeds is not None else min(m, job.source.n_rows)):
        return Chosen(basis, tuned, found, history)
    level = LocalLevel(job, sample, options, m - tuned.m, seeds)
    proposal = level.propose(basis, tuner.unseen(tuned, found.solution))
    patched = proposal.solved(job.runner, options.seed)
    step = Step._of(patched.n_knots, patched.statistics, "patches")
    return Chosen(patched, tuned, found, (*history, step))


def _fit_basis(job: Job, options: Options, sample: Sample, m: int) -> State:
    interpolator, changes, on_knots = options.interpolator, dict[str, Any](), None
    if isinstance(interpolator, Basis):
        found = estimate(job, BasisFeatures.build(interpolator), sample.rows, options.penalty)
    elif options.m == "auto":
        found, changes["history"], changes["stopped_by"] = grow_univariate(job, sample, m, options)
    else:
        basis = univariate_features(interpolator, m, options.knots, sample)
        on_knots = replicates(job, basis.knots, sample)
        # On a replication design the paper's estimate is the mean of each knot's replicates.
        if options.penalty is None and on_knots is not None and on_knots["count"].min() > 1:
            options = replace(options, penalty=0.0)
        found = estimate(job, basis, sample.rows, options.penalty)
    name = interpolator if isinstance(interpolator, str) else "custom"
    predictor = found.predictor(name, None, on_knots)
    return replace(_state(job, options, sample, predictor, found.tally), **changes)


def _state(
    job: Job, options: Options, sample: Sample, predictor: Predictor, tally: Tally | None
) -> State:
    assert job.screen is not None
    assert tally is not None
    schema, transform, statistics = job.source.schema, job.screen.transform, predictor.statistics
    return State(
        schema=schema,
        transform=transform,
        predictor=predictor,
        family=Normal(statistics, np.zeros(len(schema.targets))),
        fixed_penalty=options.penalty,
        missing=options.missing,
        seed=options.seed,
        dropped=tally.dropped,
        low=tally.low,
        high=tally.high,
        sensitivity=sensitivity(predictor.mean, transform, sample.inputs, schema),
        history=(Step._of(predictor.n_knots, statistics, "fit"),),
    )
