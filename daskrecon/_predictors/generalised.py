"""The terms of the families that Newton's method fits."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from daskrecon._maths.families import Family, Latent, Statistics
from daskrecon._maths.head import Head
from daskrecon._maths.solve import Spectrum
from daskrecon._predictors.basis import GlobalBasis
from daskrecon._predictors.basis_form import Functions
from daskrecon._predictors.patches import Patched
from daskrecon._predictors.terms import Mean, Posterior
from daskrecon._stored import Stored
from daskrecon._types import Array, prefixed, under

_STEP = 1e-5


@dataclass(frozen=True, kw_only=True)
class Generalised(GlobalBasis):
    """A global basis with a Gram matrix of working weights for each column of η.

    The weights in `grams` are scaled so that those of the rows average 1.
    """

    grams: Array
    #: The mean working weight of each column. Files of format 2 lack it, and take it as 1.
    curvature: Array

    @property
    def statistics(self) -> Statistics:
        """Of all columns together."""
        fit = self.solution
        penalty = np.prod(fit.penalty ** (1 / len(fit.penalty)), keepdims=True)
        edf = fit.edf.sum(keepdims=True)
        moments = self.moments
        return Statistics(moments.rows, moments.weight, penalty, fit.loss[:1], edf, fit.gcv[:1])

    def _working_weight(self) -> Array:
        return self.curvature

    def _gram(self, column: int) -> Array:
        return self.grams[column] / self.moments.rows

    def _spectra(self) -> list[Spectrum]:
        moments = replace(self.moments, weight=float(self.moments.rows))
        return [Spectrum(replace(moments, gram=gram), self.features.free) for gram in self.grams]

    def gcv_by_penalty(self, target: int) -> tuple[Array, Array]:
        return np.zeros(0), np.zeros(0)

    def gcv_by_size(self, penalty: float | None) -> tuple[Array, Array]:
        return np.zeros(0, int), np.zeros(0)

    def stored(self) -> Stored:
        arrays = {"moments/grams": self.grams, "moments/curvature": self.curvature}
        return super().stored() | Stored({"predictor": "generalised"}, arrays)

    @classmethod
    def restore(cls, stored: Stored, functions: Functions, **more: Array) -> Self:
        grams = stored["moments/grams"]
        curvature = stored.arrays.get("moments/curvature", np.ones(len(grams)))
        return super().restore(stored, functions, grams=grams, curvature=curvature)


@dataclass(frozen=True)
class StackedMean:
    whole: Mean
    local: Mean
    family: Family
    head: Head

    @property
    def cost(self) -> float:
        return self.whole.cost + self.local.cost + 2000.0 * self.family.width

    def of(self, eta: Array, local: Array) -> Array:
        return self.head(head_inputs(self.family, eta, local))

    def values(self, U: Array) -> Array:
        return self.of(self.whole.values(U), self.local.values(U))

    def change(self, eta: Array, local: Array, by_eta: Array, by_local: Array) -> Array:
        """The slope along a change in both levels. The head is cheap, so it is differenced."""
        sizes = np.hstack([by_eta / self.head.scale[:, 0], by_local / self.head.scale[:, 1].mean()])
        step = _STEP / (np.abs(sizes).max(axis=1, keepdims=True) + 1e-100)
        above, below = (self.of(eta + h * by_eta, local + h * by_local) for h in (step, -step))
        return (above - below) / (2 * step)

    def gradient(self, U: Array) -> Array:
        values = self.whole.values(U), self.local.values(U)
        slopes = zip(
            *(level.gradient(U).transpose(1, 0, 2) for level in (self.whole, self.local)),
            strict=True,
        )
        return np.stack([self.change(*values, *both) for both in slopes], axis=1)


def head_inputs(family: Family, eta: Array, local: Array) -> Array:
    if family.coupled:
        eta = np.log(family.mean(eta) + 1e-4)
    return np.concatenate([eta[:, :, None], family.local_inputs(local)], axis=2)


@dataclass(frozen=True)
class _StackedPosterior:
    mean: StackedMean
    whole: Posterior
    local: Posterior
    usual: Array

    @property
    def cost(self) -> float:
        return self.whole.cost + self.local.cost

    def __call__(self, U: Array) -> Latent:
        """The patches' variance, carried through the head by its slope."""
        eta = self.mean.whole.values(U)
        local = self.local(U)
        family = self.mean.family
        z = head_inputs(family, eta, local.mean)
        own = slice(None) if local.mean.shape[1] == family.width and z.shape[2] == 2 else slice(1)
        step = np.zeros(z.shape[1:])
        step[:, 1] = _STEP * self.mean.head.scale[:, 1]
        slope = (self.mean.head(z + step) - self.mean.head(z - step)) / (2 * step[:, 1])
        slope = np.maximum(
            np.abs(slope), np.abs(self.mean.head.weights[:, 2] / self.mean.head.scale[:, 1])
        )
        variance = slope**2 * local.variance[:, own]
        # The head has seen left-out values, so the usual error of η is allowed for already.
        usual = slope**2 * self.usual[own]
        return Latent(self.mean.head(z), variance, variance - usual)


@dataclass(frozen=True, kw_only=True)
class Stacked:
    """The family's global level, patches fitted by least squares, and a head that joins them."""

    basis: Generalised
    patches: Patched
    family: Family
    head: Head
    #: The mean deviance of left-out rows.
    left_out: Array

    @property
    def n_knots(self) -> int:
        return self.patches.n_knots

    @property
    def description(self) -> str:
        return self.patches.description

    @property
    def statistics(self) -> Statistics:
        local = self.patches.statistics
        edf = local.edf.sum(keepdims=True)
        return replace(self.basis.statistics, loss=self.left_out, edf=edf, gcv=self.left_out)

    @cached_property
    def mean(self) -> StackedMean:
        return StackedMean(self.basis.mean, self.patches.mean, self.family, self.head)

    def posterior(self, dispersion: Array) -> _StackedPosterior:
        calibration = self.patches.calibration
        local = self.patches.posterior(calibration.noise.mean(axis=0))
        usual = (calibration.scale * calibration.usual).mean(axis=0)
        return _StackedPosterior(self.mean, self.basis.posterior(dispersion), local, usual)

    @property
    def identity(self) -> object:
        return [self.basis.identity, self.patches.identity]

    def stored(self) -> Stored:
        arrays = {
            **prefixed("whole", self.basis.stored().arrays),
            **prefixed("head", self.head.arrays()),
            "local/left_out": self.left_out,
        }
        return self.patches.stored() | Stored({"predictor": "stacked"}, arrays)

    @classmethod
    def restore(cls, stored: Stored, functions: Functions, family: Family) -> Self:
        whole = Stored(stored.header, under("whole", stored.arrays))
        return cls(
            basis=Generalised.restore(whole, functions),
            patches=Patched.restore(stored, functions),
            family=family,
            head=Head(**under("head", stored.arrays)),
            left_out=stored["local/left_out"],
        )
