"""Rows whose errors have known deviations σ, and a further variance τ² that all of them share.

A row's weight is 1 / (σ² + τ²). τ² is estimated from a fit, so a fit may have to be made again.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from daskrecon._errors import DataError, option
from daskrecon._fitting.job import Job
from daskrecon._maths.families import Family
from daskrecon._predictors.state import State
from daskrecon._schema.request import Request
from daskrecon._types import Array

#: A fit stands if its weights keep this share of the precision that the best ones would give.
_EFFICIENT, _MOST_FITS = 0.97, 3
#: τ² is at least this share of the variance of f at a new row. A weight that trusted a row far more
#: than the model can follow it would let a few rows decide the fit.
_LEAST_SHARE = 0.05


def check_noise(request: Request, family: Family, targets: int) -> None:
    if not family.quadratic:
        raise ValueError(
            option("noise") + f" is the deviation of a Gaussian error, and the {family.name} "
            "family has a variance of its own; use " + option("weights") + " with it"
        )
    if request.weights is not None:
        raise ValueError(
            option("noise") + " sets the weights, so leave " + option("weights") + " out"
        )
    if targets > 1:
        raise DataError(option("noise") + " is in the units of one target; fit them one by one")


def fit_with_noise(job: Job, deviations: Array, fit: Callable[[Job], State]) -> State:
    """`deviations` are those of a sample of the rows."""
    known = np.square(deviations)
    weighting = float(np.median(known) or known.mean() or 1)
    for _ in range(_MOST_FITS):
        state = fit(job.seeing(further=weighting))
        further = float(state.family.parameters.get("further", 0))
        family = state.family.changed(known=known.mean(), further=further, weighting=weighting)
        if not further or _efficiency(1 / (known + weighting), known + further) >= _EFFICIENT:
            break
        weighting = further
    return replace(state, family=family)


def _efficiency(weights: Array, variances: Array) -> float:
    """The precision of a mean with these weights, over that with the best ones."""
    weights = weights / weights.mean()
    return float(1 / np.mean(np.square(weights) * variances) / np.mean(1 / variances))


def further_variance(residuals: Array, deviations: Array, latent: Array) -> float:
    """The likeliest τ², from unseen rows. `latent` is the variance of f at each."""
    squares = np.square(residuals)
    explained = np.square(deviations) + latent
    least = max(_LEAST_SHARE * float(np.median(latent)), 1e-10 * squares.mean(), 1e-200)
    trials = np.geomspace(least, max(4 * squares.mean(), least), 400)
    variances = explained + trials[:, None]
    return float(trials[np.argmin((np.log(variances) + squares / variances).sum(axis=1))])


def as_weighted(job: Job, family: Family) -> Job:
    """With the weights that a fit of this family gave its rows. A row with no σ has the usual."""
    if family.further is None:
        return job
    assert job.screen is not None
    usual = float(np.sqrt(family.parameters["known"]))
    noise = usual if job.screen.noise is None else job.screen.noise
    return job.seeing(noise=noise, further=float(family.parameters["weighting"]))
