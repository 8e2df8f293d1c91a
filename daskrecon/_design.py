"""Replication designs: where to run a one-dimensional experiment."""

import math

import numpy as np

from daskrecon._arguments import whole_number
from daskrecon._maths.univariate import chebyshev_knots, equally_spaced_knots
from daskrecon._types import Array

_KNOTS = {"polynomial": chebyshev_knots, "spline": equally_spaced_knots}


def replication_design(
    m: int,
    replicates: int,
    *,
    interval: tuple[float, float] = (0, 1),
    interpolator: str = "polynomial",
) -> Array:
    """The x values of an experiment that repeats its runs at a few well-placed knots.

    Fit the results with `fit(x, y, m=m, interpolator=interpolator)`. The model's `gamma` is then
    the mean at each knot, and its `knot_variance` the variance there.

    Parameters
    ----------
    m : int
        Number of knots.
    replicates : int
        Runs at each knot.
    interval : (low, high)
        The range of x to study.
    interpolator : {"polynomial", "spline"}
        "polynomial" places the knots at the Chebyshev nodes, which lie strictly inside the
        interval. "spline" spaces them equally, ends included.

    Returns
    -------
    (m * replicates,) array
        Ascending. Shuffle it to get a random run order.

    Examples
    --------
    >>> import daskrecon
    >>> daskrecon.replication_design(3, 2, interval=(10, 30), interpolator="spline")
    array([10., 10., 20., 20., 30., 30.])
    """
    m = whole_number("m", m, least=1)
    replicates = whole_number("replicates", replicates, least=1)
    if not isinstance(interpolator, str) or interpolator not in _KNOTS:
        raise ValueError(f'interpolator must be "polynomial" or "spline", not {interpolator!r}')
    try:
        low, high = map(float, interval)
    except (TypeError, ValueError):
        low = high = math.nan
    if not 0 < high - low < math.inf:
        raise ValueError(f"interval must be two finite numbers, low < high, not {interval!r}")
    knots = _KNOTS[interpolator](m, low, high)
    if (np.diff(knots) <= 0).any():
        raise ValueError(
            f"interval {interval!r} is too narrow for {m} distinct knots in float64: "
            "measure x from a nearer origin"
        )
    return np.repeat(knots, replicates)
