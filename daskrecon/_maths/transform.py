"""From a row in the user's units to the point u at which the predictor is evaluated."""

from dataclasses import dataclass
from typing import Protocol

from daskrecon._stored import Stored
from daskrecon._types import Array


class Transform(Protocol):
    def __call__(self, X: Array) -> Array:
        """The points (k, e) of the rows `X` (k, d)."""

    def inverse(self, U: Array) -> Array:
        """Rows (k, d) whose points are `U`. Knots are shown as these."""

    def pull_back(self, X: Array, gradient: Array) -> Array:
        """df/dx (k, d, t) at the rows `X`, from df/du (k, e, t)."""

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


def restore_transform(stored: Stored) -> Transform:
    return Identity()
