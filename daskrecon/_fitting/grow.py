"""Sequential knot addition, by the paper's rule or by gain."""

from dataclasses import replace
from typing import cast

import numpy as np

from daskrecon._engine.rows import Rows, Sum
from daskrecon._fitting.gram import Estimate, estimate
from daskrecon._fitting.job import Job
from daskrecon._fitting.residuals import Worst
from daskrecon._maths.gain import Border, bordered, choose
from daskrecon._maths.gp import GPFeatures
from daskrecon._maths.moments import Moments
from daskrecon._maths.repeats import new_rows
from daskrecon._maths.solve import Spectrum
from daskrecon._predictors.basis import GlobalBasis
from daskrecon._predictors.state import Step
from daskrecon._types import Array

_CANDIDATES_PER_KNOT = 2
#: More candidates are tried, up to this many, while a pass stays within `_SPARE_WORK` flops.
_SPARE_CANDIDATES, _SPARE_WORK = 1000, 1e11
#: Flops for the solves that give each added knot its own line of history.
_HISTORY_WORK = 1e11


def with_knots(
    job: Job,
    basis: GlobalBasis,
    rows: Rows,
    count: int,
    rule: str,
    penalty: float | None,
    seed: int,
) -> tuple[GlobalBasis, list[Step], bool]:
    """The least-squares fit with more knots, its steps, and whether the rows are the basis's own.

    `rows` is a sample of the job's.
    """
    fit = Estimate.behind(basis)
    worst, same = _worst(job, fit)
    if not same:  # the basis's Gram matrix is of no use
        fit = estimate(job, basis.features, rows, penalty)
        worst, _ = _worst(job, fit)
    steps: list[Step] = []
    target = basis.n_knots + count
    while (m := len(fit.features.knots)) < target and worst is not None:
        if rule == "residual":
            fit = extend(job, fit, worst[None], penalty)
            steps.append(Step._of(m + 1, fit.solution, rule))
            worst = _worst(job, fit)[0] if m + 1 < target else None
            continue
        knots = by_gain(job, fit, rows, min(target - m, max(m, 16)), seed, worst)
        if not len(knots):
            break
        fit = extend(job, fit, knots, penalty)
        steps += _steps(fit, m, penalty)
    return fit.term(basis.interpolator, basis.kernel), steps, same


def _features(fit: Estimate) -> GPFeatures:
    """Only the Gaussian process interpolator gains knots."""
    return cast(GPFeatures, fit.features)


def _worst(job: Job, fit: Estimate) -> tuple[Array | None, bool]:
    """The row with the largest residual, and whether these are the rows that were fitted."""
    features = fit.features
    solution = fit.solution
    moments = fit.moments
    weights = features.raw_weights(solution.coefficients)
    op = Worst(job.screen, features, weights, 1 / np.maximum(solution.loss, 1e-200))
    result = job.run(op, "knot addition: residuals")
    same = result.rows == moments.rows and np.allclose(
        result.squares, solution.loss * moments.weight, rtol=1e-7, atol=0
    )
    return result.worst, bool(same)


def _border(
    job: Job, fit: Estimate, wider: GPFeatures, old: Array, new: Array | None, stage: str
) -> Moments:
    coefficients = fit.solution.coefficients
    border = Border(wider, old, new, fit.features.raw_weights(coefficients))
    size = len(border.old) * len(wider.lower)
    op = Sum("border", border, job.screen, wider.raw_cost + 4.0 * size, 8 * size)
    sums = job.run(op, None if job.screen is None else f"knot addition: {stage}")
    return bordered(fit.moments, fit.features, coefficients, sums)


def extend(job: Job, fit: Estimate, knots: Array, penalty: float | None) -> Estimate:
    """The fit with more knots, from the border that they add to the Gram matrix."""
    wider = _features(fit).extended(knots)
    height = len(fit.features.lower)
    old, new = np.hsplit(wider.lower[height:], [height])
    spectrum = Spectrum(_border(job, fit, wider, old, new, "border"), wider.free)
    return Estimate(wider, spectrum, spectrum.solve(penalty), fit.tally)


def by_gain(
    job: Job, fit: Estimate, rows: Rows, count: int, seed: int, worst: Array | None = None
) -> Array:
    """Up to `count` new knots: of many of these rows, those that lower the job's loss most."""
    features = _features(fit)
    spare = min(np.sqrt(_SPARE_WORK / 4 / job.source.n_rows), _SPARE_CANDIDATES)
    points = _candidates(fit, rows, max(_CANDIDATES_PER_KNOT * count, int(spare)), seed, worst)
    if not len(points):
        return points
    weights, among, tolerance = features.remainder(points)
    useful = np.diag(among) > 100 * tolerance
    points = points[useful]
    weights = weights[useful]
    among = among[useful][:, useful]
    if not len(points):
        return points
    m, height = len(features.knots), len(features.lower)
    # Only raw(x) of these features is used, so their transform is left unset.
    wider = replace(
        features,
        knots=np.vstack([features.knots, points]),
        order=np.r_[features.order, m + np.arange(len(points))],
        lower=np.broadcast_to(0.0, (height + len(points),) * 2),
    )
    joint = _border(job, fit, wider, weights, None, "candidates")
    return points[choose(joint, features.free, among, fit.solution.penalty, count)]


def _candidates(fit: Estimate, rows: Rows, count: int, seed: int, worst: Array | None) -> Array:
    """Rows that are not knots, drawn more often where the fit is poor, though never only there."""
    features, solution = fit.features, fit.solution
    r = rows.y - features.values(rows.X, features.raw_weights(solution.coefficients))
    sizes = np.sqrt(np.square(r) @ (1 / np.maximum(solution.loss, 1e-200)))
    random = np.random.default_rng([seed, 4, len(features.knots)])
    order = np.argsort(random.exponential(size=len(r)) / (sizes + sizes.mean() / 4 + 1e-100))
    ranked = rows.X[order] if worst is None else np.vstack([worst, rows.X[order]])
    return new_rows(ranked, features.knots, count)


def _steps(fit: Estimate, before: int, penalty: float | None) -> list[Step]:
    """GCV after each new knot, or after evenly spaced ones if that would take long."""
    features = _features(fit)
    m = len(fit.features.knots)
    solves = int(np.clip(_HISTORY_WORK / (30 * m**3), 1, m - before))
    steps = []
    for size in np.linspace(before, m, solves + 1).round().astype(int)[1:-1].tolist():
        moments = fit.moments.leading(int(np.count_nonzero(features.order < size)))
        steps.append(Step._of(size, Spectrum(moments, features.free).solve(penalty), "gain"))
    return [*steps, Step._of(m, fit.solution, "gain")]
