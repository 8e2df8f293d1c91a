"""A rough field in the unit square, for the demo: it has detail at every scale."""

import functools

import numpy as np
from scipy.interpolate import RectBivariateSpline

from daskrecon._types import Array

NOISE = 0.25
#: The field is a sum of bicubic surfaces through random heights, on grids that double.
_OCTAVES = range(2, 10)


@functools.cache
def _surface() -> RectBivariateSpline:
    random, fine = np.random.default_rng(7), np.linspace(0, 1, 2 ** (_OCTAVES[-1] + 1) + 1)
    heights = np.zeros((len(fine), len(fine)))
    for octave in _OCTAVES:
        grid = np.linspace(0, 1, 2**octave + 1)
        layer = RectBivariateSpline(grid, grid, random.normal(size=(len(grid), len(grid))))
        heights += layer(fine, fine) / 2 ** (0.8 * octave)
    return RectBivariateSpline(fine, fine, heights / heights.std(), kx=1, ky=1)


def rough_field(n: int, seed: int) -> tuple[Array, Array, Array]:
    """Random points (n, 2), noisy heights, and the true heights, whose variance is 1."""
    random = np.random.default_rng([seed, 8])
    X = random.random((n, 2))
    truth = _surface().ev(*X.T)
    return X, truth + NOISE * random.normal(size=n), truth
