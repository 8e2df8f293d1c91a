"""The rows that may be run, and a search among them that needs no gradient."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from daskrecon._maths.correlation import squared_distances
from daskrecon._types import Array

#: The rows that climb at a time, the trials of each in a round, and the rounds.
STARTS, _TRIALS, _ROUNDS = 6, 24, 16
#: The first steps, as a share of each range.
_FIRST_STEP = 0.1
#: The trials of a round have steps from 1/this to this times the climber's own.
_STEP_RANGE = 3.0
#: A row this near another, in shares of the ranges, all but repeats it.
_SAME = 1e-3


@dataclass(frozen=True)
class Region:
    """A box. A discrete input takes the whole numbers from `low` to `high`, in no order."""

    low: Array
    high: Array
    discrete: Array

    def filled(self, count: int, random: Generator) -> Array:
        """A Latin hypercube."""
        ranks = random.random((count, len(self.low))).argsort(axis=0)
        shares = (ranks + random.random(ranks.shape)) / count
        offsets = shares * (self.high - self.low + self.discrete)
        return self.clipped(self.low + np.where(self.discrete, np.floor(offsets), offsets))

    def clipped(self, X: Array) -> Array:
        return np.clip(X, self.low, self.high)

    def near(self, X: Array, steps: Array, random: Generator) -> Array:
        """Each row moved by a normal step, whose deviation (k,) is a share of the ranges.

        That share is also the chance that a discrete input is drawn anew.
        """
        moved = X + steps[:, None] * (self.high - self.low) * random.standard_normal(X.shape)
        redrawn = random.random(X.shape) < steps[:, None]
        levels = np.where(redrawn, self.filled(len(X), random), X)
        return self.clipped(np.where(self.discrete, levels, moved))

    def separation(self, X: Array, others: Array) -> Array:
        """The distance (k,) to the nearest of `others`. A range, or another level, counts 1."""
        if not len(others):
            return np.full(len(X), np.inf)
        span = np.where(self.high > self.low, self.high - self.low, 1)
        inverse = np.where(self.discrete, 0, 1 / span)
        squares = squared_distances((X - self.low) * inverse, (others - self.low) * inverse)
        for j in np.flatnonzero(self.discrete):
            squares += X[:, j, None] != others[:, j]
        return np.sqrt(squares.min(axis=1))

    def is_new(self, X: Array, others: Array) -> Array:
        return self.separation(X, others) > _SAME

    def climbed(
        self, worth: Callable[[Array], Array], starts: Array, values: Array, random: Generator
    ) -> Array:
        """The best row that an evolution strategy finds from the `starts`, of these `values`.

        Each climber moves to its best trial and takes on that trial's step, or else shortens its
        own. Clipping puts many trials on the faces of the box, where the best rows often are.
        """
        X = starts.copy()
        values = values.copy()
        steps = np.full(len(X), _FIRST_STEP)
        for _ in range(_ROUNDS):
            own = np.repeat(steps, _TRIALS)
            tried_steps = own * _STEP_RANGE ** random.uniform(-1, 1, len(own))
            tried = self.near(np.repeat(X, _TRIALS, axis=0), tried_steps, random)
            tried_values = worth(tried)
            best = tried_values.reshape(len(X), _TRIALS).argmax(axis=1)
            best += _TRIALS * np.arange(len(X))
            better = tried_values[best] > values
            X[better] = tried[best[better]]
            values[better] = tried_values[best[better]]
            steps = np.where(better, np.minimum(tried_steps[best], 0.5), steps / _STEP_RANGE)
        return X[np.argmax(values)]
