"""Gaussian noise of one variance for each target."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import stdtrit

from daskrecon._maths.families.base import Latent, Statistics
from daskrecon._stored import Stored
from daskrecon._types import Array, Partial


@dataclass(frozen=True)
class Normal:
    statistics: Statistics
    #: The variance, for each target, that tuned knots hide from the residuals.
    optimism: Array

    name, measure, axis = "gaussian", "rmse", None

    @property
    def parameters(self) -> Partial:
        return {}

    def check(self, y: Array, numbers: Array) -> None:
        pass

    def figures(self, eta: Array, y: Array) -> Partial:
        return {}

    def observed(self, y: Array) -> Array:
        return y

    def shifted(self, eta: Array, offset: Array | None) -> Array:
        return eta if offset is None else eta + offset[:, None]

    @property
    def dispersion(self) -> Array:
        """σ² = RSS / (n - edf), and what tuning hid."""
        if self.statistics.noise is not None:
            return self.statistics.noise
        n = self.statistics.rows
        spare = n - self.statistics.edf
        variance = np.full(len(spare), np.nan)
        np.divide(self.statistics.loss * n, spare, out=variance, where=spare > 1e-9 * n)
        return variance + self.optimism

    def mean(self, eta: Array) -> Array:
        return eta

    def gradient(self, eta: Array, slope: Array) -> Array:
        return slope

    def std(self, latent: Latent) -> Array:
        return np.sqrt(latent.variance)

    def interval(self, latent: Latent, level: float) -> tuple[Array, Array]:
        spent = self.statistics.edf if self.statistics.noise is None else 1
        freedom = np.maximum(self.statistics.rows - spent, 1)
        std = np.sqrt(np.maximum(latent.excess + np.nan_to_num(self.dispersion), 0))
        half = stdtrit(freedom, (1 + level) / 2) * std
        return latent.mean - half, latent.mean + half

    def refitted(self, statistics: Statistics, share: float = 1.0) -> Self:
        return type(self)(statistics, share * self.optimism)

    def stored(self) -> Stored:
        return Stored({"family": self.name}, {"state/optimism": self.optimism})

    @classmethod
    def restore(cls, stored: Stored, statistics: Statistics) -> Self:
        return cls(statistics, stored["state/optimism"])
