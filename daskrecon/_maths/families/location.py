"""Targets on the whole line: heavy tails, noise that varies, and quantiles."""

from typing import Any, Self

import numpy as np

from daskrecon._maths.deferred import expit, gammaln, minimize, ndtri, stdtrit
from daskrecon._maths.families.base import Family, Latent
from daskrecon._types import Array, Partial

#: The range of Student's degrees of freedom.
_FREEDOM = (1.0, 100.0)
#: No scale is less than this share of the targets' own.
_FINEST = 1e-7
#: A variance that varies is at least this share of the mean one. Where the target is constant the
#: likelihood would otherwise have no bound, and the other rows would count for nothing.
_CALMEST = 1e-3
#: A target is far beyond this many spreads from the centre.
_FAR = 3.0


class _Location(Family):
    def initialised(self, y: Array, w: Array, offset: Array | None) -> Self:
        y = Family.surrogate(self, y, offset)[0]
        low, middle, high = np.quantile(y, [0.1, 0.5, 0.9])
        return self.changed(centre=middle, spread=(high - low) / 2.5 or y.std() or abs(middle) or 1)

    def _scale_of(self, residuals: Array) -> float:
        typical = np.median(np.abs(residuals)) / 0.6745 or residuals.std()
        return max(float(typical), _FINEST * float(self.parameters["spread"]))


class Student(_Location):
    """Noise of Student's distribution, whose scale and degrees of freedom are estimated."""

    name = "student"

    @property
    def noise(self) -> Array:
        return self.dispersion

    def surrogate(self, y: Array, offset: Array | None) -> tuple[Array, Array | None]:
        """Far targets are drawn in, and count less."""
        y = super().surrogate(y, offset)[0]
        centre = self.parameters["centre"]
        far = _FAR * self.parameters["spread"]
        return y.clip(centre - far, centre + far), np.where(np.abs(y[:, 0] - centre) > far, 0.05, 1)

    def _ratio(self, eta: Array, y: Array) -> Array:
        return np.square(y - eta) / (self.parameters["freedom"] * self.dispersion)

    def loss(self, eta: Array, y: Array) -> Array:
        return (
            (self.parameters["freedom"] + 1) / 2 * self.dispersion * np.log1p(self._ratio(eta, y))
        )

    def derivatives(self, eta: Array, y: Array) -> tuple[Array, Array]:
        nu = self.parameters["freedom"]
        weight = (1 + 1 / nu) / (1 + self._ratio(eta, y))
        return weight * (y - eta), weight * (nu + 1) / (nu + 3)

    def working(self, eta: Array, y: Array) -> tuple[Array, Array]:
        """An outlier has almost no weight, and its residual is bounded."""
        far = 6 * np.sqrt(self.parameters["freedom"] * self.dispersion)
        return (y - eta).clip(-far, far), 1 / (1 + self._ratio(eta, y)[:, 0]) + 1e-12

    def held_out_loss(self, eta: Array, y: Array, w: Array) -> Array:
        return self.estimated(eta, y, w, 0.0)._minus_log_likelihood(eta, y)

    def _minus_log_likelihood(self, eta: Array, y: Array) -> Array:
        nu = self.parameters["freedom"]
        constant = (
            gammaln(nu / 2) - gammaln((nu + 1) / 2) + np.log(np.pi * nu * self.dispersion) / 2
        )
        return self.loss(eta, y) / self.dispersion + constant

    def estimated(self, eta: Array, y: Array, w: Array, edf: float) -> Self:
        # Fitted residuals are smaller than new ones.
        r = (y - eta)[:20_000] / np.sqrt(max(1 - edf / len(y), 0.1))
        scale = self._scale_of(r)
        w = w[: len(r)]

        def family(x: Array) -> Any:
            return self.changed(freedom=np.exp(x[0]), dispersion=np.square(scale * np.exp(x[1:])))

        def loss(x: Array) -> float:
            total = w @ family(x)._minus_log_likelihood(0 * r, r)[:, 0]
            return float(total / len(r) - np.log(scale))

        return family(minimize(loss, [1.4, 0], bounds=[np.log(_FREEDOM), (-1, 1)], tol=1e-10).x)

    def figures(self, eta: Array, y: Array) -> Partial:
        return {"deviance": 2 * self._minus_log_likelihood(eta, y)[:, 0]}

    def interval(self, latent: Latent, level: float) -> tuple[Array, Array]:
        share = (1 + level) / 2
        noise = stdtrit(self.parameters["freedom"], share) ** 2 * self.dispersion
        half = np.sqrt(noise + ndtri(share) ** 2 * np.maximum(latent.excess, 0))
        return latent.mean - half, latent.mean + half


class _Spread(_Location):
    """A family that needs to know how far the targets scatter near a point, as well as where."""

    local_working = False

    def linked(self, eta: Array) -> Array:
        return self.mean(eta)

    def local_targets(self, y: Array, offset: Array | None) -> tuple[Array, None]:
        z = (self.surrogate(y, offset)[0] - self.parameters["centre"]) / self.parameters["spread"]
        return np.hstack([z, z * z]), None

    def local_inputs(self, local: Array) -> Array:
        both = np.column_stack([local[:, 0], np.arcsinh(20 * (local[:, 1] - local[:, 0] ** 2))])
        return np.repeat(both[:, None], self.width, axis=1)


def _normal_loss(residuals: Array, variance: Array) -> Array:
    return (np.square(residuals) / variance + np.log(2 * np.pi * variance)) / 2


class Heteroscedastic(_Spread):
    """Normal noise. The columns of η are its mean and the log of its variance."""

    name = "heteroscedastic"

    @property
    def width(self) -> int:
        return 2

    def shifted(self, eta: Array, offset: Array | None) -> Array:
        return eta if offset is None else eta + np.outer(offset, [1, 0])

    def _variance(self, eta: Array) -> Array:
        finest = np.square(_FINEST * self.parameters["spread"])
        return np.exp(eta[:, 1:].clip(max=600)) + finest + self.parameters.get("floor", 0.0)

    def start(self, y: Array, w: Array, offset: Array | None, fitted: Array) -> Array:
        squares = w @ np.square(self.surrogate(y, offset)[0] - fitted) / w.sum()
        finest = np.square(_FINEST * self.parameters["spread"])
        return np.hstack([fitted, np.full(y.shape, np.log(squares + finest))])

    def estimated(self, eta: Array, y: Array, w: Array, edf: float) -> Self:
        return self.changed(floor=_CALMEST * (w @ np.square(y - eta[:, :1]))[0] / len(y))

    def loss(self, eta: Array, y: Array) -> Array:
        return _normal_loss(y - eta[:, :1], self._variance(eta))

    def calibrated(self, eta: Array, y: Array, w: Array) -> Self:
        ratios = np.square(y - eta[:, :1]) / self._variance(eta)
        return self.changed(inflation=np.maximum(w @ ratios / len(y), 1))

    def held_out_loss(self, eta: Array, y: Array, w: Array) -> Array:
        return self.estimated(eta, y, w, 0.0).calibrated(eta, y, w).errors(eta, y) / 2

    def figures(self, eta: Array, y: Array) -> Partial:
        variance = self.inflation * self._variance(eta)
        return {"deviance": 2 * _normal_loss(y - eta[:, :1], variance)[:, 0]}

    def derivatives(self, eta: Array, y: Array) -> tuple[Array, Array]:
        variance = self._variance(eta)
        r = y - eta[:, :1]
        free = np.exp(eta[:, 1:].clip(max=600)) / variance
        score = np.hstack([r / variance, free * (r * r / variance - 1) / 2])
        return score, np.hstack([1 / variance, np.full(y.shape, 0.5)])

    def working(self, eta: Array, y: Array) -> tuple[Array, None]:
        score, curvature = self.derivatives(eta, y)
        return (score / curvature).clip(max=[np.inf, 8]), None

    def mean(self, eta: Array) -> Array:
        return eta[:, :1]

    def gradient(self, eta: Array, slope: Array) -> Array:
        return slope[:, :, :1]

    def interval(self, latent: Latent, level: float) -> tuple[Array, Array]:
        doubt = latent.excess.clip(min=0)
        noise = self.inflation * self._variance(latent.mean + doubt.clip(max=4) / 2)
        variance = noise + doubt[:, :1]
        half = ndtri((1 + level) / 2) * np.sqrt(variance)
        return latent.mean[:, :1] - half, latent.mean[:, :1] + half


class Quantiles(_Spread):
    """The pinball loss at each of "levels", smoothed over a logistic band of the "bandwidth"."""

    name = "quantile"
    measure = "pinball"

    @property
    def _levels(self) -> Array:
        return np.atleast_1d(self.parameters["levels"])

    @property
    def width(self) -> int:
        return len(self._levels)

    @property
    def axis(self) -> str | None:
        return "quantile" if self.parameters["levels"].ndim else None

    def surrogate(self, y: Array, offset: Array | None) -> tuple[Array, None]:
        """Far targets are drawn in by a rising map, which keeps the order of the quantiles."""
        centre = self.parameters["centre"]
        far = _FAR * self.parameters["spread"]
        return centre + far * np.arcsinh((super().surrogate(y, offset)[0] - centre) / far), None

    def start(self, y: Array, w: Array, offset: Array | None, fitted: Array) -> Array:
        return fitted + np.quantile(y - self.shifted(fitted, offset), self._levels)

    def observed(self, y: Array) -> None:
        return None

    def loss(self, eta: Array, y: Array) -> Array:
        r = y - eta
        band = self.parameters["bandwidth"]
        pinball = np.maximum(self._levels * r, (self._levels - 1) * r)
        return pinball + band * np.log1p(np.exp(-np.abs(r) / band))

    def derivatives(self, eta: Array, y: Array) -> tuple[Array, Array]:
        below = expit((eta - y) / self.parameters["bandwidth"])
        # A little of the average curvature keeps steps finite where no row is near the curve.
        average = self._levels * (1 - self._levels) / self.dispersion
        curvature = below * (1 - below) / self.parameters["bandwidth"]
        return self._levels - below, curvature + 0.02 * average

    def working(self, eta: Array, y: Array) -> tuple[Array, None]:
        score = self.derivatives(eta, y)[0]
        return score * self.dispersion / (self._levels * (1 - self._levels)), None

    def working_noise(self, eta: Array) -> Array:
        return np.broadcast_to(self.dispersion**2 / (self._levels * (1 - self._levels)), eta.shape)

    def estimated(self, eta: Array, y: Array, w: Array, edf: float) -> Self:
        """The dispersion gives η its sandwich variance."""
        r = y - eta
        levels = self._levels
        rows = float(self.parameters.get("rows", len(y)))
        scales = np.array([self._scale_of(own - np.median(own)) for own in r.T])
        scales /= max(1 - edf / len(y), 0.3)  # fitted residuals are smaller than new ones
        band = 0.4 * scales * min((edf + np.log(rows + 1)) / rows, 0.5) ** 0.4
        wide = np.maximum(band, 0.1 * scales)
        near = expit(r / wide)
        density = w @ (near * (1 - near)) / (wide * w.sum()) + 1e-3 / scales
        return self.changed(bandwidth=band, dispersion=levels * (1 - levels) / density)

    def held_out_loss(self, eta: Array, y: Array, w: Array) -> Array:
        return self.errors(eta, y)

    def figures(self, eta: Array, y: Array) -> Partial:
        r = y - self.mean(eta)
        return {"pinball": np.maximum(self._levels * r, (self._levels - 1) * r).mean(axis=1)}

    def _order(self, eta: Array) -> Array:
        """Sorting the curves keeps them from crossing, and never raises the pinball loss."""
        return np.argsort(eta, axis=1)[:, np.argsort(np.argsort(self._levels))]

    def mean(self, eta: Array) -> Array:
        return np.take_along_axis(eta, self._order(eta), axis=1)

    def gradient(self, eta: Array, slope: Array) -> Array:
        return np.take_along_axis(slope, self._order(eta)[:, None], axis=2)
