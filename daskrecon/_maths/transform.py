"""From a row in the user's units to the point u at which the predictor is evaluated.

A row has a column for each input, in which a category is the code of its level. Users see knots
and gradients with a column for each feature, in which a category has an indicator for each level.
A transform takes rows of either width, since a knot may lie between the levels.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from daskrecon._stored import Stored
from daskrecon._types import Array


class Transform(Protocol):
    def __call__(self, X: Array) -> Array:
        """The points (k, e) of the rows `X`, (k, inputs) or (k, features)."""

    def inverse(self, U: Array) -> Array:
        """Rows (k, features) whose points are `U`. Knots are shown as these."""

    def pull_back(self, X: Array, gradient: Array) -> Array:
        """df/dx (k, features, t) at the rows `X`, from df/du (k, e, t)."""

    def stored(self) -> Stored: ...


@dataclass(frozen=True)
class Identity:
    def __call__(self, X: Array) -> Array:
        return X

    def inverse(self, U: Array) -> Array:
        return U

    def pull_back(self, X: Array, gradient: Array) -> Array:
        return gradient

    def stored(self) -> Stored:
        return Stored()


@dataclass(frozen=True)
class Indicators(Identity):
    """One column for each level of a category: all 0 for an unseen level, NaN for a missing one."""

    #: The number of levels of each input; 0 unless it is a category.
    level_counts: tuple[int, ...]

    def __call__(self, X: Array) -> Array:
        if X.shape[1] != len(self.level_counts):
            return X
        columns = [
            np.where(np.isnan(x), np.nan, x == np.arange(count)) if count else x
            for count, x in zip(self.level_counts, X.T[:, :, None], strict=True)
        ]
        return np.hstack(columns)


def indicator_transform(level_counts: tuple[int, ...]) -> Transform:
    """The transform whose points are the features themselves."""
    return Indicators(level_counts) if any(level_counts) else Identity()


def restore_transform(stored: Stored, level_counts: tuple[int, ...]) -> Transform:
    return indicator_transform(level_counts)
