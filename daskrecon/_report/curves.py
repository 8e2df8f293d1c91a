"""GCV against λ and against m, from the sums that a model keeps."""

import numpy as np

from daskrecon._maths.gp import GPFeatures
from daskrecon._maths.solve import Spectrum
from daskrecon._predictors.state import State
from daskrecon._types import Array

_PENALTIES = 300
_SIZES = 9


def by_penalty(state: State, target: int) -> tuple[Array, Array]:
    """Values of λ and their GCV, which is NaN where it is undefined. Empty if λ does nothing."""
    low, high = state.spectrum.span()
    if low == high:
        return np.zeros(0), np.zeros(0)
    if chosen := state.solution.penalty[target]:
        low, high = min(low, np.log(chosen) - 2), max(high, np.log(chosen) + 2)
    penalties = np.exp(np.linspace(low, high, _PENALTIES))
    gcv = state.spectrum.curve(penalties, target)[2]
    return penalties, np.where(np.isfinite(gcv), gcv, np.nan)


def by_size(state: State) -> tuple[Array, Array]:
    """Numbers of knots, and GCV if only that many of the model's are kept, as `Step` has it.

    The Newton basis is nested, so this needs no data. It is empty for another interpolator.
    """
    features, moments = state.features, state.moments
    if not isinstance(features, GPFeatures) or features.size <= features.free + 1:
        return np.zeros(0, int), np.zeros(0)
    least = max(features.free + 1, features.size / 8)
    sizes = np.unique(np.geomspace(least, features.size, _SIZES).round().astype(int))
    found = []
    for size in sizes[:-1]:
        anchor = np.where(np.arange(features.size)[:, None] < size, moments.anchor, 0)
        spectrum = Spectrum(moments.about(anchor).leading(size), features.free)
        found.append(spectrum.solve(state.fixed_penalty).gcv)
    gcv = np.array([*found, state.solution.gcv])
    return sizes, np.prod(gcv ** (1 / gcv.shape[1]), axis=1)
