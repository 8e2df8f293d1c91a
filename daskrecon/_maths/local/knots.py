"""The local level's knots. Each stands for the rows nearest to it, which may be one row."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from daskrecon._digest import StoredKey
from daskrecon._maths.deferred import cKDTree
from daskrecon._maths.repeats import hashed
from daskrecon._maths.threads import each, spans
from daskrecon._types import Array, Partial, concatenated

#: The nugget of a knot that has no rows. It then has no say.
_SILENT = 1e30
#: A search may settle for a knot this many times farther than the nearest. In many dimensions an
#: exact one would cost about as much as trying them all.
_SLACK = 4.0
#: The searches that repay a thread.
_WORTH_A_THREAD = 64


def nuggets(noise: Array, weights: Array) -> Array:
    with np.errstate(divide="ignore", over="ignore"):
        return np.minimum(noise / weights, _SILENT)


@dataclass(frozen=True)
class Knots:
    points: Array  #: (m, e)
    #: The rows' mean target, carried to the point along the global level; (m, t).
    targets: Array
    #: Σw, where an average row has 1; (m, 1), or (m, t) for a family's working weights.
    weights: Array
    counts: Array  #: rows, (m,)
    #: Σw (r - mean)² of the rows' residuals, (m, t).
    scatter: Array

    def __len__(self) -> int:
        return len(self.points)

    @property
    def columns(self) -> tuple[int, int]:
        """The numbers of inputs and of targets."""
        return self.points.shape[1], self.targets.shape[1]

    def __getitem__(self, which: slice | Array) -> "Knots":
        return Knots(*(array[which] for array in self.arrays().values()))

    @classmethod
    def of_rows(cls, points: Array, targets: Array, weights: Array | None) -> Self:
        n = len(points)
        weights = np.ones((n, 1)) if weights is None else np.column_stack([weights])
        points = np.ascontiguousarray(points)
        targets = np.ascontiguousarray(targets)
        return cls(points, targets, weights, np.ones(n), np.zeros(targets.shape))

    @classmethod
    def joined(cls, parts: Sequence["Knots"]) -> Self:
        return cls.of(concatenated([part.arrays() for part in parts]))

    def distinct(self) -> "Knots":
        """With those at the same point made one, in their order of first appearance."""
        _, first, which = np.unique(hashed(self.points), return_index=True, return_inverse=True)
        if len(first) == len(self):
            return self
        order = np.argsort(first)
        sums = Sums(self.points[first[order]], self.targets.shape[1], self.weights.shape[1])
        sums.add(np.argsort(order)[which], self, self.targets - self.targets[first][which])
        merged = sums.knots(moved=False)
        return merged.carried(self.targets[first[order]])

    def carried(self, values: Array) -> "Knots":
        """With `values` added to the targets."""
        return Knots(self.points, self.targets + values, self.weights, self.counts, self.scatter)

    def nuggets(self, noise: Array) -> Array:
        """The variance of each target's noise, (m, t), given that of an average row (t,)."""
        return nuggets(noise, self.weights)

    def arrays(self) -> Partial:
        return {
            "points": self.points,
            "targets": self.targets,
            "weights": self.weights,
            "counts": self.counts,
            "scatter": self.scatter,
        }

    @classmethod
    def of(cls, arrays: Partial) -> Self:
        names = ("points", "targets", "weights", "counts", "scatter")
        return cls(*(arrays[name] for name in names))

    def stored_key(self) -> StoredKey:
        return StoredKey("Knots", **self.arrays())


class Nearest:
    """Finds a near one of some points in a metric. A point that is one of them finds itself."""

    def __init__(self, points: Array, metric: Array) -> None:
        self._centre = points.mean(axis=0)
        self._metric = metric
        self._tree = cKDTree(self._mapped(points), 24, compact_nodes=False, balanced_tree=False)

    def _mapped(self, points: Array) -> Array:
        return (points - self._centre) @ self._metric.T

    def __call__(self, points: Array) -> Array:
        mapped = self._mapped(points)
        nearest = np.empty(len(points), np.intp)
        # In this order one search finds in the cache most of what the last one read.
        order = cKDTree(mapped, 256, compact_nodes=False, balanced_tree=False).indices
        nearest[order] = self._tree.query(mapped[order], eps=_SLACK)[1]
        return nearest

    def several(self, points: Array, count: int) -> Array:
        """The positions of about the `count` nearest, nearest first."""
        mapped = self._mapped(points)

        def of_part(part: slice) -> Array:
            return self._tree.query(mapped[part], count, eps=0.3)[1].reshape(-1, count)

        return np.vstack(each(of_part, spans(len(points), _WORTH_A_THREAD)))


class Seeds:
    """The points that take rows. A row at one of them goes there, and any other to a near one."""

    def __init__(self, points: Array, metric: Array) -> None:
        self.points = points
        self._metric = metric
        hashes = hashed(points)
        self._order = np.argsort(hashes, kind="stable")
        self._hashes = hashes[self._order]

    @cached_property
    def _nearest(self) -> Nearest:
        return Nearest(self.points, self._metric)

    def __call__(self, points: Array) -> Array:
        """The position of each point's seed."""
        hashes = hashed(points)
        places = np.searchsorted(self._hashes, hashes).clip(max=len(self._hashes) - 1)
        which = self._order[places]
        if len(others := np.flatnonzero(self._hashes[places] != hashes)):
            which[others] = self._nearest(points[others])
        return which


class Sums:
    """For each seed, sums over the rows that it takes."""

    def __init__(self, seeds: Array, targets: int, weights: int) -> None:
        self._seeds = seeds
        self._ends = np.cumsum([seeds.shape[1], targets, targets, weights])
        #: A column for each seed: Σw (u - seed), Σw r, Σw r², Σw and the count.
        self._table = np.zeros((self._ends[-1] + 1, len(seeds)))

    def add(self, which: Array, rows: Knots, residuals: Array) -> None:
        w = rows.weights
        terms = (
            w.mean(axis=1, keepdims=True) * (rows.points - self._seeds[which]),
            w * residuals,
            w * np.square(residuals) + rows.scatter,
            w,
            rows.counts[:, None],
        )
        columns = (column for term in terms for column in term.T)
        for total, column in zip(self._table, columns, strict=True):
            total += np.bincount(which, column, len(total))

    def knots(self, moved: bool) -> Knots:
        """With the mean residuals as targets. If `moved`, each lies at the centre of its rows."""
        parts = map(np.ascontiguousarray, np.hsplit(self._table.T, self._ends))
        shift, first, second, weights, counts = parts
        safe = np.where(weights > 0, weights, 1)
        mean = first / safe
        points = self._seeds + shift / safe.mean(axis=1, keepdims=True) if moved else self._seeds
        scatter = np.maximum(second - first * mean, 0) * (counts > 1)
        return Knots(points, mean, weights, counts[:, 0], scatter)
