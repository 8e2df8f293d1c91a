"""Compiled products of small matrices that stay in cache, a block of registers at a time.

A block is `HEIGHT` rows of one strip, and a strip is a line of the cache wide. Numba cannot be told
to keep a block's sums in registers, so the innermost loop is written for LLVM itself.

Nothing checks a bound here. `padded` makes arrays with room for whole blocks.
"""

import ctypes
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from daskrecon._maths.jit import HAS_AVX512, given, inner, loop, whole, written
from daskrecon._types import Array

#: Wider strips would waste more of the work on a triangle.
_STRIP_BYTES = 64
#: Eight registers of sums keep the multipliers busy. Without AVX-512 a strip takes two of sixteen.
HEIGHT = 8 if HAS_AVX512 else 6
_FUSED = ("contract",)


def _product(builder: Any, a: Any, b: Any) -> Any:
    return builder.fmul(a, b, flags=_FUSED)


def _squared_difference(builder: Any, a: Any, b: Any) -> Any:
    difference = builder.fsub(a, b)
    return _product(builder, difference, difference)


def _block(term: Callable[[Any, Any, Any], Any]) -> Any:
    """C[i, :] = Σ_j term(A[i, j], B[j, :]) over a block, for j up to `count`.

    Each of `left`, `right` and `out` is an array, the position in it of the first value, and
    steps: to the next i and the next j for A, to the next j for B, and to the next i for C.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def opened(position: int) -> list[Any]:
            array, first, *steps = cgutils.unpack_tuple(builder, arguments[position])
            data = context.make_array(signature.args[position][0])(context, builder, array).data
            return [builder.gep(data, [first]), *steps]

        def moved(pointer: Any, step: Any, times: Any) -> Any:
            return builder.gep(pointer, [builder.mul(step, times)])

        (A, a_down, a_along), (B, b_down), (C, c_down) = map(opened, range(3))
        dtype = signature.args[0][0].dtype
        size = dtype.bitwidth // 8
        vector = ir.VectorType(context.get_value_type(dtype), _STRIP_BYTES // size)
        first_lane = ir.Constant(ir.VectorType(ir.IntType(32), vector.count), None)
        zero = ir.Constant(vector, None)
        sums = [cgutils.alloca_once_value(builder, zero) for _ in range(HEIGHT)]
        with cgutils.for_range(builder, arguments[3]) as loop:
            strip = builder.bitcast(moved(B, b_down, loop.index), vector.as_pointer())
            b = builder.load(strip, align=size)
            column = moved(A, a_along, loop.index)
            for i, total in enumerate(sums):
                a = builder.load(moved(column, a_down, cgutils.intp_t(i)))
                a = builder.insert_element(zero, a, cgutils.int32_t(0))
                a = builder.shuffle_vector(a, zero, first_lane)
                larger = builder.fadd(builder.load(total), term(builder, a, b), flags=_FUSED)
                builder.store(larger, total)
        for i, total in enumerate(sums):
            strip = builder.bitcast(moved(C, c_down, cgutils.intp_t(i)), vector.as_pointer())
            value = builder.load(total)
            added = builder.fadd(value, builder.load(strip, align=size))
            builder.store(builder.select(arguments[4], added, value), strip, align=size)

    def typed(context: Any, left: Any, right: Any, out: Any, count: Any, adds: Any) -> Any:
        return types.void(left, right, out, types.intp, types.boolean), generate

    return intrinsic(typed)


_products, _distances = _block(_product), _block(_squared_difference)


def strip_width(dtype: Any) -> int:
    return _STRIP_BYTES // np.dtype(dtype).itemsize


def _aligned_zeros(shape: tuple[int, ...], dtype: Any) -> Array:
    """No register's worth of them lies across two lines of the cache."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _STRIP_BYTES, np.uint8)
    start = -ctypes.addressof(ctypes.c_char.from_buffer(memory.data)) % _STRIP_BYTES
    return np.ndarray(shape, dtype, memory, start)


def padded(rows: int, columns: int, dtype: Any) -> Array:
    """Zeros in whole strips, with room for a block that starts at any of the rows."""
    width = strip_width(dtype)
    # Rows that lie an even number of strips apart would collide in the cache.
    strips = -(-columns // width) | 1
    return _aligned_zeros((rows + HEIGHT, strips * width), dtype)


def packed(matrix: Array, dtype: Any) -> tuple[Array, Array]:
    """The transpose in strips; and each one's first column, and the span outside which it is 0.

    Only the first strip is not full, so that a lower triangle has the shortest spans.
    """
    width = strip_width(dtype)
    count = -(-len(matrix) // width)
    strips = _aligned_zeros((count, matrix.shape[1], width), dtype)
    places = np.empty((count, 3), np.int64)
    _PACK[strips.itemsize](np.ascontiguousarray(matrix, strips.dtype), strips, places)
    return strips, places


def _pack(matrix: Array, strips: Array, places: Array) -> None:
    count, length, width = strips.shape
    for s in range(count):
        end = len(matrix) - (count - s - 1) * width
        column = max(end - width, 0)
        start, stop = length, 0
        for j in range(length):
            for i in range(column, end):
                strips[s, j, i - column] = matrix[i, j]
                if matrix[i, j] != 0:
                    start, stop = min(start, j), j + 1
        places[s, 0], places[s, 1], places[s, 2] = column, min(start, stop), stop


_PACK = {
    real.bitwidth // 8: loop(given(2, real), written(3, real), written(2, whole), allocates=False)(
        _pack
    )
    for real in (types.float64, types.float32)
}


def packed_type(dtype: Any) -> Any:
    return types.Tuple((given(3, dtype), given(2, whole)))


@inner
def multiply(A: Array, rows: int, B: tuple[Array, Array], out: Array) -> None:
    """The first rows of `A` times a packed matrix."""
    strips, places = B
    _, length, width = strips.shape
    for s in range(len(strips)):
        column, start, stop = places[s, 0], places[s, 1], places[s, 2]
        right = strips, (s * length + start) * width, width
        for i in range(0, rows, HEIGHT):
            left = A, i * A.shape[1] + start, A.shape[1], 1
            block = out, i * out.shape[1] + column, out.shape[1]
            _products(left, right, block, stop - start, False)


@inner
def distances(A: Array, rows: int, B: tuple[Array, Array], out: Array, first: int) -> None:
    """The squared distances from the first rows of `A` to packed points, from a column of `out`."""
    strips, places = B
    _, length, width = strips.shape
    for s in range(len(strips)):
        right = strips, s * length * width, width
        for i in range(0, rows, HEIGHT):
            left = A, i * A.shape[1], A.shape[1], 1
            block = out, i * out.shape[1] + first + places[s, 0], out.shape[1]
            _distances(left, right, block, length, False)


@inner
def add_sums(
    A: Array, first: int, count: int, B: Array, columns: int, rows: int, upper: bool, out: Array
) -> None:
    """out += A[:rows, first : first + count].T @ B[:rows, :columns], or its `upper` triangle."""
    width = _STRIP_BYTES // B.itemsize
    for column in range(0, columns, width):
        right = B, column, B.shape[1]
        for i in range(0, min(count, column + width) if upper else count, HEIGHT):
            left = A, first + i, 1, A.shape[1]
            block = out, i * out.shape[1] + column, out.shape[1]
            _products(left, right, block, rows, True)
