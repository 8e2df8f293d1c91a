"""The prior covariance of the function: a joint kernel, one-input kernels, and random slopes."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from daskrecon._maths.columns import Shape
from daskrecon._maths.correlation import add_covariances, correlations_and_slopes
from daskrecon._maths.exact.marginals import Marginals
from daskrecon._maths.kernels import describe
from daskrecon._maths.local.kernel import Covariance
from daskrecon._types import Array, Partial


@dataclass(frozen=True)
class Structured(Covariance):
    """joint · M_ν(|rates (z - z')|) + marginals(z, z') + Σ slopes_j z_j z'_j + constant."""

    nu: float
    joint: float
    rates: Array  #: (e,)
    slopes: Array  #: (e,)
    marginals: Marginals | None = None
    constant: float = 0.0

    @property
    def cost(self) -> float:
        return 40.0 + len(self.rates) * (5 if self.marginals is None else 20)

    @property
    def terms(self) -> list[tuple[float, str]]:
        found = [(self.joint, describe(Shape(self.rates, self.nu)))]
        if (own := self.marginals) is not None:
            each = f"one-input Matérn kernels (ν = {own.nu:g})"
            found += [(own.additive.sum(), f"a sum of {each}"), (own.product, "their product")]
        return found

    def __call__(self, A: Array, B: Array, *, lower: bool = False) -> Array:
        K = (A * self.slopes) @ B.T + self.constant
        add_covariances(A * self.rates, B * self.rates, self.nu, self.joint, K, lower)
        if self.marginals is not None:
            self.marginals.add(A, B, K, lower=lower)
        return K

    def scaled(self, factors: Array) -> Self:
        """The covariance for points that were not multiplied by these factors."""
        own = self.marginals and replace(self.marginals, decay=self.marginals.decay * factors)
        rates = self.rates * factors
        return replace(self, rates=rates, slopes=self.slopes * factors**2, marginals=own)

    def variance(self, A: Array) -> Array:
        own = 0.0 if self.marginals is None else self.marginals.variance
        return self.joint + own + self.constant + np.square(A) @ self.slopes

    def product(self, A: Array, B: Array, weights: Array) -> Array:
        step = max((1 << 18) // len(B), 1)
        return np.vstack([self(A[i : i + step], B) @ weights for i in range(0, len(A) or 1, step)])

    def gradient(self, A: Array, B: Array, weights: Array) -> Array:
        slope = correlations_and_slopes(A * self.rates, B * self.rates, self.nu)[1]
        result = np.empty((*A.shape, weights.shape[1]))
        for k, alpha in enumerate(weights.T):
            pull = slope @ (B * alpha[:, None]) - A * (slope @ alpha)[:, None]
            result[:, :, k] = 2 * self.joint * self.rates**2 * pull + self.slopes * (alpha @ B)
            if (own := self.marginals) is not None:
                result[:, :, k] += own.slopes(A, B, np.tile(alpha, (len(A), 1)))[0] * own.decay
        return result

    def arrays(self) -> Partial:
        figures = np.array([self.nu, self.joint, self.constant])
        arrays = {"figures": figures, "rates": self.rates, "slopes": self.slopes}
        if (own := self.marginals) is not None:
            arrays["marginal_figures"] = np.array([own.nu, own.product])
            arrays["marginals"] = np.array([own.decay, own.additive, own.mix])
        return arrays

    @classmethod
    def of(cls, arrays: Partial) -> Self:
        nu, joint, constant = arrays["figures"].tolist()
        own = None
        if "marginals" in arrays:
            order, product = arrays["marginal_figures"]
            decay, b, c = arrays["marginals"]
            own = Marginals(float(order), decay, b, c, float(product))
        return cls(nu, joint, arrays["rates"], arrays["slopes"], own, constant)


class Among:
    """The covariance among the points Z, and the derivatives of any weighted sum of it."""

    def __init__(self, covariance: Structured, Z: Array) -> None:
        self._covariance, self._Z, c = covariance, Z, covariance
        self._joint = correlations_and_slopes(Z * c.rates, Z * c.rates, c.nu)
        #: Only its lower triangle is complete.
        self.lower = (Z * c.slopes) @ Z.T
        self.lower += c.joint * self._joint[0]
        if c.marginals is not None:
            c.marginals.add(Z, Z, self.lower, lower=True)

    def derivatives(self, W: Array) -> Partial:
        """Those of Σ W∘K for a symmetric W: by "points", and by the log of each parameter.

        For "mix" it is the log of the odds.
        """
        c, Z = self._covariance, self._Z
        WZ, S = W @ Z, self._joint[1] * W
        pull = 4 * c.joint * c.rates**2 * (S @ Z - S.sum(axis=1)[:, None] * Z)
        by = {
            "slopes": c.slopes * (Z * WZ).sum(axis=0),
            "points": 2 * WZ * c.slopes + pull,
            "joint": c.joint * np.vdot(W, self._joint[0]),
            "rates": (pull * Z).sum(axis=0),
        }
        if (own := c.marginals) is not None:
            pull, (additive, mix, product) = own.slopes(Z, Z, W, lower=True)
            pull = 2 * pull * own.decay
            trace = np.trace(W)
            by["points"] += pull
            by["decay"] = (pull * Z).sum(axis=0)
            by["additive"] = own.additive * (2 * additive + trace)
            by["mix"] = 2 * mix * own.mix * (1 - own.mix)
            by["product"] = own.product * (2 * product[0] + trace)
        return by
