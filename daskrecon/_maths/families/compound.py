"""The Tweedie distribution of a power between 1 and 2, whose variance is φ μ^power.

It is the sum of a Poisson number of gamma variables. Their expected number is the rate
λ = μ^(2 - power) / ((2 - power) φ), and each has the shape α = (2 - power) / (power - 1).
"""

from functools import lru_cache

import numpy as np

from daskrecon._maths.deferred import gammainc, gammaincinv, gammaln
from daskrecon._types import Array

#: The counts that are summed over, and the rate up to which they hold all the probability.
_COUNTS, _LARGEST_RATE = np.arange(1.0, 73.0), 30.0
#: Below the first of these rates, a positive value is a single gamma variable.
_LOG_RATES = np.linspace(np.log(1e-4), np.log(_LARGEST_RATE), 512)
#: A distribution function is tabulated at 2 to this power of values.
_HALVINGS = 12


def half_deviance(eta: Array, y: Array, power: float) -> Array:
    """Half the unit deviance of y about the mean exp(η)."""
    above = 2 - power
    below = 1 - power
    return (y**above / above - y * np.exp(below * eta)) / below + np.exp(above * eta) / above


def log_density(eta: Array, y: Array, power: float, dispersion: Array) -> Array:
    """At 0 it is the log of a probability. All arrays are (k,)."""
    result = -half_deviance(eta, y, power) / dispersion
    positive = y > 0
    log_y = np.log(y[positive])
    log_rate = (2 - power) * log_y - np.log((2 - power) * dispersion[positive])
    result[positive] += _log_density_at_mean(log_rate, _shape(power)) - log_y
    return result


def _shape(power: float) -> float:
    return (2 - power) / (power - 1)


def _log_density_at_mean(log_rate: Array, shape: float) -> Array:
    """Of a variable whose mean is 1: the saddlepoint approximation, and its tabulated error."""

    def term(log_rate: Array, count: Array | float) -> Array:
        powers = count * ((1 + shape) * log_rate + shape * np.log(shape))
        factorials = gammaln(count + 1) + gammaln(count * shape)
        return powers - (1 + shape) * np.exp(log_rate) - factorials

    def saddlepoint(log_rate: Array) -> Array:
        return (log_rate + np.log(shape / (2 * np.pi * (1 + shape)))) / 2

    terms = term(_LOG_RATES[:, None], _COUNTS)
    largest = terms.max(axis=1)
    series = largest + np.log(np.exp((terms - largest[:, None]).clip(min=-50)).sum(axis=1))
    error = np.interp(log_rate, _LOG_RATES, series - saddlepoint(_LOG_RATES))
    error *= np.exp(np.minimum(_LOG_RATES[-1] - log_rate, 0))  # it falls as 1/λ
    single = term(np.minimum(log_rate, _LOG_RATES[0]), 1.0)
    return np.where(log_rate < _LOG_RATES[0], single, saddlepoint(log_rate) + error)


def quantile(share: float, spread: Array, power: float) -> Array:
    """Of a variable whose mean is 1, and whose variance is `spread`."""
    rate = 1 / ((2 - power) * spread)
    result = np.zeros(spread.shape)
    many = rate > _LARGEST_RATE
    result[many] = _shifted_gamma_quantile(share, spread[many], power)
    few = ~many & (np.exp(-rate) < share)
    result[few] = _series_quantile(share, rate[few], _shape(power))
    return result


def _shifted_gamma_quantile(share: float, spread: Array, power: float) -> Array:
    """That of the shifted gamma distribution with the same first three moments.

    At rates above the largest that is summed, its probability is right to about 0.001.
    """
    shape = 4 / (power**2 * spread)
    return np.maximum(1 + (gammaincinv(shape, share) - shape) * power * spread / 2, 0)


@lru_cache(4)
def _sums_of_gammas(shape: float) -> tuple[Array, Array]:
    """Values s, and the probability (values, counts) that so many unit gammas sum to below s."""
    top = gammaincinv(_COUNTS[-1] * shape, 1 - 1e-9)
    values = top * np.linspace(0, 1, (1 << _HALVINGS) + 1) ** 4
    return values, gammainc(_COUNTS * shape, values[:, None])


def _series_quantile(share: float, rate: Array, shape: float) -> Array:
    """By bisection in a table. `share` must exceed the probability of 0."""
    values, below = _sums_of_gammas(shape)
    poisson = np.exp(np.log(rate)[:, None] * _COUNTS - rate[:, None] - gammaln(_COUNTS + 1))

    def excess(positions: Array) -> Array:
        return np.exp(-rate) + np.einsum("ij,ij->i", poisson, below[positions]) - share

    left = np.zeros(len(rate), np.intp)
    for step in 1 << np.arange(_HALVINGS)[::-1]:
        left += step * (excess(left + step) < 0)
    short = -excess(left)
    fraction = short / np.maximum(excess(left + 1) + short, short + 1e-300)
    return (values[left] + fraction * (values[left + 1] - values[left])) / (rate * shape)
