"""Labels. The parameter "values" has the number that stands for each class in a block."""

import numpy as np

from daskrecon._maths.deferred import expit, log_softmax, ndtri
from daskrecon._maths.families.base import Family, Latent
from daskrecon._types import Array, Partial

#: A row that is all but certain still has this weight, so that a surprise moves η only so far.
_LEAST_WEIGHT = 0.02
#: No probability is quite 0 or 1.
SUREST = 30.0


class _Classes(Family):
    measure = "log_loss"
    anchoring = 1e-4

    def _hot(self, y: Array) -> Array:
        return 1.0 * (y == self.parameters["values"])

    def check(self, y: Array, numbers: Array) -> None:
        unseen = ~np.isin(y[:, 0], self.parameters["values"])
        self._refuse(y, numbers, unseen, "a label that the model has not seen")

    def surrogate(self, y: Array, offset: Array | None) -> tuple[Array, Array | None]:
        return self._hot(y)[:, -self.width :], None

    def _shares(self, y: Array, w: Array) -> Array:
        return (w @ self._hot(y) + 0.5) / (w.sum() + 0.5 * len(self.parameters["values"]))

    def probabilities(self, eta: Array) -> Array:
        return self.mean(eta)

    def figures(self, eta: Array, y: Array) -> Partial:
        loss = self.loss(eta, y)[:, 0]
        hot = self._hot(y)
        right = self.probabilities(eta).argmax(axis=1) == hot.argmax(axis=1)
        return {"deviance": 2 * loss, "log_loss": loss, "accuracy": 1.0 * right}


class Binomial(_Classes):
    name = "binomial"

    def start(self, y: Array, w: Array, offset: Array | None, fitted: Array) -> Array:
        no, yes = self._shares(y, w)
        return np.full(y.shape, np.log(yes / no) - (0 if offset is None else offset.mean()))

    def observed(self, y: Array) -> Array:
        return 1.0 * (y == self.parameters["values"][1])

    def loss(self, eta: Array, y: Array) -> Array:
        signed = eta * (1 - 2 * self.observed(y))
        return np.maximum(signed, 0) + np.log1p(np.exp(-np.abs(signed)))

    def derivatives(self, eta: Array, y: Array) -> tuple[Array, Array]:
        p = self.mean(eta)
        return self.observed(y) - p, p * (1 - p)

    def working(self, eta: Array, y: Array) -> tuple[Array, Array]:
        score, curvature = self.derivatives(eta, y)
        curvature = np.maximum(curvature, 4 * _LEAST_WEIGHT * self.parameters["variance"])
        return score / curvature, curvature[:, 0]

    def initialised(self, y: Array, w: Array, offset: Array | None) -> "Binomial":
        return self.changed(variance=self._shares(y, w).prod())

    def mean(self, eta: Array) -> Array:
        return 1 / (1 + np.exp(-eta.clip(-SUREST, SUREST)))

    def probabilities(self, eta: Array) -> Array:
        return self.mean(np.hstack([-eta, eta]))

    def gradient(self, eta: Array, slope: Array) -> Array:
        p = self.mean(eta)
        return (p * (1 - p))[:, None] * slope


class Multinomial(_Classes):
    name = "multinomial"
    coupled = True
    local_working = False

    @property
    def width(self) -> int:
        return len(self.parameters["values"])

    @property
    def axis(self) -> str:
        return "class"

    def start(self, y: Array, w: Array, offset: Array | None, fitted: Array) -> Array:
        logs = np.log(self._shares(y, w))
        return np.tile(logs - logs.mean(), (len(y), 1))

    def observed(self, y: Array) -> None:
        return None

    def as_predicted(self, y: Array) -> Array:
        return self._hot(y)

    def loss(self, eta: Array, y: Array) -> Array:
        return -(log_softmax(eta, axis=1) * self._hot(y)).sum(axis=1, keepdims=True)

    def derivatives(self, eta: Array, y: Array) -> tuple[Array, Array]:
        p = self.mean(eta)
        return self._hot(y) - p, p * (1 - p)

    def curvature_times(self, mean: Array, change: Array) -> Array:
        return mean * (change - (mean * change).sum(axis=1, keepdims=True))

    def working(self, eta: Array, y: Array) -> tuple[Array, Array]:
        score, curvature = self.derivatives(eta, y)
        weight = np.maximum(curvature.max(axis=1), _LEAST_WEIGHT)
        return score / weight[:, None], weight

    def mean(self, eta: Array) -> Array:
        odds = np.exp(np.maximum(eta - eta.max(axis=1, keepdims=True), -SUREST))
        return odds / odds.sum(axis=1, keepdims=True)

    def gradient(self, eta: Array, slope: Array) -> Array:
        p = self.mean(eta)[:, None]
        return p * (slope - (p * slope).sum(axis=2, keepdims=True))

    def interval(self, latent: Latent, level: float) -> tuple[Array, Array]:
        """Of each probability, on the scale of its log odds."""
        p = self.mean(latent.mean).clip(1e-15, 1 - 1e-15)
        half = ndtri((1 + level) / 2) * self.std(latent) / (p * (1 - p))
        odds = np.log(p / (1 - p))
        return expit(odds - half), expit(odds + half)
