"""A fit, step by step: scan, transform, search, tune, Gram pass, solve."""

import os
from dataclasses import replace
from typing import Any

import numpy as np

from daskrecon._engine.rows import Tally
from daskrecon._errors import DataError, option
from daskrecon._fitting import limits
from daskrecon._fitting.auto import FIRST_KNOTS, Chosen, choose_size, grow_univariate, most_knots
from daskrecon._fitting.checks import identifiers, leaks, unexplained, wild_targets
from daskrecon._fitting.exact import few_rows, fit_exact
from daskrecon._fitting.gram import estimate, pilot_size
from daskrecon._fitting.importance import reach, sensitivity
from daskrecon._fitting.inputs import Inputs
from daskrecon._fitting.job import Job
from daskrecon._fitting.local.level import LocalLevel
from daskrecon._fitting.options import Options
from daskrecon._fitting.resume import fit_call, resume
from daskrecon._fitting.sample import Sample, glimpse, sample_size, scan
from daskrecon._fitting.search import search
from daskrecon._fitting.tuning.result import Tuned
from daskrecon._fitting.tuning.tuner import Tuner
from daskrecon._fitting.univariate import check_one_input, replicates, univariate_features
from daskrecon._maths.basis import Basis, BasisFeatures
from daskrecon._maths.blas import threads_for
from daskrecon._maths.families import Normal
from daskrecon._maths.kernels import on_points, shape_of, transform_of
from daskrecon._maths.transform import Transform
from daskrecon._maths.trend import linear_in
from daskrecon._predictors.base import Predictor
from daskrecon._predictors.state import State, Step
from daskrecon._schema.options import ReadOptions
from daskrecon._types import Array

#: The most knots of a global basis under patches that the user asked for.
_UNDER_PATCHES = 80
#: With fewer distinct rows than this, too few can be held out for a basis to prove itself better
#: than the exact process.
_FEWEST_TO_COMPARE = 1000
#: The default m is plainly too small if more knots could explain this share of the residuals.
_PLAINLY = 0.3


def fit_state(
    job: Job, options: Options, read: ReadOptions, checkpoint: str | os.PathLike[str] | None
) -> State:
    inputs = Inputs.of(job, options, options.learns_inputs)
    first = _first_size(job, options, inputs.dimension)
    resume(job, checkpoint, fit_call(job, options, read))
    if job.runner.checkpoint is not None and job.runner.checkpoint.predates("inputs"):
        inputs = Inputs.of(job, options, learns=False)  # so that its stored results still hold
        first = _first_size(job, options, inputs.dimension)
    with threads_for(first):
        sample = _sample(job, options, first, inputs.dimension)
        checks = (wild_targets, leaks, identifiers)
        notes = tuple(note for check in checks for note in check(sample, inputs.schema))
        transform, chosen = inputs.transform(job, sample)
        job, sample = job.transformed(transform), sample.transformed(transform)
        steps = _fit_gp if options.interpolator == "gp" else _fit_basis
        state = steps(job, _for_points(options, transform), sample, first)
        left = unexplained(state.predictor, sample)
    if options.m is None and options.knots is None and left.max() > _PLAINLY:
        notes += (
            f"{state.predictor.n_knots} knots are too few: {left.max():.0%} of the residual "
            "variance is signal that more knots would fit; use " + option("m", "auto"),
        )
    state = replace(state, notes=(*state.notes, *chosen, *notes), unexplained=left)
    if not inputs.learns:
        return state
    return replace(
        state, reach=reach(state.sensitivity, state.predictor.statistics, transform, state.schema)
    )


def _for_points(options: Options, transform: Transform) -> Options:
    """The options in terms of the points, and not of the rows."""
    if options.knots is not None:
        options = replace(options, knots=transform(options.knots))
    if not isinstance(options.kernel, str):
        options = replace(options, kernel=on_points(options.kernel))
    if transform.linear and options.trend != "linear":
        options = replace(options, trend=linear_in(transform.linear_columns))
    return options


def _spanning(knots: Array, sample: Sample, seed: int) -> Array:
    """The knots, changed if need be so that they determine every linear input's slope."""
    columns, values = list(sample.linear), sample.rows.X[:, list(sample.linear)]
    if len(knots) <= len(columns):
        raise DataError(f"{len(columns)} slopes need at least m={len(columns) + 1} knots and rows")
    own = (knots[:, columns] - knots[0, columns]) / (np.ptp(values, axis=0) + 1e-300)
    if np.linalg.matrix_rank(own, 1e-3) < len(columns):
        mix = np.random.default_rng([seed, 8]).random(own.shape)
        knots = knots.copy()
        knots[:, columns] = values.min(axis=0) + mix * np.ptp(values, axis=0)
    return knots


def _first_size(job: Job, options: Options, d: int) -> int:
    """The number of global knots to start with, once all that can be checked unread has been."""
    n, features = job.source.n_rows, len(job.source.schema.feature_names)
    knots = options.knots
    if isinstance(options.interpolator, Basis):
        knots = BasisFeatures.build(options.interpolator).knots
    elif options.interpolator != "gp":
        check_one_input(options.interpolator, features)
    if knots is not None and knots.shape[1] != features:
        raise DataError(
            f"the knots have {knots.shape[1]} columns, and the data has {features} inputs"
        )
    if not isinstance(options.kernel, str) and transform_of(options.kernel) is None:
        shape_of(options.kernel, features)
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


def _sample(job: Job, options: Options, m: int, d: int) -> Sample:
    if options.settled:
        return glimpse(job, pilot_size(m), options.seed)
    n, schema, asked = job.source.n_rows, job.source.schema, options.budget.sample_rows
    columns = d + len(schema.targets)
    most = most_knots(n, options) if options.m == "auto" else m
    size = max(sample_size(k, columns) for k in (m, most))
    if isinstance(asked, int) and asked < n:
        limits.check_sample(size := max(asked, 2 * most), columns)
    return scan(job, size, options.seed)


def _fit_gp(job: Job, options: Options, sample: Sample, m: int) -> State:
    asked = len(options.knots) if options.knots is not None else options.m
    asked = asked if isinstance(asked, int) else m
    chosen = _chosen(job, options, sample, m, asked)
    predictor, notes, tuned = chosen.predictor, chosen.notes, chosen.tuned
    state = _state(job, options, sample, predictor, chosen.found.tally)
    if tuned is not None:
        family = Normal(predictor.statistics, tuned.optimism(chosen.found.solution))
        state, notes = replace(state, family=family), (*tuned.notes, *notes)
    if options.m != "all" and predictor.n_knots < asked:
        short = f"{predictor.n_knots} knots in place of {asked}: there are no more distinct rows"
        notes = (short, *notes)
    return replace(state, history=chosen.history, stopped_by=chosen.stopped_by, notes=notes)


def _chosen(job: Job, options: Options, sample: Sample, m: int, asked: int) -> Chosen:
    exact, auto = None, options.m == "auto"
    rows = few_rows(sample, options) if options.m in (None, "auto") else None
    if rows is not None and (auto or len(rows) <= m):
        process, found = fit_exact(job, sample, rows, options)
        history = (Step._of(process.n_knots, process.statistics, "fit"),)
        exact = Chosen(process, None, found, history, "rows" if auto else None)
        if not auto or len(rows) < _FEWEST_TO_COMPARE:
            return exact
    if options.m == "all":
        knots = sample.rows.X[np.argsort(sample.numbers)]
    elif options.knots is None:
        knots = search(job.runner, sample, m, options)
    else:
        knots = options.knots[:m]
    if sample.linear:
        knots = _spanning(knots, sample, options.seed)
        if not sample.spread.deviation.any():  # there is no smooth part
            options = replace(options, tune="none")
    tuner = Tuner(job, sample, options)
    tuned = tuner.first(knots)
    return (
        choose_size(tuner, tuned, exact) if auto and asked == m else _of_size(tuner, tuned, asked)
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
