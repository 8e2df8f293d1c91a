"""Factorisations that reveal rank, so that a singular matrix is never an error."""

import numpy as np
from scipy.linalg import LinAlgError, lapack, svd

from daskrecon._types import Array

EPS = float(np.finfo(float).eps)


def pivoted_cholesky(matrix: Array, tolerance: float) -> tuple[Array, Array]:
    """L (p, rank) and an order with `matrix[order][:, order] ≈ LL'`.

    It stops once no remaining pivot exceeds `tolerance`.
    """
    if not len(matrix) or not np.diag(matrix).max() > tolerance:
        return np.zeros((len(matrix), 0)), np.arange(len(matrix))
    factor, order, rank, _ = lapack.dpstrf(matrix, tol=tolerance, lower=1)
    return np.tril(factor[:, :rank]), order - 1


def lower_inverse(lower: Array) -> Array:
    return lapack.dtrtri(lower, lower=1)[0] if len(lower) else lower


def balance(matrix: Array) -> tuple[Array, Array]:
    """A symmetric matrix scaled to a unit diagonal, and the scale. Empty rows stay empty."""
    scale = np.sqrt(np.maximum(np.diag(matrix), 0))
    scale = np.where(scale > 1e-100, scale, 1.0)
    return matrix / np.outer(scale, scale), scale


def thin_svd(matrix: Array) -> tuple[Array, Array, Array]:
    if not matrix.size:
        return np.zeros((len(matrix), 0)), np.zeros(0), np.zeros((0, matrix.shape[1]))
    try:
        return svd(matrix, full_matrices=False, check_finite=False)
    except LinAlgError:  # divide and conquer fails to converge on rare matrices
        return svd(matrix, full_matrices=False, check_finite=False, lapack_driver="gesvd")
