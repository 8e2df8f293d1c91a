"""Compiled loops for radial kernels. `correlation.py` calls them, and has their NumPy twins.

`order` is 2ν for a Matérn kernel of ν = 1/2, 3/2 or 5/2, and 0 for the Gaussian. Every inner loop
is free of branches and calls, so that it becomes vector instructions.
"""

import math
from typing import Any

import numpy as np
from numba import float32

from daskrecon._maths import jit
from daskrecon._maths.jit import flag, given, inlined, loop, real, whole, written
from daskrecon._types import Array

_LOG2E, _LN2_HIGH, _LN2_LOW = math.log2(math.e), 0.6931471803691238, 1.9082149292705877e-10
#: Adding this leaves the nearest whole number in the lowest bits.
_ROUNDER, _SINGLE_ROUNDER = 1.5 * 2**52, 1.5 * 2**23
_C = tuple(1 / math.factorial(k) for k in range(13))
_S = tuple(np.float32(c) for c in _C[:7])


@inlined
def _decay(t: float) -> float:
    """exp(-t) to 2e-16, for t ≥ 0. It levels off above subnormal numbers, which are slow."""
    x = -200.0 if t > 200.0 else -t
    shifted = x * _LOG2E + _ROUNDER
    k = shifted - _ROUNDER
    r = x - k * _LN2_HIGH - k * _LN2_LOW
    q = r * r
    high = (_C[8] + r * _C[9]) + q * ((_C[10] + r * _C[11]) + q * _C[12])
    middle = (_C[4] + r * _C[5]) + q * (_C[6] + r * _C[7])
    series = 1.0 + (r + q * ((_C[2] + r * _C[3]) + q * (middle + q * q * high)))
    return series * jit.double_of_bits((jit.bits_of_double(shifted) + 1023) << 52)


@inlined
def _single_decay(t: Any) -> Any:
    x = float32(-40) if t > float32(40) else -t
    shifted = x * float32(_LOG2E) + float32(_SINGLE_ROUNDER)
    k = shifted - float32(_SINGLE_ROUNDER)
    r = x - k * float32(0.693359375) + k * float32(2.12194440e-4)
    series = _S[0] + r * (_S[1] + r * (_S[2] + r * (_S[3] + r * (_S[4] + r * (_S[5] + r * _S[6])))))
    return series * jit.single_of_bits(np.int32((jit.bits_of_single(shifted) + 127) << 23))


@inlined
def _values(order: int, s: Array, n: int) -> None:
    """Turn the first n squared distances into correlations."""
    if order == 0:
        for i in range(n):
            s[i] = _decay(s[i])
        return
    factor, first, second = 2.0 * order, 1.0 * (order > 1), (order > 3) / 3
    for i in range(n):
        t = math.sqrt(abs(factor * s[i]))
        s[i] = (1.0 + t * (first + t * second)) * _decay(t)


@loop(whole, written(1), written(1))
def profile(order: int, s: Array, slope: Array) -> None:
    """Turn squared distances into correlations. Unless `slope` is empty it gets -dr/ds."""
    if not len(slope):
        _values(order, s, len(s))
    elif order == 1:
        for i in range(len(s)):
            t = math.sqrt(abs(2.0 * s[i]))
            s[i] = decay = _decay(t)
            slope[i] = decay / t if t > 1e-14 else 0.0
    else:
        factor, second = 2.0 * order, (order > 3) / 3
        level, rise = (3.0, 0.0) if order == 3 else (5 / 3, 5 / 3)
        for i in range(len(s)):
            t = math.sqrt(abs(factor * s[i]))
            decay = _decay(t)
            s[i], slope[i] = (1.0 + t * (1.0 + t * second)) * decay, (level + rise * t) * decay


@loop(whole, written(1, float32), written(1, float32))
def single_profile(order: int, s: Array, slope: Array) -> None:
    one, factor = float32(1), float32(2 * order)
    first, second = float32(order > 1), float32((order > 3) / 3)
    level, rise = (float32(3), float32(0)) if order == 3 else (float32(5 / 3), float32(5 / 3))
    if order == 0:
        for i in range(len(s)):
            s[i] = _single_decay(s[i])
    elif not len(slope):
        for i in range(len(s)):
            t = math.sqrt(abs(factor * s[i]))
            s[i] = (one + t * (first + t * second)) * _single_decay(t)
    elif order == 1:
        for i in range(len(s)):
            t = math.sqrt(abs(factor * s[i]))
            s[i] = decay = _single_decay(t)
            slope[i] = decay / t if t > float32(1e-14) else float32(0)
    else:
        for i in range(len(s)):
            t = math.sqrt(abs(factor * s[i]))
            decay = _single_decay(t)
            s[i], slope[i] = (one + t * (one + t * second)) * decay, (level + rise * t) * decay


@inlined
def _distances(a: Array, B: Array, s: Array, n: int) -> None:
    """The squared distances from the point `a` to the first n columns of `B`."""
    e = len(a)
    for i in range(n):
        s[i] = 0.0
    for j in range(0, e - e % 3, 3):
        x, y, z, xs, ys, zs = a[j], a[j + 1], a[j + 2], B[j], B[j + 1], B[j + 2]
        for i in range(n):
            s[i] += (xs[i] - x) ** 2 + (ys[i] - y) ** 2 + (zs[i] - z) ** 2
    for j in range(e - e % 3, e):
        x, xs = a[j], B[j]
        for i in range(n):
            s[i] += (xs[i] - x) ** 2


@loop(given(2), given(2), written(2))
def distances(A: Array, B: Array, out: Array) -> None:
    for k in range(len(A)):
        _distances(A[k], B, out[k], B.shape[1])


@loop(whole, real, given(2), given(2), flag, written(2))
def add(order: int, variance: float, A: Array, B: Array, lower: bool, out: Array) -> None:
    """Add the covariances of the rows of `A` with the columns of `B`, or their lower triangle."""
    s = np.empty(B.shape[1])
    for k in range(len(A)):
        n, row = min((k + 16) // 16 * 16, len(s)) if lower else len(s), out[k]
        _distances(A[k], B, s, n)
        _values(order, s, n)
        for i in range(n):
            row[i] += variance * s[i]


@loop(whole, given(2), given(2), given(2), written(2))
def add_product(order: int, A: Array, B: Array, weights: Array, out: Array) -> None:
    """Add correlations @ weights.T, one row at a time, so that they never leave the cache."""
    s = np.empty(B.shape[1])
    for k in range(len(A)):
        _distances(A[k], B, s, len(s))
        _values(order, s, len(s))
        for j in range(len(weights)):
            total, own = 0.0, weights[j]
            for i in range(len(s)):
                total += s[i] * own[i]
            out[k, j] += total


@loop(given(2), given(1), given(1), given(2), written(1, whole), written(1, whole), written(1))
def route(
    normals: Array, levels: Array, widest: Array, V: Array, ends: Array, rows: Array, weights: Array
) -> None:
    """Find the patches of each point. `partition.py` has the tree and the weights.

    If `rows` is empty, each patch's points are counted in `ends`. If not, `ends` has where each
    patch's list starts, and moves on as its points and their weights are written.
    """
    nodes, excesses, inner = np.empty(128, np.int64), np.empty(128), len(levels)
    for k in range(len(V)):
        nodes[0], excesses[0], top = 0, 0.0, 1
        while top:
            top -= 1
            node, excess = nodes[top], excesses[top]
            if node >= inner:
                if len(rows):
                    rows[ends[node - inner]] = k
                    weights[ends[node - inner]] = (1 - excess / widest[node]) ** 2
                ends[node - inner] += 1
                continue
            side = -levels[node]
            for j in range(V.shape[1]):
                side += V[k, j] * normals[node, j]
            for child, wrong in ((2 * node + 1, max(side, 0.0)), (2 * node + 2, min(side, 0.0))):
                if excess + wrong * wrong < widest[child]:
                    nodes[top], excesses[top] = child, excess + wrong * wrong
                    top += 1


@loop(
    whole, given(2), given(2), given(2, jit.position), given(3), given(2),
    given(1, whole), given(1, whole), given(1), written(2),
)  # fmt: skip
def add_patches(
    order: int, root: Array, points: Array, members: Array, alpha: Array, A: Array,
    ends: Array, rows: Array, weights: Array, out: Array,
) -> None:  # fmt: skip
    """Add weight × correlations @ alpha over each patch of each of the mapped points `A`."""
    size, e, t = members.shape[1], len(root), alpha.shape[2]
    raw, B, own, s = np.empty((e, size)), np.empty((e, size)), np.empty((t, size)), np.empty(size)
    for patch in range(len(members)):
        first = ends[patch - 1] if patch else 0
        if first == ends[patch]:
            continue
        for i in range(size):
            for j in range(e):
                raw[j, i] = points[members[patch, i], j]
            for j in range(t):
                own[j, i] = alpha[patch, i, j]
        B[:] = 0.0
        for j in range(e):
            for column in range(e):
                factor, source, target = root[j, column], raw[column], B[j]
                for i in range(size):
                    target[i] += factor * source[i]
        for pair in range(first, ends[patch]):
            _distances(A[rows[pair]], B, s, size)
            _values(order, s, size)
            for j in range(t):
                total, coefficients = 0.0, own[j]
                for i in range(size):
                    total += s[i] * coefficients[i]
                out[rows[pair], j] += weights[pair] * total
