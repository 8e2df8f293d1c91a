"""An error's covariance once some runs are made. It does not depend on their results."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from daskrecon._maths.error.base import Marginal
from daskrecon._types import Array

#: A difference of variances is rounding below this share of them.
_ROUNDING = 1e-10


class Conditional(NamedTuple):
    """An error at k rows, given the pending runs."""

    marginal: Marginal
    #: Its covariance with the runs' standardised innovations, (runs, k).
    explained: Array

    @property
    def variance(self) -> Array:
        before = self.marginal.variance
        after = before - np.square(self.explained).sum(axis=0)
        return np.where(after > _ROUNDING * before, after, 0)

    def covariance(self, other: "Conditional") -> Array:
        return self.marginal.covariance(other.marginal) - self.explained.T @ other.explained


@dataclass(frozen=True)
class Pending:
    """Runs that are chosen and not yet made. They are taken to have no noise.

    One noisy run adds little to many, so with its noise a whole batch would go to one place.
    """

    #: The error at them, and the inverse Cholesky factor of their results' covariance.
    marginal: Marginal
    whitening: Array

    def given(self, marginal: Marginal) -> Conditional:
        return Conditional(marginal, self.whitening @ self.marginal.covariance(marginal))

    def extended(self, marginal: Marginal, last: Conditional) -> "Pending":
        """With the run `last`. `marginal` is at all of them."""
        deviation = np.sqrt(last.variance[0])
        count = len(self.whitening)
        whitening = np.zeros((count + 1, count + 1))
        whitening[:count, :count] = self.whitening
        if deviation > 0:
            whitening[count] = np.r_[-last.explained[:, 0] @ self.whitening, 1] / deviation
        return Pending(marginal, whitening)
