"""The features of an additive model. Each is a function of one axis, or a product of two."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import solve_triangular

from daskrecon._digest import StoredKey
from daskrecon._maths.additive.axis import Axis
from daskrecon._maths.factor import balance
from daskrecon._maths.features import Features
from daskrecon._maths.nonnegative import nonnegative_least_squares
from daskrecon._maths.trend import TrendOption
from daskrecon._stored import Stored
from daskrecon._types import Array, Partial, prefixed


@dataclass(frozen=True, eq=False)
class AdditiveFeatures(Features):
    """The functions are numbered from 1, through the columns of the tables. Function 0 is 1."""

    axes: tuple[Axis, ...]
    tables: tuple[Array, ...]
    #: The two functions whose product each raw feature is, (p, 2).
    factors: Array
    #: The prior deviation of each raw feature's weight.
    deviations: Array
    free: int
    #: A typical point.
    centre: Array
    #: Whether each axis's curve must rise (1), must fall (-1) or is free (0), and in how many of
    #: the leading columns of η.
    directions: Array
    ordered_columns: int

    skip = 0

    @cached_property
    def lower(self) -> Array:  # type: ignore[override]
        return np.diag(self.deviations)

    @cached_property
    def knots(self) -> Array:  # type: ignore[override]
        """The centre, and the centre moved to each node or level of each axis in turn."""
        knots = [self.centre[None]]
        for axis in self.axes:
            values = np.eye(axis.levels) if axis.levels else axis.nodes[1:-1, None]
            moved = np.tile(self.centre, (len(values), 1))
            moved[:, axis.column : axis.column + values.shape[1]] = values
            knots.append(moved)
        return np.vstack(knots)

    @cached_property
    def _owners(self) -> Array:
        """The position of each function's axis, and -1 for the constant."""
        counts = [table.shape[1] for table in self.tables]
        return np.repeat(np.arange(-1, len(counts)), [1, *counts])

    @property
    def trend_option(self) -> TrendOption:
        return "constant"

    @property
    def description(self) -> str:
        effects = np.unique(self._owners[self.factors], axis=0)
        effects = effects[effects[:, 0] >= 0]
        pairs = int(np.count_nonzero(effects[:, 1] >= 0))
        curves = len(effects) - pairs
        words = f"{curves} curve{'s' * (curves != 1)}"
        return f"{words} and {pairs} pair{'s' * (pairs != 1)}" if pairs else words

    @property
    def raw_cost(self) -> float:
        return 60.0 * (len(self._owners) + len(self.factors)) + 600.0 * len(self.axes)

    def _functions(self, X: Array) -> Array:
        """(functions, k)."""
        pairs = zip(self.axes, self.tables, strict=True)
        return np.vstack([np.ones(len(X)), *(axis.locate(X).values(T).T for axis, T in pairs)])

    def filler(self, X: Array, dtype: type) -> Callable[[slice, Array], object]:
        def fill(rows: slice, out: Array) -> None:
            functions = np.ascontiguousarray(self._functions(X[rows]))
            np.multiply(functions[self.factors[:, 0]], functions[self.factors[:, 1]], out=out)

        return fill

    def direct(self, weights: Array) -> Callable[[Array], Array]:
        tables = [np.ones((1, 1)), *self.tables]
        lengths = [len(table) for table in tables for _ in table.T]
        return _Direct(
            axes=self.axes,
            owners=self._owners + 1,
            starts=np.cumsum([0, *lengths[:-1]]),
            values=np.concatenate([table.T.ravel() for table in tables]),
            steps=np.concatenate([np.diff(T.T, append=T.T[:, -1:]).ravel() for T in tables]),
            factors=tuple(self.factors.T.copy()),
            weights=weights,
        )

    def combine(self, raw: Array) -> None:
        raw *= self.deviations[:, None]

    def raw_gradient(self, X: Array, weights: Array) -> Array:
        functions = self._functions(X)
        gradient = np.zeros((*X.shape, weights.shape[1]))
        for i, (axis, table) in enumerate(zip(self.axes, self.tables, strict=True)):
            if axis.levels:
                continue
            slopes = axis.slopes(table, axis.locate(X)).T
            first = np.searchsorted(self._owners, i)
            for own, other in (self.factors.T, self.factors.T[::-1]):
                used = self._owners[own] == i
                products = slopes[own[used] - first] * functions[other[used]]
                gradient[:, axis.column] += products.T @ weights[used]
        return gradient

    @cached_property
    def _rises(self) -> Array:
        """The matrix that takes coefficients to the steps of the monotone curves, signed so that
        none may be negative. Such an axis is in no pair.
        """
        rises = [np.zeros((0, self.size))]
        for i in np.flatnonzero(self.directions).tolist():
            used = np.flatnonzero(self._owners[self.factors[:, 0]] == i)
            columns = self.factors[used, 0] - np.searchsorted(self._owners, i)
            steps = np.diff(self.tables[i][:-2, columns], axis=0) * self.deviations[used]
            rises.append(self.directions[i] * steps @ np.eye(self.size)[used])
        return np.vstack(rises)

    def admissible(self, coefficients: Array, hessian: Callable[[int], Array]) -> Array:
        """By the dual problem, which is least squares with weights that are not negative."""
        if not len(self._rises):
            return coefficients
        coefficients = coefficients.copy()
        for k, c in enumerate(coefficients.T[: self.ordered_columns]):
            unit, scale = balance(hessian(k))
            root = np.linalg.cholesky(unit + 1e-12 * np.eye(len(unit)))
            normals = solve_triangular(root, (self._rises / scale).T, lower=True)
            normals /= np.linalg.norm(normals, axis=0) + 1e-300
            multipliers = nonnegative_least_squares(normals, -root.T @ (scale * c))
            c += solve_triangular(root.T, normals @ multipliers) / scale
        return coefficients

    def _arrays(self) -> Partial:
        places = [[axis.column, axis.mark, axis.levels] for axis in self.axes]
        arrays = {
            "axes": np.array(places, np.int64).reshape(-1, 3),
            "factors": self.factors,
            "deviations": self.deviations,
            "free": np.asarray(self.free),
            "centre": self.centre,
            "directions": self.directions,
            "ordered_columns": np.asarray(self.ordered_columns),
        }
        for i, (axis, table) in enumerate(zip(self.axes, self.tables, strict=True)):
            arrays |= prefixed(str(i), {"nodes": axis.nodes, "table": table})
        return arrays

    def stored(self) -> Stored:
        return Stored(arrays=prefixed("additive", self._arrays()))

    @classmethod
    def restore(cls, stored: Stored) -> Self:
        places = list(enumerate(stored["additive/axes"].tolist()))
        return cls(
            axes=tuple(Axis(*place, nodes=stored[f"additive/{i}/nodes"]) for i, place in places),  # type: ignore[misc]
            tables=tuple(stored[f"additive/{i}/table"] for i, _ in places),
            factors=stored["additive/factors"],
            deviations=stored["additive/deviations"],
            free=stored["additive/free"],
            centre=stored["additive/centre"],
            directions=stored["additive/directions"],
            ordered_columns=stored["additive/ordered_columns"],
        )

    def stored_key(self) -> StoredKey:
        return StoredKey("AdditiveFeatures", **self._arrays())


@dataclass(frozen=True, eq=False)
class _Direct:
    """weights'raw(x) a point at a time, with every function read from one flat table."""

    axes: tuple[Axis, ...]
    #: For each function: its axis, counted from 1, and where its column begins in the table.
    owners: Array
    starts: Array
    #: The table, and the step from each of its entries to the next.
    values: Array
    steps: Array
    factors: tuple[Array, ...]
    weights: Array

    def __call__(self, U: Array) -> Array:
        result = np.empty((len(U), self.weights.shape[1]))
        first, second = self.factors
        for i, u in enumerate(U.tolist()):
            locations = [axis.locate_point(u) for axis in self.axes]
            rows, fractions = zip((0, 0.0), *locations, strict=True)
            at = self.starts + np.array(rows)[self.owners]
            functions = self.steps[at] * np.array(fractions)[self.owners] + self.values[at]
            result[i] = (functions[first] * functions[second]) @ self.weights
        return result
