"""Features F(x) that span an interpolator's basis b(x) and make its penalty a plain ridge."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from daskrecon._maths.blas import lower_multiply
from daskrecon._maths.trend import TrendOption
from daskrecon._stored import Stored
from daskrecon._types import Array

if TYPE_CHECKING:
    from daskrecon._maths.sweeps import Sweep

_TILE_BYTES = 1440 << 10  # near a core's own cache; smaller tiles lose more to Python
#: With many knots a tile must be long instead, to repay adding up its m × m product.
_LEAST_ROWS, _MOST_ROWS, _MOST_VALUES = 960, 4000, 1 << 22
_RUN_VALUES = 1 << 18  # of X, prepared at one time


class Features(ABC):
    """F(x) = (lower @ raw(x))[skip:]. Its first `free` entries are not penalised.

    The penalty of the function c'F(x) is the sum of squares of the rest of c.
    """

    knots: Array  #: (m, d), in the user's units
    lower: Array  #: lower triangular
    skip: int
    free: int
    #: Whether each feature involves earlier knots only, so that knots can be added and left out.
    nested = False

    @property
    def trend_option(self) -> TrendOption | None:
        return None

    @property
    def description(self) -> str | None:
        return None

    @property
    def notes(self) -> tuple[str, ...]:
        """What was left out of them."""
        return ()

    @abstractmethod
    def stored(self) -> Stored: ...

    @property
    def size(self) -> int:
        return len(self.lower) - self.skip

    @property
    def raw_cost(self) -> float:
        """About what raw(x) costs for one row, in floating-point operations."""
        return 100.0 * len(self.lower)

    @abstractmethod
    def filler(self, X: Array, dtype: type) -> Callable[[slice, Array], object]:
        """A function that writes raw(x) for some of the rows `X` (k, d) into a tile's columns."""

    @abstractmethod
    def raw_gradient(self, X: Array, weights: Array) -> Array:
        """The gradient of weights'raw(x), shape (k, d, t), in the user's units."""

    def prior_variance(self, raw: Array) -> Array | None:
        """The variance that the penalised features would explain if there were knots everywhere."""
        return None

    def admissible(self, coefficients: Array, hessian: Callable[[int], Array]) -> Array:
        """The nearest coefficients (p, t) that meet the features' constraints, if they have any.

        `hessian(k)` is that of the penalised loss of column k, and measures nearness.
        """
        return coefficients

    def combine(self, raw: Array) -> None:
        """Multiply a tile by `lower` in place."""
        lower_multiply(self.lower.astype(raw.dtype, copy=False), raw)

    def raw_weights(self, coefficients: Array) -> Array:
        """Weights on raw(x) that give the same functions as `coefficients` (p, t) on F(x)."""
        return self.lower[self.skip :].T @ coefficients

    def tiles(
        self, X: Array, spare: int = 0, dtype: type = np.float64
    ) -> Iterator[tuple[slice, Array]]:
        """raw(x) for a few rows at a time, above `spare` unset rows. The buffer is reused."""
        height = len(self.lower)
        for run, tiles in tiling(X, height + spare, dtype):
            fill = self.filler(X[run], dtype)
            for rows, tile in tiles:
                fill(rows, tile[:height])
                yield slice(run.start + rows.start, run.start + rows.stop), tile

    def values(self, X: Array, weights: Array) -> Array:
        """weights'raw(x), shape (k, t)."""
        result = np.empty((len(X), weights.shape[1]))
        for rows, tile in self.tiles(X):
            result[rows] = (weights.T @ tile).T
        return result

    def sweep(self, dtype: type) -> "Sweep | None":
        """The compiled passes over rows, if these features have them."""
        return None

    def direct(self, weights: Array) -> Callable[[Array], Array] | None:
        """`values` with the least delay for one row, if these features have such a way."""
        return None

    def transform(self, raw: Array) -> tuple[Array, Array]:
        """Turn a tile into F in place. Also returns the squared power function of each row.

        That is the variance, for τ² = 1, of the interpolation error at x: 0 at a knot.
        """
        prior = self.prior_variance(raw)
        self.combine(raw)
        return raw[self.skip :], self.power(prior, raw)

    def power(self, prior: Array | None, transformed: Array) -> Array:
        if prior is None:
            return np.zeros(transformed.shape[1])
        penalised = transformed[self.skip + self.free : len(self.lower)]
        return np.maximum(prior - np.einsum("ij,ij->j", penalised, penalised), 0)


def ridge(free: int, size: int, penalty: float) -> Array:
    """The diagonal of λD: zero for the first `free` of `size` features."""
    diagonal = np.full(size, penalty, float)
    diagonal[:free] = 0
    return diagonal


def tiling(X: Array, height: int, dtype: type) -> Iterator[tuple[slice, list[tuple[slice, Array]]]]:
    """Cut the rows into runs, and each run into tiles: contiguous views of one buffer."""
    fitting = _TILE_BYTES // (np.dtype(dtype).itemsize * max(height, 1))
    # A multiple of 16 for the vector units, but not of 512, whose strides collide in the cache.
    step = (
        min(max(fitting, 3 * height, _LEAST_ROWS), _MOST_ROWS, _MOST_VALUES // max(height, 1))
        // 48
        * 48
    )
    step = max(step - 48 * (step % 512 == 0), 48)
    length = step * max(_RUN_VALUES // (step * X.shape[1]), 1)
    memory: Array = np.empty(height * min(step, len(X)), dtype)
    for first in range(0, len(X), length):
        n = min(length, len(X) - first)
        spans = [slice(start, min(start + step, n)) for start in range(0, n, step)]
        widths = [span.stop - span.start for span in spans]
        tiles = [memory[: height * width].reshape(height, width) for width in widths]
        yield slice(first, first + n), list(zip(spans, tiles, strict=True))
