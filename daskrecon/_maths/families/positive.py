"""Counts and positive amounts, with a log link."""

from abc import abstractmethod
from typing import Self

import numpy as np

from daskrecon._imports import imported
from daskrecon._maths.deferred import gammaincinv, gammaln, minimize, minimize_scalar, xlogy
from daskrecon._maths.families import compound
from daskrecon._maths.families.base import Family, Latent
from daskrecon._types import Array

LARGEST_LOG = 300.0
#: A negative binomial of this shape is a Poisson for any purpose.
_MOST_SHAPE = 1e8
#: The range in which a Tweedie power is sought, and where the search starts.
_POWERS, _MIDDLE_POWER = (1.02, 1.98), 1.5
#: It is estimated from the leading rows that hold so many positive targets.
_POSITIVE_ROWS = 4000


class _LogLink(Family):
    anchoring = 1e-6
    log_link = True

    def check(self, y: Array, numbers: Array) -> None:
        reason = f"and the {self.name} family needs counts, which are not negative"
        self._refuse(y, numbers, y[:, 0] < 0, reason)

    def _exposure(self, y: Array, offset: Array | None) -> Array:
        return np.ones(len(y)) if offset is None else self.mean(offset)

    def initialised(self, y: Array, w: Array, offset: Array | None) -> Self:
        total = w @ y[:, 0] or 0.5
        return self.changed(rate=total / (w @ self._exposure(y, offset)))

    def surrogate(self, y: Array, offset: Array | None) -> tuple[Array, Array | None]:
        """About the log of the rate where counts are large, and linear in it where they are not."""
        expected = self.parameters["rate"] * self._exposure(y, offset)[:, None]
        log_ratio = np.log1p(y) - np.log1p(expected)
        return log_ratio * (1 + 1 / expected), (expected / (1 + expected))[:, 0]

    def start(self, y: Array, w: Array, offset: Array | None, fitted: Array) -> Array:
        return np.full(y.shape, np.log(self.parameters["rate"]))

    def mean(self, eta: Array) -> Array:
        return np.exp(eta.clip(-LARGEST_LOG, LARGEST_LOG))

    def gradient(self, eta: Array, slope: Array) -> Array:
        return self.mean(eta)[:, None] * slope

    @abstractmethod
    def _quantile(self, share: float, mean: Array, spread: Array) -> Array:
        """Of a new observation whose mean has the squared coefficient of variation `spread`."""

    def interval(self, latent: Latent, level: float) -> tuple[Array, Array]:
        mean = self.mean(latent.mean)
        spread = np.expm1(latent.excess.clip(0, 3))
        lower = self._quantile((1 - level) / 2, mean, spread)
        return lower, self._quantile((1 + level) / 2, mean, spread)


def _count_quantile(share: float, mean: Array, spread: Array) -> Array:
    nbinom = imported("scipy.stats").nbinom
    shape = 1 / np.maximum(spread, 1 / _MOST_SHAPE)
    mean = mean.clip(1e-7, 1e15)
    return np.asarray(nbinom.ppf(share, shape, shape / (shape + mean)))


class Poisson(_LogLink):
    """The variance is the dispersion times μ, so that rates and any scale of weights work."""

    name = "poisson"

    def loss(self, eta: Array, y: Array) -> Array:
        return xlogy(y, y) - y * eta - y + self.mean(eta)

    def derivatives(self, eta: Array, y: Array) -> tuple[Array, Array]:
        mean = self.mean(eta)
        return y - mean, mean

    def estimated(self, eta: Array, y: Array, w: Array, edf: float) -> Self:
        """Pearson's estimate, with less weight on rows that expect few events."""
        expected = w[:, None] * self.mean(eta)
        precision = 1 / (expected + expected.mean())
        squares = np.square(w[:, None] * y - expected) / max(1 - edf / len(y), 0.1)
        dispersion = (precision * squares).sum(axis=0) / (precision * expected).sum() + 1e-20
        if (y == np.round(y)).all():
            return self.changed(dispersion=np.maximum(dispersion, 1))
        return self.changed(dispersion=dispersion, unit=dispersion)

    def _quantile(self, share: float, mean: Array, spread: Array) -> Array:
        """A rate is a count in the "unit" of one event."""
        unit = self.parameters.get("unit", 1.0)
        return unit * _count_quantile(share, mean / unit, spread)


class NegativeBinomial(_LogLink):
    """The variance is μ + μ²/shape."""

    name = "negative_binomial"

    def initialised(self, y: Array, w: Array, offset: Array | None) -> Self:
        return super().initialised(y, w, offset).changed(shape=1.0)

    def loss(self, eta: Array, y: Array) -> Array:
        mean = self.mean(eta)
        shape = self.parameters["shape"]
        return xlogy(y, y) - y * eta - (y + shape) * np.log((y + shape) / (mean + shape))

    def derivatives(self, eta: Array, y: Array) -> tuple[Array, Array]:
        mean = self.mean(eta)
        shape = self.parameters["shape"]
        share = shape / (mean + shape)
        return (y - mean) * share, mean * share * (y + shape) / (mean + shape)

    def working(self, eta: Array, y: Array) -> tuple[Array, Array]:
        mean = self.mean(eta)
        shape = self.parameters["shape"]
        return y / mean - 1, (mean * shape / (mean + shape))[:, 0]

    def held_out_loss(self, eta: Array, y: Array, w: Array) -> Array:
        return self.estimated(eta, y, w, 0.0)._minus_log_likelihood(eta, y)

    def _minus_log_likelihood(self, eta: Array, y: Array) -> Array:
        mean = self.mean(eta)
        shape = self.parameters["shape"]
        ways = gammaln(y + shape) - gammaln(shape) - y * np.log(shape)
        return (y + shape) * np.log1p(mean / shape) - y * eta - ways + gammaln(y + 1)

    def estimated(self, eta: Array, y: Array, w: Array, edf: float) -> Self:
        def loss(log: float) -> float:
            return float(w @ self.changed(shape=np.exp(log))._minus_log_likelihood(eta, y)[:, 0])

        best = minimize_scalar(loss, bounds=(-7, 14), method="bounded", options={"xatol": 1e-4})
        return self.changed(shape=np.exp(best.x))

    def _quantile(self, share: float, mean: Array, spread: Array) -> Array:
        return _count_quantile(share, mean, (1 + spread) * (1 + 1 / self.parameters["shape"]) - 1)


class Gamma(_LogLink):
    name = "gamma"

    def check(self, y: Array, numbers: Array) -> None:
        reason = "and the gamma family needs positive values, not zero or negative ones"
        self._refuse(y, numbers, y[:, 0] <= 0, reason)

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

    def estimated(self, eta: Array, y: Array, w: Array, edf: float) -> Self:
        """Pearson's estimate."""
        squares = w @ np.square(y / self.mean(eta) - 1)
        return self.changed(dispersion=squares / max(len(y) - edf, 1) + 1e-20)

    def _quantile(self, share: float, mean: Array, spread: Array) -> Array:
        spread = spread + self.dispersion * (1 + spread)
        return gammaincinv(1 / spread, share) * spread * mean


class Tweedie(_LogLink):
    """Amounts with exact zeros. The variance is the dispersion times μ^power, over the weight.

    The power is "given_power" if there is one, and else it is estimated.
    """

    name = "tweedie"

    @property
    def power(self) -> float:
        return float(self.parameters.get("power", self._common_power))

    @property
    def _common_power(self) -> float:
        """The one that every candidate of a fit starts from."""
        return float(self.parameters.get("given_power", _MIDDLE_POWER))

    def check(self, y: Array, numbers: Array) -> None:
        reason = "and the tweedie family needs amounts that are not negative"
        self._refuse(y, numbers, y[:, 0] < 0, reason)

    def surrogate(self, y: Array, offset: Array | None) -> tuple[Array, Array | None]:
        """Like the log near the mean, and finite at 0. It does not depend on the units."""
        exposure = self._exposure(y, offset)
        ratio = y / (self.parameters["rate"] * exposure[:, None])
        return 2 * np.log((1 + ratio) / 2), exposure ** (2 - self._common_power)

    def loss(self, eta: Array, y: Array) -> Array:
        return compound.half_deviance(eta.clip(-LARGEST_LOG, LARGEST_LOG), y, self.power)

    def derivatives(self, eta: Array, y: Array) -> tuple[Array, Array]:
        mean = self.mean(eta)
        power = self.power
        factor = mean ** (1 - power)
        return (y - mean) * factor, ((power - 1) * y + (2 - power) * mean) * factor

    def working(self, eta: Array, y: Array) -> tuple[Array, Array]:
        mean = self.mean(eta)
        return y / mean - 1, mean[:, 0] ** (2 - self.power)

    def held_out_loss(self, eta: Array, y: Array, w: Array) -> Array:
        """Deviances of different powers do not compare. At any one power the true mean is best."""
        return self.changed(power=self._common_power).loss(eta, y)

    def measured_as(self, other: Family) -> Self:
        assert isinstance(other, Tweedie)
        return self.changed(power=other.power)

    def estimated(self, eta: Array, y: Array, w: Array, edf: float) -> Self:
        power = self.power
        if "given_power" not in self.parameters and y.any():
            some = slice(np.searchsorted(np.cumsum(y > 0), _POSITIVE_ROWS) + 1)
            power = self._likeliest_power(eta[some], y[some], w[some])
        dispersion = self._pearson(eta, y, w, power) / max(1 - edf / len(y), 0.1)
        return self.changed(power=power, dispersion=dispersion)

    def _pearson(self, eta: Array, y: Array, w: Array, power: float) -> Array:
        """Pearson's estimate of the dispersion, with less weight on rows that are mostly 0."""
        mean = self.mean(eta)
        information = w[:, None] * mean ** (2 - power)
        share = information / (information + information.mean())
        squares = information * (np.square(y / mean - 1) + 1e-20)
        return np.asarray((share * squares).sum(axis=0) / share.sum())

    def _likeliest_power(self, eta: Array, y: Array, w: Array) -> float:
        """Jointly with the dispersion, in units of the mean, where the two hardly interact."""
        unit = y.mean()
        y = y / unit
        eta = (eta - np.log(unit)).clip(-LARGEST_LOG / 3, LARGEST_LOG / 3)

        def loss(x: Array) -> float:
            return -float(compound.log_density(eta[:, 0], y[:, 0], x[0], np.exp(x[1]) / w).mean())

        start = np.log(self._pearson(eta, y, w, self.power)[0])
        bounds = [_POWERS, (start - 10, start + 10)]
        options = {"eps": 1e-6, "ftol": 1e-8, "maxfun": 150}
        best = minimize(loss, [self.power, start], bounds=bounds, options=options)
        # Newton's rounds end when the parameters stop changing.
        return round(float(best.x[0]), 3)

    def _quantile(self, share: float, mean: Array, spread: Array) -> Array:
        spread = spread + self.dispersion * mean ** (self.power - 2) * (1 + spread)
        return mean * compound.quantile(share, spread, self.power)
