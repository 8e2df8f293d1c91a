"""Compiled loops for `marginals.py`, which has their NumPy twins.

As exp(-|a - b|) is the lesser of exp(a)·exp(-b) and exp(-a)·exp(b), no pair needs an exponential.
"""

import numpy as np

from daskrecon._maths.jit import flag, given, loop, real, written
from daskrecon._types import Array

_KERNEL = (given(3), given(3), given(2), real, real, real, flag)


@loop(*_KERNEL, written(2))
def add(
    A: Array, B: Array, weights: Array, scale: float, p1: float, p2: float, lower: bool, out: Array
) -> None:
    product = np.empty(B.shape[2])
    for i in range(A.shape[2]):
        n, row = i + 1 if lower else B.shape[2], out[i]
        for k in range(n):
            product[k] = scale
        for j in range(A.shape[1]):
            at, up, down, b, c = A[0, j, i], A[1, j, i], A[2, j, i], weights[0, j], weights[1, j]
            ats, ups, downs = B[0, j], B[1, j], B[2, j]
            for k in range(n):
                t = abs(at - ats[k])
                m = min(up * downs[k], down * ups[k]) * (1 + t * (p1 + t * p2))
                row[k] += b * m
                product[k] *= 1 - c + c * m
        for k in range(n):
            row[k] += product[k]


@loop(*_KERNEL, given(2), written(2), written(2))
def slopes(
    A: Array, B: Array, weights: Array, scale: float, p1: float, p2: float, lower: bool,
    W: Array, by_points: Array, by_weights: Array,
) -> None:  # fmt: skip
    product, pull = np.empty(B.shape[2]), np.empty(B.shape[2])
    for i in range(A.shape[2]):
        n, w = i if lower else B.shape[2], W[i]
        for k in range(n):
            product[k] = w[k]
        for j in range(A.shape[1]):
            at, up, down, c = A[0, j, i], A[1, j, i], A[2, j, i], weights[1, j]
            ats, ups, downs = B[0, j], B[1, j], B[2, j]
            for k in range(n):
                t = abs(at - ats[k])
                m = min(up * downs[k], down * ups[k]) * (1 + t * (p1 + t * p2))
                product[k] *= 1 - c + c * m
        for k in range(n):
            by_weights[2, 0] += product[k]
        for j in range(A.shape[1]):
            at, up, down, b, c = A[0, j, i], A[1, j, i], A[2, j, i], weights[0, j], weights[1, j]
            ats, ups, downs = B[0, j], B[1, j], B[2, j]
            by_b = by_c = by_point = 0.0
            for k in range(n):
                h = at - ats[k]
                t, fall = abs(h), min(up * downs[k], down * ups[k])
                m = fall * (1 + t * (p1 + t * p2))
                slope = fall * (p1 - 1 + t * (2 * p2 - p1 - t * p2))
                others = scale * product[k] / (1 - c + c * m)
                by_b += w[k] * m
                by_c += others * (m - 1)
                sign = 1.0 if h > 0 else (-1.0 if h < 0 else 0.0)
                pull[k] = (b * w[k] + c * others) * slope * sign
                by_point += pull[k]
            by_weights[0, j] += by_b
            by_weights[1, j] += by_c
            by_points[j, i] += by_point
            if lower:
                partners = by_points[j]
                for k in range(n):
                    partners[k] -= pull[k]
