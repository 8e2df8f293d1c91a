"""A fit, step by step: plan, sample, transform, choose, review."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from daskrecon._engine.rows import Holdout, Rows, Tally
from daskrecon._errors import option, warn
from daskrecon._fitting import checks, limits, policy
from daskrecon._fitting.assess import assessment
from daskrecon._fitting.candidates import Candidate, Fitter, Given
from daskrecon._fitting.choice import Choice, choose
from daskrecon._fitting.family import OF_LABELS, family_of, with_classes
from daskrecon._fitting.gram import pilot_size
from daskrecon._fitting.holdout import Placed
from daskrecon._fitting.importance import reach, sensitivity
from daskrecon._fitting.job import Job
from daskrecon._fitting.noise import check_noise, fit_with_noise
from daskrecon._fitting.options import Options
from daskrecon._fitting.places import held_out
from daskrecon._fitting.plan import Plan
from daskrecon._fitting.responses import Checking, response_of
from daskrecon._fitting.resume import fit_call, resume
from daskrecon._fitting.sample import Sample, glimpse, sample_size, scan
from daskrecon._fitting.search import first_knots
from daskrecon._fitting.split import Split
from daskrecon._fitting.training import Training
from daskrecon._maths.blas import threads_for
from daskrecon._maths.deferred import fcluster, linkage
from daskrecon._maths.explanation import reference
from daskrecon._maths.families import Family
from daskrecon._maths.repeats import has_copies
from daskrecon._maths.transform import Transform
from daskrecon._predictors.predictor import Predictor
from daskrecon._predictors.state import State, Step
from daskrecon._predictors.terms import Term
from daskrecon._schema.columns import Schema
from daskrecon._schema.request import Request
from daskrecon._types import Array

#: The default m is plainly too small if more knots could explain this share of the residuals.
_PLAINLY = 0.3

Targets = tuple[int, ...]


def fit_state(
    job: Job, options: Options, request: Request, checkpoint: str | os.PathLike[str] | None
) -> State:
    has_offset = request.offset is not None or request.common_offset is not None
    family = family_of(options.family, job.source.schema, has_offset)
    if request.has_noise:
        check_noise(request, family, len(job.source.schema.targets))
    plan = Plan.of(job, options)
    resume(job, checkpoint, fit_call(job, options, request.read))
    if job.runner.checkpoint is not None and job.runner.checkpoint.predates("inputs"):
        plan = Plan.of(job, options, may_learn_inputs=False)  # so that its results still hold
    preview = cache(lambda: scan(job, policy.PREVIEW_ROWS, options.seed).rows)
    holdout, scheme = _holdout(job, options, preview)
    fit = partial(_fitted, plan=plan, family=family, scheme=scheme)
    with threads_for(plan.first):
        if not request.has_noise:
            return fit(job.seeing(holdout=holdout))
        deviations = preview().noise
        assert deviations is not None
        return fit_with_noise(job.seeing(holdout=holdout), deviations, fit)


def _holdout(job: Job, options: Options, preview: Callable[[], Rows]) -> tuple[Holdout | None, str]:
    """The user's, and its name unless it is random."""
    asked = options.holdout
    if not isinstance(asked, Placed):
        return Holdout(float(asked), options.seed) if asked else None, ""
    places = preview().places
    assert places is not None
    return held_out(asked, job.source.schema, places, options.seed)


def _fitted(job: Job, plan: Plan, family: Family, scheme: str) -> State:
    job, sample, split = _sample(job, plan, family)
    family, schema = _initialised(family, job.source.schema, sample)
    data_notes = checks.of_sample(sample, schema, family)

    surrogate = response_of(family)
    with job.runner.progress.step("learning the inputs"):
        unwarped = plan.inputs.unwarped(
            job.seeing(response=surrogate), sample.responding(surrogate)
        )
    everything = _fitter(job, sample, unwarped, family, plan, split.unjudged())

    groups = _groups(everything)
    choices = [choose(_of_targets(everything, own), split, given) for own, given in groups]
    targets = [own for own, _ in groups]
    state = _assembled(everything, schema, choices, targets)

    input_notes = plan.inputs.notes_on(state.transform)
    state = replace(state, notes=(*state.notes, *input_notes, *data_notes))
    state = _reviewed(state, plan, everything.training.sample)
    estimates = [choice.estimates for choice in choices if choice.estimates is not None]
    order = np.argsort(np.concatenate(targets))
    return replace(state, assessment=assessment(state, job, everything, estimates, order, scheme))


def _sample(job: Job, plan: Plan, family: Family) -> tuple[Job, Sample, Split]:
    """The job, a sample of its rows, and their keys for validation."""
    assert job.screen is not None
    options = plan.options
    holdout = job.screen.holdout
    sample = _drawn(job, plan, family)
    copies = has_copies(sample.inputs, sample.rows.y)
    if holdout is not None and holdout.scheme is None and copies:
        job = job.seeing(holdout=replace(holdout, by_value=True))
        sample = _drawn(job, plan, family)
    if holdout is not None and sample.labels is not None:  # the holdout may have all of a class
        labels = scan(job.seeing(holdout=None), 1, options.seed, labels=True).labels
        sample = replace(sample, labels=labels)
    split = Split.of(sample, options.seed, copies, holdout)
    # The rows that tuning holds out come last, and must have no copies or fellows among the others.
    if split.is_grouped:
        order = split.with_groups_last(np.arange(len(split.keys)))
    elif copies and split.is_random and options.m != "all":
        order = np.argsort(split.keys, kind="stable")
    else:
        return job, sample, split
    return job, sample.part(order), replace(split, keys=split.keys[order])


def _drawn(job: Job, plan: Plan, family: Family) -> Sample:
    options = plan.options
    if plan.settled:
        return glimpse(job, pilot_size(plan.first), options.seed)
    columns = plan.inputs.dimension + len(job.source.schema.targets)
    size = max(sample_size(m, columns) for m in (plan.first, plan.most))
    if plan.averages or options.only_terms:
        size = max(size, min(policy.ADDITIVE_ROWS, policy.ADDITIVE_VALUES // columns))
    asked = options.budget.sample_rows
    if isinstance(asked, int) and asked < job.source.n_rows:
        size = max(asked, 2 * plan.most)
        limits.check_sample(size, columns)
    labels = options.family in OF_LABELS
    check = None if labels or family.quadratic else Checking(family)
    return scan(job, size, options.seed, check, labels)


def _initialised(family: Family, schema: Schema, sample: Sample) -> tuple[Family, Schema]:
    if sample.labels is not None:
        family, schema = with_classes(family, schema, sample.labels)
    rows = sample.rows
    return family.initialised(rows.y, rows.weights, rows.offset).changed(rows=sample.total), schema


def _fitter(
    job: Job, sample: Sample, unwarped: Transform, family: Family, plan: Plan, seen: Array
) -> Fitter:
    """For all rows and all targets, with warps learned from the rows at the positions `seen`."""
    warped_on = partial(_fitter, job, sample, unwarped, family, plan)
    with job.runner.progress.step("learning the inputs"):
        transform = plan.inputs.warped(unwarped, sample.part(seen).responding(response_of(family)))
    plan = plan.on_points(transform)
    options = plan.options
    sample = sample.transformed(transform)
    job = job.seeing(transform=transform)
    training = Training(job, sample, family, options.penalty, options.seed, designed=not plan.grows)
    knots = cache(partial(first_knots, job.runner, sample, plan.first, options))
    return Fitter(training, plan, sample, knots, sample.rows, warped_on)


def _groups(everything: Fitter) -> list[tuple[Targets, dict[Candidate, float] | None]]:
    """The targets that share their terms, with those terms if a model was passed back."""
    plan = everything.plan
    y = everything.everywhere.rows.y
    every = tuple(range(y.shape[1]))
    if plan.given is not None:
        given: dict[Targets, dict[Candidate, float]] = {}
        predictor = plan.given.predictor
        for i, term in enumerate(predictor.terms):
            own = tuple(predictor.columns(i).tolist()) if len(every) > 1 else every
            given.setdefault(own, {})[Given(term)] = float(predictor.weights[i].max())
        return list(given.items())
    if not (plan.averages or plan.options.only_terms):
        return [(every, None)]
    labels = np.arange(len(every))
    if len(every) > policy.MOST_GROUPS:
        standard = (y - y.mean(axis=0)) / (y.std(axis=0) + 1e-300)
        unlikeness = 1 - np.abs(standard.T @ standard / len(y)).clip(max=1)
        tree = linkage(unlikeness[np.triu_indices(len(every), 1)], "average")
        labels = fcluster(tree, policy.MOST_GROUPS, "maxclust")
    return [(tuple(np.flatnonzero(labels == one).tolist()), None) for one in np.unique(labels)]


def _of_targets(everything: Fitter, targets: Targets) -> Fitter:
    training = everything.training
    if len(targets) == training.sample.rows.y.shape[1]:
        return everything
    sample = training.sample.of_targets(targets)
    training = replace(training, job=training.job.seeing(targets=targets), sample=sample)
    return replace(
        everything,
        training=training,
        everywhere=sample,
        identity=sample.rows,
        warped_on=lambda seen: _of_targets(everything.warped_on(seen), targets),
    )


def _assembled(
    everything: Fitter, schema: Schema, choices: list[Choice], targets: list[Targets]
) -> State:
    training, options = everything.training, everything.plan.options
    sample = training.sample
    first = choices[0]
    family = first.lead.family
    weights = []
    inflation = np.ones(len(schema.targets))
    for choice, own in zip(choices, targets, strict=True):
        columns = np.isin(np.arange(len(schema.targets)), own).repeat(family.width)
        weights.append(np.outer(choice.weights, columns))
        if choice.estimates is not None:
            inflation[list(own)] = choice.estimates.inflation
    fits = [fit for choice in choices for fit in choice.fits]
    predictor = Predictor(tuple(fit.term for fit in fits), np.vstack(weights))
    if family.quadratic or inflation.max() > 1:
        family = family.changed(inflation=inflation).refitted(predictor.statistics)
    if first.estimates is not None and first.estimates.further is not None:
        family = family.changed(further=first.estimates.further)
    tally = first.lead.tally or Tally(sample.total, sample.dropped, sample.low, sample.high)
    assert training.job.screen is not None
    transform = training.job.screen.transform
    return State(
        schema=replace(schema, aside=(), places=()),
        transform=transform,
        predictor=predictor,
        family=family,
        fixed_penalty=options.penalty,
        missing=options.missing,
        seed=options.seed,
        dropped=tally.dropped,
        low=tally.low,
        high=tally.high,
        sensitivity=sensitivity(predictor.mean, transform, sample.inputs, schema),
        reference=reference.of_sample(sample.inputs),
        history=_history(first.path, predictor),
        notes=tuple(dict.fromkeys(note for choice in choices for note in choice.notes)),
        stopped_by=first.stopped_by,
        converged=all(fit.converged for fit in fits),
    )


def _history(path: Sequence[Term], predictor: Predictor) -> tuple[Step, ...]:
    """A step for each size that was kept. Only the last is of all rows."""
    models: list[Term | Predictor] = [*path, predictor]
    steps: list[Step] = []
    for model in models:
        steps = [step for step in steps if step.m < model.n_knots]
        stage = "auto" if model.patches is None else "patches"
        steps.append(Step._of(model.n_knots, model.statistics, stage if steps else "fit"))
    return tuple(steps)


def _reviewed(state: State, plan: Plan, sample: Sample) -> State:
    """With what the residuals say, and how far beyond the rows each input is followed."""
    options = plan.options
    notes = state.notes
    m = state.predictor.n_knots
    asked = plan.first + plan.local
    if options.m not in ("auto", "all") and options.interpolator == "gp" and m < asked:
        notes = (f"{m} knots in place of {asked}: there are no more distinct rows", *notes)
    unexplained = checks.unexplained(state, sample)
    if options.m is None and options.knots is None and unexplained.max() > _PLAINLY:
        notes += (
            f"{m} knots are too few: much of the residual is signal that more knots would fit; "
            "use " + option("m", "auto"),
        )
    if not state.converged:
        notes += (
            "the fit did not converge; a larger " + option("penalty") + " or fewer knots may help",
        )
        warn(notes[-1])
    state = replace(state, notes=notes, unexplained=unexplained)
    if plan.given is not None:
        return replace(state, reach=plan.given.reach)
    if not plan.inputs.learns:
        return state
    figures = state.predictor.statistics
    chance = np.nan_to_num(figures.gcv, posinf=0) * figures.edf / figures.rows
    if not state.family.quadratic:
        some = sample.rows[:200]
        eta = state.family.shifted(state.predictor.mean.values(some.X), some.offset)
        curvature = state.family.derivatives(eta, some.y)[1].mean(axis=0) + 1e-300
        edf = figures.edf.sum() / len(curvature)
        chance = state.family.dispersion * edf / (figures.rows * curvature)
    return replace(state, reach=reach(state.effects, chance, state.transform))
