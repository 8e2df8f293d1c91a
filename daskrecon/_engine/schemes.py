"""Keys in [0, 1) from the places of rows, so that rows which are alike are held out together.

A row with a gap in its place has the key 1, and so is never held out.
"""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from daskrecon._digest import StoredKey
from daskrecon._maths.repeats import hashed, scrambled
from daskrecon._types import Array


@dataclass(frozen=True)
class Cells:
    """A random key for each cell of a grid through 0, or without `sizes` for each value."""

    sizes: tuple[float, ...] | None
    seed: int

    def keys(self, places: Array) -> Array:
        cells = places if self.sizes is None else np.floor(places / self.sizes)
        return np.where(np.isfinite(places).all(axis=1), scrambled(hashed(cells), self.seed), 1)

    def stored_key(self) -> StoredKey:
        return StoredKey("Cells", sizes=self.sizes, seed=self.seed)


@dataclass(frozen=True)
class Age:
    """Keys that rise from 0 at the `last` time to a half at the `first`."""

    first: float
    last: float

    def keys(self, places: Array) -> Array:
        age = (self.last - places[:, 0]) / (self.last - self.first or 1.0)
        return np.where(np.isfinite(age), age.clip(0, 1) / 2, 1)

    def stored_key(self) -> StoredKey:
        return StoredKey("Age", first=self.first, last=self.last)


Scheme: TypeAlias = Cells | Age
