"""A model as functions of rows in the user's units: transform, predictor and family in turn.

These objects travel to the workers, so each holds only what it needs.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from daskrecon._errors import DataError
from daskrecon._maths.compiled import FEW_ROWS, uncompiled
from daskrecon._maths.families import Family, Latent
from daskrecon._maths.local.partition import Partition
from daskrecon._predictors.domain import Domain
from daskrecon._predictors.state import State
from daskrecon._predictors.terms import Mean, Posterior
from daskrecon._sources.grouping import Grouping
from daskrecon._types import Array

#: Factorising a patch costs a third as much as the variances of this many rows.
_ROWS_PER_FACTOR = 200


class At(NamedTuple):
    X: Array
    U: Array
    #: How far the points were held back, if any was.
    held: Array | None
    offset: Array | None
    noise: Array | None = None


def _at_points(function: Callable[[Array], Array], U: Array) -> Array:
    """A few points never use Numba, so their results do not depend on whether it is loaded."""
    return uncompiled(function, U) if len(U) <= FEW_ROWS else function(U)


@dataclass(frozen=True)
class RowFunction(ABC):
    """Gives NaN for a row with a missing input, and drops the target axis of a single target."""

    domain: Domain
    family: Family
    multi: bool
    #: For rows that come with none.
    offset: float | None = field(default=None, kw_only=True)
    noise: float | None = field(default=None, kw_only=True)
    #: If it is quicker for rows that lie together.
    grouping: Grouping | None = field(default=None, kw_only=True)

    def __call__(
        self, X: Array, offset: Array | None = None, noise: Array | None = None
    ) -> tuple[Array, ...]:
        if noise is None and self.noise is not None:
            noise = np.full(len(X), self.noise)
        if noise is not None and (noise < 0).any():
            raise DataError(f"a noise is {np.nanmin(noise):g}; a deviation cannot be negative")
        if offset is None and self.offset is not None:
            offset = np.full(len(X), self.offset)
        at = At(X, *self.domain.points(X), offset, noise)
        if np.isfinite(at.U).all() and (offset is None or np.isfinite(offset).all()):
            results = self._evaluate(at)
        else:
            usable = np.isfinite(at.U).all(axis=1) & np.isfinite(0 if offset is None else offset)
            parts = self._evaluate(At(*(None if v is None else v[usable] for v in at)))  # type: ignore[arg-type]
            results = tuple(np.full((len(X), *part.shape[1:]), np.nan) for part in parts)
            for result, part in zip(results, parts, strict=True):
                result[usable] = part
        return results if self.multi else tuple(result[..., 0] for result in results)

    def watched(self, X: Array, offset: Array | None) -> tuple[Array, ...]:
        """The same, with a warning of strays, and in fewer steps if the rows are ordinary."""
        U = self.domain.inner_points(X)
        if U is None or (offset is not None and not np.isfinite(offset).all()):
            self.domain.warn(self.domain.strays(X))
            return self(X, offset)
        results = self._evaluate(At(X, U, None, offset))
        return results if self.multi else tuple(result[..., 0] for result in results)

    @property
    @abstractmethod
    def cost(self) -> float: ...

    @abstractmethod
    def _evaluate(self, at: At) -> tuple[Array, ...]: ...


@dataclass(frozen=True)
class Values(RowFunction):
    mean: Mean

    @classmethod
    def of(cls, state: State) -> Self:
        return cls(state.domain, state.family, state.has_axis, state.predictor.mean)

    @property
    def cost(self) -> float:
        return self.mean.cost

    def eta(self, X: Array) -> Array:
        """For complete rows, without an offset."""
        return self.mean.values(self.domain.points(X)[0])

    def linked(self, X: Array) -> Array:
        """The predictions on the link's scale, for complete rows and without an offset."""
        return self.family.linked(self.eta(X))

    def predictions(self, X: Array, offset: Array | None = None) -> Array:
        """For complete rows, and always with a last axis."""
        return self.family.mean(self.family.shifted(self.eta(X), offset))

    def _evaluate(self, at: At) -> tuple[Array, ...]:
        eta = self.family.shifted(_at_points(self.mean.values, at.U), at.offset)
        return (self.family.mean(eta),)


class Gradient(Values):
    def _evaluate(self, at: At) -> tuple[Array, ...]:
        eta = self.family.shifted(_at_points(self.mean.values, at.U), at.offset)
        slope = self.family.gradient(eta, _at_points(self.mean.gradient, at.U))
        return (self.domain.pull_back(at.X, at.U, slope),)


@dataclass(frozen=True)
class PatchOf:
    """The number of one of each row's patches."""

    domain: Domain
    partition: Partition
    centre: Array

    def __call__(self, X: Array) -> Array:
        V = np.nan_to_num(self.domain.points(X)[0] - self.centre, posinf=0, neginf=0)
        routes = self.partition.route(np.ascontiguousarray(V))
        patches = np.zeros(len(X), np.int32)
        patches[routes.rows] = np.searchsorted(routes.ends, np.arange(len(routes.rows)), "right")
        return patches


@dataclass(frozen=True)
class ValuesAndStd(RowFunction):
    posterior: Posterior

    @classmethod
    def of(cls, state: State, **more: Any) -> Self:
        patches = state.predictor.patches
        if patches is not None and len(patches.partition) > 1:
            place = PatchOf(state.domain, patches.partition, patches.prior.centre)
            more["grouping"] = Grouping(_ROWS_PER_FACTOR * len(patches.partition), place)
        return cls(state.domain, state.family, state.has_axis, state.posterior, **more)

    @property
    def cost(self) -> float:
        return self.posterior.cost

    def latent(self, X: Array, offset: Array | None, noise: Array | None) -> Latent:
        """For complete rows."""
        return self._latent(At(X, *self.domain.points(X), offset, noise))

    def _latent(self, at: At) -> Latent:
        latent = self.posterior(at.U)
        unknown = self.domain.doubt(at.X, at.held)
        mean = self.family.shifted(latent.mean, at.offset)
        return Latent(mean, latent.variance + unknown, latent.excess + unknown, at.noise)

    def _evaluate(self, at: At) -> tuple[Array, ...]:
        latent = self._latent(at)
        return self.family.mean(latent.mean), self.family.std(latent)


@dataclass(frozen=True)
class Interval(ValuesAndStd):
    level: float

    def _evaluate(self, at: At) -> tuple[Array, ...]:
        return self.family.interval(self._latent(at), self.level)


@dataclass(frozen=True)
class WithInterval(Interval):
    """The prediction, its standard deviation if asked for, and the interval."""

    with_std: bool

    def _evaluate(self, at: At) -> tuple[Array, ...]:
        latent = self._latent(at)
        family = self.family
        std = (family.std(latent),) if self.with_std else ()
        return family.mean(latent.mean), *std, *family.interval(latent, self.level)


class Classes(Values):
    """The position of the likeliest class."""

    def _evaluate(self, at: At) -> tuple[Array, ...]:
        (p,) = super()._evaluate(at)
        return (1.0 * (p.argmax(axis=1, keepdims=True) if p.shape[1] > 1 else p > 0.5),)
