"""The slopes of the inputs that were declared "linear"."""

from typing import Any, NamedTuple

import numpy as np

from daskrecon._imports import importing
from daskrecon._predictors.state import State, per_target


class Coefficient(NamedTuple):
    """A value of `Model.coefficients`: the slope of one linear input, on the link's scale.

    Attributes
    ----------
    estimate, std_error : float
        Arrays, if there are several targets.

    Examples
    --------
    >>> import daskrecon
    >>> X, y = daskrecon.datasets.borehole(500)
    >>> model = daskrecon.fit(X, y, m=20, inputs={7: "linear"})
    >>> estimate, std_error = model.coefficients["x7"]
    """

    estimate: Any
    std_error: Any


def coefficients_of(state: State) -> dict[str, Coefficient] | None:
    """A category has one for each level but the first, which the others are compared with."""
    if not (columns := state.transform.linear_columns):
        return None
    with importing:
        from daskrecon._predictors.contrasts import contrasts
    inputs = (state.schema.inputs[j] for j in sorted(state.transform.linear))
    names = [name for column in inputs for name in column.feature_names[bool(column.levels) :]]
    knots = state.predictor.basis.knots
    steps = np.where(np.ptp(knots, axis=0) > 0, np.ptp(knots, axis=0), 1)[columns]
    points = knots[0] + np.vstack([0 * knots[0], np.eye(knots.shape[1])[columns] * steps[:, None]])
    mix = np.vstack([-np.ones(len(columns)), np.eye(len(columns))]) / steps
    slopes, variances = contrasts(state, list(points[:, None]), mix)
    return {
        name: Coefficient(*(per_target(v, state.has_axis) for v in (slope, np.sqrt(variance))))
        for name, slope, variance in zip(names, slopes, variances, strict=True)
    }
