"""Rows that occur more than once."""

import numpy as np

from daskrecon._types import Array

#: Equal rows are copies if they are this many times as common as chance would make them.
_BEYOND_CHANCE = 10.0


def as_bytes(X: Array) -> Array:
    """Each row as one value, which can be sorted and compared."""
    rows = np.ascontiguousarray(X + 0.0)  # -0.0 becomes 0.0
    return rows.view(f"V{8 * X.shape[1]}").ravel()


def distinct(X: Array) -> Array:
    """The distinct rows, in their order of first appearance."""
    first = np.unique(as_bytes(X), return_index=True)[1]
    return X[np.sort(first)]


def new_rows(X: Array, known: Array, count: int) -> Array:
    """The first `count` distinct rows of X that are not among the `known`."""
    known = distinct(known)
    return distinct(np.vstack([known, X]))[len(known) :][:count]


def scrambled(numbers: Array, seed: int = 0) -> Array:
    """A number in [0, 1) for each integer, which looks random and depends on nothing else."""
    return (_mixed(numbers, seed) >> np.uint64(11)) / 2.0**53


def _mixed(numbers: Array, seed: int) -> Array:
    """The SplitMix64 hash."""
    z = (numbers.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    z += np.uint64(seed * 0xD1B54A32D192ED03 % 2**64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        z = (z ^ (z >> np.uint64(shift))) * np.uint64(factor)
    return z


def hashed(*tables: Array) -> Array:
    """An integer for each row of the tables side by side. Equal rows get the same one."""
    hashes = np.zeros(len(tables[0]), np.uint64)
    for table in tables:
        for column in table.T:
            bits = np.where(np.isnan(column), np.inf, column + 0.0).view(np.uint64)
            hashes = _mixed(hashes ^ bits ^ (bits >> np.uint64(32)), 0)
    return hashes


def has_copies(X: Array, y: Array) -> bool:
    """Whether rows with equal inputs and targets are one observation, recorded more than once.

    They are not if a few distinct rows recur many times, as the settings of an experiment do, or
    if chance explains them, as it does for counts or labels at equal inputs.
    """

    def pairs(hashes: Array) -> float:
        counts = np.unique(hashes, return_counts=True)[1]
        return float(counts @ (counts - 1.0)) / 2

    rows = hashed(X, y)
    equal = pairs(rows)
    if not equal or len(np.unique(rows)) ** 2 < len(rows):
        return False
    differing = pairs(hashed(X)) - equal
    chance = pairs(hashed(y)) / (len(y) * (len(y) - 1) / 2)
    return equal * (1 - chance) > _BEYOND_CHANCE * differing * chance
