"""All that a model knows."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from daskrecon._data.schema import Schema
from daskrecon._fitting.gram import Estimate
from daskrecon._maths.features import Features
from daskrecon._maths.kernels import Kernel
from daskrecon._maths.moments import Moments
from daskrecon._maths.solve import Solution, Spectrum
from daskrecon._types import Array, Partial


@dataclass(frozen=True)
class Step:
    """One entry of `Model.history`.

    Attributes
    ----------
    m : int
        The number of knots.
    gcv : float
        GCV over all rows; with several targets, the geometric mean.
    stage : str
        What led to it: "fit", "auto", "gain", "residual" or "update".
    """

    m: int
    gcv: float
    stage: str

    @classmethod
    def _of(cls, m: int, solution: Solution, stage: str) -> Self:
        gcv = solution.gcv
        return cls(m, float(np.prod(gcv ** (1 / len(gcv)))), stage)


@dataclass(frozen=True, kw_only=True)
class State:
    schema: Schema
    interpolator: str  #: "gp", "polynomial", "spline" or "custom"
    kernel: Kernel | None
    features: Features
    moments: Moments
    solution: Solution
    fixed_penalty: float | None
    missing: str
    seed: int
    dropped: int
    low: Array
    high: Array
    #: The mean of (df/dx_j × the spread of x_j)² over a sample, (d, t); NaN without a gradient.
    sensitivity: Array
    history: tuple[Step, ...]
    notes: tuple[str, ...] = ()
    stopped_by: str | None = None
    #: What `Replicates` found, if every row lies on a knot.
    replicates: Partial | None = None

    @cached_property
    def spectrum(self) -> Spectrum:
        return Spectrum(self.moments, self.features.free)

    def after(self, estimate: Estimate, **changes: object) -> Self:
        """The state with a new fit, whose decomposition is kept for standard errors."""
        state = replace(
            self,
            features=estimate.features,
            moments=estimate.moments,
            solution=estimate.solution,
            **changes,  # type: ignore[arg-type]
        )
        vars(state)["spectrum"] = estimate.spectrum
        return state


def sensitivity(estimate: Estimate, X: Array) -> Array:
    features, coefficients = estimate.features, estimate.solution.coefficients
    if not features.differentiable:
        return np.full((X.shape[1], coefficients.shape[1]), np.nan)
    slopes = features.raw_gradient(X[:1024], features.raw_weights(coefficients))
    spread = np.where(np.ptp(X, axis=0) > 0, X.std(axis=0), 0)
    return np.square(slopes * spread[:, None]).mean(axis=0)
