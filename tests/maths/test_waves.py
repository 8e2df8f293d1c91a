"""Waves have the covariance of their kernel, near a point as well as far from it."""

import numpy as np
import pytest

from daskrecon._maths.columns import Shape
from daskrecon._maths.error import waves
from daskrecon._maths.exact.covariance import Structured
from daskrecon._maths.exact.marginals import Marginals
from tests.oracle import gaussian, matern

RATES = np.array([1.0, 2.0, 0.5])
SHAPES = {
    "gaussian": (Shape(RATES, np.inf), gaussian(RATES**2)),
    "rough": (Shape(RATES, 0.5), matern(0.5, 1 / RATES, radial=True)),
    "smooth": (Shape(RATES, 2.5), matern(2.5, 1 / RATES, radial=True)),
    "product": (Shape(RATES, 1.3, product=True), matern(1.3, 1 / RATES)),
}


def check(make, kernel):
    """By the variance of one value, and of third differences, which are in the spectrum's tail."""
    for step, weights in [(1, [1]), (0.5, [1, -3, 3, -1]), (0.02, [1, -3, 3, -1])]:
        U = 0.3 + step * np.outer(np.arange(len(weights)), [0.5, 0.3, -1])
        w = np.array(weights, float)
        sums = [make(np.random.default_rng(seed)).sums(U, w[:, None]) for seed in range(4)]
        assert np.square(sums).sum() / 4 == pytest.approx(w @ kernel(U, U) @ w, rel=0.12)


@pytest.mark.parametrize("name", SHAPES)
def test_a_global_kernel(name):
    shape, kernel = SHAPES[name]
    check(lambda random: waves.of_shape(shape, 1e-7, random), kernel)


@pytest.mark.parametrize("nu", [0.5, 2.5])
def test_the_kernel_of_the_exact_process(nu):
    marginals = Marginals(nu, 3 * RATES, np.array([0.5, 0, 1]), np.array([0.2, 0.9, 0.5]), 2.0)
    kernel = Structured(np.inf, 0.7, RATES, np.array([1.0, 0, 2]), marginals, 0.4)
    check(lambda random: waves.of_covariance(kernel, 1e-7, random), kernel)
