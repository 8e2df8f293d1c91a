"""The paper's predictor: one basis of m knots, fitted to all rows."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from daskrecon._maths.families import Latent, Statistics
from daskrecon._maths.features import Features, ridge
from daskrecon._maths.kernels import Kernel
from daskrecon._maths.moments import Moments
from daskrecon._maths.solve import InverseGram, Solution, Spectrum
from daskrecon._predictors import basis_form
from daskrecon._predictors.basis_form import Functions
from daskrecon._stored import Stored
from daskrecon._types import Array, Partial

_GRADIENT_ROWS = 1024
#: So few rows do not repay setting up a tile.
_FEW_ROWS = 4
#: Points on the curves of GCV against λ and against m.
_PENALTIES, _SIZES = 300, 9
#: A mean squared power function this small shows that every row lies on a knot.
_ON_KNOTS = 1e-13


@dataclass(frozen=True)
class BasisMean:
    features: Features
    weights: Array  #: on the raw features

    @property
    def cost(self) -> float:
        return self.features.raw_cost

    def values(self, U: Array) -> Array:
        if len(U) <= _FEW_ROWS and self._direct is not None:
            return self._direct(U)
        return self.features.values(U, self.weights)

    @cached_property
    def _direct(self) -> Callable[[Array], Array] | None:
        return self.features.direct(self.weights)

    def gradient(self, U: Array) -> Array:
        result = np.empty((*U.shape, self.weights.shape[1]))
        for start in range(0, len(U), _GRADIENT_ROWS):
            rows = slice(start, start + _GRADIENT_ROWS)
            result[rows] = self.features.raw_gradient(U[rows], self.weights)
        return result


@dataclass(frozen=True)
class BasisPosterior:
    """The variance of η(u): that of the coefficients, and τ² times the squared power function."""

    mean: BasisMean
    #: One for all columns of η, or one for each.
    covariances: Sequence[InverseGram]
    penalty: Array
    scale: Array  #: σ²/n
    tau: Array  #: τ²
    mean_power: float

    @property
    def cost(self) -> float:
        return self.mean.cost + (1.0 + 2 * len(self.covariances)) * self.mean.features.size**2

    def __call__(self, U: Array) -> Latent:
        features, weights = self.mean.features, self.mean.weights
        values, variance, excess = np.empty((3, len(U), weights.shape[1]))
        for rows, tile in features.tiles(U):
            values[rows] = (weights.T @ tile).T
            estimation, prior = self._parts(*features.transform(tile))
            variance[rows] = estimation + prior * self.tau
            # σ² comes from residuals, so it holds the average interpolation error already.
            excess[rows] = estimation + np.maximum(prior - self.mean_power, 0) * self.tau
        return Latent(values, variance, excess)

    def _parts(self, F: Array, power: Array) -> tuple[Array, Array]:
        """The variance from estimation, and the prior's share that no row informs."""
        penalties = np.split(self.penalty, len(self.covariances))
        forms = [one.forms(F, own) for one, own in zip(self.covariances, penalties, strict=True)]
        known, unknown = zip(*forms, strict=True)
        return np.hstack(known) * self.scale, power[:, None] + np.column_stack(unknown)


@dataclass(frozen=True, kw_only=True)
class GlobalBasis:
    interpolator: str
    kernel: Kernel | None
    features: Features
    moments: Moments
    solution: Solution
    #: The count, weight, mean and scatter of the rows on each knot, if every row lies on one.
    replicates: Partial | None = None

    patches = None

    @property
    def basis(self) -> Self:
        return self

    @cached_property
    def spectrum(self) -> Spectrum:
        return Spectrum(self.moments, self.features.free)

    def _working_weight(self) -> Array:
        return np.ones(())

    def _spectra(self) -> list[Spectrum]:
        return [self.spectrum]

    @property
    def knots(self) -> Array:
        return self.features.knots

    @property
    def n_knots(self) -> int:
        return len(self.features.knots)

    @property
    def statistics(self) -> Statistics:
        rows = self.moments.rows
        weight = self.moments.weight
        fit = self.solution
        return Statistics(rows, weight, fit.penalty, fit.loss, fit.edf, fit.gcv)

    @property
    def knot_variance(self) -> Array | None:
        """The sample variance (m, t) of the rows on each knot, if every row lies on one."""
        if (sums := self.replicates) is None:
            return None
        count = np.where(sums["count"] > 1, sums["count"], np.nan)
        return sums["scatter"] * count / (count - 1) / sums["weight"]

    @property
    def description(self) -> str:
        return self.features.description or f"{self.interpolator} interpolator"

    @cached_property
    def mean(self) -> BasisMean:
        coefficients = self.features.admissible(self.solution.coefficients, self._hessian)
        return BasisMean(self.features, self.features.raw_weights(coefficients))

    def _hessian(self, column: int) -> Array:
        features = self.features
        penalty = ridge(features.free, features.size, self.solution.penalty[column])
        return self._gram(column) + np.diag(penalty)

    def _gram(self, column: int) -> Array:
        return self.moments.gram / self.moments.weight

    def posterior(self, dispersion: Array) -> BasisPosterior:
        solution = self.solution
        spectra = self._spectra()
        n = self.moments.rows
        mean_power = self.moments.power / self.moments.weight
        penalised = np.square(solution.coefficients[self.features.free :]).sum(axis=0)
        used = np.maximum(solution.edf - [one.free_rank for one in spectra], 1e-3)
        with np.errstate(divide="ignore", invalid="ignore"):
            tau = dispersion / (n * solution.penalty)  # the paper's λ = σ²/(nτ²)
            if self.n_knots < n:
                # With few knots and many rows λ hardly matters, so it says little about τ². The
                # coefficients' size does, and so does the residual, which holds what knots miss.
                residual = dispersion / self._working_weight()
                tau = np.fmin(np.fmin(tau, penalised / used), residual / (2 * mean_power))
        tau = np.where(np.isfinite(tau), tau, penalised / used)
        if self.n_knots < n and mean_power < _ON_KNOTS:
            # Repeated runs without noise leave no residual, which says nothing of other points.
            tau = np.maximum(tau, penalised / used)
        scale = np.nan_to_num(dispersion) / n
        if n == 1:  # nothing is known of the noise, or of how the function varies
            scale = np.full(len(scale), np.inf)
        covariances = [one.covariance for one in spectra]
        return BasisPosterior(self.mean, covariances, solution.penalty, scale, tau, mean_power)

    def gcv_by_penalty(self, target: int) -> tuple[Array, Array]:
        """Values of λ and their GCV, NaN where it is undefined. Empty if λ does nothing."""
        low, high = self.spectrum.span()
        if low == high:
            return np.zeros(0), np.zeros(0)
        if chosen := self.solution.penalty[target]:
            low = min(low, math.log(chosen) - 2)
            high = max(high, math.log(chosen) + 2)
        penalties = np.exp(np.linspace(low, high, _PENALTIES))
        gcv = self.spectrum.curve(penalties, target)[2]
        return penalties, np.where(np.isfinite(gcv), gcv, np.nan)

    def gcv_by_size(self, penalty: float | None) -> tuple[Array, Array]:
        """Numbers of knots, and GCV if only that many are kept. Empty if that needs the rows."""
        features, moments = self.features, self.moments
        if not features.nested or features.size <= features.free + 1:
            return np.zeros(0, int), np.zeros(0)
        least = max(features.free + 1, features.size / 8)
        sizes = np.unique(np.geomspace(least, features.size, _SIZES).round().astype(int))
        smaller = []
        for size in sizes[:-1]:
            anchor = np.where(np.arange(features.size)[:, None] < size, moments.anchor, 0)
            spectrum = Spectrum(moments.about(anchor).leading(size), features.free)
            smaller.append(spectrum.solve(penalty).gcv)
        gcv = np.array([*smaller, self.solution.gcv])
        return sizes, np.prod(gcv ** (1 / gcv.shape[1]), axis=1)

    @property
    def identity(self) -> object:
        return [self.knots, self.solution]

    def stored(self) -> Stored:
        features = basis_form.of_features(self.interpolator, self.features, self.kernel)
        sums = basis_form.of_sums(self.moments, self.solution, self.replicates)
        return features | sums | basis_form.of_check(self.features, self.solution)

    @classmethod
    def restore(cls, stored: Stored, functions: Functions, **more: Array) -> Self:
        features, kernel = basis_form.features(stored, functions)
        moments, solution, replicates = basis_form.sums(stored)
        basis_form.recognise(stored, features, solution)
        return cls(
            interpolator=stored.header["interpolator"], kernel=kernel, features=features,
            moments=moments, solution=solution, replicates=replicates, **more,
        )  # fmt: skip
