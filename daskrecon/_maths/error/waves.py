"""A stationary prior as a finite sum of waves with random frequencies (Bochner's theorem).

A fit removes the low frequencies, so its error lies far out in the tail of the spectrum, where
plain random Fourier features have none. Frequencies are therefore drawn about evenly in the log
odds of their tail probability, and weighted to keep the covariance unbiased.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.random import Generator

from daskrecon._maths.columns import Shape
from daskrecon._maths.deferred import betaincinv, gammainccinv
from daskrecon._maths.exact.covariance import Structured
from daskrecon._maths.exact.marginals import Marginals
from daskrecon._maths.local.kernel import Covariance, RadialSum
from daskrecon._types import Array

#: The frequencies of a kernel of several inputs, and the fewest of a kernel of one.
_FREQUENCIES, _FEWEST = 1024, 48
#: The share of the spectrum at its low end that is sampled as it is, without emphasis.
_LOW_END = 1e-2
#: No finer share of a kernel's variance survives rounding.
_FINEST = 1e-15
_TILE_VALUES = 1 << 19


@dataclass(frozen=True)
class Waves:
    """The covariance Σ variances · cos(frequency · (u - u')) + Σ slopes · u u'."""

    frequencies: Array  #: (n, e)
    variances: Array  #: (n,)
    slopes: Array  #: (e,)

    @classmethod
    def stationary(cls, frequencies: Array, variances: Array) -> Self:
        return cls(frequencies, variances, np.zeros(frequencies.shape[1]))

    @classmethod
    def added(cls, parts: Sequence["Waves"]) -> Self:
        frequencies = np.vstack([part.frequencies for part in parts])
        variances = np.concatenate([part.variances for part in parts])
        return cls(frequencies, variances, np.sum([part.slopes for part in parts], axis=0))

    @property
    def size(self) -> int:
        """The number of features φ: a cosine and a sine of each frequency, and the inputs."""
        return 2 * len(self.variances) + len(self.slopes)

    def values(self, U: Array, weights: Array) -> Array:
        """φ(u)'weights at the points (k, e), for weights (size, c)."""
        scaled = self._deviations * weights
        result = np.empty((len(U), weights.shape[1]))
        for rows, tile in self._tiles(U):
            result[rows] = tile.T @ scaled
        return result

    def sums(self, U: Array, weights: Array) -> Array:
        """Σ φ(uᵢ) weightsᵢ, (size, c), for weights (k, c)."""
        total = np.zeros((self.size, weights.shape[1]))
        for rows, tile in self._tiles(U):
            total += tile @ weights[rows]
        return self._deviations * total

    @property
    def _deviations(self) -> Array:
        return np.sqrt(np.r_[self.variances, self.variances, self.slopes])[:, None]

    def _tiles(self, U: Array) -> Iterator[tuple[slice, Array]]:
        n = len(self.variances)
        step = max(_TILE_VALUES // self.size, 16)
        for start in range(0, len(U), step):
            rows = slice(start, start + step)
            phases = self.frequencies @ U[rows].T
            tile = np.empty((self.size, phases.shape[1]))
            np.cos(phases, out=tile[:n])
            np.sin(phases, out=tile[n : 2 * n])
            tile[2 * n :] = U[rows].T
            yield rows, tile


@dataclass(frozen=True)
class _Tails:
    """A distribution of tail probabilities s, uniform in log((s + finest) / (1 - s + low end))."""

    finest: float

    @classmethod
    def of(cls, variance: float, resolution: float) -> Self:
        """For a kernel of this variance, whose fit has errors of the variance `resolution`."""
        return cls(float(np.clip(resolution / (variance + 1e-300), _FINEST, 1)))

    @property
    def _range(self) -> tuple[float, float]:
        return math.log(self.finest / (1 + _LOW_END)), math.log((1 + self.finest) / _LOW_END)

    def quantile(self, shares: Array) -> Array:
        low, high = self._range
        odds = np.exp(low + shares * (high - low))
        return np.clip((odds * (1 + _LOW_END) - self.finest) / (1 + odds), 1e-3 * self.finest, 1)

    def density(self, s: Array) -> Array:
        low, high = self._range
        return (1 / (s + self.finest) + 1 / (1 - s + _LOW_END)) / (high - low)


def _radii(tails: Array, dimension: int, nu: float) -> Array:
    """The lengths of frequency that have these tail probabilities.

    The spectrum of exp(-|h|²) is N(0, 2I), and that of a Matérn kernel Student's with 2ν degrees
    of freedom.
    """
    if math.isinf(nu):
        return np.sqrt(4 * gammainccinv(dimension / 2, tails))
    return np.sqrt(4 * nu * (1 / betaincinv(nu, dimension / 2, tails) - 1))


def _strata(count: int, random: Generator) -> Array:
    return (np.arange(count) + random.random(count)) / count


def _directions(count: int, dimension: int, random: Generator) -> Array:
    """Uniform up to their sign, and orthogonal in runs of `dimension`."""
    frames = random.standard_normal((-(-count // dimension), dimension, dimension))
    return np.linalg.qr(frames)[0].transpose(0, 2, 1).reshape(-1, dimension)[:count]


def _radial(
    root: Array, nu: float, variance: float, count: int, resolution: float, random: Generator
) -> Waves:
    """Of variance · M_ν(|root h|)."""
    proposal = _Tails.of(variance, resolution)
    tails = proposal.quantile(_strata(count, random))
    unit = _radii(tails, len(root), nu)[:, None] * _directions(count, len(root), random)
    return Waves.stationary(unit @ root, variance / (count * proposal.density(tails)))


def _product(
    rates: Array, nu: float, mix: Array, variance: float, resolution: float, random: Generator
) -> Waves:
    """Of variance · Π (1 - mix + mix · M_ν(rate · h)), whose frequencies are independent.

    About two coordinates of each are drawn from the tail. With more the weights would degenerate.
    """
    proposal = _Tails.of(variance, resolution)
    emphasised = 2 / (len(rates) + 2)
    shares = np.column_stack([random.permutation(_strata(_FREQUENCIES, random)) for _ in rates])
    plain = (1 - shares) / (1 - emphasised)
    from_tail = proposal.quantile(np.minimum(shares / emphasised, 1))
    tails = np.where(shares < emphasised, from_tail, plain)
    density = (1 - emphasised + emphasised * proposal.density(tails)).prod(axis=1)
    radii = _radii(np.minimum(tails / (mix + 1e-300), 1), 1, nu)
    signs = random.choice([-1, 1], radii.shape)
    return Waves.stationary(signs * radii * rates, variance / (_FREQUENCIES * density))


def of_shape(shape: Shape, resolution: float, random: Generator) -> Waves:
    """Of a kernel of variance 1. `resolution` is the least variance of error that matters."""
    if shape.product:
        return _product(shape.rates, shape.nu, np.ones(len(shape.root)), 1.0, resolution, random)
    return _radial(shape.matrix, shape.nu, 1.0, _FREQUENCIES, resolution, random)


def _of_marginals(kernel: Marginals, resolution: float, random: Generator) -> Waves:
    rates = kernel.decay / (2 * math.sqrt(kernel.nu))
    count = max(_FREQUENCIES // (2 * len(rates)), _FEWEST)
    curves = [
        _radial(root[None], kernel.nu, variance, count, resolution, random)
        for root, variance in zip(np.diag(rates), kernel.additive, strict=True)
    ]
    product = _product(rates, kernel.nu, kernel.mix, kernel.product, resolution, random)
    return Waves.added([*curves, product])


def of_covariance(kernel: Covariance, resolution: float, random: Generator) -> Waves:
    """Of the kernel of patches or of the exact process."""
    if isinstance(kernel, Structured):
        level = Waves(np.zeros((1, len(kernel.rates))), np.array([kernel.constant]), kernel.slopes)
        parts = [level, of_covariance(kernel.radial, resolution, random)]
        if kernel.marginals is not None:
            parts.append(_of_marginals(kernel.marginals, resolution, random))
        return Waves.added(parts)
    assert isinstance(kernel, RadialSum)
    count = _FREQUENCIES // len(kernel.nu)
    terms = zip(kernel.roots, kernel.nu, kernel.variances, strict=True)
    return Waves.added([_radial(*term, count, resolution, random) for term in terms])
