"""Sequential knot addition, by the paper's rule or by gain."""

from collections.abc import Sequence
from dataclasses import replace
from functools import singledispatch
from typing import cast

import numpy as np

from daskrecon._engine.rows import Rows, Sum
from daskrecon._fitting import limits
from daskrecon._fitting.gram import Estimate, estimate
from daskrecon._fitting.importance import sensitivity
from daskrecon._fitting.job import Job
from daskrecon._fitting.residuals import Worst
from daskrecon._fitting.sample import Sample, distinct, sample_size, scan
from daskrecon._maths.gain import Border, bordered, choose
from daskrecon._maths.gp import GPFeatures
from daskrecon._maths.moments import Moments
from daskrecon._maths.solve import Spectrum
from daskrecon._predictors.base import Predictor
from daskrecon._predictors.basis import GlobalBasis
from daskrecon._predictors.state import State, Step
from daskrecon._types import Array

_CANDIDATES_PER_KNOT = 2
#: More candidates are tried, up to this many, while a pass stays within `_SPARE_WORK` flops.
_SPARE_CANDIDATES, _SPARE_WORK = 1000, 1e11
#: Flops for the solves that give each added knot its own line of history.
_HISTORY_WORK = 1e11


@singledispatch
def add_knots(predictor: object, state: State, job: Job, count: int, rule: str) -> State:
    """The state with more knots. Each kind of predictor registers how it gets them."""
    raise NotImplementedError(type(predictor))


@add_knots.register
def _to_basis(basis: GlobalBasis, state: State, job: Job, count: int, rule: str) -> State:
    schema, penalty = job.source.schema, state.fixed_penalty
    m, columns = basis.n_knots, basis.knots.shape[1] + len(schema.targets)
    limits.check_knots(m + min(3 * count, job.source.n_rows), job.runner.client)
    sample = scan(job, sample_size(m + count, columns), state.seed)
    found = Estimate.behind(basis)
    worst, same = _worst(job, found)
    if not same:  # these are not the model's rows, so its Gram matrix is of no use
        found = estimate(job, basis.features, sample.rows, penalty)
        worst, _ = _worst(job, found)
    history, target = list(state.history), m + count
    while (m := len(found.features.knots)) < target and worst is not None:
        if rule == "residual":
            found = extend(job, found, worst[None], penalty)
            history.append(Step._of(m + 1, found.solution, rule))
            worst = _worst(job, found)[0] if m + 1 < target else None
            continue
        knots = by_gain(job, found, sample.rows, min(target - m, max(m, 16)), state.seed, worst)
        if not len(knots):
            break
        found = extend(job, found, knots, penalty)
        history += _steps(found, m, penalty)
    grown = found.predictor(basis.interpolator, basis.kernel)
    return grown_state(state, grown, history, count, sample, same_rows=same)


def grown_state(
    state: State,
    grown: Predictor,
    history: Sequence[Step],
    count: int,
    sample: Sample,
    *,
    same_rows: bool,
) -> State:
    notes = state.notes
    if (added := grown.n_knots - state.predictor.n_knots) < count:
        notes += (f"{added} knots were added in place of {count}: no other row adds anything",)
    changes = {} if same_rows else {key: getattr(sample, key) for key in ("dropped", "low", "high")}
    return state.refitted(
        grown,
        history=tuple(history),
        notes=notes,
        sensitivity=sensitivity(grown.mean, state.transform, sample.inputs, state.schema),
        **changes,
    )


def _features(found: Estimate) -> GPFeatures:
    """Only the Gaussian process interpolator gains knots."""
    return cast(GPFeatures, found.features)


def _worst(job: Job, found: Estimate) -> tuple[Array | None, bool]:
    """The row with the largest residual, and whether these are the rows that were fitted."""
    features, solution, moments = found.features, found.solution, found.moments
    weights = features.raw_weights(solution.coefficients)
    op = Worst(job.screen, features, weights, 1 / np.maximum(solution.loss, 1e-200))
    result = job.run(op, "knot addition: residuals")
    same = result.rows == moments.rows and np.allclose(
        result.squares, solution.loss * moments.weight, rtol=1e-7, atol=0
    )
    return result.worst, bool(same)


def _border(
    job: Job, found: Estimate, wider: GPFeatures, old: Array, new: Array | None, stage: str
) -> Moments:
    coefficients = found.solution.coefficients
    border = Border(wider, old, new, found.features.raw_weights(coefficients))
    size = len(border.old) * len(wider.lower)
    op = Sum("border", border, job.screen, wider.raw_cost + 4.0 * size, 8 * size)
    sums = job.run(op, None if job.screen is None else f"knot addition: {stage}")
    return bordered(found.moments, found.features, coefficients, sums)


def extend(job: Job, found: Estimate, knots: Array, penalty: float | None) -> Estimate:
    """The fit with more knots, from the border that they add to the Gram matrix."""
    wider, height = _features(found).extended(knots), len(found.features.lower)
    old, new = np.hsplit(wider.lower[height:], [height])
    spectrum = Spectrum(_border(job, found, wider, old, new, "border"), wider.free)
    return Estimate(wider, spectrum, spectrum.solve(penalty), found.tally)


def by_gain(
    job: Job, found: Estimate, rows: Rows, count: int, seed: int, worst: Array | None = None
) -> Array:
    """Up to `count` new knots: of many of these rows, those that lower the job's loss most."""
    features = _features(found)
    spare = min(np.sqrt(_SPARE_WORK / 4 / job.source.n_rows), _SPARE_CANDIDATES)
    points = _candidates(found, rows, max(_CANDIDATES_PER_KNOT * count, int(spare)), seed, worst)
    if not len(points):
        return points
    weights, among, tolerance = features.remainder(points)
    useful = np.diag(among) > 100 * tolerance
    points, weights, among = points[useful], weights[useful], among[useful][:, useful]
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
    joint = _border(job, found, wider, weights, None, "candidates")
    return points[choose(joint, features.free, among, found.solution.penalty, count)]


def _candidates(found: Estimate, rows: Rows, count: int, seed: int, worst: Array | None) -> Array:
    """Rows that are not knots, drawn more often where the fit is poor, though never only there."""
    features, solution = found.features, found.solution
    r = rows.y - features.values(rows.X, features.raw_weights(solution.coefficients))
    sizes = np.sqrt(np.square(r) @ (1 / np.maximum(solution.loss, 1e-200)))
    random = np.random.default_rng([seed, 4, len(features.knots)])
    order = np.argsort(random.exponential(size=len(r)) / (sizes + sizes.mean() / 4 + 1e-100))
    known = distinct(features.knots)
    first = [] if worst is None else [worst]
    return distinct(np.vstack([known, *first, rows.X[order]]))[len(known) :][:count]


def _steps(found: Estimate, before: int, penalty: float | None) -> list[Step]:
    """GCV after each new knot, or after evenly spaced ones if that would take long."""
    features, m = _features(found), len(found.features.knots)
    solves = int(np.clip(_HISTORY_WORK / (30 * m**3), 1, m - before))
    steps = []
    for size in np.linspace(before, m, solves + 1).round().astype(int)[1:-1].tolist():
        moments = found.moments.leading(int(np.count_nonzero(features.order < size)))
        steps.append(Step._of(size, Spectrum(moments, features.free).solve(penalty), "gain"))
    return [*steps, Step._of(m, found.solution, "gain")]
