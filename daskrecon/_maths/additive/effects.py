"""One effect of an additive model, with a Gaussian prior whose variances are learned.

An effect is b(x)'γ, with γ ~ N(0, σ² Σ_c θ_c K_c). Let R'R be the Gram matrix of the centred b.
All that residuals r say of γ is then s = R⁻ᵀ Σ w b r, and s ~ N(0, σ² (I + Σ_c θ_c R K_c R')).
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from daskrecon._maths.additive.axis import Axis
from daskrecon._maths.local.patch import Factor
from daskrecon._types import Array

#: The steps of MacKay's fixed point in an effect's first sweep, and in each later one.
_FIRST_STEPS, _STEPS = 4, 1
#: The length scales of a curve's smooth and rough components, where the rows span 1.
_SMOOTH, _ROUGH = 0.4, 0.5
#: An axis enters a pair through at most this many functions.
PAIR_FUNCTIONS = 8
#: No component starts a sweep with less signal than this, so one that has faded can come back.
_FAINTEST = 1e-3
#: The rows whose products are formed at one time.
_TILE = 1000


class Effect(ABC):
    def __init__(self, gram: Array, sums: Array, weight: float, components: Array) -> None:
        """`gram` is Σ w b b', `sums` Σ w b and `weight` Σ w. The `components` are the K_c."""
        values, vectors = np.linalg.eigh(gram - np.outer(sums, sums) / weight)
        informed = values > 1e-11 * gram.diagonal().max()
        self.root = (vectors[:, informed] * np.sqrt(values[informed])).T
        self._whiten = self.root / values[informed, None]
        signals = self.root @ components @ self.root.T
        sizes = np.einsum("cii->c", signals)
        seen = sizes > 1e-9 * weight
        #: Each is scaled so that its θ is its variance summed over the rows.
        self.components = components[seen] / sizes[seen, None, None]
        self._signals = signals[seen] / sizes[seen, None, None]
        self.variances = np.zeros(len(self.components))
        #: Where the fixed point goes from them, and the next sweep begins.
        self._likelier: Array | None = None
        #: Rγ for each target, (rank, t).
        self.fitted = np.zeros((len(self.root), 1))
        #: The log of the marginal likelihood over that without this effect; and the hat trace.
        self.evidence = 0.0
        self.edf = 0.0

    @abstractmethod
    def sums(self, weighted: Array) -> Array:
        """Σ b r for the weighted residuals (n, t)."""

    @abstractmethod
    def values(self, coefficients: Array) -> Array:
        """b'γ at the rows, (n, t)."""

    @property
    def prior(self) -> Array:
        return np.tensordot(self.variances, self.components, 1)

    def refit(self, weighted: Array, noise: Array, least_evidence: float) -> Array | None:
        """Learn θ and γ from the residuals of the whole model, and return the change in its values.

        `noise` is each target's σ. With too little evidence the effect is 0.
        """
        if not len(self.components):
            return None
        summary = self._whiten @ self.sums(weighted) + self.fitted
        fitted = noise * self._shrunk(summary / noise)
        if self.evidence < least_evidence:
            fitted = np.zeros(fitted.shape)
            self.edf = 0.0
        change = fitted - self.fitted
        self.fitted = fitted
        return self.values(self._whiten.T @ change) if change.any() else None

    def _shrunk(self, summary: Array) -> Array:
        rank, t = summary.shape
        signals = self._signals.reshape(len(self._signals), -1)
        steps = _STEPS
        if self._likelier is None:
            steps = _FIRST_STEPS
            signal = max(np.square(summary).sum() / t - rank, 1)
            self._likelier = np.full(len(signals), signal / len(signals))
        variances = np.maximum(self._likelier, _FAINTEST)
        for _ in range(steps):
            self.variances = variances
            factor = Factor.of((variances @ signals).reshape(rank, rank).copy, np.ones(rank))
            log_determinant = 2 * np.log(factor.lower.diagonal()).sum()
            precision = factor.inverse()
            rest = precision @ summary
            observed = signals @ (rest @ rest.T).ravel() / t
            expected = signals @ precision.ravel()
            variances = variances * np.maximum(observed, 0) / np.maximum(expected, 1e-300)
        self._likelier = variances
        self.evidence = (np.vdot(summary, summary - rest) - t * log_determinant) / 2
        self.edf = rank - float(np.trace(precision))
        return summary - rest

    def principal(self, prior: Array) -> tuple[Array, Array]:
        """A prior's independent functions, as columns of γ with a sum of squares of 1 over the
        rows, and the variance of each. The largest come first.
        """
        reach = prior @ self.root.T
        variances, directions = np.linalg.eigh(self.root @ reach)
        order = np.flatnonzero(variances > 1e-10 * variances.max(initial=0))[::-1]
        return reach @ directions[:, order] / variances[order], variances[order]


class Curve(Effect):
    """Of one axis. A number has a line, a smooth curve, a rough one and independent values. A
    category has only the last. A gap has a variance of its own.
    """

    def __init__(self, axis: Axis, U: Array, w: Array, straight: bool) -> None:
        self.axis = axis
        self.location = axis.locate(U)
        self._weight = float(w.sum())
        gram = self.location.gram(w, axis.size)
        self._shares = gram.sum(axis=0) / self._weight
        components = _components(axis, self._shares)
        super().__init__(
            gram, gram.sum(axis=0), self._weight, components[: 1 if straight else None]
        )

    def sums(self, weighted: Array) -> Array:
        return self.location.sums(weighted, self.axis.size)

    def values(self, coefficients: Array) -> Array:
        return self.location.values(coefficients)

    def table(self, prior: Array) -> tuple[Array, Array]:
        """The prior's principal functions, with mean 0 and mean square 1, and their variances."""
        functions, variances = self.principal(prior)
        functions = (functions - self._shares @ functions) * np.sqrt(self._weight)
        functions[-1] = 0  # an unknown level has the mean effect
        return functions, variances

    @cached_property
    def pair_table(self) -> tuple[Array, Array]:
        """The functions by which it enters a pair, and their relative variances.

        They span its own effect so far, and what its components make most likely.
        """
        prior = self.components[:3].sum(axis=0)
        if self.fitted.any():
            reach = self.prior @ self.root.T
            own = reach @ np.linalg.lstsq(self.root @ reach, self.fitted, rcond=1e-8)[0]
            prior = prior + own @ own.T / np.square(self.fitted).sum()
        functions, variances = self.table(prior)
        return functions[:, :PAIR_FUNCTIONS], variances[:PAIR_FUNCTIONS] / variances[:1]

    @cached_property
    def pair_values(self) -> Array:
        """(functions, rows)."""
        return np.ascontiguousarray(self.location.values(self.pair_table[0]).T)


def _components(axis: Axis, shares: Array) -> Array:
    count = axis.size - 2
    kernels = [np.eye(count)]
    if not axis.levels:
        mass = shares[:count] / (shares[:count].sum() or 1)
        line = axis.nodes - mass @ axis.nodes
        line /= np.sqrt(mass @ line**2) or np.abs(line).max()
        ranks = np.cumsum(mass) - mass / 2
        # Mostly in ranks, so that a skewed number's bulk has as much detail as its tails.
        position = 0.75 * ranks + 0.25 * (line - line[1]) / ((line[-2] - line[1]) or 1)
        gaps = np.abs(position[:, None] - position)
        t = np.sqrt(5) * gaps / _SMOOTH
        smooth = (1 + t + t * t / 3) * np.exp(-t)
        kernels = [np.outer(line, line), smooth, np.exp(-gaps / _ROUGH), np.eye(count)]
    components = np.zeros((len(kernels) + 1, axis.size, axis.size))
    components[:-1, :count, :count] = kernels
    components[-1, count, count] = 1
    return components


class Pair(Effect):
    """Of two axes: the products of their functions, with variances that fall fast or slowly."""

    def __init__(self, curves: tuple[Curve, Curve], w: Array) -> None:
        self.curves = curves
        first, second = curves
        self._A = first.pair_values
        self._B = second.pair_values
        sums = self.sums(w[:, None])[:, 0]
        gram = np.zeros((len(sums), len(sums)))
        for start in range(0, len(w), _TILE):
            rows = slice(start, start + _TILE)
            A = self._A[:, rows] * np.sqrt(w[rows])
            products = (A[:, None] * self._B[:, rows]).reshape(len(sums), -1)
            gram += products @ products.T
        decay = np.outer(first.pair_table[1], second.pair_table[1]).ravel()
        components = np.array([np.diag(decay), np.diag(np.sqrt(decay))])
        super().__init__(gram, sums, float(w.sum()), components)

    def sums(self, weighted: Array) -> Array:
        return np.column_stack([((self._A * r) @ self._B.T).ravel() for r in weighted.T])

    def values(self, coefficients: Array) -> Array:
        matrices = coefficients.T.reshape(-1, len(self._A), len(self._B))
        return np.column_stack([np.einsum("ji,ji->i", C.T @ self._A, self._B) for C in matrices])
