"""Newton's method for a family's penalised loss, with λ from the Laplace approximation.

It minimises Σ w·loss(F'c) + (n/2) Σ_j λ_j |c_j|² over the penalised coefficients, where w averages
1. That is n/2 times the mean deviance plus λ|c|², as for least squares.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from daskrecon._maths.deferred import LinearOperator, cg
from daskrecon._maths.factor import balance
from daskrecon._maths.families import Family
from daskrecon._maths.features import ridge
from daskrecon._maths.local.patch import Factor
from daskrecon._maths.threads import each, spans
from daskrecon._types import Array

_HALVINGS = 25
#: A gain in log likelihood that no prediction would show.
_IMMATERIAL = 0.5
#: Rounds of λ and the family's parameters end when none changes by more than this share.
_SETTLED, _MOST_ROUNDS = 0.1, 14
#: Until then a row's weight in a Gram matrix may be off by the first share, and in the last steps
#: by the second. The gradient is exact.
_DRIFT, _LAST_DRIFT = 0.5, 0.1
_CANCELLATION = 100
#: The rows of a Gram matrix that are weighted at one time, and the rows × p² that repay a thread.
_TILE, _WORTH_A_THREAD = 1024, 20_000_000
#: The prior's standard deviation of η may be this many times that of one row's working response.
_WIDEST_PRIOR = 1e7


@dataclass(frozen=True)
class Expansion:
    """Σ w·loss about some coefficients (p, t)."""

    loss: float
    score: Array  #: minus its gradient, (p, t)
    grams: Array  #: the diagonal blocks of its Hessian, (t, p, p)

    def moved(self, step: Array) -> "Expansion":
        """The same quadratic, about coefficients that are larger by `step`."""
        score = self.score - np.einsum("tij,jt->it", self.grams, step)
        return Expansion(self.loss - np.vdot(self.score + score, step) / 2, score, self.grams)

    def mixed(self, own: float, other: "Expansion", theirs: float) -> "Expansion":
        """The weighted sum of two expansions about the same coefficients."""
        return Expansion(
            own * self.loss + theirs * other.loss,
            own * self.score + theirs * other.score,
            own * self.grams + theirs * other.grams,
        )


@dataclass(frozen=True)
class Design:
    """Rows in memory with their features."""

    F: Array  #: (n, p)
    y: Array
    w: Array
    offset: Array | None
    #: The latest weights of each column of η, and their Gram matrix.
    _grams: dict[int, tuple[Any, Any]] = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return len(self.y)

    def eta(self, family: Family, coefficients: Array) -> Array:
        return family.shifted(self.F @ coefficients, self.offset)

    def loss(self, family: Family, coefficients: Array) -> float:
        return float((self.w @ family.loss(self.eta(family, coefficients), self.y)).sum())

    def expansion(self, family: Family, coefficients: Array, drift: float = 0.0) -> Expansion:
        """In the Gram matrices, a row keeps its last weight unless that is off by over `drift`."""
        eta = self.eta(family, coefficients)
        score, curvature = family.derivatives(eta, self.y)
        weights = self.w[:, None] * curvature
        if family.coupled:  # most rows have no say in the curvature for one class among many
            weights *= weights > 1e-4 * weights.mean(axis=0)
        columns = range(weights.shape[1])
        update = partial(self._updated_gram, weights, drift)
        worth = len(columns) * self.F.size * self.F.shape[1] > _WORTH_A_THREAD
        grams = each(update, columns, worth=worth)
        loss = float((self.w @ family.loss(eta, self.y)).sum())
        return Expansion(loss, self.F.T @ (self.w[:, None] * score), np.array(grams))

    def _updated_gram(self, by_column: Array, drift: float, column: int) -> Array:
        weights = by_column[:, column]
        earlier, gram = self._grams.get(column, (np.full(len(self), np.inf), 0.0))
        changes = weights - earlier
        moved = ~(np.abs(changes) <= drift * (weights + 0.01 * weights.mean()))
        # Taking away far more than is left would cancel.
        cancels = not earlier.max() <= _CANCELLATION * weights.max()
        if cancels or np.count_nonzero(moved) > np.count_nonzero(weights) / 2:
            earlier, gram = weights, self.gram(weights)
        elif moved.any():
            changes[~moved] = 0
            earlier = np.where(moved, weights, earlier)
            gram = gram + self.gram(changes.clip(min=0)) - self.gram(-changes.clip(max=0))
        self._grams[column] = earlier, gram
        return gram

    def gram(self, weights: Array) -> Array:
        """Σ w FF', for weights that are not negative."""
        p = self.F.shape[1]
        used = np.flatnonzero(weights)

        def of_part(part: slice) -> Array:
            total = np.zeros((p, p))
            for first in range(part.start, part.stop, _TILE):
                rows = used[first : min(first + _TILE, part.stop)]
                scaled = self.F[rows]
                scaled *= np.sqrt(weights[rows, None])
                total += scaled.T @ scaled
            return total

        return np.sum(each(of_part, spans(len(used), _WORTH_A_THREAD // p**2 + p)), axis=0)


@dataclass(frozen=True)
class Iterate:
    """Coefficients, with the expansion of the loss of `rows` rows about them."""

    family: Family
    coefficients: Array
    penalty: Array  #: λ, (t,)
    free: int
    rows: int
    expansion: Expansion
    converged: bool = False

    @cached_property
    def precision(self) -> Array:
        """Of the prior, (p, t)."""
        penalised = ridge(self.free, len(self.coefficients), 1.0)[:, None]
        anchoring = self.family.anchoring * np.minimum(self.family.dispersion, 1)
        return self.rows * self.penalty * penalised + anchoring * (1 - penalised)

    @cached_property
    def inverses(self) -> Array:
        hessians = zip(self.expansion.grams, self.precision.T, strict=True)
        return np.array(each(lambda pair: _inverse(*pair), hessians, worth=self._is_large))

    @property
    def _is_large(self) -> bool:
        p, t = self.coefficients.shape
        return t * p**3 > _WORTH_A_THREAD

    @property
    def edf(self) -> Array:
        return np.einsum("tij,tij->t", self.inverses, self.expansion.grams)

    def objective(self, loss: float, coefficients: Array) -> float:
        return loss + float((self.precision * np.square(coefficients)).sum()) / 2

    def direction(self, sample: Design | None) -> tuple[Array, float]:
        """Newton's step, and the gain in log likelihood that it promises.

        Coupled columns take their Hessian from the sample, or without one its diagonal blocks.
        """
        pull = self.expansion.score - self.precision * self.coefficients
        step = self._by_blocks(pull)
        if self.family.coupled and sample is not None:
            step = self._by_conjugate_gradients(_centred(pull), sample)
        return step, float(((step * pull).sum(axis=0) / self.family.dispersion).sum()) / 2

    def _by_blocks(self, pull: Array) -> Array:
        """A shift of all coupled columns alike changes nothing, so no step has any."""
        if self.family.coupled:
            return _centred(np.einsum("tij,jt->it", self.inverses, _centred(pull)))
        return np.einsum("tij,jt->it", self.inverses, pull)

    def _by_conjugate_gradients(self, pull: Array, sample: Design) -> Array:
        mean = self.family.mean(sample.eta(self.family, self.coefficients))
        w = sample.w[:, None] * self.rows / len(sample)

        def hessian_times(change: Array) -> Array:
            bent = w * self.family.curvature_times(mean, sample.F @ change)
            return sample.F.T @ bent + self.precision * change

        def operator(function: Callable[[Array], Array]) -> Any:
            shape = (pull.size, pull.size)
            return LinearOperator(shape, lambda v: function(v.reshape(pull.shape)), dtype=float)

        system = operator(hessian_times)
        step = cg(system, pull.ravel(), rtol=0.05, maxiter=40, M=operator(self._by_blocks))[0]
        return step.reshape(pull.shape)

    def with_likeliest_penalty(self) -> "Iterate":
        """By MacKay's fixed point, on the quadratic expansion."""
        c = self.coefficients
        free = self.free
        dispersion = self.family.dispersion
        if len(c) == free:
            return self
        grams = self.expansion.grams
        rights = self.expansion.score.T + np.einsum("tij,jt->ti", grams, c)
        systems = zip(grams, rights, strict=True)
        spectra = each(lambda pair: _spectrum(free, *pair), systems, worth=self._is_large)
        values, squares = np.transpose(spectra, (1, 2, 0))
        scales = np.einsum("tii->t", grams[:, free:, free:]) / self.rows + 1e-300
        start = precision = self.rows * self.penalty
        for _ in range(30):
            used = (values / (values + precision)).sum(axis=0)
            size = (squares / np.square(values + precision)).sum(axis=0) / dispersion
            if self.family.coupled:
                used = used.sum()
                size = size.sum()
            # The expansion holds only so far.
            precision = ((used + 1e-9) / (size + 1e-300) + 0 * start).clip(start / 30, start * 1e3)
        least = np.mean(scales) if self.family.coupled else scales
        precision = precision.clip(least / _WIDEST_PRIOR**2, least * self.rows * 1e4)
        return replace(self, penalty=precision / self.rows)


def _inverse(gram: Array, precision: Array) -> Array:
    unit, scale = balance(gram + np.diag(precision))
    np.fill_diagonal(unit, 1)
    inverse = Factor.of(np.ascontiguousarray(unit).copy, np.full(len(unit), 1e-14)).inverse()
    return inverse / np.outer(scale, scale)


def _spectrum(free: int, gram: Array, right: Array) -> Array:
    """Once the free features are projected out: eigenvalues, and `right` squared along each."""
    lift = gram[free:, :free] @ np.linalg.pinv(gram[:free, :free])
    values, vectors = np.linalg.eigh(gram[free:, free:] - lift @ gram[:free, free:])
    squares = np.square(vectors.T @ (right[free:] - lift @ right[:free]))
    return np.array([values, squares]) * (values > 1e-14 * values[-1])


def _centred(columns: Array) -> Array:
    return columns - columns.mean(axis=1, keepdims=True)


def descend(
    start: Iterate,
    sample: Design | None,
    expand: Callable[[Family, Array], Expansion],
    loss: Callable[[Family, Array], float] | None,
    tolerance: float,
    steps: int,
) -> Iterate:
    """Until a step promises less log likelihood than `tolerance`. That last step is taken on trust.

    Steps are halved until they gain. `loss` tries one more cheaply than `expand`, if it can.
    """
    now = start
    family = start.family
    gain = np.inf
    for _ in range(steps):
        step, gain = now.direction(sample)
        if not gain >= tolerance:
            last = now.coefficients + np.nan_to_num(step)
            return replace(now, coefficients=last, converged=bool(np.isfinite(gain)))
        before = now.objective(now.expansion.loss, now.coefficients)
        for _ in range(_HALVINGS):
            tried = now.coefficients + step
            with np.errstate(over="ignore", invalid="ignore"):
                expansion = expand(family, tried) if loss is None else None
                value = expansion.loss if expansion else loss(family, tried)  # type: ignore[misc]
            if now.objective(value, tried) < before:
                break
            step = step / 2
        else:  # nothing is left but rounding, or the direction is of no use
            return replace(now, converged=gain < max(_IMMATERIAL, 1e-9 * abs(before)))
        now = replace(now, coefficients=tried, expansion=expansion or expand(family, tried))
    return replace(now, converged=gain < _IMMATERIAL)


def _settled(before: Iterate, now: Iterate, tolerance: float) -> bool:
    """Whether λ, where it matters, and the family's parameters have stopped changing."""
    penalised = now.edf > now.free + 0.2
    if not np.allclose(now.penalty[penalised], before.penalty[penalised], _SETTLED, 0):
        return False
    earlier = before.family.parameters
    return all(
        np.allclose(value, earlier.get(name, np.inf), tolerance, 0)
        for name, value in now.family.parameters.items()
    )


def solve(
    family: Family,
    design: Design,
    free: int,
    eta: Array,
    penalty: float | None,
    tolerance: float,
) -> Iterate:
    """Fit rows in memory from a first η, with the family's parameters and, if it is None, λ."""
    n, p = design.F.shape
    gram = design.gram(np.ones(n))
    unit, scale = balance(gram + np.diag(ridge(free, p, 1e-11 * n)))
    right = design.F.T @ eta / scale[:, None]
    start = np.linalg.solve(unit + 1e-13 * np.eye(p), right) / scale[:, None]
    start = _centred(start) if family.coupled else start
    family = family.estimated(design.eta(family, start), design.y, design.w, min(p, n / 4))
    expansion = design.expansion(family, start)
    if penalty is None:
        # No smaller than what the start's own size asks for, nor firmer than one row.
        sizes = np.square(start[free:]).sum(axis=0) / (family.dispersion * p)
        one_row = np.einsum("tii->t", expansion.grams[:, free:, free:]) / n
        precision = np.minimum(1 / (sizes + 1e-300), one_row)
        precision = np.full(len(sizes), precision.min()) if family.coupled else precision
    penalties = np.full(family.width, penalty) if penalty is not None else precision / n + 1e-300
    now = Iterate(family, start, penalties, free, n, expansion)
    roughly = partial(design.expansion, drift=_DRIFT)
    for _ in range(_MOST_ROUNDS):
        now = descend(now, design, roughly, design.loss, 1.0, 4 if family.coupled else 8)
        before, c = now, now.coefficients
        family = now.family.estimated(design.eta(now.family, c), design.y, design.w, now.edf.mean())
        now = replace(now, family=family, expansion=roughly(family, c))
        now = now.with_likeliest_penalty() if penalty is None else now
        if before.converged and _settled(before, now, min(100 * tolerance, _SETTLED / 2)):
            break
    closely = partial(design.expansion, drift=_LAST_DRIFT)
    now = replace(now, expansion=closely(now.family, now.coefficients))
    return descend(now, design, closely, design.loss, tolerance, 60)
