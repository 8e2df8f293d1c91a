"""A category as a table with a point for each level."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from daskrecon._maths.deferred import cKDTree
from daskrecon._maths.repeats import scrambled
from daskrecon._maths.transform.maps import Map, unbounded
from daskrecon._types import Array, Partial

FOLDS = 5


def fold_of(numbers: Array) -> Array:
    return (scrambled(numbers, -1) * FOLDS).astype(np.intp)


@dataclass(frozen=True, eq=False)
class Levels(Map):
    #: (1, levels + 1, width); the last row is for an unseen level. If the target has gone into it,
    #: a table follows for the fitted rows of each fold, which was made without that fold.
    tables: Array
    #: The share of the category's effect that is not known for each row of a table.
    doubt: Array
    #: Whether its features are indicators, and not the code.
    expanded: Array

    kind = "levels"

    @classmethod
    def indicators(cls, j: int, count: int, first: int = 0) -> Self:
        """With `first` = 1, the first level has none."""
        table = np.vstack([np.eye(count), np.full(count, 1 / count)])[:, first:]
        return cls((j,), table[None], np.r_[np.zeros(count), 1], np.asarray(True))

    @property
    def width(self) -> int:
        return int(self.tables.shape[2])

    @cached_property
    def plain(self) -> bool:  # type: ignore[override]
        return np.array_equal(self.tables[0, :-1], np.eye(self.width))

    def _codes(self, x: Array) -> Array:
        known = (x[:, 0] >= 0) & (x[:, 0] < len(self.doubt) - 1)
        return np.where(known, x[:, 0], -1).astype(np.intp)

    def points(self, x: Array, numbers: Array | None = None) -> Array:
        if x.shape[1] > 1:
            return x @ self.tables[0, :-1]
        table = 0 if numbers is None or len(self.tables) == 1 else 1 + fold_of(numbers)
        return self.tables[table, self._codes(x)] + 0 * x

    def point(self, row: list[float]) -> list[float]:
        code = row[self.inputs[0]]
        return list(self.tables[0, int(code) if 0 <= code < len(self.doubt) - 1 else -1].tolist())

    def inverse(self, u: Array) -> Array:
        if self.plain:
            return u
        codes = cKDTree(self.tables[0, :-1]).query(u)[1][:, None]
        return 1.0 * (codes == np.arange(len(self.doubt) - 1) if self.expanded else codes)

    def jacobian(self, x: Array) -> Array:
        return self.tables[:1, :-1] if self.expanded else np.zeros((1, 1, self.width))

    def unknown(self, x: Array) -> Array:
        return self.doubt[self._codes(x)]

    def bounds(self, box: Array) -> Array:
        return unbounded(self.width)

    def arrays(self) -> Partial:
        return {"tables": self.tables, "doubt": self.doubt, "expanded": self.expanded}
