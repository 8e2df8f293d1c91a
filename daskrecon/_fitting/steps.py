"""A fit, step by step: scan, transform, search, tune, Gram pass, solve."""

import os
from dataclasses import replace
from typing import Any, cast

import numpy as np

from daskrecon._engine.rows import Holdout, Tally, less_offset
from daskrecon._errors import DataError, option, warn
from daskrecon._fitting import limits
from daskrecon._fitting.assess import assess
from daskrecon._fitting.auto import FIRST_KNOTS, Chosen, choose_size, grow_univariate, most_knots
from daskrecon._fitting.checks import identifiers, leaks, unexplained, wild_targets
from daskrecon._fitting.exact import few_rows, fit_exact
from daskrecon._fitting.families.choice import OF_LABELS, likelihood_of, with_classes
from daskrecon._fitting.families.responses import Checking, Surrogate
from daskrecon._fitting.families.steps import FamilyFit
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
from daskrecon._maths.families import Likelihood, Normal
from daskrecon._maths.kernels import on_points, shape_of, transform_of
from daskrecon._maths.transform import Transform
from daskrecon._maths.trend import linear_in
from daskrecon._predictors.base import Predictor
from daskrecon._predictors.basis import GlobalBasis
from daskrecon._predictors.state import State, Step
from daskrecon._schema.request import Request
from daskrecon._types import Array

#: The most knots of a global basis under patches that the user asked for.
_UNDER_PATCHES = 80
#: With fewer distinct rows than this, too few can be held out for a basis to prove itself better
#: than the exact process.
_FEWEST_TO_COMPARE = 1000
#: The default m is plainly too small if more knots could explain this share of the residuals.
_PLAINLY = 0.3


def fit_state(
    job: Job, options: Options, request: Request, checkpoint: str | os.PathLike[str] | None
) -> State:
    family = likelihood_of(options.family, job.source.schema, request.offset is not None)
    inputs = Inputs.of(job, options, options.learns_inputs)
    first = _first_size(job, options, inputs.dimension)
    resume(job, checkpoint, fit_call(job, options, request.read))
    if job.runner.checkpoint is not None and job.runner.checkpoint.predates("inputs"):
        inputs = Inputs.of(job, options, learns=False)  # so that its stored results still hold
        first = _first_size(job, options, inputs.dimension)
    if options.holdout is not None:
        job = job.seeing(holdout=Holdout(float(options.holdout), options.seed))
    with threads_for(first):
        given, schema = _sample(job, options, first, inputs.dimension, family), inputs.schema
        checks = (
            (leaks, identifiers)
            if options.family in (*OF_LABELS, "student")
            else (wild_targets, leaks, identifiers)
        )
        notes = tuple(note for check in checks for note in check(given, schema))
        response: Any = None if request.offset is None else less_offset
        if family is not None:
            if given.labels is not None:
                family, schema = with_classes(family, schema, given.labels)
            rows = given.rows
            family = family.begun(
                rows.y,
                np.ones(len(rows)) if rows.w is None else rows.w / rows.w.mean(),
                rows.offset,
            )
            family = family.changed(rows=given.total)
            response = Surrogate(family)
        transform, chosen = inputs.transform(
            job.seeing(response=response), given.responding(response)
        )
        points, sample = job.seeing(transform=transform), given.transformed(transform)
        translated = _for_points(options, transform)
        if family is None:
            steps = _fit_gp if options.interpolator == "gp" else _fit_basis
            state = steps(
                points.seeing(response=response), translated, sample.responding(response), first
            )
        else:
            state = _fit_family(FamilyFit(points, sample, translated, family), first)
        state = replace(state, schema=schema, notes=(*state.notes, *chosen, *notes))
        state = _reviewed(state, options, sample, inputs.learns)
        final = None if family is None else cast(Likelihood, state.family)
        return replace(state, assessment=assess(state, job, given, final))


def _reviewed(state: State, options: Options, sample: Sample, holds_back: bool) -> State:
    """With what the residuals say, and how far beyond the rows each input is followed."""
    left, notes = unexplained(state, sample), state.notes
    if options.m is None and options.knots is None and left.max() > _PLAINLY:
        notes += (
            f"{state.predictor.n_knots} knots are too few: much of the residual is signal that "
            "more knots would fit; use " + option("m", "auto"),
        )
    if not state.converged:
        notes += (
            "the fit did not converge; a larger " + option("penalty") + " or fewer knots may help",
        )
        warn(notes[-1])
    state = replace(state, notes=notes, unexplained=left)
    if not holds_back:
        return state
    figures = state.predictor.statistics
    chance = np.nan_to_num(figures.gcv, posinf=0) * figures.edf / figures.rows
    if options.family != "gaussian":
        chance = state.posterior(sample.rows.X[:200]).variance.mean(axis=0)
    return replace(state, reach=reach(state.sensitivity, chance, state.transform, state.schema))


def _fit_family(steps: FamilyFit, m: int) -> State:
    job, sample, options = steps.job, steps.sample, steps.options
    if options.interpolator == "gp":
        knots, options = _first_knots(job, sample, options, m)
        fitted = replace(steps, options=options).of_knots(knots, _asked(options, m))
    else:
        response = Surrogate(steps.family)
        plain = _fit_basis(job.seeing(response=response), options, sample.responding(response), m)
        basis = cast(GlobalBasis, plain.predictor)
        fitted = steps.of_features(basis.features, basis.interpolator, None)[0]
    tally = Tally(sample.total, sample.dropped, sample.low, sample.high)
    return replace(
        _state(job, options, sample, fitted.predictor, tally),
        family=fitted.family,
        history=fitted.history,
        stopped_by=fitted.stopped_by,
        notes=fitted.notes,
        converged=fitted.converged,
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


def _sample(job: Job, options: Options, m: int, d: int, family: Likelihood | None) -> Sample:
    if options.settled:
        return glimpse(job, pilot_size(m), options.seed)
    n, schema, asked = job.source.n_rows, job.source.schema, options.budget.sample_rows
    columns = d + len(schema.targets)
    most = most_knots(n, options) if options.m == "auto" else m
    size = max(sample_size(k, columns) for k in (m, most))
    if isinstance(asked, int) and asked < n:
        limits.check_sample(size := max(asked, 2 * most), columns)
    labels = options.family in OF_LABELS
    return scan(job, size, options.seed, None if labels else family and Checking(family), labels)


def _fit_gp(job: Job, options: Options, sample: Sample, m: int) -> State:
    asked = _asked(options, m)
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
    knots, options = _first_knots(job, sample, options, m)
    tuner = Tuner(job, sample, options)
    tuned = tuner.first(knots)
    return (
        choose_size(tuner, tuned, exact) if auto and asked == m else _of_size(tuner, tuned, asked)
    )


def _asked(options: Options, m: int) -> int:
    asked = len(options.knots) if options.knots is not None else options.m
    return asked if isinstance(asked, int) else m


def _first_knots(job: Job, sample: Sample, options: Options, m: int) -> tuple[Array, Options]:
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
    return knots, options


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
