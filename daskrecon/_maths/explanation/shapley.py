"""Shapley values of a function's inputs, by walks.

A walk goes from one row to another by changing one input at a time, and credits each input with
the change in f at its step. The credits add up to the whole change, whatever f is. The mean of a
walk in some order and one in the reverse order is the exact Shapley value between the two rows if
no more than two inputs interact, and for random orders it is unbiased otherwise.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from daskrecon._maths.explanation import ROUNDING, VALUES_AT_ONCE, Function
from daskrecon._maths.explanation.reference import condensed
from daskrecon._types import Array

#: Background rows times active inputs, and the fewest and the most background rows.
_STEPS, _FEWEST_ROWS, _MOST_ROWS = 512, 4, 32
#: The operations to spend on centring, beyond one walk for each reference row.
_CENTRING_WORK = 1e9


@dataclass(frozen=True)
class _Evaluated:
    X: Array  #: (k, d)
    values: Array  #: f at them, (k, t)

    def __getitem__(self, which: Array) -> "_Evaluated":
        return _Evaluated(self.X[which], self.values[which])


def _walk(f: Function, start: _Evaluated, end: _Evaluated, keys: Array, inputs: Array) -> Array:
    """The credits (k, inputs, t) when `inputs` change in the order of their `keys` (k, d).

    Any other input has its value at the end throughout.
    """
    ranks = keys[:, inputs].argsort(axis=1).argsort(axis=1)
    path = [start.values[:, None], end.values[:, None]]
    if len(inputs) > 1:
        steps = np.zeros(keys.shape, np.intp)
        steps[:, inputs] = ranks
        changed = steps[:, None] < np.arange(1, len(inputs))[:, None]
        rows = np.where(changed, end.X[:, None], start.X[:, None])
        path.insert(1, f(rows.reshape(-1, keys.shape[1])).reshape(*rows.shape[:2], -1))
    changes = np.diff(np.concatenate(path, axis=1), axis=1)
    return np.take_along_axis(changes, ranks[:, :, None], axis=1)


@dataclass(frozen=True)
class Shapley:
    """f(x) = base + Σ_j φ_j(x), where `base` is the mean of f over the reference rows.

    φ(x) is the mean credit of walks to x from a few background rows, plus that of walks to these
    from the reference rows. The second part is the same for every x, so a row costs only the first.
    For an additive f, φ_j is input j's term less its mean over the reference rows.
    """

    f: Function
    #: Whether each input is thought to move f, (d,). The others are checked all at once.
    active: Array
    background: _Evaluated
    #: The order of the inputs for each background row, (rows, d).
    keys: Array
    base: Array  #: (t,)
    centring: Array  #: (d, t)

    @classmethod
    def of(cls, f: Function, reference: Array, active: Array, cost: float) -> Self:
        """`cost` is the number of operations of f for one row. Some input must be `active`."""
        rows = condensed(reference, int(np.clip(_STEPS // active.sum(), _FEWEST_ROWS, _MOST_ROWS)))
        keys = np.random.default_rng(0).random(rows.shape)
        everywhere = _Evaluated(reference, f(reference))
        base = everywhere.values.mean(axis=0)
        centring = np.zeros((len(active), len(base)))
        shapley = cls(f, active, _Evaluated(rows, f(rows)), keys, base, centring)
        if len(rows) == len(reference):
            return shapley
        rounds = _CENTRING_WORK / (2 * active.sum() * cost * len(reference))
        centring = shapley._centring(everywhere, int(np.clip(rounds, 1, len(rows))))
        return replace(shapley, centring=centring)

    @property
    def evaluations(self) -> int:
        """About how many times f is evaluated for one row."""
        return 2 * len(self.keys) * int(self.active.sum())

    def __call__(self, X: Array) -> Array:
        """φ (k, d, t). A row's values do not depend on the other rows."""
        count = len(self.keys)
        result = np.empty((len(X), *self.centring.shape))
        size = max(self._walks_at_once // count, 1)
        for first in range(0, len(X), size):
            some = X[first : first + size]
            ends, starts = np.divmod(np.arange(len(some) * count), count)
            credits = self._credits(starts, _Evaluated(some, self.f(some))[ends])
            by_row = credits.reshape(len(some), count, *self.centring.shape)
            result[first : first + size] = by_row.mean(axis=1) + self.centring
        return result

    @property
    def _walks_at_once(self) -> int:
        return max(VALUES_AT_ONCE // (4 * int(self.active.sum()) * max(self.centring.shape)), 1)

    def _centring(self, reference: _Evaluated, rounds: int) -> Array:
        """The mean credit (d, t) of walks from the reference rows to the background rows.

        In each round both sets are laid along [0, 1], and a pair weighs as much as it overlaps.
        """
        many = len(reference.X)
        few = len(self.keys)
        edges = np.union1d(few * np.arange(many + 1), many * np.arange(few + 1))
        weights = np.tile(np.diff(edges), rounds) / (rounds * edges[-1])
        ends = np.tile(edges[:-1] // few, rounds)
        starts = (edges[:-1] // many + np.arange(rounds)[:, None]).ravel() % few
        total = np.zeros(self.centring.shape)
        for first in range(0, len(weights), self._walks_at_once):
            some = slice(first, first + self._walks_at_once)
            credits = self._credits(starts[some], reference[ends[some]])
            total -= np.tensordot(weights[some], credits, 1)
        return total

    def _credits(self, starts: Array, end: _Evaluated) -> Array:
        """(k, d, t), of walks in both orders from the background rows numbered `starts`."""
        start = self.background[starts]
        keys = self.keys[starts]
        credits = np.zeros((len(starts), *self.centring.shape))
        short = self._others_are_idle(start, end)
        every = np.arange(len(self.active))
        for chosen, inputs in ((short, every[self.active]), (~short, every)):
            size = max(VALUES_AT_ONCE // (len(inputs) * len(every)), 1)
            walks = np.flatnonzero(chosen)
            for first in range(0, len(walks), size):
                some = walks[first : first + size]
                forward = _walk(self.f, start[some], end[some], keys[some], inputs)
                backward = _walk(self.f, start[some], end[some], -keys[some], inputs)
                credits[np.ix_(some, inputs)] = (forward + backward) / 2
        return credits

    def _others_are_idle(self, start: _Evaluated, end: _Evaluated) -> Array:
        """Whether changing all but the active inputs leaves f as it is, at both ends; (k,)."""
        if self.active.all():
            return np.ones(len(start.X), bool)
        at_start = self.f(np.where(self.active, start.X, end.X)) - start.values
        at_end = self.f(np.where(self.active, end.X, start.X)) - end.values
        rounding = ROUNDING * (np.abs(start.values) + np.abs(end.values))
        return np.asarray((np.abs(at_start) + np.abs(at_end) <= rounding).all(axis=1))
