"""`m="auto"`: doubling the number of knots until that stops paying."""

from dataclasses import replace
from functools import partial

import numpy as np

from daskrecon._fitting.descent import Problem
from daskrecon._fitting.gram import Estimate, estimate
from daskrecon._fitting.grow import by_gain
from daskrecon._fitting.job import Job
from daskrecon._fitting.limits import check_knots
from daskrecon._fitting.options import Options
from daskrecon._fitting.placement import judge, place
from daskrecon._fitting.race import Entrant
from daskrecon._fitting.sample import Sample
from daskrecon._fitting.state import Step
from daskrecon._fitting.studio import Studio
from daskrecon._fitting.tune import JOINT_EVALUATIONS, Tuned, fit_kernel, may_move
from daskrecon._fitting.univariate import univariate_features
from daskrecon._maths.kernels import NAMED
from daskrecon._types import Partial

MAX_KNOTS = 2000
#: A doubling pays if it lowers GCV by this share.
_STABLE = 0.01
#: Growth ends after this many doublings in a row that do not pay. One can be a plateau: a
#: structure such as a daily cycle gives nothing until there are knots enough for it.
_PATIENCE = 2
#: The next rougher kernel is tried at these multiples of the rates.
_STRETCHES = (0.5, 1.0)

History = tuple[Step, ...]


def grow_gp(
    job: Job, sample: Sample, tuned: Tuned, options: Options
) -> tuple[Tuned, Estimate, History, str]:
    """Knots are added and tuned on the sample, so each size costs one pass over all rows."""
    studio, limit = Studio.of(job, sample, options), options.budget.max_knots or MAX_KNOTS
    check_knots(min(limit, sample.total), job.runner.client)
    # GCV does not count the knots' own freedom, so it flatters them on the rows that chose them.
    needs_holdout = sample.total < 2 * len(sample.rows) and len(studio.held_out) > 0
    history, error = list[Step](), -np.inf
    best: tuple[Tuned, Estimate, int, float] | None = None
    while True:
        m = len(tuned.point.knots)
        found = estimate(job, tuned.features(), sample.rows, options.penalty, label=f"Gram, m={m}")
        history.append(Step._of(m, found.solution, "auto" if history else "fit"))
        job.runner.progress.say(f"m={m}: GCV {history[-1].gcv:.6g}")
        if needs_holdout:
            error = _held_out_error(studio, tuned)
        if best is None or (_pays(history[-1], history[best[2]]) and error <= best[3]):
            best = (tuned, found, len(history) - 1, error)
        idle = len(history) - 1 - best[2]
        if idle >= _PATIENCE or m >= limit:
            stopped_by = "gcv" if idle else "max_knots"
            break
        compute = partial(_doubled, studio, tuned, min(2 * m, limit))
        packed = job.runner.remember(f"growth from m={m}", [tuned.point, sample.rows], compute)
        tuned = Tuned.unpacked(packed, options)
        if len(tuned.point.knots) == m:  # no row is left that would change the fit
            stopped_by = "gcv"
            break
    tuned, found, last, _ = best
    tried = [f"m={step.m} was tried, and did not pay" for step in history[last + 1 :]]
    return (
        replace(tuned, notes=(*tuned.notes, *tried)),
        found,
        tuple(history[: last + 1]),
        stopped_by,
    )


def _pays(step: Step, best: Step) -> bool:
    return step.gcv < (1 - _STABLE) * best.gcv


def _held_out_error(studio: Studio, tuned: Tuned) -> float:
    with studio.problem(studio.training(len(tuned.point.knots)), tuned.trend) as problem:
        entrant = Entrant(tuned.point, tuned.trend)
        return judge(problem, studio.held_out, entrant, studio.options.penalty).loss


def _doubled(studio: Studio, tuned: Tuned, m: int) -> Partial:
    options, rows = studio.options, studio.training(m)
    with studio.held(rows) as job:
        found = estimate(job, tuned.features(), rows[:0], options.penalty, label=None)
        new = by_gain(job, found, rows, m - len(tuned.point.knots), options.seed)
    grown = Entrant(replace(tuned.point, knots=np.vstack([tuned.point.knots, new])), tuned.trend)
    if not len(new) or options.tune == "none" or options.budget.iterations == 0:
        return Tuned(grown.point, grown.trend).packed()
    if options.tune != "all" or not may_move(studio, m):
        return fit_kernel(studio, grown).packed()
    with studio.problem(rows, tuned.trend) as problem:
        grown = _rougher_if_better(studio, problem, grown)
        evaluations = studio.evaluations(grown.point, len(rows), JOINT_EVALUATIONS)
        moved, still = place(studio, problem, [grown], evaluations)
    chosen = moved if moved.safely_beats(still) else still
    return Tuned(chosen.entrant.point, tuned.trend).packed()


def _rougher_if_better(studio: Studio, problem: Problem, entrant: Entrant) -> Entrant:
    """More knots resolve finer detail, which a rougher kernel may suit."""
    shape = entrant.point.shape
    rougher = [nu for nu in NAMED.values() if nu < shape.nu]
    if studio.options.kernel != "auto" or not rougher:
        return entrant
    shapes = [shape, *(replace(shape, nu=rougher[0]).scaled(s) for s in _STRETCHES)]
    field = [replace(entrant, point=replace(entrant.point, shape=s)) for s in shapes]
    judged = [judge(problem, studio.held_out, e, studio.options.penalty) for e in field]
    return min(judged, key=lambda placed: placed.loss).entrant


def grow_univariate(
    job: Job, sample: Sample, m: int, options: Options
) -> tuple[Estimate, History, str]:
    assert isinstance(options.interpolator, str)
    limit, history, fits = options.budget.max_knots or MAX_KNOTS, list[Step](), list[Estimate]()
    knots, best = options.knots, 0
    while True:
        features = univariate_features(options.interpolator, m, knots, sample)
        size = len(features.knots)
        fits.append(estimate(job, features, sample.rows, options.penalty, label=f"Gram, m={size}"))
        history.append(Step._of(size, fits[-1].solution, "auto" if history else "fit"))
        if _pays(history[-1], history[best]):
            best = len(history) - 1
        idle = len(history) - 1 - best
        if idle >= _PATIENCE or size < m or m >= limit:
            stopped_by = "max_knots" if size >= limit and not idle else "gcv"
            return fits[best], tuple(history[: best + 1]), stopped_by
        knots, m = None, min(2 * m, limit)
