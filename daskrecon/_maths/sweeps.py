"""Compiled passes over rows for a radial kernel. `Accumulator` and `Backward` have their twins.

A tile of a few rows goes through every step while it is in cache. It has a row for each row of the
data, with raw(x) and then the targets. The loops allocate nothing, which halves their compile time.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import float32, from_dtype, types
from numba.extending import overload

from daskrecon._maths import blocks, jit, loops
from daskrecon._maths.blocks import add_sums, packed, packed_type, padded
from daskrecon._maths.columns import Shape
from daskrecon._maths.correlation import ORDERS
from daskrecon._maths.jit import given, inner, real, whole, written
from daskrecon._types import Array

_ROWS = 96
#: Sums in the working precision are moved to double precision after so many rows.
_RUN = 16 * _ROWS
_NONE = np.zeros(0)


class Sweep:
    """A kernel of (x - centre) / scale, to `knots` that are scaled already.

    `trend(X)` gives the first entries of raw(x), (k, q).
    """

    def __init__(
        self,
        shape: Shape,
        centre: Array,
        scale: Array,
        knots: Array,
        trend: Callable[[Array], Array],
        dtype: type,
    ) -> None:
        self._trend, self._dtype = trend, dtype
        mapped = shape.mapped(knots)
        self._m, self._e = mapped.shape
        self._order = ORDERS[shape.nu]
        rates = shape.root if shape.root.ndim == 1 else _NONE
        matrices = packed(np.atleast_2d(shape.root), dtype), packed(mapped, dtype)
        self._kernel = self._order, self._m, _contiguous(centre), 1 / scale, rates, *matrices

    def _begin(self, X: Array, y: Array, w: Array | None, with_slope: bool) -> tuple[Any, ...]:
        """The first arguments of a loop: the kernel, the data and room for a tile."""
        trend = self._trend(X)
        data = tuple(map(_contiguous, (X, trend, y, _NONE if w is None else w)))
        inputs = padded(_ROWS, X.shape[1] + 1, self._dtype)
        inputs[:, X.shape[1]] = 1
        # The profile is taken of every column, so there are no more than a strip of knots needs.
        columns = trend.shape[1] + max(self._m + y.shape[1], blocks.strip_width(self._dtype))
        raw: Array = np.zeros((_ROWS, columns), self._dtype)
        slope = np.zeros_like(raw) if with_slope else raw[:0]
        return self._kernel, data, (inputs, padded(_ROWS, self._e, self._dtype), raw, slope)

    def moments(self, X: Array, y: Array, w: Array | None, transform: Array, rounds: bool) -> Array:
        """Σ w FF' in a lower triangle, where F is the transform of raw(x) and the targets.

        With `rounds`, the rows and columns of F that come before the targets' are summed in single
        precision.
        """
        dtype, size, t = self._dtype, len(transform), y.shape[1]
        F, sums = padded(_ROWS, size, dtype), padded(size, size, dtype)
        p = size - t
        width = p if rounds else 0
        rounded = padded(_ROWS, width, np.float32), padded(width, width, np.float32)
        total = np.zeros((size, size))
        begun = self._begin(X, y, w, with_slope=False)
        loop = _MOMENTS[np.dtype(dtype)]
        loop(*begun, packed(transform, dtype), rounds, F, sums, *rounded, total)
        if rounds:
            total[:p, p:] = total[p:, :p].T
        return total.T

    def gradient(
        self, X: Array, y: Array, w: Array | None, transform: Array, mix: Array
    ) -> tuple[Array, Array]:
        """The sums behind the gradient of Σ E∘r, where E = w·mix @ F. F ends with the residuals e.

        With S = E∘slope and the scaled inputs u, they are Σ [u, 1] [S, (Σ S) u]' and Σ w e [r, e]',
        in which r is for the trend's pivots alone.
        """
        dtype, d = self._dtype, X.shape[1]
        kernel, data, tile = self._begin(X, y, w, with_slope=self._order != 0)
        F, S = padded(_ROWS, len(transform), dtype), padded(_ROWS, self._m + d, dtype)
        sums, total = padded(d + 1, self._m + d, dtype), np.zeros((d + 1, self._m + d))
        border = np.zeros((y.shape[1], data[1].shape[1] + 1))
        matrices = packed(transform, dtype), packed(mix, dtype)
        loop = _GRADIENT[np.dtype(dtype)]
        loop(kernel, data, tile, *matrices, len(transform), F, S, sums, total, border)
        return total, border


def _contiguous(array: Array) -> Array:
    return np.ascontiguousarray(array, dtype=np.float64)


def _profile(order: int, s: Array, slope: Array) -> None:
    """In the precision of `s`."""


@overload(_profile, jit_options=jit.INNER_OPTIONS, strict=False)
def _typed_profile(order: Any, s: Any, slope: Any) -> Any:
    return (loops.profile if s.dtype == real else loops.single_profile).__wrapped__  # type: ignore[attr-defined]


@inner
def _fill(kernel: Any, data: Any, tile: Any, first: int, rows: int) -> None:
    """Fill the tile from the row `first` on. Unless its slope is empty, that gets -dr/ds."""
    order, m, centre, inverse_scale, rates, metric, knots = kernel
    X, trend, y, _ = data
    inputs, mapped, raw, slope = tile
    q = trend.shape[1]
    for i in range(rows):
        for j in range(X.shape[1]):
            inputs[i, j] = (X[first + i, j] - centre[j]) * inverse_scale[j]
        for j in range(len(rates)):
            mapped[i, j] = inputs[i, j] * rates[j]
    if not len(rates):
        blocks.multiply(inputs, rows, metric, mapped)
    blocks.distances(mapped, rows, knots, raw, q)
    _profile(order, raw[:rows].reshape(-1), slope[:rows].reshape(-1))
    for i in range(rows):
        for j in range(q):
            raw[i, j] = trend[first + i, j]
        for j in range(y.shape[1]):
            raw[i, q + m + j] = y[first + i, j]


@inner
def _move(sums: Array, total: Array, rows: int, columns: int) -> None:
    """Add a corner of the sums to a total in double precision, and clear it."""
    for i in range(rows):
        for j in range(columns):
            total[i, j] += sums[i, j]
            sums[i, j] = 0


def _moments(
    kernel: Any, data: Any, tile: Any, transform: Any, rounds: bool,
    F: Array, sums: Array, rounded: Array, rounded_sums: Array, total: Array,
) -> None:  # fmt: skip
    """`total` gets an upper triangle. With `rounds`, the targets have whole rows in its place."""
    X, _, y, w = data
    size, t = len(total), y.shape[1]
    p = size - t
    for first in range(0, len(X), _ROWS):
        rows = min(_ROWS, len(X) - first)
        _fill(kernel, data, tile, first, rows)
        blocks.multiply(tile[2], rows, transform, F)
        for i in range(rows if len(w) else 0):
            root = F.dtype.type(np.sqrt(w[first + i]))
            for j in range(size):
                F[i, j] *= root
        if rounds:
            for i in range(rows):
                for j in range(p):
                    rounded[i, j] = F[i, j]
            add_sums(rounded, 0, p, rounded, p, rows, True, rounded_sums)
        skipped = p if rounds else 0
        add_sums(F, skipped, size - skipped, F, size, rows, not rounds, sums)
        if (first + rows) % _RUN == 0 or first + rows == len(X):
            _move(rounded_sums, total, skipped, skipped)
            _move(sums, total[skipped:], size - skipped, size)


def _gradient(
    kernel: Any, data: Any, tile: Any, transform: Any, mix: Any, size: int,
    F: Array, S: Array, sums: Array, total: Array, border: Array,
) -> None:  # fmt: skip
    X, trend, y, w = data
    inputs, _, raw, slope = tile
    slope = slope if len(slope) else raw  # a Gaussian kernel is its own slope
    m, d, q, t = kernel[1], X.shape[1], trend.shape[1], y.shape[1]
    for first in range(0, len(X), _ROWS):
        rows = min(_ROWS, len(X) - first)
        _fill(kernel, data, tile, first, rows)
        blocks.multiply(raw, rows, transform, F)
        blocks.multiply(F, rows, mix, S)
        for i in range(rows):
            weight = S.dtype.type(w[first + i] if len(w) else 1)
            slopes, moments = slope[i, q:], S[i, m:]
            mass = S.dtype.type(0)
            for j in range(m):
                S[i, j] *= weight * slopes[j]
                mass += S[i, j]
            for j in range(d):
                moments[j] = mass * inputs[i, j]
            for k in range(t):
                residual = np.float64(F[i, size - t + k])
                for j in range(q):
                    border[k, j] += weight * residual * raw[i, q + j]
                border[k, q] += weight * residual * residual
        add_sums(inputs, 0, d + 1, S, m + d, rows, False, sums)
        if (first + rows) % _RUN == 0 or first + rows == len(X):
            _move(sums, total, d + 1, m + d)


def _in_each_precision(
    function: Callable[..., None], rest: Callable[[Any, Any], list[Any]]
) -> dict[Any, Callable[..., None]]:
    """`rest` gives its later arguments' types, from those of a packed matrix and of a tile."""
    compiled = {}
    for dtype in map(np.dtype, (np.float64, np.float32)):
        matrix, tile = packed_type(from_dtype(dtype)), written(2, from_dtype(dtype))
        kernel = types.Tuple((whole, whole, given(1), given(1), given(1), matrix, matrix))
        data = types.Tuple((given(2), given(2), given(2), given(1)))
        signature = kernel, data, types.UniTuple(tile, 4), *rest(matrix, tile)
        compiled[dtype] = jit.loop(*signature, allocates=False)(function)
    return compiled


_SINGLE = written(2, float32)
_MOMENTS = _in_each_precision(
    _moments, lambda matrix, tile: [matrix, jit.flag, tile, tile, _SINGLE, _SINGLE, written(2)]
)
_GRADIENT = _in_each_precision(
    _gradient,
    lambda matrix, tile: [matrix, matrix, whole, tile, tile, tile, written(2), written(2)],
)
