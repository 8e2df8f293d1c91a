"""The error to expect on new rows, beside that of a constant and of a linear fit."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from daskrecon._engine.rows import Rows
from daskrecon._fitting import policy
from daskrecon._fitting.arrangement import arrangement
from daskrecon._fitting.candidates import Constant, Fitter, Linear
from daskrecon._fitting.job import Job
from daskrecon._fitting.noise import further_variance
from daskrecon._fitting.sample import scan
from daskrecon._fitting.score import score_and_count
from daskrecon._fitting.training import Fit
from daskrecon._fitting.validation import Validation, Weights, lead
from daskrecon._maths.families import Family, Latent
from daskrecon._predictors.assessment import LEVEL, Assessment
from daskrecon._predictors.predictor import Predictor
from daskrecon._predictors.state import State
from daskrecon._types import Array

#: The rows of a holdout that the simpler models are scored on.
_ROWS = 20_000
#: The operations to spend on intervals, and the fewest rows to spend them on.
_INTERVAL_WORK, _FEWEST_INTERVALS = 2e9, 1000
#: The fewest rows, if their intervals set the model's variances.
_FEWEST_TO_CALIBRATE = 5000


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
    #: The variance that rows have beyond their known deviations, if they have those.
    further: float | None = None


class _Doubted(NamedTuple):
    """Some of a fold's rows, and what its model knows of η there."""

    family: Family
    latent: Latent
    y: Array


def on_validation_rows(validation: Validation, weights: Weights, final: Fit) -> Estimates | None:
    """`final` is the leading candidate, fitted to all rows."""
    if not validation.folds:
        return None
    models: list[Weights] = [weights, {Constant(): 1.0}, {Linear(): 1.0}]
    by_row = np.array([_errors(validation, model, final.family) for model in models])
    errors = _adjusted_means(validation, by_row)
    doubted = _doubted(validation, weights)
    inflation = np.ones(errors.shape[1]) * _inflation(validation, weights)
    further = None
    if final.family.quadratic:
        own = np.mean([fit.term.statistics.gcv for fit in validation.fits(lead(weights))], axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            learning = final.term.statistics.gcv / own
        if validation.split.is_random:
            inflation = _inflation_of_gcv(validation, by_row[0], errors[0], own)
            errors[0] *= np.where(np.isfinite(learning), learning.clip(*policy.LEARNING), 1)
        elif validation.rows.noise is None:
            inflation = _inflation_of_intervals(doubted)
        if validation.rows.noise is not None:
            further = _further(doubted, inflation)
    inside = _inside(doubted, inflation, further)
    coverage = inside.mean(axis=0) if len(inside) else np.full(len(inflation), np.nan)
    return Estimates(errors, inflation, coverage, (len(validation.rows), len(inside)), further)


def _error_weights(rows: Rows) -> Array:
    """Known deviations weigh the fit. The error to expect is that of any row."""
    return rows.weights if rows.noise is None else np.ones(len(rows))


def _row_errors(fit: Fit, points: Array, rows: Rows) -> Array:
    eta = fit.family.shifted(fit.term.mean.values(points), rows.offset)
    with np.errstate(over="ignore", invalid="ignore"):
        return _error_weights(rows)[:, None] * fit.family.errors(eta, rows.y)


def _inflation_of_gcv(validation: Validation, by_row: Array, error: Array, own: Array) -> Array:
    """By how much the validation's squared error is clearly above the fit's `own` estimate."""
    if not validation.folds[0].fitter.plan.tunes:
        return np.ones(len(own))
    if validation.rows.noise is not None:
        by_row = validation.rows.weights[:, None] * by_row
        error = by_row.mean(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = (error - by_row.std(axis=0) / np.sqrt(len(by_row))) / own
    return np.where(np.isfinite(ratio), np.maximum(ratio, 1), 1)


def _inflation_of_intervals(doubted: list[_Doubted]) -> Array:
    """The least with which they cover their share of the rows.

    Away from the fitted rows a fit's own estimate of its error does not hold, but its variances do.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        squares = [
            np.square(y - latent.mean) / np.maximum(latent.excess + family.dispersion, 0)
            for family, latent, y in doubted
        ]
        ratio = np.quantile(np.vstack(squares), LEVEL, axis=0) / ndtri(0.5 + LEVEL / 2) ** 2
    return np.where(np.isfinite(ratio), np.maximum(ratio, 1), 1)


def _further(doubted: list[_Doubted], inflation: Array) -> float:
    residuals = np.concatenate([one.y - one.latent.mean for one in doubted])
    deviations = np.concatenate([np.ravel(one.latent.noise) for one in doubted])  # type: ignore[arg-type]
    latent = inflation * np.concatenate([one.latent.variance for one in doubted])
    return further_variance(residuals[:, 0], deviations, np.nan_to_num(latent[:, 0]))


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
        return _error_weights(validation.rows)[:, None] * np.vstack(errors)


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


def _doubted(validation: Validation, weights: Weights) -> list[_Doubted]:
    """For each fold; for none if that costs much and the model's variances do not depend on it."""
    calibrates = not validation.split.is_random or validation.rows.noise is not None
    fewest = _FEWEST_TO_CALIBRATE if calibrates else _FEWEST_INTERVALS
    doubted = []
    for fold in validation.folds:
        terms = tuple(fold.fitter.fit(candidate).term for candidate in weights)
        family = fold.fitter.fit(lead(weights)).family
        many_factors = any(term.patches and len(term.patches.partition) > 1 for term in terms)
        if family.measure not in ("rmse", "deviance") or (many_factors and not calibrates):
            break
        by_column = np.outer(list(weights.values()), np.ones(len(family.dispersion)))
        posterior = Predictor(terms, by_column).posterior(family.dispersion)
        rows = fold.held_out[: max(int(_INTERVAL_WORK / 50 / posterior.cost), fewest)]
        latent = posterior(rows.X)
        latent = replace(latent, mean=family.shifted(latent.mean, rows.offset), noise=rows.noise)
        doubted.append(_Doubted(family, latent, rows.y))
    return doubted


def _inside(doubted: list[_Doubted], inflation: Array, further: float | None) -> Array:
    """Whether each of the rows lies in its interval."""
    inside = [np.zeros((0, len(inflation)), bool)]
    for family, latent, y in doubted:
        family = family if further is None else family.changed(further=further)
        lower, upper = family.changed(inflation=inflation).interval(latent, LEVEL)
        inside.append((lower <= y) & (y <= upper))
    return np.vstack(inside)


def assessment(
    state: State,
    job: Job,
    everything: Fitter,
    estimates: list[Estimates],
    order: Array,
    scheme: str,
) -> Assessment | None:
    """From the user's holdout if there is one, and else from each group of targets' `estimates`.

    `job` has the rows as they come. `order` sorts the groups' targets into the model's order.
    """
    assert job.screen is not None
    lie = "" if scheme else arrangement(job, everything.everywhere)
    if job.screen.holdout is not None:
        return replace(_on_holdout(state, job, everything), order=lie, scheme=scheme)
    if not estimates:
        return None
    errors = np.hstack([one.errors for one in estimates])[:, order]
    coverage = np.hstack([one.coverage for one in estimates])[order]
    errors = np.sqrt(errors) if state.family.measure == "rmse" else errors
    return Assessment(None, errors, coverage, lie, estimates[0].rows)


def _on_holdout(state: State, job: Job, everything: Fitter) -> Assessment:
    assert job.screen is not None
    assert job.screen.holdout is not None
    held = job.seeing(holdout=replace(job.screen.holdout, wanted=True), further=None)
    validation, checked = score_and_count(state, held, warns=False, least=_FEWEST_INTERVALS)
    rows = scan(held, round(_ROWS / job.screen.holdout.of_rows), state.seed).rows
    points = state.domain.points(rows.X)[0]
    on_sample = replace(everything, training=replace(everything.training, streams=False))
    errors = [np.atleast_1d(getattr(validation, state.family.measure))]
    for fit in map(on_sample.fit, (Constant(), Linear())):
        fit = replace(fit, family=fit.family.measured_as(state.family))
        error = _row_errors(fit, points, rows).mean(axis=0)
        errors.append(np.sqrt(error) if state.family.measure == "rmse" else error)
    coverage = np.full(rows.y.shape[1], validation.coverage if checked else np.nan)
    return Assessment(validation, np.array(errors), coverage, "", (validation.n_rows, checked))
