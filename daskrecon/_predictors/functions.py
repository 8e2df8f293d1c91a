"""A model as functions of rows in the user's units: transform, predictor and family in turn.

These objects travel to the workers, so each holds only what it needs.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from daskrecon._maths.families import Family, Latent
from daskrecon._predictors.base import Mean, Posterior
from daskrecon._predictors.domain import Domain
from daskrecon._predictors.state import State
from daskrecon._types import Array


@dataclass(frozen=True)
class RowFunction(ABC):
    """Gives NaN for a row with a missing input, and drops the target axis of a single target."""

    domain: Domain
    family: Family
    multi: bool

    def __call__(self, X: Array) -> tuple[Array, ...]:
        U, held = self.domain.points(X)
        with np.errstate(over="ignore", invalid="ignore"):
            complete = np.isfinite(U.sum())
        if complete:
            results = self._evaluate(X, U, held)
        else:
            usable = np.isfinite(U).all(axis=1)
            found = self._evaluate(X[usable], U[usable], None if held is None else held[usable])
            results = tuple(np.full((len(X), *part.shape[1:]), np.nan) for part in found)
            for result, part in zip(results, found, strict=True):
                result[usable] = part
        return results if self.multi else tuple(result[..., 0] for result in results)

    @property
    @abstractmethod
    def cost(self) -> float: ...

    @abstractmethod
    def _evaluate(self, X: Array, U: Array, held: Array | None) -> tuple[Array, ...]: ...


@dataclass(frozen=True)
class Values(RowFunction):
    mean: Mean

    @classmethod
    def of(cls, state: State) -> Self:
        return cls(state.domain, state.family, state.schema.multi, state.predictor.mean)

    @property
    def cost(self) -> float:
        return self.mean.cost

    def predictions(self, X: Array) -> Array:
        """For complete rows, and always with the target axis: (k, t)."""
        return self.family.mean(self.mean.values(self.domain.points(X)[0]))

    def _evaluate(self, X: Array, U: Array, held: Array | None) -> tuple[Array, ...]:
        return (self.family.mean(self.mean.values(U)),)


class Gradient(Values):
    def _evaluate(self, X: Array, U: Array, held: Array | None) -> tuple[Array, ...]:
        slope = self.family.gradient(self.mean.values(U), self.mean.gradient(U))
        return (self.domain.pull_back(X, U, slope),)


@dataclass(frozen=True)
class ValuesAndStd(RowFunction):
    posterior: Posterior

    @classmethod
    def of(cls, state: State, **more: Any) -> Self:
        return cls(state.domain, state.family, state.schema.multi, state.posterior, **more)

    @property
    def cost(self) -> float:
        return self.posterior.cost

    def _latent(self, X: Array, U: Array, held: Array | None) -> Latent:
        found, doubt = self.posterior(U), self.domain.doubt(X, held)
        return Latent(found.mean, found.variance + doubt, found.excess + doubt)

    def _evaluate(self, X: Array, U: Array, held: Array | None) -> tuple[Array, ...]:
        latent = self._latent(X, U, held)
        return self.family.mean(latent.mean), self.family.std(latent)


@dataclass(frozen=True)
class Interval(ValuesAndStd):
    level: float

    def _evaluate(self, X: Array, U: Array, held: Array | None) -> tuple[Array, ...]:
        return self.family.interval(self._latent(X, U, held), self.level)


@dataclass(frozen=True)
class WithInterval(Interval):
    """The prediction, its standard deviation if asked for, and the interval."""

    with_std: bool

    def _evaluate(self, X: Array, U: Array, held: Array | None) -> tuple[Array, ...]:
        latent, family = self._latent(X, U, held), self.family
        std = (family.std(latent),) if self.with_std else ()
        return family.mean(latent.mean), *std, *family.interval(latent, self.level)
