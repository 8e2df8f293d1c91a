"""The error to expect on new rows, beside that of a constant and of a linear fit."""

from dataclasses import dataclass, replace

import numpy as np

from daskrecon._engine.rows import Rows
from daskrecon._fitting import policy
from daskrecon._fitting.candidates import Constant, Fitter, Linear
from daskrecon._fitting.job import Job
from daskrecon._fitting.sample import Sample, scan
from daskrecon._fitting.score import score_and_count
from daskrecon._fitting.training import Fit
from daskrecon._fitting.validation import Validation, Weights, lead
from daskrecon._maths.families import Family
from daskrecon._predictors.assessment import LEVEL, Assessment
from daskrecon._predictors.predictor import Predictor
from daskrecon._predictors.state import State
from daskrecon._types import Array

#: The rows of a holdout that the simpler models are scored on.
_ROWS = 20_000
#: The operations to spend on intervals, and the fewest rows to spend them on.
_INTERVAL_WORK, _FEWEST_INTERVALS = 2e9, 1000


@dataclass(frozen=True)
class Estimates:
    """What the validation rows say of a model of some targets."""

    #: For the model, a constant and a linear fit, (3, targets). An RMSE is still squared.
    errors: Array
    #: The factor by which its own estimate of its error is too low, (targets,).
    inflation: Array
    coverage: Array
    #: The rows behind the errors, and behind the coverage.
    rows: tuple[int, int]


def on_validation_rows(validation: Validation, weights: Weights, final: Fit) -> Estimates | None:
    """`final` is the leading candidate, fitted to all rows."""
    if not validation.folds:
        return None
    models: list[Weights] = [weights, {Constant(): 1.0}, {Linear(): 1.0}]
    by_row = np.array([_errors(validation, model, final.family) for model in models])
    errors = _adjusted_means(validation, by_row)
    inflation = np.ones(errors.shape[1]) * _inflation(validation, weights)
    if final.family.quadratic:
        own = np.mean([fit.term.statistics.gcv for fit in validation.fits(lead(weights))], axis=0)
        std_error = by_row[0].std(axis=0) / np.sqrt(len(by_row[0]))
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = (errors[0] - std_error) / own
            learning = final.term.statistics.gcv / own
        if validation.folds[0].fitter.plan.tunes:
            inflation = np.where(np.isfinite(ratio), np.maximum(ratio, 1), 1)
        errors[0] *= np.where(np.isfinite(learning), learning.clip(*policy.LEARNING), 1)
    inside = _inside(validation, weights, inflation)
    coverage = inside.mean(axis=0) if len(inside) else np.full(len(inflation), np.nan)
    return Estimates(errors, inflation, coverage, (len(validation.rows), len(inside)))


def _row_errors(fit: Fit, points: Array, rows: Rows) -> Array:
    eta = fit.family.shifted(fit.term.mean.values(points), rows.offset)
    with np.errstate(over="ignore", invalid="ignore"):
        return rows.weights[:, None] * fit.family.errors(eta, rows.y)


def _inflation(validation: Validation, weights: Weights) -> Array:
    if not validation.folds[0].fitter.plan.tunes:
        return np.ones(())
    rows = validation.rows
    family = validation.fits(lead(weights))[0].family
    return family.calibrated(validation.eta(weights), rows.y, rows.weights).inflation


def _errors(validation: Validation, weights: Weights, final: Family) -> Array:
    """Each fold's rows are scored with the parameters of that fold's family."""
    inflation = _inflation(validation, weights)
    ends = np.cumsum([len(fold.held_out) for fold in validation.folds])[:-1]
    etas = np.split(validation.eta(weights), ends)
    errors = []
    with np.errstate(over="ignore", invalid="ignore"):
        for fit, eta, fold in zip(
            validation.fits(lead(weights)), etas, validation.folds, strict=True
        ):
            family = fit.family.measured_as(final).changed(inflation=inflation)
            errors.append(family.errors(eta, fold.held_out.y))
        return validation.rows.weights[:, None] * np.vstack(errors)


def _adjusted_means(validation: Validation, errors: Array) -> Array:
    """The means of the errors (models, rows, targets), with a constant's as a control variate.

    A constant's error is known for the whole sample, and shows whether the validation rows drew
    more or fewer than their share of rare events and outliers.
    """
    constant = validation.fits(Constant())[0]
    sample = validation.folds[0].fitter.everywhere.rows
    control = _row_errors(constant, validation.rows.X, validation.rows)
    everywhere = _row_errors(constant, sample.X, sample)
    means = errors.mean(axis=1)
    if min(errors.min(), everywhere.min()) < 0:
        return means
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        relative = control / control.mean(axis=0) - 1
        elasticity = (relative * errors).mean(axis=1) / (means * relative.var(axis=0))
        factor = (everywhere.mean(axis=0) / control.mean(axis=0)) ** elasticity.clip(0, 1)
    return means * np.where(np.isfinite(factor), factor, 1)


def _inside(validation: Validation, weights: Weights, inflation: Array) -> Array:
    """Whether each of some validation rows lies in its interval; of none if that costs much."""
    inside = [np.zeros((0, len(inflation)), bool)]
    for fold in validation.folds:
        terms = tuple(fold.fitter.fit(candidate).term for candidate in weights)
        family = fold.fitter.fit(lead(weights)).family
        many_factors = any(term.patches and len(term.patches.partition) > 1 for term in terms)
        if family.measure not in ("rmse", "deviance") or many_factors:
            break
        by_column = np.outer(list(weights.values()), np.ones(len(family.dispersion)))
        posterior = Predictor(terms, by_column).posterior(family.dispersion)
        rows = fold.held_out[: max(int(_INTERVAL_WORK / 50 / posterior.cost), _FEWEST_INTERVALS)]
        latent = posterior(rows.X)
        latent = replace(latent, mean=family.shifted(latent.mean, rows.offset))
        lower, upper = family.changed(inflation=inflation).interval(latent, LEVEL)
        inside.append((lower <= rows.y) & (rows.y <= upper))
    return np.vstack(inside)


def assessment(
    state: State, job: Job, everything: Fitter, estimates: list[Estimates], order: Array
) -> Assessment | None:
    """From the user's holdout if there is one, and else from each group of targets' `estimates`.

    `job` has the rows as they come. `order` sorts the groups' targets into the model's order.
    """
    assert job.screen is not None
    arrangement = _arrangement(job, everything.everywhere, state)
    if job.screen.holdout is not None:
        return replace(_on_holdout(state, job, everything), order=arrangement)
    if not estimates:
        return None
    errors = np.hstack([one.errors for one in estimates])[:, order]
    coverage = np.hstack([one.coverage for one in estimates])[order]
    errors = np.sqrt(errors) if state.family.measure == "rmse" else errors
    return Assessment(None, errors, coverage, arrangement, estimates[0].rows)


def _on_holdout(state: State, job: Job, everything: Fitter) -> Assessment:
    assert job.screen is not None
    assert job.screen.holdout is not None
    held = job.seeing(holdout=replace(job.screen.holdout, wanted=True))
    validation, checked = score_and_count(state, held, warns=False, least=_FEWEST_INTERVALS)
    rows = scan(held, round(_ROWS / job.screen.holdout.share), state.seed).rows
    points = state.domain.points(rows.X)[0]
    on_sample = replace(everything, training=replace(everything.training, streams=False))
    errors = [np.atleast_1d(getattr(validation, state.family.measure))]
    for fit in map(on_sample.fit, (Constant(), Linear())):
        fit = replace(fit, family=fit.family.measured_as(state.family))
        error = _row_errors(fit, points, rows).mean(axis=0)
        errors.append(np.sqrt(error) if state.family.measure == "rmse" else error)
    coverage = np.full(rows.y.shape[1], validation.coverage if checked else np.nan)
    return Assessment(validation, np.array(errors), coverage, "", (validation.n_rows, checked))


def _arrangement(job: Job, sample: Sample, state: State) -> str:
    """ "grid" or "time" if neighbouring rows are alike for that reason; else ""."""
    if len(getattr(job.source, "shape", ())) > 1:
        return "grid"
    X = sample.inputs[:_ROWS][np.argsort(sample.numbers[:_ROWS])]
    steps = np.diff(X, axis=0)
    rising = ((steps >= 0).all(axis=0) | (steps <= 0).all(axis=0)) & steps.any(axis=0)
    if any(c.kind == "time" for c in state.schema.inputs) or (len(X) > 20 and rising.any()):
        return "time"
    counts = [len(np.unique(x)) for x in X.T[:4]]
    cells = np.prod(counts, dtype=float)
    full = 1 < X.shape[1] <= 4 and min(counts) > 3 and 0.5 < cells / job.source.n_rows < 2
    return "grid" if full else ""
