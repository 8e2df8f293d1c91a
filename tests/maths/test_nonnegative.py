"""Lawson and Hanson's method, against SciPy's."""

import numpy as np
import pytest
from scipy.optimize import nnls

from daskrecon._maths.nonnegative import nonnegative_least_squares


@pytest.mark.parametrize("shape", [(30, 10), (10, 30), (1, 4), (40, 150)])
@pytest.mark.parametrize("smooth", [False, True])
def test_the_projection_is_scipys(shape, smooth):
    random = np.random.default_rng(0)
    for _ in range(10):
        A = random.normal(size=shape)
        if smooth:  # neighbouring columns are nearly the same, as the steps of a curve are
            A = A.cumsum(axis=1).cumsum(axis=1)
        A[:, 1] = A[:, 0]
        A /= np.linalg.norm(A, axis=0)
        A[:, 2] = 0
        b = random.normal(size=shape[0])
        x = nonnegative_least_squares(A, b)
        assert x.min() >= 0
        np.testing.assert_allclose(A @ x, A @ nnls(A, b, maxiter=10_000)[0], atol=1e-8)
