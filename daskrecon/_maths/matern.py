"""log M(2√ν u), the Matérn correlation at u ranges, for any ν.

A Bessel function costs some hundreds of nanoseconds, and the product form needs m·d of them for
each row. So the function is tabulated, as polynomials in log u, to about 1e-13.
"""

import functools
import math

import numpy as np

from daskrecon._maths.deferred import gammaln, kve
from daskrecon._types import Array

LOW, HIGH = -40.0, 9.0  # the table's span in log u
CELLS_PER_UNIT = 16
_DEGREE = 7
_NU_STEP = 1e-4


def log_correlation(nu: float, u: Array) -> Array:
    """log M at distances u ≥ 0."""
    if nu in (0.5, 1.5, 2.5):
        t = 2 * math.sqrt(nu) * u
        return -t if nu == 0.5 else np.log1p(t if nu == 1.5 else t + t * t / 3) - t
    return _look_up(log_table(nu), u)


def by_log_distance(nu: float, u: Array) -> Array:
    """The derivative of log M with respect to log u."""
    t = 2 * math.sqrt(nu) * u
    if nu == 0.5:
        return -t
    if nu == 1.5:
        return -t * t / (1 + t)
    if nu == 2.5:
        return -t * t * (1 + t) / (3 + t * (3 + t))
    powers = np.arange(1, _DEGREE + 1)[:, None]
    return _look_up(log_table(nu)[1:] * powers * CELLS_PER_UNIT, u)


def by_log_nu(nu: float, u: Array) -> Array:
    """The derivative of log M with respect to log ν. It has no closed form."""
    step = math.exp(_NU_STEP)
    return _look_up((log_table(nu * step) - log_table(nu / step)) / (2 * _NU_STEP), u)


def _exact(nu: float, t: Array) -> Array:
    def direct(order: float) -> Array:
        scale = (1 - order) * math.log(2) - gammaln(order)
        return scale + np.log(t**order * kve(order, t)) - t

    if nu <= 2:
        return direct(nu)
    # K_ν overflows for large ν. M(ν+1) = M(ν) + t² M(ν-1) / (4ν(ν-1)) adds positive terms only.
    steps = math.ceil(nu) - 2
    order = nu - steps
    total = direct(order)
    growth = total - direct(order - 1)
    for _ in range(steps):
        growth = np.log1p(t * t / (4 * order * (order - 1)) * np.exp(-growth))
        total += growth
        order += 1
    return total


@functools.lru_cache(maxsize=16)
def log_table(nu: float) -> Array:
    """Coefficients (degree + 1, cells), in powers of the offset from the middle of each cell."""
    cells = round((HIGH - LOW) * CELLS_PER_UNIT) + 1
    nodes = np.cos(np.pi * (np.arange(_DEGREE + 1) + 0.5) / (_DEGREE + 1)) / 2
    log_u = LOW + (np.arange(cells) + nodes[:, None]) / CELLS_PER_UNIT
    values = _exact(nu, 2 * math.sqrt(nu) * np.exp(log_u))
    table = np.linalg.solve(np.vander(nodes, increasing=True), values)
    table[:, 0] = 0  # the lowest cell stands for u = 0
    return table


def _look_up(table: Array, u: Array) -> Array:
    position = np.log(np.clip(u, math.exp(LOW), math.exp(HIGH)), dtype=float)
    position -= LOW
    position *= CELLS_PER_UNIT
    cell = (position + 0.5).astype(np.intp)
    position -= cell
    total = table[-1].take(cell, mode="clip")
    for row in table[-2::-1]:
        total *= position
        total += row.take(cell, mode="clip")
    return total
