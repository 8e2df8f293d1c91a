"""The linear predictor: η as a weighted sum of terms."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np

from daskrecon._maths.families import Family, Latent, Statistics
from daskrecon._predictors.basis import GlobalBasis
from daskrecon._predictors.basis_form import Functions
from daskrecon._predictors.generalised import Generalised, Stacked
from daskrecon._predictors.patches import Patched
from daskrecon._predictors.terms import Mean, Posterior, Term
from daskrecon._stored import Stored
from daskrecon._types import Array, prefixed, under


def _weighted_sum(weights: Array, values: Sequence[Array]) -> Array:
    """Each term's values have a last axis of the columns in which it has weight."""
    if np.count_nonzero(weights) == weights.size:
        return reduce(np.add, [weights[i] * value for i, value in enumerate(values)])
    total = np.zeros((*values[0].shape[:-1], weights.shape[1]))
    for own, value in zip(weights, values, strict=True):
        total[..., own != 0] += own[own != 0] * value
    return total


@dataclass(frozen=True)
class _SumMean:
    means: Sequence[Mean]
    weights: Array

    @property
    def cost(self) -> float:
        return sum(mean.cost for mean in self.means)

    def values(self, U: Array) -> Array:
        return _weighted_sum(self.weights, [mean.values(U) for mean in self.means])

    def gradient(self, U: Array) -> Array:
        return _weighted_sum(self.weights, [mean.gradient(U) for mean in self.means])


@dataclass(frozen=True)
class _SumPosterior:
    """The terms estimate one function from the same rows, so their variances are averaged."""

    posteriors: Sequence[Posterior]
    weights: Array

    @property
    def cost(self) -> float:
        return sum(posterior.cost for posterior in self.posteriors)

    def __call__(self, U: Array) -> Latent:
        latents = [posterior(U) for posterior in self.posteriors]
        parts = [np.array([one.mean, one.variance, one.excess]) for one in latents]
        return Latent(*_weighted_sum(self.weights, parts))


@dataclass(frozen=True)
class Predictor:
    #: From the simplest up.
    terms: tuple[Term, ...]
    #: (terms, columns of η). A term gives only the columns in which its weight is not 0.
    weights: Array

    @classmethod
    def of(cls, term: Term) -> Self:
        return cls((term,), np.ones((1, len(term.basis.solution.penalty))))

    def columns(self, term: int) -> Array:
        return np.flatnonzero(self.weights[term])

    def lead(self, column: int = 0) -> tuple[Term, int]:
        """The last of the terms with most weight in a column, and which of its columns that is."""
        position = len(self.terms) - 1 - int(np.argmax(self.weights[::-1, column]))
        return self.terms[position], int(np.searchsorted(self.columns(position), column))

    @property
    def basis(self) -> GlobalBasis:
        """The global basis whose kernel and trend users are shown: the heaviest that has one."""
        has_kernel = [term.basis.kernel is not None for term in self.terms]
        weights = self.weights[:, 0] * has_kernel
        if not weights.any():
            return self.lead()[0].basis
        return self.terms[len(weights) - 1 - int(np.argmax(weights[::-1]))].basis

    @property
    def patches(self) -> Patched | None:
        return next((term.patches for term in self.terms[::-1] if term.patches), None)

    @cached_property
    def _knot_sets(self) -> list[Array]:
        """The global ones first. Terms that share their knots count them once."""
        sets = [
            term.basis.knots for term in self.terms if not (term.patches and term.patches.exact)
        ]
        sets += [term.patches.local.points for term in self.terms if term.patches]
        kept: list[Array] = []
        for knots in sets:
            if not any(np.array_equal(knots, other) for other in kept):
                kept.append(knots)
        return kept

    @property
    def knots(self) -> Array:
        return np.vstack(self._knot_sets)

    @property
    def n_knots(self) -> int:
        return sum(map(len, self._knot_sets))

    @cached_property
    def statistics(self) -> Statistics:
        """Each target's are those of its leading term."""
        first = self.lead()[0].statistics
        if self.weights.all():
            return first
        leads = [self.lead(column) for column in range(self.weights.shape[1])]
        # Left-out rows measure the noise of some terms, and the residuals that of the others.
        complete = [(term.statistics.with_noise(), own) for term, own in leads]
        by_target: dict[str, Any] = {
            field.name: np.array([getattr(figures, field.name)[own] for figures, own in complete])
            for field in fields(Statistics)[2:]
        }
        return replace(first, **by_target)

    @property
    def description(self) -> str:
        if len(self.terms) == 1:
            return self.terms[0].description
        shares: dict[str, float] = {}
        for term, weights in zip(self.terms, self.weights, strict=True):
            shares[term.description] = shares.get(term.description, 0) + weights.mean()
        if len(shares) == 1:
            return f"{len(self.terms)} terms, each of this form: {self.terms[0].description}"
        parts = "; ".join(f"{share:.0%} on {words}" for words, share in shares.items())
        return f"{len(self.terms)} terms, with weights of {parts}"

    @property
    def notes(self) -> tuple[str, ...]:
        return self.basis.features.notes

    @cached_property
    def mean(self) -> Mean:
        means = [term.mean for term in self.terms]
        return means[0] if len(means) == 1 else _SumMean(means, self.weights)

    def posterior(self, dispersion: Array) -> Posterior:
        parts = [term.posterior(dispersion[self.columns(i)]) for i, term in enumerate(self.terms)]
        return parts[0] if len(parts) == 1 else _SumPosterior(parts, self.weights)

    @property
    def identity(self) -> object:
        identities = [term.identity for term in self.terms]
        return identities[0] if len(identities) == 1 else [identities, self.weights]

    def stored(self) -> Stored:
        """The first term is where formats 1 and 2 have their only one."""
        first, *further = (term.stored() for term in self.terms)
        arrays = {"terms/weights": self.weights}
        for i, term in enumerate(further, 1):
            arrays |= prefixed(f"terms/{i}", term.arrays)
        return first | Stored({"terms": [term.header for term in further]}, arrays)

    @classmethod
    def restore(cls, stored: Stored, functions: Functions, family: Family) -> Self:
        kinds: dict[str, Callable[[Stored], Term]] = {
            "basis": lambda own: GlobalBasis.restore(own, functions),
            "patches": lambda own: Patched.restore(own, functions),
            "generalised": lambda own: Generalised.restore(own, functions),
            "stacked": lambda own: Stacked.restore(own, functions, family),
        }
        terms = [kinds[own.header.get("predictor", "basis")](own) for own in stored_terms(stored)]
        if "terms/weights" not in stored.arrays:
            return cls.of(terms[0])
        return cls(tuple(terms), stored["terms/weights"])


def stored_terms(stored: Stored) -> list[Stored]:
    further = enumerate(stored.header.get("terms", ()), 1)
    return [stored, *(Stored(header, under(f"terms/{i}", stored.arrays)) for i, header in further)]
