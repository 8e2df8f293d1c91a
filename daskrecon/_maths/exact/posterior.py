"""The most probable parameters of a covariance, under a weak prior, for standardised points."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, softmax

from daskrecon._maths.exact.covariance import Structured
from daskrecon._maths.exact.likelihood import Group, loss
from daskrecon._maths.exact.marginals import Marginals
from daskrecon._maths.optimise import minimise
from daskrecon._types import Array, Partial

#: The prior of each parameter's logarithm: its mean for one input, the power of the number of
#: inputs that it scales by, the deviation of what all inputs share, and of each one's own part.
_PRIOR = {
    "joint": (0.0, 0.0, 2.0, 0.0),
    "rates": (-0.7, -0.5, 1.5, 1.5),
    "slopes": (-1.0, -1.0, 3.0, 1.0),
    "decay": (-0.5, 0.0, 1.5, 1.2),
    "additive": (-1.0, -1.0, 3.0, 2.0),
    "mix": (0.0, -0.5, 1.5, 2.0),
    "product": (-1.0, 0.0, 3.0, 0.0),
}
#: Runs without noise are common, so its prior is much the widest.
_NOISE = (-2.0, 0.0, 10.0, 0.0)
_BLEND_DEVIATION = 2.0
#: No logarithm moves farther than this from its prior's mean.
_FARTHEST = 32.0


@dataclass(frozen=True)
class Structure:
    #: The smoothness of the joint kernel, and of the one-input kernels if there are any.
    nu: float
    marginal_nu: float | None = None
    #: A factor on how far the inputs may differ from each other.
    freedom: float = 1.0
    #: The noise variance beside the kernel's, if it is given.
    noise: float | None = None


class LogPosterior:
    """Minus the log posterior, as a function of x: the parameters' departures from the prior.

    An input in `blends` is a learned mean of several scales: the columns of its array.
    """

    def __init__(
        self, structure: Structure, groups: Sequence[Group], blends: Mapping[int, Array] = {}
    ) -> None:
        self.structure, self.groups, self.blends = structure, groups, blends
        self._points = np.vstack([group.knots.points for group in groups])
        self._ends = np.cumsum([len(group.knots) for group in groups])[:-1]
        e = self._points.shape[1]
        names = list(_PRIOR)[: 3 if structure.marginal_nu is None else None]
        #: For each parameter: its prior mean, where its shared part is in x, and its own parts.
        self._layout: dict[str, tuple[float, int, slice]] = {}
        deviations: list[float] = []
        priors = {name: _PRIOR[name] for name in names}
        given = structure.noise
        priors["noise"] = _NOISE if given is None else (np.log(given + 1e-300), 0.0, 1e-9, 0.0)
        for name, (mean, power, shared, own) in priors.items():
            first = len(deviations)
            deviations += [shared, *[own * structure.freedom] * (e if own else 0)]
            self._layout[name] = mean + power * np.log(e), first, slice(first + 1, len(deviations))
        self._first_blend = len(deviations)
        deviations += [_BLEND_DEVIATION] * sum(scales.shape[1] for scales in blends.values())
        self._deviations = np.array(deviations)
        self.x = np.zeros(len(deviations))

    def _logs(self, x: Array) -> Partial:
        return {
            name: mean + x[shared] + (x[own] if own.stop > own.start else 0)
            for name, (mean, shared, own) in self._layout.items()
        }

    def covariance(self, x: Array) -> tuple[Structured, float]:
        """The kernel and the noise."""
        logs = self._logs(x)
        marginals = None
        v = {name: np.exp(value) for name, value in logs.items()}
        if (nu := self.structure.marginal_nu) is not None:
            mix = expit(logs["mix"]).clip(max=1 - 1e-9)
            marginals = Marginals(nu, v["decay"], v["additive"], mix, float(v["product"]))
        kernel = Structured(
            self.structure.nu, float(v["joint"]), v["rates"], v["slopes"], marginals
        )
        return kernel, float(v["noise"])

    def weights(self, x: Array) -> Array:
        """Of the scales of each blended input."""
        return softmax(x[self._first_blend :].reshape(len(self.blends), -1), axis=1)

    def points(self, x: Array) -> Array:
        Z = self._points.copy()
        for i, (j, scales) in enumerate(self.blends.items()):
            Z[:, j] = scales @ self.weights(x)[i]
        return Z

    def likelihood(self, x: Array, Z: Array, derivatives: bool = True) -> tuple[float, Partial]:
        return loss(*self.covariance(x), self.groups, np.split(Z, self._ends), derivatives)

    def __call__(self, x: Array) -> tuple[float, Array]:
        value, by = self.likelihood(x, self.points(x))
        gradient = x / self._deviations**2
        value += x @ gradient / 2
        for name, (_, shared, own) in self._layout.items():
            gradient[shared] += by[name].sum()
            gradient[own] += by[name]
        if self.blends:
            weights = self.weights(x)
            pull = np.array([by["points"][:, j] @ scales for j, scales in self.blends.items()])
            pull -= (weights * pull).sum(axis=1, keepdims=True)
            gradient[self._first_blend :] += (weights * pull).ravel()
        return value, gradient

    def descend(self, evaluations: int, tolerance: float = 0.02) -> float:
        """Move `x` from the prior's mean, and return about minus the log evidence."""
        # Steps are of similar effect in these units.
        unit = np.minimum(self._deviations, 2.5) / 3

        def function(z: Array) -> tuple[float, Array]:
            value, gradient = self(z * unit)
            return value, gradient * unit

        z, value = minimise(
            function,
            len(unit),
            first_step=lambda slope: 2 * min(slope, 1),
            evaluations=evaluations,
            tolerance=6 * tolerance,
            patience=6,
            bounds=np.outer(_FARTHEST / unit, [-1, 1]),
        )
        self.x = z * unit
        # Occam's factor is about as large again as the prior's part of the value.
        return value + float(np.square(self.x / self._deviations).sum()) / 2
