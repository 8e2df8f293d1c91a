"""The prior covariance of the function: a joint kernel, one-input kernels, and random slopes."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from daskrecon._maths.columns import Shape
from daskrecon._maths.correlation import add_covariances, correlations_and_slopes, pull
from daskrecon._maths.exact.marginals import Marginals
from daskrecon._maths.kernels import describe
from daskrecon._maths.local.kernel import Covariance, RadialSum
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
        terms = [(self.joint, describe(Shape(self.rates, self.nu)))]
        if (marginals := self.marginals) is not None:
            each = f"one-input Matérn kernels (ν = {marginals.nu:g})"
            terms += [
                (marginals.additive.sum(), f"a sum of {each}"),
                (marginals.product, "their product"),
            ]
        return terms

    @property
    def radial(self) -> RadialSum:
        """The joint kernel."""
        return RadialSum(np.diag(self.rates)[None], np.array([self.nu]), np.array([self.joint]))

    def __call__(self, A: Array, B: Array, *, lower: bool = False) -> Array:
        K = (A * self.slopes) @ B.T + self.constant
        add_covariances(A * self.rates, B * self.rates, self.nu, self.joint, K, lower)
        if self.marginals is not None:
            self.marginals.add(A, B, K, lower=lower)
        return K

    def scaled(self, factors: Array) -> Self:
        """The covariance for points that were not multiplied by these factors."""
        marginals = self.marginals and replace(self.marginals, decay=self.marginals.decay * factors)
        rates = self.rates * factors
        return replace(self, rates=rates, slopes=self.slopes * factors**2, marginals=marginals)

    def variance(self, A: Array) -> Array:
        marginals = 0.0 if self.marginals is None else self.marginals.variance
        return self.joint + marginals + self.constant + np.square(A) @ self.slopes

    def product(self, A: Array, B: Array, weights: Array) -> Array:
        step = max((1 << 18) // len(B), 1)
        return np.vstack([self(A[i : i + step], B) @ weights for i in range(0, len(A) or 1, step)])

    def gradient(self, A: Array, B: Array, weights: Array) -> Array:
        result = self.radial.gradient(A, B, weights) + self.slopes[:, None] * (B.T @ weights)
        if (marginals := self.marginals) is not None:
            for k, alpha in enumerate(weights.T):
                by_points = marginals.slopes(A, B, np.tile(alpha, (len(A), 1)))[0]
                result[:, :, k] += by_points * marginals.decay
        return result

    def arrays(self) -> Partial:
        figures = np.array([self.nu, self.joint, self.constant])
        arrays = {"figures": figures, "rates": self.rates, "slopes": self.slopes}
        if (marginals := self.marginals) is not None:
            arrays["marginal_figures"] = np.array([marginals.nu, marginals.product])
            arrays["marginals"] = np.array([marginals.decay, marginals.additive, marginals.mix])
        return arrays

    @classmethod
    def of(cls, arrays: Partial) -> Self:
        nu, joint, constant = arrays["figures"].tolist()
        marginals = None
        if "marginals" in arrays:
            order, product = arrays["marginal_figures"]
            decay, b, c = arrays["marginals"]
            marginals = Marginals(float(order), decay, b, c, float(product))
        return cls(nu, joint, arrays["rates"], arrays["slopes"], marginals, constant)


class CovarianceMatrix:
    """The covariance K among the points Z, and the derivatives of any weighted sum of it."""

    def __init__(self, kernel: Structured, Z: Array) -> None:
        self._kernel = kernel
        self._Z = Z
        mapped = Z * kernel.rates
        self._correlations, self._slope = correlations_and_slopes(mapped, mapped, kernel.nu)
        #: Only its lower triangle is complete.
        self.lower = (Z * kernel.slopes) @ Z.T
        self.lower += kernel.joint * self._correlations
        if kernel.marginals is not None:
            kernel.marginals.add(Z, Z, self.lower, lower=True)

    def derivatives(self, W: Array) -> Partial:
        """Those of Σ W∘K for a symmetric W: by "points", and by the log of each parameter.

        For "mix" it is the log of the odds.
        """
        kernel = self._kernel
        Z = self._Z
        WZ = W @ Z
        through_joint = 4 * kernel.joint * kernel.rates**2 * pull(self._slope * W, Z, Z)
        by = {
            "slopes": kernel.slopes * (Z * WZ).sum(axis=0),
            "points": 2 * WZ * kernel.slopes + through_joint,
            "joint": kernel.joint * np.vdot(W, self._correlations),
            "rates": (through_joint * Z).sum(axis=0),
        }
        if (marginals := kernel.marginals) is not None:
            by_points, (additive, mix, product) = marginals.slopes(Z, Z, W, lower=True)
            through_marginals = 2 * by_points * marginals.decay
            trace = np.trace(W)
            by["points"] += through_marginals
            by["decay"] = (through_marginals * Z).sum(axis=0)
            by["additive"] = marginals.additive * (2 * additive + trace)
            by["mix"] = 2 * mix * marginals.mix * (1 - marginals.mix)
            by["product"] = marginals.product * (2 * product[0] + trace)
        return by
