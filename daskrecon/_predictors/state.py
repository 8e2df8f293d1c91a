"""All that a model knows."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from daskrecon._fitting.gram import Estimate
from daskrecon._maths.features import Features
from daskrecon._maths.kernels import Kernel
from daskrecon._maths.moments import Moments
from daskrecon._maths.solve import Solution, Spectrum
from daskrecon._schema.columns import Schema
from daskrecon._types import Array, Partial

_SENSITIVITY_WORK = 2e8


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
    #: What the function `sensitivity` found on a sample.
    sensitivity: Array
    #: The variance, for each target, that tuned knots hide from the residuals.
    optimism: Array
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


def sensitivity(estimate: Estimate, X: Array, schema: Schema) -> Array:
    """Half the mean squared change in f when one input is taken from another row, (d, t).

    This is Jansen's estimate of the total Sobol effect. A category's indicators change together,
    and share their effect in proportion to their variance.
    """
    features = estimate.features
    weights = features.raw_weights(estimate.solution.coefficients)
    X = X[: int(np.clip(_SENSITIVITY_WORK / (features.raw_cost * X.shape[1]), 64, 4096))]
    fitted, effects, first = features.values(X, weights), [], 0
    for column in schema.inputs:
        group = slice(first, first := first + len(column.feature_names))
        mixed = X.copy()
        mixed[:, group] = np.roll(X[:, group], 1, axis=0)
        effect = np.square(features.values(mixed, weights) - fitted).mean(axis=0) / 2
        variance = X[:, group].var(axis=0) + 1e-300
        effects.append(np.outer(variance / variance.sum(), effect))
    return np.vstack(effects)
