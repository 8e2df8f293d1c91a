"""The optimiser's coordinates: a step of one changes the fit about equally in every direction."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from daskrecon._digest import StoredKey
from daskrecon._maths.columns import Shape
from daskrecon._types import Array, Partial

#: The greatest rate × spread of an input.
_SHARPEST = 1e4
_NU = (0.3, 20.0)
_PENALTIES = (1e-16, 1e4)
#: An input that the kernel ignores is treated as if its rate × spread were the root of this.
_SLACK = 0.1
#: How far a knot is expected to move in one descent, in length scales.
_USUAL_MOVE = 0.3
#: How far it may move in one step of a descent on batches.
_STRIDE = 0.2


@dataclass(frozen=True)
class Point:
    """All that tuning chooses."""

    knots: Array
    shape: Shape
    penalty: float

    def stored_key(self) -> StoredKey:
        return StoredKey("Point", knots=self.knots, shape=self.shape, penalty=self.penalty)


@dataclass(frozen=True)
class Spread:
    """How the inputs vary: x = mean + axes @ z, for uncorrelated z of unit variance."""

    deviation: Array  #: (d,), 0 for a constant input
    axes: Array  #: (d, rank)
    whiten: Array  #: (rank, d), the inverse of `axes`, damped along the thinnest directions

    @classmethod
    def of(cls, X: Array) -> Self:
        centred = np.where(np.ptp(X, axis=0) > 0, X - X.mean(axis=0), 0)
        deviation = np.sqrt(np.square(centred).mean(axis=0))
        inverse = _reciprocal(deviation)
        centred *= inverse
        values, vectors = np.linalg.eigh(centred.T @ centred / len(X))
        kept = values > 1e-12
        values, vectors = values[kept], vectors[:, kept]
        axes = deviation[:, None] * vectors * np.sqrt(values)
        return cls(deviation, axes, (vectors / np.sqrt(values + 1e-2)).T * inverse)

    @property
    def inverse(self) -> Array:
        """One over each deviation, and 0 for a constant input."""
        return _reciprocal(self.deviation)

    def rates(self, reach: float = 1.0) -> Array:
        """Equal rates in units of each input's spread, with typical rows `reach` apart."""
        return reach * self.inverse / np.sqrt(2 * max(int(np.count_nonzero(self.deviation)), 1))


def _reciprocal(values: Array) -> Array:
    return np.divide(1, values, out=np.zeros_like(values), where=values > 0)


class KernelCoordinates:
    """The logarithms of the length scales, and optionally of ν and λ, within bounds.

    `flattest` is the least rate × spread of an input.
    """

    def __init__(
        self, start: Point, spread: Spread, *, nu: bool, penalty: bool, flattest: float = 1e-6
    ) -> None:
        self.start, self._nu, self._penalty = start, nu, penalty
        relative = start.shape.rates * spread.deviation
        self._inputs = np.flatnonzero(relative > 0)
        limits = [((flattest, _SHARPEST), rate) for rate in relative[self._inputs]]
        limits += [(_NU, start.shape.nu)] * nu + [(_PENALTIES, start.penalty)] * penalty
        self.bounds: list[tuple[float, float]] | None = [
            (min(np.log(low / now), 0), max(np.log(high / now), 0)) for (low, high), now in limits
        ]
        self.size = len(limits)

    def point(self, x: Array) -> Point:
        factors, stretch = np.exp(x), np.ones(self.start.knots.shape[1])
        stretch[self._inputs] = factors[: len(self._inputs)]
        shape = self.start.shape.scaled(stretch)
        if self._nu:
            shape = replace(shape, nu=float(shape.nu * factors[len(self._inputs)]))
        penalty = self.start.penalty * (factors[-1] if self._penalty else 1)
        return Point(self.start.knots, shape, float(penalty))

    def restraint(self, x: Array) -> Array:
        return np.zeros(len(x))

    def gradient(self, point: Point, by: Partial) -> Array:
        by_rates = (by["root"] * point.shape.matrix).sum(axis=0)[self._inputs]
        return np.concatenate([by_rates, [by["nu"]] * self._nu, [by["penalty"]] * self._penalty])


class JointCoordinates:
    """Knot positions with length scales, or with a full metric.

    Knots move in units of the length scale, and only within the span of the data, so they keep
    the constant and duplicate columns that the data has.
    """

    bounds: list[tuple[float, float]] | None = None

    def __init__(self, start: Point, spread: Spread, *, full: bool, nu: bool) -> None:
        shape = replace(start.shape, root=start.shape.matrix) if full else start.shape
        self.start = replace(start, shape=shape)
        self._full = full
        self._nu = nu
        mapped = shape.matrix @ spread.axes
        values, vectors = np.linalg.eigh(mapped.T @ mapped)
        stiffness = np.sqrt(np.maximum(values, 0) + _SLACK)
        self._move = (spread.axes @ vectors / stiffness).T
        # The metric acts on all m knots at once, so it takes shorter steps.
        self._gain = 2 / np.sqrt(len(start.knots))
        # In a flat kernel, an ignored input must come back gently.
        slack = min(_SLACK, values.mean()) if len(values) else 0.0
        if full:
            steps = np.sqrt(np.maximum(values, 0) + slack)
            self._bend = self._gain * (vectors * steps).T @ spread.whiten
        else:
            self._bend = self._gain * np.sqrt(shape.rates**2 + slack * spread.inverse**2)
        self._split = len(start.knots) * len(self._move)
        self.size = self._split + len(shape.root) * (len(self._bend) if full else 1) + nu

    def point(self, x: Array) -> Point:
        start = self.start
        rest = x[self._split : len(x) - self._nu]
        knots = start.knots + x[: self._split].reshape(len(start.knots), -1) @ self._move
        root = start.shape.root
        change = rest.reshape(len(root), -1) @ self._bend if self._full else rest * self._bend
        shape = replace(start.shape, root=root + change)
        if self._nu:
            log_nu = np.clip(np.log(shape.nu) + self._gain * x[-1], *np.log(_NU))
            shape = replace(shape, nu=float(np.exp(log_nu)))
        return Point(knots, shape, start.penalty)

    def restraint(self, x: Array) -> Array:
        """Px for a Gaussian prior x'Px on the knots' moves, which keeps them from chasing noise."""
        pull = x / _USUAL_MOVE**2
        pull[self._split :] = 0
        return pull

    def groups(self) -> tuple[Array, Array]:
        """Each coordinate's group, which is its knot or the kernel, and each group's stride."""
        m = len(self.start.knots)
        of_knots = np.repeat(np.arange(m), len(self._move))
        groups = np.concatenate([of_knots, np.full(self.size - self._split, m)])
        return groups, _STRIDE * np.append(np.ones(m), np.sqrt(m))

    def gradient(self, point: Point, by: Partial) -> Array:
        by_root = by["root"] @ self._bend.T if self._full else np.diag(by["root"]) * self._bend
        inside = _NU[0] * (1 + 1e-9) < point.shape.nu < _NU[1] * (1 - 1e-9)
        by_nu = [self._gain * by["nu"] * inside] * self._nu
        return np.concatenate([(by["knots"] @ self._move.T).ravel(), by_root.ravel(), by_nu])
