"""What users are told of a model's local level."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from daskrecon._maths.local.prior import Prior
from daskrecon._maths.transform import Transform
from daskrecon._predictors.state import State
from daskrecon._types import Array


@dataclass(frozen=True, repr=False)
class _LocalKernel:
    prior: Prior
    transform: Transform

    def __call__(self, X: ArrayLike, Y: ArrayLike | None = None) -> Array:
        A, B = (np.asarray(rows, dtype=float) for rows in (X, X if Y is None else Y))
        A, B = (self.transform(rows.reshape(len(rows), -1)) - self.prior.centre for rows in (A, B))
        return self.prior.kernel(A, B)

    def __repr__(self) -> str:
        terms = (f"{share:.3g} × {words}" for share, words in self.prior.kernel.terms)
        return " + ".join(terms)


@dataclass(frozen=True)
class Patches:
    """What `Model.patches` gives: a description of the local level of a model.

    A patch is a small Gaussian process of nearby knots. Many are blended, on top of a global fit,
    to follow fine detail.

    Attributes
    ----------
    count : int
        The number of patches.
    size : int
        The knots in each. Neighbouring patches share most of theirs.
    n_knots : int
        The local knots in all. They are the last rows of `Model.knots`.
    kernel : callable
        The patches' covariance between two sets of rows in the units of the data, up to a factor.
    global_share : float
        How much of the global level is kept under the patches, from 0 to 1.

    Examples
    --------
    >>> import daskrecon
    >>> X, y = daskrecon.datasets.borehole(50)
    >>> patches = daskrecon.fit(X, y).patches  # few rows make one exact Gaussian process
    >>> patches.count, patches.n_knots
    (1, 50)
    """

    count: int
    size: int
    n_knots: int
    kernel: Any = field(compare=False)
    global_share: float


def patches_of(state: State) -> Patches | None:
    if (level := state.predictor.patches) is None:
        return None
    partition, prior = level.partition, level.prior
    kernel = _LocalKernel(prior, state.transform)
    share = float(prior.share.mean())
    count, size = partition.members.shape
    return Patches(count, size, int(partition.owned.sum()), kernel, share)
