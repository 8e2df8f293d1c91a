"""The additive term: backfitting on the sample learns its features, and then they are solved."""

import numpy as np

from daskrecon._engine.rows import Rows, less_offset
from daskrecon._fitting import policy
from daskrecon._fitting.plan import Plan
from daskrecon._fitting.responses import working
from daskrecon._fitting.training import Fit, Start, Training
from daskrecon._maths.additive.axis import Axis, axes_of
from daskrecon._maths.additive.backfit import Backfit

#: The shares of a step of Newton's method that are tried.
_STEPS = (1.0, 0.5, 0.25, 0.1)


def fit_additive(training: Training, plan: Plan, guide: Fit | None) -> Fit:
    """Unless the loss is quadratic, the effects are learned in Newton's steps from `guide`."""
    assert training.job.screen is not None
    transform = training.job.screen.transform
    rows = training.sample.rows
    by_input = axes_of(transform, rows.X)
    axes = [axis for own in by_input.values() for axis in own]
    input_of = {axis.column: j for j, own in by_input.items() for axis in own}
    directions = {by_input[j][0].column: sign for j, sign in plan.inputs.directions.items()}

    def curves_of(response: Rows) -> Backfit:
        return Backfit(axes, rows.X, response.y, response.weights, transform.linear_columns)

    def may_pair(first: Axis, second: Axis) -> bool:
        """The axes of one input always may, such as a cycle's cosine and sine."""
        if first.column in directions or second.column in directions:
            return False
        return plan.options.terms != "additive" or input_of[first.column] == input_of[second.column]

    start = None
    response = less_offset(rows)
    if guide is not None:
        start = Start(guide.family, guide.eta(rows))
        for _ in range(policy.NEWTON_STEPS):
            start = _stepped(start, curves_of(working(rows, start.family, start.values)), rows)
        response = working(rows, start.family, start.values)
    backfit = curves_of(response)
    for _ in range(policy.PAIR_ROUNDS):
        if not backfit.add_pairs(may_pair):
            break
    if start is not None:
        start = _stepped(start, backfit, rows)

    family = training.family
    most = min(policy.most_features(family.width), plan.options.budget.max_knots or len(rows))
    # A heteroscedastic model's second column is its variance, which is left free.
    ordered_columns = 1 if family.name == "heteroscedastic" else response.y.shape[1]
    features = backfit.features(most, directions, ordered_columns)
    return training.fit_basis(features, "additive", None, start)


def _stepped(start: Start, backfit: Backfit, rows: Rows) -> Start:
    """As far towards the backfitted η as lowers the loss most."""
    family = start.family
    etas = [start.values + share * (backfit.fitted - start.values) for share in _STEPS]
    with np.errstate(over="ignore", invalid="ignore"):
        losses = [family.loss(family.shifted(eta, rows.offset), rows.y) for eta in etas]
        eta = etas[np.nanargmin([(rows.weights @ loss).sum() for loss in losses])]
    shifted = family.shifted(eta, rows.offset)
    return Start(family.estimated(shifted, rows.y, rows.weights, backfit.edf), eta)
