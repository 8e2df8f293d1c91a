"""The folds of the sample: which rows validate together, and in what order the others come."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from daskrecon._engine.rows import Holdout
from daskrecon._engine.schemes import Cells
from daskrecon._fitting import policy
from daskrecon._fitting.sample import Sample
from daskrecon._fitting.tuning.sample import held_out_rows
from daskrecon._types import Array

#: Added to the seed, so that the folds are independent of the user's holdout.
_STREAM = 1 << 32


@dataclass(frozen=True)
class Split:
    """A key in [0, 1] for each row of the sample. Rows that belong together have the same one."""

    holdout: Holdout
    keys: Array
    #: The number of rows, with copies counted once.
    rows: int
    #: Whether the sample has every row, and those are few.
    is_few: bool

    @classmethod
    def of(cls, sample: Sample, seed: int, by_value: bool, users: Holdout | None) -> "Split":
        """By the scheme of the user's holdout, if that gives a fold, and else at random."""
        given = (sample.numbers, sample.inputs, sample.rows.y, sample.rows.places)
        holdout = Holdout(0.0, seed + _STREAM, by_value=by_value)
        keys = holdout.keys(*given)
        rows = len(np.unique(keys))
        at_random = cls(holdout, keys, rows, sample.whole and rows < policy.FEW_ROWS)
        if users is None or users.scheme is None:
            return at_random
        placed = replace(at_random, holdout=users, keys=users.keys(*given))
        return placed if placed.folds else at_random

    @property
    def is_random(self) -> bool:
        return self.holdout.scheme is None

    @property
    def is_grouped(self) -> bool:
        """Whether a key stands for a block or a group, whose rows are not independent."""
        return isinstance(self.holdout.scheme, Cells)

    @cached_property
    def folds(self) -> list[Holdout]:
        """Equal shares of the distinct keys; none if there are too few."""
        keys = np.unique(self.keys[self.keys < 1])
        if self.rows < policy.FEWEST_TO_VALIDATE or len(keys) < 2:
            return []
        count = min(round(np.clip(len(keys) / policy.VALIDATION_ROWS, *policy.FOLDS)), len(keys))
        places = np.round(np.linspace(0, len(keys), count + 1)).astype(int)
        # An edge lies halfway between two keys, where rounding cannot move a row across it.
        edges = np.r_[0, (keys[1:] + keys[:-1]) / 2, (keys[-1] + 1) / 2][places].tolist()
        edges[-1] = 1 if self.is_random else edges[-1]
        folds = [replace(self.holdout, start=a, share=b - a) for a, b in pairwise(edges)]
        if self.is_random:
            return folds
        least = policy.FEWEST_TO_VALIDATE - 2
        return [fold for fold in folds if np.count_nonzero(fold.keeps(self.keys)) >= least]

    def validating(self, fewest_rows: int) -> int:
        """How many of the folds validate, if the sample has every row."""
        if not self.is_random and not self.is_grouped:  # any other would be fitted to its future
            return 1
        share = fewest_rows / self.rows
        if self.is_grouped:
            share = max(share, policy.FEWEST_VALIDATION_GROUPS / len(np.unique(self.keys)))
        return max(math.ceil(share * len(self.folds)), 1)

    def training(self, number: int) -> Array:
        """The positions of the rows that a fold is fitted to. Tuning holds out the last ones."""
        kept = np.flatnonzero(self.folds[number].keeps(self.keys))
        if self.is_grouped:
            return self.with_groups_last(kept)
        return np.roll(kept, number * (len(self.keys) - len(kept)))

    def with_groups_last(self, positions: Array) -> Array:
        """So that the rows which tuning holds out are whole groups too."""
        ranks = np.argsort(np.argsort(self.keys[positions], kind="stable"))
        is_last = ranks >= len(positions) - held_out_rows(len(positions))
        return positions[np.argsort(is_last, kind="stable")]

    def unjudged(self) -> Array:
        """The positions of the rows outside the first fold; of all rows, if they are few."""
        if self.is_few or not self.folds:
            return np.arange(len(self.keys))
        return np.flatnonzero(self.folds[0].keeps(self.keys))
