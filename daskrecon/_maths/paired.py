"""Comparing two models by their losses (rows, targets) on the same rows."""

import numpy as np

from daskrecon._types import Array


def level(losses: Array) -> float:
    """The mean loss, on a log scale if it has a true zero. Only differences have a meaning."""
    means = losses.mean(axis=0)
    return float((np.log(means + 1e-300) if losses.min() >= 0 else means).mean())


def gain(losses: Array, other: Array, groups: Array | None = None) -> tuple[float, float]:
    """The share by which the losses are lower than the other's, and its standard error.

    `groups` numbers the rows that are not independent of each other.
    """
    scale = (np.abs(losses).mean(axis=0) + np.abs(other).mean(axis=0)) / 2
    gains = ((other - losses) / (scale + 1e-300)).mean(axis=1)
    deviations = gains - gains.mean()
    if groups is not None:
        deviations = np.bincount(groups, deviations)
    return float(gains.mean()), float(np.linalg.norm(deviations) / len(gains))
