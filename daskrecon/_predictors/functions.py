"""A model as functions of rows in the user's units: transform, predictor and family in turn.

These objects travel to the workers, so each holds only what it needs.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np

from daskrecon._maths.families import Family
from daskrecon._maths.transform import Transform
from daskrecon._predictors.base import Mean, Posterior
from daskrecon._predictors.state import State
from daskrecon._types import Array


@dataclass(frozen=True)
class RowFunction(ABC):
    """Gives NaN for a row with a missing input, and drops the target axis of a single target."""

    transform: Transform
    family: Family
    multi: bool

    def __call__(self, X: Array) -> tuple[Array, ...]:
        U = self.transform(X)
        with np.errstate(over="ignore", invalid="ignore"):
            complete = np.isfinite(U.sum())
        if complete:
            results = self._evaluate(X, U)
        else:
            usable = np.isfinite(U).all(axis=1)
            found = self._evaluate(X[usable], U[usable])
            results = tuple(np.full((len(X), *part.shape[1:]), np.nan) for part in found)
            for result, part in zip(results, found, strict=True):
                result[usable] = part
        return results if self.multi else tuple(result[..., 0] for result in results)

    @property
    @abstractmethod
    def cost(self) -> float: ...

    @abstractmethod
    def _evaluate(self, X: Array, U: Array) -> tuple[Array, ...]: ...


@dataclass(frozen=True)
class Values(RowFunction):
    mean: Mean

    @classmethod
    def of(cls, state: State) -> Self:
        return cls(state.transform, state.family, state.schema.multi, state.predictor.mean)

    @property
    def cost(self) -> float:
        return self.mean.cost

    def predictions(self, X: Array) -> Array:
        """For complete rows, and always with the target axis: (k, t)."""
        return self.family.mean(self.mean.values(self.transform(X)))

    def _evaluate(self, X: Array, U: Array) -> tuple[Array, ...]:
        return (self.family.mean(self.mean.values(U)),)


class Gradient(Values):
    def _evaluate(self, X: Array, U: Array) -> tuple[Array, ...]:
        slope = self.family.gradient(self.mean.values(U), self.mean.gradient(U))
        return (self.transform.pull_back(X, slope),)


@dataclass(frozen=True)
class ValuesAndStd(RowFunction):
    posterior: Posterior

    @classmethod
    def of(cls, state: State, **more: float) -> Self:
        return cls(state.transform, state.family, state.schema.multi, state.posterior, **more)

    @property
    def cost(self) -> float:
        return self.posterior.cost

    def _evaluate(self, X: Array, U: Array) -> tuple[Array, ...]:
        latent = self.posterior(U)
        return self.family.mean(latent.mean), self.family.std(latent)


@dataclass(frozen=True)
class Interval(ValuesAndStd):
    level: float

    def _evaluate(self, X: Array, U: Array) -> tuple[Array, ...]:
        return self.family.interval(self.posterior(U), self.level)
