"""`update` and `add_knots` for a model with patches. The local prior stays as it is."""

from dataclasses import replace

import numpy as np

from daskrecon._engine.rows import Tally
from daskrecon._fitting import limits
from daskrecon._fitting.gram import estimate
from daskrecon._fitting.grow import add_knots, grown_state
from daskrecon._fitting.job import Job
from daskrecon._fitting.local.gather import as_knots, gather
from daskrecon._fitting.local.level import enough_rows, fit_patches
from daskrecon._fitting.sample import Sample, distinct, scan
from daskrecon._fitting.update import with_rows
from daskrecon._maths.local.knots import Knots
from daskrecon._predictors.base import Predictor
from daskrecon._predictors.basis import GlobalBasis
from daskrecon._predictors.patches import Patched
from daskrecon._predictors.state import State, Step

#: New knots are chosen among this many rows for each, and among no fewer than so many.
_ROWS_PER_KNOT, _FEWEST_ROWS = 4, 50_000


@with_rows.register
def _with_rows(old: Patched, state: State, job: Job) -> tuple[Predictor, Sample, Tally]:
    """The new rows get knots of their own, as many for each row as the old ones have."""
    count = -(-job.source.n_rows * len(old.local) // old.statistics.rows)
    if 2 * count > job.source.n_rows:
        count = job.source.n_rows
    limits.check_patches(len(old.local) + count, *old.local.columns, job.runner.client)
    basis, sample, tally = with_rows(old.basis, state, job)
    assert isinstance(basis, GlobalBasis)
    sample = enough_rows(job, replace(sample, total=tally.kept), count, state.seed)
    new, rows = as_knots(sample.rows, basis).distinct(), None
    if len(sample.rows) < tally.kept or len(new) > count:
        new = gather(job, basis, new.points[:count], old.prior.metric, moved=True)
        rows = as_knots(sample.rows, basis)
    # Weights are relative to an average row, which is now another.
    before, after = (one.moments.weight / one.moments.rows for one in (old.basis, basis))
    ratio = before / after
    earlier = replace(
        old.local, weights=ratio * old.local.weights, scatter=ratio * old.local.scatter
    )
    prior = replace(old.prior, noise=ratio * old.prior.noise)
    knots = Knots.joined([earlier, new]).distinct()
    return fit_patches(job.runner, basis, knots, prior, state.seed, rows)[0], sample, tally


@add_knots.register
def _add_knots(old: Patched, state: State, job: Job, count: int, rule: str) -> State:
    """The new knots are rows of a sample that are no knots yet, and have large residuals."""
    most = len(old.local) + min(count, job.source.n_rows)
    limits.check_patches(most, *old.local.columns, job.runner.client)
    sample = scan(job, max(_ROWS_PER_KNOT * count, _FEWEST_ROWS), state.seed)
    rows, known = sample.rows, distinct(old.local.points)
    sizes = np.square(rows.y - old.mean.values(rows.X)) @ (1 / (old.statistics.gcv + 1e-200))
    if rule == "gain":  # the largest alone are mostly noise, and lie close together
        sizes *= np.random.default_rng([state.seed, 4]).random(len(sizes))
    new = distinct(np.vstack([known, rows.X[np.argsort(-sizes)]]))[len(known) :][:count]
    found = estimate(job, old.basis.features, rows, state.fixed_penalty)
    basis = found.predictor("gp", old.kernel)
    knots = gather(
        job,
        replace(old, basis=basis),
        np.vstack([old.local.points, new]),
        old.prior.metric,
        moved=False,
    )
    grown = fit_patches(job.runner, basis, knots, old.prior, state.seed, None)[0]
    history = [*state.history, Step._of(grown.n_knots, grown.statistics, rule)]
    return grown_state(state, grown, history, count, sample, same_rows=False)
