"""A fitted model with more rows, or with more knots. Its kernels and its weights stay."""

from dataclasses import replace
from typing import Any

import numpy as np

from daskrecon._engine.rows import Tally
from daskrecon._errors import warn
from daskrecon._fitting import grow, limits, scoring
from daskrecon._fitting.gram import estimate, pilot_size
from daskrecon._fitting.importance import sensitivity
from daskrecon._fitting.job import Job
from daskrecon._fitting.local.fit import fit_local, refit, under_patches
from daskrecon._fitting.local.level import Level, Sites
from daskrecon._fitting.noise import as_weighted
from daskrecon._fitting.policy import MOST_IN_ONE_PATCH, PILOT_KNOTS
from daskrecon._fitting.residuals import Replicates
from daskrecon._fitting.responses import Checking, local_response_of, response_of
from daskrecon._fitting.sample import Sample, glimpse, sample_size, scan
from daskrecon._fitting.training import Fit, Training
from daskrecon._fitting.univariate import replicates
from daskrecon._maths.blas import threads_for
from daskrecon._maths.explanation import reference
from daskrecon._maths.repeats import new_rows
from daskrecon._predictors.basis import GlobalBasis
from daskrecon._predictors.domain import MARGIN
from daskrecon._predictors.generalised import Stacked
from daskrecon._predictors.patches import Patched
from daskrecon._predictors.state import State, Step
from daskrecon._predictors.terms import Term
from daskrecon._types import Array

#: New local knots are chosen among this many rows for each.
_ROWS_PER_KNOT = 4


def _trainings(state: State, job: Job, sample: Sample) -> list[Training]:
    """For each term, the rows with that term's targets."""
    every = Training(job, sample, state.family, state.fixed_penalty, state.seed)
    if state.predictor.weights.all():
        return [every] * len(state.predictor.terms)
    groups = (tuple(state.predictor.columns(i).tolist()) for i in range(len(state.predictor.terms)))
    plain = replace(state.family, parameters={})
    return [
        replace(every, job=job.seeing(targets=own), sample=sample.of_targets(own), family=plain)
        for own in groups
    ]


def update(state: State, job: Job) -> State:
    """The model of its own rows and the job's. Only the job's are read."""
    job = as_weighted(job, state.family).seeing(transform=state.transform)
    size = max(term.basis.features.size for term in state.predictor.terms)
    if state.family.quadratic and state.predictor.patches is None:
        sample = glimpse(job, pilot_size(size), state.seed)
    else:
        rows = pilot_size(size) if state.predictor.patches is None else PILOT_KNOTS
        sample = scan(job, rows, state.seed, Checking(state.family))
    with threads_for(size):
        fits = list(map(_with_rows, state.predictor.terms, _trainings(state, job, sample)))
    predictor = replace(state.predictor, terms=tuple(fit.term for fit in fits))
    tally = fits[0].tally or Tally(sample.total, sample.dropped, sample.low, sample.high)
    notes = state.notes
    if complaint := _outside(state, tally.low, tally.high):
        warn(f"{complaint}; the knots may not cover them, so consider add_knots or a new fit")
        notes += (complaint,)
    effects = sensitivity(predictor.mean, state.transform, sample.inputs, state.schema)
    share = state.predictor.statistics.weight / predictor.statistics.weight
    return state.refitted(
        predictor,
        share,
        dropped=state.dropped + tally.dropped,
        sensitivity=share * state.sensitivity + (1 - share) * effects,
        reference=state.reference_with(sample.inputs, tally.kept),
        history=(*state.history, Step._of(predictor.n_knots, predictor.statistics, "update")),
        notes=notes,
        **_widened(state, tally),
    )


def _with_rows(term: Term, new: Training) -> Fit:
    family = new.family
    local = new.responding(local_response_of(family, term.basis.mean))
    if family.quadratic:
        basis, tally = _basis_with_rows(term.basis, local)
        updated = basis if term.patches is None else _patches_with_rows(term.patches, basis, local)
        return Fit(updated, family, tally=tally)
    whole = scoring.with_rows(term.basis, family, new.job, new.sample, new.penalty)
    if not isinstance(term, Stacked):
        return Fit(whole, family)
    basis, _ = _basis_with_rows(term.patches.basis, replace(local, penalty=None))
    patches = _patches_with_rows(term.patches, under_patches(basis, whole, family), local)
    return Fit(replace(term, basis=whole, patches=patches), family)


def _basis_with_rows(basis: GlobalBasis, new: Training) -> tuple[GlobalBasis, Tally | None]:
    """By least squares, from its stored sums."""
    features, job = basis.features, new.job
    fit = estimate(job, features, new.sample.rows, new.penalty, earlier=basis.moments)
    on_knots = None
    if basis.replicates is not None and (more := replicates(job, features.knots, new.sample)):
        assert job.screen is not None
        on_knots = Replicates(job.screen, features.knots[:, 0]).combine([basis.replicates, more])
    return fit.term(basis.interpolator, basis.kernel, on_knots), fit.tally


def _patches_with_rows(old: Patched, basis: GlobalBasis, new: Training) -> Patched:
    """The new rows get knots of their own, as many for each row as the old ones have."""
    job, n = new.job, new.sample.total
    count = -(-n * len(old.local) // old.statistics.rows)
    if 2 * count > n:
        count = n
    elif len(old.partition) == 1:  # an exact process stays one for as long as it can
        count = max(count, MOST_IN_ONE_PATCH - len(old.local))
    _check_room(old, len(old.local) + count, job)
    level = Sites(new, basis, count).level(old.prior)
    # Weights are relative to an average row, which is now another.
    before, after = (one.moments.weight / one.moments.rows for one in (old.basis, basis))
    ratio = before / after
    earlier = replace(
        old.local, weights=ratio * old.local.weights, scatter=ratio * old.local.scatter
    )
    prior = replace(old.prior, noise=ratio * old.prior.noise)
    gathered = level.gathered.after(earlier)
    return replace(level, gathered=gathered, prior=prior).solved(job.runner, new.seed).term


def _check_room(old: Patched, knots: int, job: Job, predicts: bool = False) -> None:
    rows = max(job.source.n_rows, knots)
    limits.check_patches(knots, rows, *old.local.columns, job.runner.client, predicts=predicts)


def _widened(state: State, tally: Tally) -> dict[str, Any]:
    """A function that is held back beyond the rows must follow the new ones."""
    if state.reach is None:
        return {}
    return {"low": np.minimum(state.low, tally.low), "high": np.maximum(state.high, tally.high)}


def _outside(state: State, low: Array, high: Array) -> str | None:
    margin = MARGIN * (state.high - state.low) + 1e-9 * np.abs(state.high)
    beyond = np.flatnonzero((low < state.low - margin) | (high > state.high + margin))
    if not len(beyond):
        return None
    j = beyond[0]
    others = f", and so for {len(beyond) - 1} more" if len(beyond) > 1 else ""
    return (
        f"new rows lie well outside the range that the knots were chosen for: "
        f"{state.schema.inputs[j].name!r} runs from {low[j]:.6g} to {high[j]:.6g}, against "
        f"{state.low[j]:.6g} to {state.high[j]:.6g}{others}"
    )


def add_knots(state: State, job: Job, count: int, rule: str) -> State:
    """The model of the job's rows. Each target's last term with a kernel shares the new knots."""
    job = as_weighted(job, state.family).seeing(transform=state.transform)
    old = state.predictor
    has_kernel = np.array([term.basis.kernel is not None for term in old.terms])
    last = sorted({i for own in old.weights.T for i in np.flatnonzero(own * has_kernel)[-1:]})
    counts = {i: len(range(k, count, len(last))) for k, i in enumerate(last)}
    columns = old.basis.knots.shape[1] + len(state.schema.targets)
    size = sample_size(old.basis.n_knots + count, columns)
    if old.patches is not None:
        size = max(_ROWS_PER_KNOT * count, sample_size(old.basis.n_knots, columns))
    check = None if state.family.quadratic else Checking(state.family)
    sample = scan(job, size, state.seed, check)
    terms = []
    steps = list[Step]()
    same_rows = False
    for i, training in enumerate(_trainings(state, job, sample)):
        fit = Fit(old.terms[i], training.family)
        if (patches := fit.term.patches) is not None:
            fit = _with_local_knots(fit, patches, training, counts.get(i, 0), rule)
        elif i in counts:
            fit, steps, same_rows = _with_global_knots(fit, training, counts[i], rule)
        else:
            fit = refit(training, fit, seeded=True, moved=False)
        terms.append(fit.term)
    grown = replace(old, terms=tuple(terms))
    if len(terms) > 1 or not (last and state.family.quadratic) or grown.patches is not None:
        steps = [Step._of(grown.n_knots, grown.statistics, rule)]
    notes = state.notes
    if (added := grown.n_knots - old.n_knots) < count:
        reason = "no other row adds anything" if last else "curves take no further knots"
        notes += (f"{added} knots were added in place of {count}: {reason}",)
    ranges = {} if same_rows else {key: getattr(sample, key) for key in ("dropped", "low", "high")}
    return state.refitted(
        grown,
        history=(*state.history, *steps),
        notes=notes,
        sensitivity=sensitivity(grown.mean, state.transform, sample.inputs, state.schema),
        reference=reference.of_sample(sample.inputs),
        **ranges,
    )


def _with_global_knots(
    fit: Fit, training: Training, count: int, rule: str
) -> tuple[Fit, list[Step], bool]:
    """They are chosen by least squares, for the working response."""
    basis, family = fit.term.basis, training.family
    limits.check_knots(
        basis.n_knots + min(3 * count, training.sample.total), training.job.runner.client
    )
    working = training.responding(response_of(family, basis.mean))
    penalty = training.penalty if family.quadratic else None
    with threads_for(basis.n_knots + count):
        if not family.quadratic:
            basis = working.least_squares(basis.features, None).term("gp", basis.kernel)
        rows = working.sample.rows
        grown, steps, same = grow.with_knots(
            working.job, basis, rows, count, rule, penalty, training.seed
        )
        if family.quadratic:
            return Fit(grown, family), steps, same
        return training.fit_basis(grown.features, "gp", grown.kernel, fit), steps, False


def _with_local_knots(fit: Fit, old: Patched, training: Training, count: int, rule: str) -> Fit:
    """They are rows of the sample that are no knots yet, and have large residuals."""
    most = len(old.local) + min(count, training.sample.total)
    _check_room(old, most, training.job, predicts=True)

    def propose(sites: Sites) -> Level:
        rows = sites.training.sample.rows
        sizes = np.square(rows.y - old.mean.values(rows.X)) @ (1 / (old.statistics.gcv + 1e-200))
        if rule == "gain":  # the largest alone are mostly noise, and lie close together
            sizes *= np.random.default_rng([training.seed, 4]).random(len(sizes))
        new = new_rows(rows.X[np.argsort(-sizes)], old.local.points, count)
        seeds = np.vstack([old.local.points, new])
        return sites.level(old.prior, seeds, moved=False, along=replace(old, basis=sites.basis))

    basis = fit.term.basis
    with threads_for(0):
        base = training.fit_basis(basis.features, "gp", basis.kernel, fit)
        return fit_local(training, base, 1, propose) or base
