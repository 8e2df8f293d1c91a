"""Features F(x) that span an interpolator's basis b(x) and make its penalty a plain ridge."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from daskrecon._maths.blas import lower_multiply
from daskrecon._types import Array

_TILE_BYTES = 720 << 10  # stays in a core's second-level cache


class Features(ABC):
    """F(x) = (lower @ raw(x))[skip:]. Its first `free` entries are not penalised.

    The penalty of the function c'F(x) is the sum of squares of the rest of c.
    """

    knots: Array  #: (m, d), in the user's units
    lower: Array  #: lower triangular
    skip: int
    free: int

    @property
    def size(self) -> int:
        return len(self.lower) - self.skip

    @property
    def raw_cost(self) -> float:
        """About what `fill` costs for one row, in floating-point operations."""
        return 100.0 * len(self.lower)

    @abstractmethod
    def fill(self, X: Array, out: Array) -> None:
        """Write raw(x) for the rows `X` (k, d) into the columns of `out`."""

    @abstractmethod
    def raw_gradient(self, X: Array, weights: Array) -> Array:
        """The gradient of weights'raw(x), shape (k, d, t), in the user's units."""

    def prior_variance(self, raw: Array) -> Array | None:
        """The variance that the penalised features would explain if there were knots everywhere."""
        return None

    def raw_weights(self, coefficients: Array) -> Array:
        """Weights on raw(x) that give the same functions as `coefficients` (p, t) on F(x)."""
        return self.lower[self.skip :].T @ coefficients

    def tiles(
        self, X: Array, spare: int = 0, dtype: type = np.float64
    ) -> Iterator[tuple[slice, Array]]:
        """raw(x) for a few rows at a time, above `spare` unset rows. The buffer is reused."""
        height = len(self.lower)
        for rows, tile in buffers(len(X), height + spare, dtype):
            self.fill(X[rows], tile[:height])
            yield rows, tile

    def values(self, X: Array, weights: Array) -> Array:
        """weights'raw(x), shape (k, t)."""
        result = np.empty((len(X), weights.shape[1]))
        for rows, tile in self.tiles(X):
            result[rows] = (weights.T @ tile).T
        return result

    def transform(self, raw: Array) -> tuple[Array, Array]:
        """Turn a tile into F in place. Also returns the squared power function of each row.

        That is the variance, for τ² = 1, of the interpolation error at x: 0 at a knot.
        """
        prior = self.prior_variance(raw)
        lower_multiply(self.lower, raw)
        return raw[self.skip :], self.power(prior, raw)

    def power(self, prior: Array | None, transformed: Array) -> Array:
        if prior is None:
            return np.zeros(transformed.shape[1])
        penalised = transformed[self.skip + self.free : len(self.lower)]
        return np.maximum(prior - np.einsum("ij,ij->j", penalised, penalised), 0)


def buffers(n: int, height: int, dtype: type = np.float64) -> Iterator[tuple[slice, Array]]:
    """Cut n rows into tiles, each with a contiguous (height, rows) view of one buffer."""
    fitting = _TILE_BYTES // (np.dtype(dtype).itemsize * max(height, 1))
    # A multiple of 16 for the vector units, but not of 512, whose strides collide in the cache.
    step = min(max(fitting, 480), 4000) // 48 * 48
    step -= 48 * (step % 512 == 0)
    memory: Array = np.empty(height * min(step, n), dtype)
    for start in range(0, n, step):
        width = min(step, n - start)
        yield slice(start, start + width), memory[: height * width].reshape(height, width)
