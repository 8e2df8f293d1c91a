"""What one part of a transform is, and the simplest one."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from daskrecon._types import Array, Partial


@dataclass(frozen=True, eq=False)
class Map(ABC):
    """From the columns `inputs` of the rows, x (k, inputs), to `width` columns of the points."""

    inputs: tuple[int, ...]

    #: Its name in a model file.
    kind: ClassVar[str]

    @property
    def width(self) -> int:
        return 1

    @property
    def plain(self) -> bool:
        """Whether its points are its features."""
        return False

    @abstractmethod
    def points(self, x: Array, numbers: Array | None = None) -> Array: ...

    def point(self, row: list[float]) -> list[float]:
        """`points` for one whole row of finite numbers, without NumPy's cost for each call."""
        return list(self.points(np.array([[row[j] for j in self.inputs]]))[0].tolist())

    @abstractmethod
    def inverse(self, u: Array) -> Array: ...

    @abstractmethod
    def jacobian(self, x: Array) -> Array:
        """du/dx, (k or 1, features, width)."""

    def unknown(self, x: Array) -> Array:
        return np.zeros(len(x))

    def bounds(self, box: Array) -> Array:
        """The range (2, width) of the points, from the range (2, inputs) of the rows."""
        return self.points(box)

    @abstractmethod
    def arrays(self) -> Partial:
        """Its stored form. The constructor takes these names."""


def unbounded(width: int) -> Array:
    return np.outer([-np.inf, np.inf], np.ones(width))


class Number(Map):
    kind = "number"

    @property
    def plain(self) -> bool:
        return True

    def points(self, x: Array, numbers: Array | None = None) -> Array:
        return x

    def point(self, row: list[float]) -> list[float]:
        return [row[self.inputs[0]]]

    def inverse(self, u: Array) -> Array:
        return u

    def jacobian(self, x: Array) -> Array:
        return np.ones((1, 1, 1))

    def arrays(self) -> Partial:
        return {}
