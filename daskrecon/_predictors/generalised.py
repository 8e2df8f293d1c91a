"""The predictors of the families that Newton's method fits."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from daskrecon._maths.families import LIKELIHOODS, Latent, Likelihood, Statistics
from daskrecon._maths.head import Head
from daskrecon._maths.solve import Solution
from daskrecon._predictors.base import Mean, Posterior
from daskrecon._predictors.basis import GlobalBasis
from daskrecon._predictors.basis_form import Functions
from daskrecon._predictors.patches import Patched
from daskrecon._stored import Stored
from daskrecon._types import Array, prefixed, under

_STEP = 1e-5


def _own_fields(value: Any) -> dict[str, Any]:
    return {field.name: getattr(value, field.name) for field in fields(value)}


@dataclass(frozen=True)
class _ByColumn:
    """The posteriors of the columns of η, side by side."""

    columns: Sequence[Posterior]

    @property
    def cost(self) -> float:
        return sum(column.cost for column in self.columns)

    def __call__(self, U: Array) -> Latent:
        found = [column(U) for column in self.columns]
        return Latent(
            *np.concatenate([[one.mean, one.variance, one.excess] for one in found], axis=2)
        )

    def contrasts(self, groups: Sequence[Array], mix: Array) -> tuple[Array, Array]:
        values, variances = np.concatenate(
            [one.contrasts(groups, mix) for one in self.columns], axis=2
        )
        return values, variances


@dataclass(frozen=True, kw_only=True)
class Generalised(GlobalBasis):
    """A global basis with a Gram matrix of working weights for each column of η."""

    grams: Array

    @property
    def statistics(self) -> Statistics:
        """Of all columns together."""
        found = super().statistics
        penalty = np.prod(found.penalty ** (1 / len(found.penalty)), keepdims=True)
        return replace(
            found,
            penalty=penalty,
            loss=found.loss[:1],
            edf=found.edf.sum(keepdims=True),
            gcv=found.gcv[:1],
        )

    def posterior(self, dispersion: Array) -> Any:
        columns = []
        for j, gram in enumerate(self.grams):
            own = slice(j, j + 1)
            moments = replace(
                self.moments, gram=gram, cross=self.moments.cross[:, own],
                squares=self.moments.squares[own], anchor=self.moments.anchor[:, own],
            )  # fmt: skip
            solution = Solution(
                *(values[..., own] for values in _own_fields(self.solution).values())
            )
            basis = GlobalBasis(
                interpolator=self.interpolator,
                kernel=self.kernel,
                features=self.features,
                moments=moments,
                solution=solution,
            )
            columns.append(basis.posterior(dispersion[own]))
        return _ByColumn(columns)

    def gcv_by_penalty(self, target: int) -> tuple[Array, Array]:
        return np.zeros(0), np.zeros(0)

    def gcv_by_size(self, penalty: float | None) -> tuple[Array, Array]:
        return np.zeros(0, int), np.zeros(0)

    def stored(self) -> Stored:
        return super().stored() | Stored(
            {"predictor": "generalised"}, {"moments/grams": self.grams}
        )

    @classmethod
    def restore(cls, stored: Stored, functions: Functions) -> Self:
        return cls(
            **_own_fields(GlobalBasis.restore(stored, functions)), grams=stored["moments/grams"]
        )


@dataclass(frozen=True)
class StackedMean:
    whole: Mean
    local: Mean
    family: Likelihood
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


def head_inputs(family: Likelihood, eta: Array, local: Array) -> Array:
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
        eta, local, family = self.mean.whole.values(U), self.local(U), self.mean.family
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

    def contrasts(self, groups: Sequence[Array], mix: Array) -> tuple[Array, Array]:
        averages = np.array([self.mean.values(U).mean(axis=0) for U in groups])
        return mix.T @ averages, self.whole.contrasts(groups, mix)[1]


@dataclass(frozen=True, kw_only=True)
class Stacked(Patched):
    """Patches fitted by least squares, the family's global level, and a head that joins them."""

    whole: Generalised
    family: Likelihood
    head: Head
    #: The mean deviance of left-out rows, and the usual variance of the patches' values.
    left_out: Array
    usual: Array

    @cached_property
    def statistics(self) -> Statistics:
        edf = self.figures[1].sum(keepdims=True)
        return replace(self.whole.statistics, loss=self.left_out, edf=edf, gcv=self.left_out)

    @cached_property
    def _patches(self) -> Patched:
        return Patched(**{field.name: getattr(self, field.name) for field in fields(Patched)})

    @cached_property
    def mean(self) -> Any:
        return StackedMean(self.whole.mean, self._patches.mean, self.family, self.head)

    def posterior(self, dispersion: Array) -> Any:
        local = self._patches.posterior(self.calibration.noise.mean(axis=0))
        return _StackedPosterior(self.mean, self.whole.posterior(dispersion), local, self.usual)

    def gcv_by_penalty(self, target: int) -> tuple[Array, Array]:
        return self.whole.gcv_by_penalty(target)

    def gcv_by_size(self, penalty: float | None) -> tuple[Array, Array]:
        return self.whole.gcv_by_size(penalty)

    @classmethod
    def of(
        cls, patches: Patched, whole: Generalised, family: Likelihood, head: Head, left_out: Array
    ) -> Self:
        usual = (patches.calibration.scale * patches.calibration.usual).mean(axis=0)
        return cls(
            **_own_fields(patches),
            whole=whole,
            family=family,
            head=head,
            left_out=left_out,
            usual=usual,
        )

    def stored(self) -> Stored:
        arrays = prefixed("whole", self.whole.stored().arrays) | prefixed(
            "head", self.head.arrays()
        )
        return super().stored() | Stored(
            {"predictor": "stacked"}, arrays | {"local/left_out": self.left_out}
        )

    @classmethod
    def restore(cls, stored: Stored, functions: Functions) -> Self:
        whole = Generalised.restore(Stored(stored.header, under("whole", stored.arrays)), functions)
        family = LIKELIHOODS[stored.header["family"]](under("family", stored.arrays))
        head = Head(*(stored[f"head/{name}"] for name in ("centre", "scale", "bumps", "weights")))
        return cls.of(
            Patched.restore(stored, functions), whole, family, head, stored["local/left_out"]
        )
