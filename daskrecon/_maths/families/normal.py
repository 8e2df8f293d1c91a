"""Gaussian noise of one variance for each target."""

from typing import Self

import numpy as np

from daskrecon._maths.deferred import stdtrit
from daskrecon._maths.families.base import Family, Latent, Statistics
from daskrecon._types import Array, Partial


class Normal(Family):
    """Its parameters follow from a fit's statistics, except for the inflation.

    If rows came with known deviations it has three variances more: "known", the mean of theirs;
    "further", which every row has on top of its own; and "weighting", which stood for that one in
    the weights.

    Files before format 3 have an "optimism" instead of that, which is added to σ².
    """

    name = "gaussian"
    measure = "rmse"
    quadratic = True

    @property
    def noise(self) -> Array:
        return self.inflation * self.dispersion

    @property
    def std_inflation(self) -> Array:
        return self.inflation

    def working_noise(self, eta: Array) -> Array:
        return np.broadcast_to(np.nan_to_num(self.noise), eta.shape)

    def loss(self, eta: Array, y: Array) -> Array:
        return np.square(y - eta) / 2

    def held_out_loss(self, eta: Array, y: Array, w: Array) -> Array:
        """Rounding is no reason to prefer a candidate."""
        return self.loss(eta, y) + np.square(1e-11 * y)

    def derivatives(self, eta: Array, y: Array) -> tuple[Array, Array]:
        return y - eta, np.ones(y.shape)

    def figures(self, eta: Array, y: Array) -> Partial:
        return {}

    def errors(self, eta: Array, y: Array) -> Array:
        return np.square(y - eta)

    def refitted(self, statistics: Statistics, share: float = 1.0) -> Self:
        optimism = share * self.parameters.get("optimism", 0.0)
        family = super().refitted(statistics, share).changed(optimism=optimism)
        if statistics.noise is None:
            noise = statistics.residual_variance + optimism
            spent = statistics.edf
        else:
            noise = statistics.noise
            spent = np.ones(1)
        return family.changed(dispersion=noise, freedom=np.maximum(statistics.rows - spent, 1))

    def std(self, latent: Latent) -> Array:
        return np.sqrt(self.std_inflation * latent.variance)

    def interval(self, latent: Latent, level: float) -> tuple[Array, Array]:
        quantile = stdtrit(self.parameters["freedom"], (1 + level) / 2)
        half = quantile * np.sqrt(self.predictive_variance(latent))
        return latent.mean - half, latent.mean + half

    def predictive_variance(self, latent: Latent) -> Array:
        """That of a new observation."""
        if self.further is None:
            return self.inflation * np.maximum(latent.excess + np.nan_to_num(self.dispersion), 0)
        known = self.parameters["known"] if latent.noise is None else latent.noise[:, None] ** 2
        return self.inflation * latent.variance + known + self.further
