"""Counts and positive amounts, with a log link."""

from abc import abstractmethod
from typing import Self

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import gammaincinv, gammaln, xlogy

from daskrecon._maths.families.base import Latent
from daskrecon._maths.families.likelihood import Likelihood
from daskrecon._types import Array

_LARGEST_LOG = 300.0
#: A negative binomial of this shape is a Poisson for any purpose.
_MOST_SHAPE = 1e8


class _LogLink(Likelihood):
    anchoring = 1e-6

    def check(self, y: Array, numbers: Array) -> None:
        self.refuse(y, numbers, y[:, 0] < 0, "counts, which are not negative")

    def begun(self, y: Array, w: Array, offset: Array | None) -> Self:
        exposure = np.ones(len(y)) if offset is None else self.mean(offset)
        return self.changed(rate=(w @ y[:, 0] + 0.5 * (not y.any())) / (w @ exposure), shape=1.0)

    def surrogate(self, y: Array, offset: Array | None) -> tuple[Array, Array | None]:
        """About the log of the rate where counts are large, and linear in it where they are not."""
        expected = self.parameters["rate"] * (
            np.ones(len(y)) if offset is None else self.mean(offset)
        )
        return np.log((y + 1) / (expected[:, None] + 1)) * (1 + 1 / expected[:, None]), expected / (
            1 + expected
        )

    def start(self, y: Array, w: Array, offset: Array | None, fitted: Array) -> Array:
        return np.full(y.shape, np.log(self.parameters["rate"]))

    def mean(self, eta: Array) -> Array:
        return np.exp(eta.clip(-_LARGEST_LOG, _LARGEST_LOG))

    def gradient(self, eta: Array, slope: Array) -> Array:
        return self.mean(eta)[:, None] * slope

    @abstractmethod
    def _quantile(self, share: float, mean: Array, spread: Array) -> Array:
        """Of a new observation whose mean has the squared coefficient of variation `spread`."""

    def interval(self, latent: Latent, level: float) -> tuple[Array, Array]:
        mean, spread = self.mean(latent.mean), np.expm1(latent.excess.clip(0, 3))
        return self._quantile((1 - level) / 2, mean, spread), self._quantile(
            (1 + level) / 2, mean, spread
        )


def _count_quantile(share: float, mean: Array, spread: Array) -> Array:
    from scipy.stats import nbinom  # slow to import

    shape, mean = 1 / np.maximum(spread, 1 / _MOST_SHAPE), mean.clip(1e-7, 1e15)
    return np.asarray(nbinom.ppf(share, shape, shape / (shape + mean)))


class Poisson(_LogLink):
    name = "poisson"

    def loss(self, eta: Array, y: Array) -> Array:
        return xlogy(y, y) - y * eta - y + self.mean(eta)

    def derivatives(self, eta: Array, y: Array) -> tuple[Array, Array]:
        mean = self.mean(eta)
        return y - mean, mean

    def _quantile(self, share: float, mean: Array, spread: Array) -> Array:
        return _count_quantile(share, mean, spread)


class NegativeBinomial(_LogLink):
    """The variance is μ + μ²/shape."""

    name = "negative_binomial"

    def loss(self, eta: Array, y: Array) -> Array:
        mean, shape = self.mean(eta), self.parameters["shape"]
        return xlogy(y, y) - y * eta - (y + shape) * np.log((y + shape) / (mean + shape))

    def derivatives(self, eta: Array, y: Array) -> tuple[Array, Array]:
        mean, shape = self.mean(eta), self.parameters["shape"]
        share = shape / (mean + shape)
        return (y - mean) * share, mean * share * (y + shape) / (mean + shape)

    def working(self, eta: Array, y: Array) -> tuple[Array, Array]:
        mean, shape = self.mean(eta), self.parameters["shape"]
        return y / mean - 1, (mean * shape / (mean + shape))[:, 0]

    def comparable(self, eta: Array, y: Array) -> Array:
        mean, shape = self.mean(eta), self.parameters["shape"]
        ways = gammaln(y + shape) - gammaln(shape) - y * np.log(shape)
        return ((y + shape) * np.log1p(mean / shape) - y * eta - ways + gammaln(y + 1))[:, 0]

    def adapted(self, eta: Array, y: Array, w: Array, edf: float) -> Self:
        def loss(log: float) -> float:
            return float(w @ self.changed(shape=np.exp(log)).comparable(eta, y))

        best = minimize_scalar(loss, bounds=(-7, 14), method="bounded", options={"xatol": 1e-4})
        return self.changed(shape=np.exp(best.x))

    def _quantile(self, share: float, mean: Array, spread: Array) -> Array:
        return _count_quantile(share, mean, (1 + spread) * (1 + 1 / self.parameters["shape"]) - 1)


class Gamma(_LogLink):
    name = "gamma"

    def check(self, y: Array, numbers: Array) -> None:
        self.refuse(y, numbers, y[:, 0] <= 0, "positive values, not zero or negative ones")

    def surrogate(self, y: Array, offset: Array | None) -> tuple[Array, Array | None]:
        return np.log(y) - (0 if offset is None else offset[:, None]), None

    def start(self, y: Array, w: Array, offset: Array | None, fitted: Array) -> Array:
        return fitted + np.log(w @ (y / self.mean(self.shifted(fitted, offset))) / w.sum())

    def loss(self, eta: Array, y: Array) -> Array:
        return y / self.mean(eta) - 1 + eta - np.log(y)

    def derivatives(self, eta: Array, y: Array) -> tuple[Array, Array]:
        ratio = y / self.mean(eta)
        return ratio - 1, ratio

    def working(self, eta: Array, y: Array) -> tuple[Array, None]:
        return y / self.mean(eta) - 1, None

    def adapted(self, eta: Array, y: Array, w: Array, edf: float) -> Self:
        """Pearson's estimate."""
        squares = w @ np.square(y / self.mean(eta) - 1)
        return self.changed(dispersion=squares / max(len(y) - edf, 1) + 1e-20)

    def _quantile(self, share: float, mean: Array, spread: Array) -> Array:
        spread = spread + self.dispersion * (1 + spread)
        return gammaincinv(1 / spread, share) * spread * mean
