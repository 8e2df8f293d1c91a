"""The local level over a global one, in any family."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from daskrecon._engine.rows import Rows
from daskrecon._fitting import scoring
from daskrecon._fitting.local.level import Level, Sites
from daskrecon._fitting.responses import local_response_of
from daskrecon._fitting.training import Fit, Training
from daskrecon._maths.families import Family
from daskrecon._maths.head import Head
from daskrecon._predictors.basis import GlobalBasis
from daskrecon._predictors.generalised import Generalised, Stacked, head_inputs
from daskrecon._predictors.patches import Patched
from daskrecon._types import Array

#: The values of η that the head is fitted to, and the features of the global level behind them.
_HEAD_VALUES, _HEAD_FEATURES = 400_000, 10_000_000
#: One Newton step is trusted up to this leverage.
_MOST_LEVERAGE = 0.7


def fit_local(
    training: Training, base: Fit, room: int, propose: Callable[[Sites], Level | None]
) -> Fit | None:
    """The patches that `propose` gives over `base`, if it gives any.

    They are fitted by least squares. Unless that is the family's loss, a head joins the levels.
    """
    family = base.family
    whole = basis = base.term.basis
    local = training.responding(local_response_of(family, whole.mean))
    if not family.quadratic:
        basis = local.least_squares(whole.features, None).term("gp", whole.kernel)
        basis = under_patches(basis, whole, family)
    count = min(_HEAD_VALUES // max(family.width, 4), _HEAD_FEATURES // whole.n_knots)
    if (level := propose(Sites(local, basis, room, 0 if family.quadratic else count))) is None:
        return None
    solution = level.solved(training.job.runner, training.seed)
    patched = solution.term
    base = replace(base, room=level.room, rival=level.rival)
    if family.quadratic:
        family = training.family.refitted(patched.statistics)
        return replace(base, term=patched, family=family)
    values = level.left_out_values(solution, local.sample.rows[:count])
    term = _stacked(whole, patched, family, training.sample.rows[:count], values)
    return replace(base, term=term, family=term.family)


def under_patches(least_squares: GlobalBasis, whole: Generalised, family: Family) -> GlobalBasis:
    """The global level of a family's patches. For the working response it is the family's own."""
    if not family.local_working:
        return least_squares
    solution = replace(least_squares.solution, coefficients=whole.solution.coefficients)
    return replace(least_squares, solution=solution)


def _stacked(
    whole: Generalised, patched: Patched, family: Family, rows: Rows, local: Array
) -> Stacked:
    """`local` has the patches' left-out values at the rows."""
    w = rows.weights
    eta = whole.mean.values(rows.X)
    # One Newton step away from each row gives the global level's left-out values.
    score, curvature = family.derivatives(family.shifted(eta, rows.offset), rows.y)
    F = scoring.design_of(whole.features, rows).F
    inverses = scoring.iterate_of(whole, family).inverses
    variance = w[:, None] * np.column_stack([((F @ one) * F).sum(axis=1) for one in inverses])
    step = -variance * score / (1 - np.minimum(variance * curvature, _MOST_LEVERAGE))
    if family.local_working:  # the working response holds the global level, and so its error
        local = local + step * patched.prior.share
    z = head_inputs(family, eta + step, local)
    head = Head.fitted(family, z, rows.y, w, rows.offset)
    left_out = family.shifted(head(z), rows.offset)
    if family.local_working:
        family = family.estimated(left_out, rows.y, w, 0.0)
    deviance = 2 * (w @ family.loss(left_out, rows.y)).sum(keepdims=True) / len(w)
    return Stacked(basis=whole, patches=patched, family=family, head=head, left_out=deviance)


def refit(training: Training, fit: Fit, *, seeded: bool, moved: bool) -> Fit:
    """The same term, with the same kernels, fitted to other rows.

    If `seeded`, its local knots are the seeds of the new ones, which are `moved` or not.
    """
    basis, patches = fit.term.basis, fit.term.patches
    base = training.fit_basis(basis.features, basis.interpolator, basis.kernel, fit)
    base = replace(base, tuned=fit.tuned, thinned=fit.thinned)
    if patches is None:
        return base

    def same_prior(sites: Sites) -> Level:
        return sites.level(patches.prior, patches.local.points if seeded else None, moved)

    return fit_local(training, base, fit.room, same_prior) or base
