"""What an error is, an error of finite rank, and a sum of independent errors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.random import Generator

from daskrecon._maths.deferred import ndtri
from daskrecon._maths.repeats import scrambled
from daskrecon._types import Array, Partial, prefixed, under

#: Draws of an error: from points (k, e) to their values (k, draws).
Paths = Callable[[Array], Array]

_TILE_VALUES = 1 << 21


class Marginal(Protocol):
    """An error at some points."""

    @property
    def variance(self) -> Array: ...

    def covariance(self, other: Any) -> Array:
        """With the same error at other points, (k, other's k)."""


class Error(Protocol):
    """A function less its estimate: a Gaussian process e(u) of mean 0. It travels to workers."""

    def at(self, U: Array) -> Marginal: ...

    def paths(self, draws: int, random: Generator) -> Paths:
        """The first draws do not depend on how many there are."""

    def summed(self, U: Array, weights: Array) -> Partial:
        """The c sums Σ weightsᵢ e(uᵢ), for weights (k, c), in a form of bounded size."""

    def merged(self, parts: Sequence[Partial]) -> Partial:
        """The total of several results of `summed`."""

    def variance(self, sums: Partial) -> Array:
        """That of each of the sums, (c,)."""


def normals(key: int, indices: Array, draws: int) -> Array:
    """Standard normals (indices, draws), each of which depends on its index, draw and key alone."""
    numbers = (indices.astype(np.int64)[:, None] << 32) + np.arange(draws)
    return ndtri(np.maximum(scrambled(numbers, key), 2.0**-54))


def new_key(random: Generator) -> int:
    return int(random.integers(2**63))


@dataclass(frozen=True)
class Linear:
    """e(u) = loadings(u)'z, for independent standard normals z."""

    #: From points (k, e) to (rank, k).
    loadings: Callable[[Array], Array]
    rank: int

    def at(self, U: Array) -> "_LinearMarginal":
        return _LinearMarginal(self.loadings(U))

    def paths(self, draws: int, random: Generator) -> Paths:
        return _LinearPaths(self, normals(new_key(random), np.arange(self.rank), draws))

    def summed(self, U: Array, weights: Array) -> Partial:
        total = np.zeros((self.rank, weights.shape[1]))
        for rows in self.tiles(len(U)):
            total += self.loadings(U[rows]) @ weights[rows]
        return {"loadings": total}

    def merged(self, parts: Sequence[Partial]) -> Partial:
        return {"loadings": np.sum([part["loadings"] for part in parts], axis=0)}

    def variance(self, sums: Partial) -> Array:
        return np.square(sums["loadings"]).sum(axis=0)

    def tiles(self, count: int) -> list[slice]:
        step = max(_TILE_VALUES // max(self.rank, 1), 1)
        return [slice(start, start + step) for start in range(0, count, step)]


@dataclass(frozen=True)
class _LinearMarginal:
    loadings: Array

    @property
    def variance(self) -> Array:
        return np.square(self.loadings).sum(axis=0)

    def covariance(self, other: "_LinearMarginal") -> Array:
        return self.loadings.T @ other.loadings


@dataclass(frozen=True)
class _LinearPaths:
    error: Linear
    z: Array

    def __call__(self, U: Array) -> Array:
        result = np.empty((len(U), self.z.shape[1]))
        for rows in self.error.tiles(len(U)):
            result[rows] = self.error.loadings(U[rows]).T @ self.z
        return result


@dataclass(frozen=True)
class Sum:
    """e(x) = Σ √shareᵢ · eᵢ(points(x)), for independent errors eᵢ."""

    errors: Sequence[Error]
    shares: Sequence[float]
    points: Callable[[Array], Array] = np.asarray

    def at(self, X: Array) -> "_SumMarginal":
        U = self.points(X)
        return _SumMarginal([error.at(U) for error in self.errors], self.shares)

    def paths(self, draws: int, random: Generator) -> Paths:
        return _SumPaths(self, [error.paths(draws, random) for error in self.errors], draws)

    def summed(self, X: Array, weights: Array) -> Partial:
        U = self.points(X)
        return side_by_side([error.summed(U, weights) for error in self.errors])

    def merged(self, parts: Sequence[Partial]) -> Partial:
        return merged_side_by_side(self.errors, parts)

    def variance(self, sums: Partial) -> Array:
        each = [error.variance(under(str(i), sums)) for i, error in enumerate(self.errors)]
        return np.array(self.shares) @ np.array(each)


def side_by_side(sums: Sequence[Partial]) -> Partial:
    """The sums of several errors, each under its position."""
    return {name: v for i, own in enumerate(sums) for name, v in prefixed(str(i), own).items()}


def merged_side_by_side(errors: Sequence[Error], parts: Sequence[Partial]) -> Partial:
    """The total of several results of `side_by_side`."""
    return side_by_side(
        [error.merged([under(str(i), part) for part in parts]) for i, error in enumerate(errors)]
    )


@dataclass(frozen=True)
class _SumMarginal:
    parts: Sequence[Marginal]
    shares: Sequence[float]

    @property
    def variance(self) -> Array:
        return np.array(self.shares) @ np.array([part.variance for part in self.parts])

    def covariance(self, other: "_SumMarginal") -> Array:
        each = zip(self.shares, self.parts, other.parts, strict=True)
        return np.asarray(sum(share * ours.covariance(theirs) for share, ours, theirs in each))


@dataclass(frozen=True)
class _SumPaths:
    error: Sum
    parts: Sequence[Paths]
    draws: int

    def __call__(self, X: Array) -> Array:
        U = self.error.points(X)
        total = np.zeros((len(U), self.draws))
        for share, paths in zip(self.error.shares, self.parts, strict=True):
            total += np.sqrt(share) * paths(U)
        return total
