"""A model as functions of rows: values, standard deviations, intervals and gradients.

These objects travel to the workers, so each holds only what it needs.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import stdtrit

from daskrecon._maths.features import Features
from daskrecon._maths.solve import Covariance
from daskrecon._predictors.state import State
from daskrecon._types import Array

_GRADIENT_ROWS = 1024


def noise_variance(state: State) -> Array:
    """σ² of each target, for a row of average weight: RSS / (n - edf), and what tuning hid."""
    n, solution = state.moments.rows, state.solution
    spare = n - solution.edf
    unknown = np.full(len(spare), np.nan)
    return np.divide(solution.loss * n, spare, out=unknown, where=spare > 1e-9 * n) + state.optimism


@dataclass(frozen=True)
class Uncertainty:
    """The variance of f(x): that of the coefficients, and τ² times the squared power function."""

    covariance: Covariance
    penalty: Array
    noise: Array  #: σ²
    tau: Array  #: τ²
    mean_power: float
    rows: int

    @classmethod
    def of(cls, state: State) -> Self:
        moments, solution, noise = state.moments, state.solution, noise_variance(state)
        mean_power, n = moments.power / moments.weight, moments.rows
        penalised = np.square(solution.coefficients[state.features.free :]).sum(axis=0)
        used = np.maximum(solution.edf - state.spectrum.free_rank, 1e-3)
        with np.errstate(divide="ignore", invalid="ignore"):
            tau = noise / (n * solution.penalty)  # the paper's λ = σ²/(nτ²)
            if len(state.features.knots) < n:
                # With few knots and many rows λ hardly matters, so it says little about τ². The
                # coefficients' size does, and so does the residual, which holds what knots miss.
                tau = np.fmin(np.fmin(tau, penalised / used), noise / (2 * mean_power))
        tau = np.where(np.isfinite(tau), tau, penalised / used)
        noise = np.where(np.isnan(noise), 0, noise)
        return cls(state.spectrum.covariance, solution.penalty, noise, tau, mean_power, n)

    def parts(self, F: Array, power: Array) -> tuple[Array, Array]:
        """The variance (k, t) from estimation, and the prior's share (k,) that no row informs."""
        known, unknown = self.covariance.forms(F, self.penalty)
        return known * self.noise / self.rows, power + unknown


@dataclass(frozen=True)
class RowFunction(ABC):
    """Gives NaN for a row with a missing input, and drops the target axis of a single target."""

    features: Features
    weights: Array  #: on the raw features
    multi: bool

    def __call__(self, X: Array) -> tuple[Array, ...]:
        with np.errstate(over="ignore", invalid="ignore"):
            complete = np.isfinite(X.sum())
        if complete:
            results = self._evaluate(X)
        else:
            usable = np.isfinite(X).all(axis=1)
            found = self._evaluate(X[usable])
            results = tuple(np.full((len(X), *part.shape[1:]), np.nan) for part in found)
            for result, part in zip(results, found, strict=True):
                result[usable] = part
        return results if self.multi else tuple(result[..., 0] for result in results)

    @property
    def cost(self) -> float:
        return self.features.raw_cost

    @abstractmethod
    def _evaluate(self, X: Array) -> tuple[Array, ...]: ...


class Values(RowFunction):
    def _evaluate(self, X: Array) -> tuple[Array, ...]:
        return (self.features.values(X, self.weights),)


class Gradient(RowFunction):
    def _evaluate(self, X: Array) -> tuple[Array, ...]:
        result = np.empty((*X.shape, self.weights.shape[1]))
        for start in range(0, len(X), _GRADIENT_ROWS):
            rows = slice(start, start + _GRADIENT_ROWS)
            result[rows] = self.features.raw_gradient(X[rows], self.weights)
        return (result,)


@dataclass(frozen=True)
class ValuesAndStd(RowFunction):
    uncertainty: Uncertainty

    @property
    def cost(self) -> float:
        return self.features.raw_cost + 3.0 * self.features.size**2

    def _variance(self, estimation: Array, prior: Array) -> Array:
        return estimation + np.outer(prior, self.uncertainty.tau)

    def _evaluate(self, X: Array) -> tuple[Array, ...]:
        values, variance = np.empty((2, len(X), self.weights.shape[1]))
        for rows, tile in self.features.tiles(X):
            values[rows] = (self.weights.T @ tile).T
            variance[rows] = self._variance(*self.uncertainty.parts(*self.features.transform(tile)))
        return values, np.sqrt(variance)


@dataclass(frozen=True)
class Interval(ValuesAndStd):
    quantile: Array

    @staticmethod
    def quantile_for(state: State, level: float) -> Array:
        return stdtrit(np.maximum(state.moments.rows - state.solution.edf, 1), (1 + level) / 2)

    def _variance(self, estimation: Array, prior: Array) -> Array:
        # σ² comes from residuals, so it holds the average interpolation error already.
        excess = np.maximum(prior - self.uncertainty.mean_power, 0)
        return super()._variance(estimation, excess) + self.uncertainty.noise

    def _evaluate(self, X: Array) -> tuple[Array, ...]:
        values, std = super()._evaluate(X)
        return values - self.quantile * std, values + self.quantile * std
