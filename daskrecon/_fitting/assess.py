"""Comparing a model with a constant and with a linear fit, on held-out rows if there are any."""

from dataclasses import replace

import numpy as np

from daskrecon._engine.rows import Rows, less_offset
from daskrecon._fitting.families.passes import ROUGHLY
from daskrecon._fitting.job import Job
from daskrecon._fitting.sample import Sample, scan
from daskrecon._fitting.score import score
from daskrecon._maths import newton
from daskrecon._maths.families import Likelihood
from daskrecon._maths.transform import Transform
from daskrecon._predictors.assessment import LEVEL, Assessment
from daskrecon._predictors.functions import Interval, Values
from daskrecon._predictors.state import State
from daskrecon._types import Array

#: The rows that are compared on, the operations to spend on their intervals, and the values that
#: the simpler models are fitted to.
_ROWS, _FITTED_ROWS, _INTERVAL_WORK, _VALUES = 20_000, 2000, 2e9, 100_000


def assess(state: State, job: Job, sample: Sample, likelihood: Likelihood | None) -> Assessment:
    """`job` and `sample` have their inputs and targets as they come."""
    assert job.screen is not None
    rows, validation = sample.rows[:_FITTED_ROWS], None
    if (holdout := job.screen.holdout) is not None:
        held = job.seeing(holdout=replace(holdout, wanted=True))
        validation = score(state, held, warns=False)
        rows = scan(held, round(_ROWS / holdout.share), state.seed).rows
    family, w = state.family, np.ones(len(rows)) if rows.w is None else rows.w

    def error(eta: Array) -> Array:
        eta = family.shifted(eta, rows.offset)
        if likelihood is None:
            return np.sqrt(w @ np.square(rows.y - eta) / w.sum())
        return np.atleast_1d(w @ family.figures(eta, rows.y)[family.measure] / w.sum())

    values, coverage = Values.of(state), np.full(rows.y.shape[1], np.nan)
    simpler = _simpler(state.transform, sample.rows, values.domain.points(rows.X)[0], likelihood)
    errors = np.array([error(values.eta(rows.X)), *map(error, simpler)])
    if validation is not None:
        errors[0] = getattr(validation, family.measure)
    if family.measure in ("rmse", "deviance") and (validation or not state.predictor.local_level):
        interval = replace(Interval.of(state, level=LEVEL), multi=True)
        work = _INTERVAL_WORK / (1 if validation else 50)
        some = rows[: max(int(work / interval.cost), 1000)]
        lower, upper = interval(some.X, some.offset)
        coverage = ((lower <= some.y) & (some.y <= upper)).mean(axis=0)
    return Assessment(validation, errors, coverage, _order(job, sample, state))


def _simpler(transform: Transform, rows: Rows, at: Array, family: Likelihood | None) -> list[Array]:
    """η of a constant and of a linear fit to the rows, at some points."""
    rows = rows[
        : max(_VALUES // (at.shape[1] * (family.width if family else 1)), 5 * at.shape[1], 2000)
    ]
    U, found = transform(rows.X), []
    centre, scale = U.mean(axis=0), np.where(np.ptp(U, axis=0) > 0, U.std(axis=0), np.inf)
    F, new = (np.c_[np.ones(len(V)), (V - centre) / scale] for V in (U, at))
    w = np.ones(len(rows)) if rows.w is None else rows.w / rows.w.mean()
    for own in (slice(1), slice(None)):
        y = less_offset(rows).y if family is None else family.surrogate(rows.y, rows.offset)[0]
        gram = (F[:, own].T * w) @ F[:, own]
        c = np.linalg.solve(gram + 1e-10 * len(F) * np.eye(len(gram)), (F[:, own].T * w) @ y)
        if family is not None:
            eta = family.start(rows.y, w, rows.offset, F[:, own] @ c)
            design = newton.Design(F[:, own], rows.y, w, rows.offset)
            c = newton.solve(family, design, 1, eta, None, ROUGHLY).coefficients
        found.append(new[:, own] @ c)
    return found


def _order(job: Job, sample: Sample, state: State) -> str:
    if len(getattr(job.source, "shape", ())) > 1:
        return "grid"
    X = sample.inputs[:_ROWS][np.argsort(sample.numbers[:_ROWS])]
    steps = np.diff(X, axis=0)
    rising = ((steps >= 0).all(axis=0) | (steps <= 0).all(axis=0)) & steps.any(axis=0)
    if any(c.kind == "time" for c in state.schema.inputs) or (len(X) > 20 and rising.any()):
        return "time"
    counts = [len(np.unique(x)) for x in X.T[:4]]
    full = (
        1 < X.shape[1] <= 4
        and min(counts) > 3
        and 0.5 < np.prod(counts, dtype=float) / job.source.n_rows < 2
    )
    return "grid" if full else ""
