"""What passes see in place of a family's targets, so that least squares can work on them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from daskrecon._digest import StoredKey
from daskrecon._engine.rows import Rows, less_offset
from daskrecon._maths.families import Family
from daskrecon._predictors.basis import BasisMean
from daskrecon._types import Array


def response_of(family: Family, near: BasisMean | None = None) -> Callable[[Rows], Rows]:
    """What least squares fits for a family: the working response near a fit, or a surrogate."""
    if family.quadratic:
        return less_offset
    return Surrogate(family) if near is None else Working(family, near)


def local_response_of(family: Family, near: BasisMean) -> Callable[[Rows], Rows]:
    """What the patches over a global level fit."""
    return response_of(family, near) if family.local_working else Surrogate(family, local=True)


def working(rows: Rows, family: Family, eta: Array) -> Rows:
    """The working response: its weighted squared error is the family's loss near η."""
    change, weights = family.working(family.shifted(eta, rows.offset), rows.y)
    return _with(rows, eta + change, None if weights is None else np.maximum(weights, 1e-100))


def _with(rows: Rows, y: Array, weights: Array | None) -> Rows:
    w = rows.w if weights is None else weights if rows.w is None else weights * rows.w
    return replace(rows, y=y, w=w, offset=None)


@dataclass(frozen=True)
class Checking:
    family: Family

    def __call__(self, rows: Rows) -> Rows:
        self.family.check(rows.y, rows.numbers())
        return rows

    def stored_key(self) -> StoredKey:
        return StoredKey("Checked", family=self.family)


@dataclass(frozen=True)
class Surrogate:
    family: Family
    local: bool = False

    def __call__(self, rows: Rows) -> Rows:
        targets = self.family.local_targets if self.local else self.family.surrogate
        return _with(rows, *targets(rows.y, rows.offset))

    def stored_key(self) -> StoredKey:
        return StoredKey("Surrogate", family=self.family, local=self.local)


@dataclass(frozen=True)
class Working:
    family: Family
    mean: BasisMean

    def __call__(self, rows: Rows) -> Rows:
        return working(rows, self.family, self.mean.values(rows.X))

    def stored_key(self) -> StoredKey:
        return StoredKey(
            "Working", family=self.family, features=self.mean.features, weights=self.mean.weights
        )
