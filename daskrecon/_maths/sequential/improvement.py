"""The logarithm of expected improvement, which keeps its slope where the value underflows."""

import numpy as np

from daskrecon._maths.deferred import erfcx, ndtr
from daskrecon._types import Array

#: Below this z the series is more precise than the difference, which loses z² times the rounding.
_SERIES = -1e3


def log_expected_improvement(gain: Array, deviation: Array) -> Array:
    """log E max(gain + deviation · Z, 0) = log deviation + log(φ(z) + z Φ(z)) at z = their ratio.

    The deviations are positive.
    """
    z = np.clip(gain / deviation, -1e100, 1e100)
    log_density = -(z * z + np.log(2 * np.pi)) / 2
    above = np.log(np.exp(log_density) + np.maximum(z, 0) * ndtr(z) + 1e-300)
    t = np.clip(-z, 0, -_SERIES)
    below = log_density + np.log1p(-t * np.sqrt(np.pi / 2) * erfcx(t / np.sqrt(2)))
    far_below = log_density - 2 * np.log(np.hypot(z, np.sqrt(3)))
    return np.log(deviation) + np.select([z >= 0, z >= _SERIES], [above, below], far_below)
