"""Reference rows: a few rows, in random order, that stand for the inputs of a data set."""

import numpy as np

from daskrecon._types import Array

#: The values that they hold in all, and the fewest and the most rows.
_VALUES, _FEWEST_ROWS, _MOST_ROWS = 1 << 16, 128, 1024
#: The rows of a sample that quantiles are taken from.
_SORTED_ROWS = 1 << 15


def _count(inputs: int) -> int:
    return int(np.clip(_VALUES // inputs, _FEWEST_ROWS, _MOST_ROWS))


def quantiles(X: Array, levels: Array) -> Array:
    """Values that occur in each column of X, at `levels` (k, d) in [0, 1). Gaps sort last."""
    return np.take_along_axis(np.sort(X, axis=0), (levels * len(X)).astype(np.intp), axis=0)


def condensed(X: Array, count: int) -> Array:
    """`count` rows with the ranks of the first rows of X, and evenly spaced quantiles of all.

    So each column is a stratified sample, and the columns keep their rank correlations.
    """
    if count >= len(X):
        return X
    ranks = X[:count].argsort(axis=0, kind="stable").argsort(axis=0)
    return quantiles(X, (ranks + 0.5) / max(count, 1))


def of_sample(X: Array) -> Array:
    """From a sample in random order. Every gap becomes NaN."""
    X = X[:_SORTED_ROWS]
    return condensed(np.where(np.isfinite(X), X, np.nan), _count(X.shape[1]))


def of_ranges(low: Array, high: Array, levels: Array) -> Array:
    """A Latin hypercube. `levels` (d,) counts each category's levels, and is 0 for a number."""
    count = _count(len(low))
    ranks = np.random.default_rng(0).random((count, len(low))).argsort(axis=0)
    shares = (ranks + 0.5) / count
    return np.where(levels > 0, np.floor(shares * levels), low + shares * (high - low))


def pooled(first: Array, second: Array, share: float) -> Array:
    """Those of two data sets together, of whose rows the first has this share."""
    count = min(_count(first.shape[1]), len(first) + len(second))
    own = round(share * count)
    rows = np.vstack([condensed(first, own), condensed(second, count - own)])
    return np.random.default_rng(0).permutation(rows)
