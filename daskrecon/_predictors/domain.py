"""Where a model has seen rows, and what becomes of a row that lies elsewhere."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from daskrecon._errors import warn
from daskrecon._forks import process_lock
from daskrecon._maths.transform import Transform
from daskrecon._schema.columns import Column
from daskrecon._types import Array

#: A row is far outside beyond this share of the fitted range.
MARGIN = 0.25
#: An interval stops widening this many of an input's ranges beyond the edge.
_WIDEST = 3.0
_INPUTS_NAMED = 3


@dataclass(frozen=True, eq=False)
class Domain:
    """The transform as predictions use it.

    Beyond the fitted range a point goes on for `reach` of that range, and then slows to a stop at
    twice that. So neither a trend nor an input that does not matter can run away.
    """

    transform: Transform
    columns: tuple[Column, ...]
    low: Array
    high: Array
    #: For each input; infinite where the function is left to itself.
    reach: Array
    #: The variance that each input accounts for, (inputs, t).
    effects: Array
    #: The range (2, e) of the knots, which is never cut into.
    knots: Array
    rows: int

    @cached_property
    def edges(self) -> tuple[Array, Array, Array]:
        """The range (2, e) in which points are free, how far they go beyond it, and its length."""
        low, high = self.transform.bounds(self.low, self.high)
        with np.errstate(invalid="ignore"):
            reach = self.reach[self.transform.sources]
            span = high - low
            # With few rows, the next one often lies a little beyond them all.
            room = np.where(np.isinf(reach), np.inf, (reach + 4 / self.rows) * span)
        free = np.array([np.fmin(low - room, self.knots[0]), np.fmax(high + room, self.knots[1])])
        return free, np.where(np.isinf(room), 1, room + 1e-300), span

    def inner_points(self, X: Array) -> Array | None:
        """The points, if they are all finite and none is a stray or held back; else None."""
        U = self.transform(X)
        low, high = self._inner
        if np.count_nonzero((low <= U) & (high >= U)) < U.size:
            return None
        unseen = self._categories and np.count_nonzero(X.take(self._categories, axis=1) < 0)
        return None if unseen else U

    @cached_property
    def _inner(self) -> tuple[Array, Array]:
        free = self.edges[0]
        largest = np.finfo(float).max
        low = np.fmax(np.fmax(free[0], self._far[0]), -largest)
        high = np.fmin(np.fmin(free[1], self._far[1]), largest)
        return low, high

    def points(self, X: Array) -> tuple[Array, Array | None]:
        """The points, and if any was held back, by how much."""
        U = self.transform(X)
        ((low, high), room, _) = self.edges
        if not ((low > U).any() or (high < U).any()):
            return U, None
        with np.errstate(over="ignore", invalid="ignore"):
            inside = U.clip(low, high)
            held = np.where(np.isinf(U), U, inside + room * np.tanh((U - inside) / room))
            return held, U - held

    def pull_back(self, X: Array, U: Array, gradient: Array) -> Array:
        (low, high), room, _ = self.edges
        slowing = 1 - np.square((U - U.clip(low, high)) / room).clip(max=1)
        return self.transform.pull_back(X, gradient * slowing[:, :, None])

    def doubt(self, X: Array, held: Array | None) -> Array:
        """The variance (k, t) of what gaps, rare levels and holding back leave unknown."""
        variance = self.transform.unknown(X) @ self.effects
        if held is not None:
            # As if the input's effect were linear, and its values even.
            span = self.edges[2] + 1e-300
            ranges = np.minimum(np.abs(held), _WIDEST * span) / span
            variance += 12 * np.square(ranges) @ self.effects[self.transform.sources]
        return variance

    def strays(self, X: Array) -> Array:
        """For each input, how many rows lie far outside its range or have an unseen level."""
        counts = np.zeros(len(self.columns), np.int64)
        U = self.transform(X)
        low, high = self._far
        if (low > U).any() or (high < U).any():
            far = np.isfinite(U) & ((low > U) | (high < U))
            np.maximum.at(counts, self.transform.sources, far.sum(axis=0))
        if self._categories and X.shape[1] == len(counts):
            counts[self._categories] += (X[:, self._categories] < 0).sum(axis=0)
        return counts

    @cached_property
    def _categories(self) -> list[int]:
        return [j for j, column in enumerate(self.columns) if column.levels]

    @cached_property
    def _far(self) -> tuple[Array, Array]:
        low, high = self.transform.bounds(self.low, self.high)
        margin = (MARGIN + 4 / self.rows) * (high - low) + 1e-6 * np.abs(high)
        return np.fmin(low - margin, self.knots[0]), np.fmax(high + margin, self.knots[1])

    def warn(self, counts: Array, lazy: bool = False) -> None:
        """Of the result of `strays`. With `lazy` it is for some of the rows only."""
        if not counts.any():
            return
        parts = []
        inputs = np.flatnonzero(counts)
        for j in inputs[:_INPUTS_NAMED]:
            column = self.columns[j]
            rows = f"{counts[j]:,} row{'s' * int(counts[j] != 1)}"
            what = "has a level that the model has not seen"
            if not column.levels:
                span = " to ".join(column.show(end[j]) for end in (self.low, self.high))
                what = f"lies far outside its fitted range ({span})"
            parts.append(f"{column.name!r} {what} in {'at least ' * lazy}{rows}")
        parts += [f"so do {len(inputs) - _INPUTS_NAMED} more inputs"] * (
            len(inputs) > _INPUTS_NAMED
        )
        text = "; ".join(parts) + ". The predictions for these rows are less sure"
        warn(text)


_counting = process_lock()


class Watched:
    """A function of rows that counts the strays among them, to warn once.

    `done` warns of those so far. Rows that come later, from a lazy result, warn by themselves, once
    in each process.
    """

    def __init__(self, function: Callable[..., Any], domain: Domain, lazy: bool = False) -> None:
        self._function, self._domain, self._lazy = function, domain, lazy
        self._counts = np.zeros(len(domain.columns), np.int64)

    def __reduce__(self) -> tuple[Any, ...]:
        return Watched, (self._function, self._domain, True)

    def __call__(self, X: Array, **more: Array) -> Any:
        if (counts := self._domain.strays(X)).any():
            with _counting:
                first = not self._counts.any()
                self._counts += counts
            if first and self._lazy:
                self._domain.warn(counts, lazy=True)
        return self._function(X, **more)

    def done(self) -> None:
        self._lazy = True
        self._domain.warn(self._counts)
