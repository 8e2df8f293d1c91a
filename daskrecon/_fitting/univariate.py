"""Fits with the polynomial and spline interpolators of one input."""

import numpy as np

from daskrecon._errors import DataError, option
from daskrecon._fitting.job import Job
from daskrecon._fitting.residuals import Replicates
from daskrecon._fitting.sample import Sample
from daskrecon._maths.basis import BasisFeatures
from daskrecon._maths.univariate import (
    BASES,
    chebyshev_knots,
    equally_spaced_knots,
)
from daskrecon._types import Array, Partial

_DESIGNS = {"polynomial": chebyshev_knots, "spline": equally_spaced_knots}


def check_one_input(interpolator: str, d: int) -> None:
    if d != 1:
        raise DataError(
            option("interpolator", interpolator)
            + f" needs exactly one input, and the data has {d}; choose one with "
            + option("features", ...)
            + ", or use "
            + option("interpolator", "gp")
        )


def univariate_features(
    interpolator: str, m: int, knots: Array | None, sample: Sample
) -> BasisFeatures:
    """On the given knots; else on the data's own values if there are at most m; else the design."""
    if knots is None:
        knots = np.unique(np.r_[sample.rows.X[:, 0], sample.low, sample.high])
        if len(knots) > m:
            knots = _DESIGNS[interpolator](m, sample.low[0], sample.high[0])
    elif len(np.unique(knots)) < len(knots):
        raise DataError(
            option("interpolator", interpolator) + " needs knots that differ from each other"
        )
    return BasisFeatures.build(BASES[interpolator](np.sort(knots.ravel())))


def replicates(job: Job, knots: Array, sample: Sample) -> Partial | None:
    """The statistics of the rows on each knot, or None unless every row is on one."""
    assert job.screen is not None
    op = Replicates(job.screen, knots[:, 0])
    if op.rows(sample.rows)["count"].sum() < len(sample.rows):
        return None
    return job.run(op, "replicates")
