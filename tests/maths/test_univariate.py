import pickle
from fractions import Fraction
from math import prod

import numpy as np
import pytest
from numpy.polynomial import Chebyshev, Polynomial
from numpy.testing import assert_allclose
from scipy.interpolate import PPoly, splrep

from daskrecon._maths.univariate import (
    PolynomialBasis,
    SplineBasis,
    chebyshev_knots,
    equally_spaced_knots,
)

both = pytest.mark.parametrize("Basis", [PolynomialBasis, SplineBasis])


def uneven(m, seed=0):
    rng = np.random.default_rng(seed)
    return rng.permutation(3 + 2 * (np.arange(m) + rng.uniform(-0.3, 0.3, m)))


def test_knots_are_the_papers():
    j = np.arange(1, 8)
    assert_allclose(chebyshev_knots(7, 0, 1), 0.5 - np.cos((2 * j - 1) * np.pi / 14) / 2)
    assert_allclose(chebyshev_knots(7, -2, 6), -2 + 8 * chebyshev_knots(7, 0, 1))
    assert_allclose(equally_spaced_knots(7, 0, 1), (j - 1) / 6)
    assert chebyshev_knots(1, 2, 4) == equally_spaced_knots(1, 2, 4) == [3]


@both
@pytest.mark.parametrize("m", [1, 2, 3, 4, 9])
def test_basis_is_cardinal_and_reproduces_low_degrees(Basis, m):
    basis = pickle.loads(pickle.dumps(Basis(uneven(m))))
    assert basis.knots.shape == (m, 1)
    assert_allclose(basis(basis.knots), np.eye(m), atol=1e-13)

    p = Polynomial([1, -2, 0.5, 0.1][:m])
    X = np.vstack([np.linspace(0, 2 * m + 4, 30)[:, None], basis.knots])
    gamma = p(basis.knots[:, 0])
    assert_allclose(basis(X) @ gamma, p(X[:, 0]), atol=1e-8)
    assert basis.gradient(X).shape == (len(X), m, 1)
    assert_allclose(basis.gradient(X)[:, :, 0] @ gamma, p.deriv()(X[:, 0]), atol=1e-8)
    assert basis(X[:0]).shape == (0, m)
    assert basis.penalty.shape == (m, m)
    assert basis.penalty.any() == (m > 2)


@pytest.mark.parametrize("m", [3, 6, 25])
def test_polynomial_penalty_is_the_integrated_squared_curvature(m):
    knots = chebyshev_knots(m, 10, 14)
    gamma = np.random.default_rng(m).normal(size=m)
    p = Chebyshev.fit((knots - knots[0]) / np.ptp(knots), gamma, m - 1)
    integral = (p.deriv(2) ** 2).integ()
    assert_allclose(gamma @ PolynomialBasis(knots).penalty @ gamma, integral(1) - integral(0))


def test_spline_and_its_penalty_match_fitpack():
    knots, gamma = uneven(11), np.random.default_rng(1).normal(size=11)
    order = np.argsort(knots)
    spline = PPoly.from_spline(splrep(knots[order], gamma[order], s=0))
    basis = SplineBasis(knots)
    x = np.linspace(knots.min(), knots.max(), 100_001)
    assert_allclose(basis(x[:, None]) @ gamma, spline(x), atol=1e-12)
    roughness = np.trapezoid(spline(x, 2) ** 2, x) * np.ptp(knots) ** 3
    assert_allclose(gamma @ basis.penalty @ gamma, roughness, rtol=1e-6)


@pytest.mark.parametrize("m", [60, 1200])
def test_polynomial_of_high_degree_far_from_the_origin(m):
    origin = 1.7e9
    basis = PolynomialBasis(chebyshev_knots(m, origin, origin + 3600))
    X = origin + np.linspace(0, 3600, 101)[:, None]
    gamma = np.sin((basis.knots[:, 0] - origin) / 200)
    assert_allclose(basis(X) @ gamma, np.sin((X[:, 0] - origin) / 200), atol=1e-12)
    slope = basis.gradient(X)[:, :, 0] @ gamma
    assert_allclose(slope, np.cos((X[:, 0] - origin) / 200) / 200, atol=1e-9)


@pytest.mark.parametrize("x", [-3.0, 1e-300, 0.013, 1.5])
def test_polynomial_is_accurate_on_bad_knots_and_outside_them(x):
    knots = equally_spaced_knots(40, 0, 1)
    a = [Fraction(knot) for knot in knots]
    exact = [float(prod((Fraction(x) - k) / (j - k) for k in a if k != j)) for j in a]
    assert_allclose(PolynomialBasis(knots)(np.array([[x]]))[0], exact, rtol=1e-13)


def test_polynomial_that_overflows_is_refused():
    with pytest.raises(ValueError, match="Chebyshev"):
        PolynomialBasis(equally_spaced_knots(700, 0, 1))


@both
@pytest.mark.parametrize(
    ("knots", "message"),
    [([], "shape"), ([[0, 1], [2, 3]], "shape"), ([0, np.nan], "finite"), ([1, 2, 1], "distinct")],
)
def test_bad_knots_are_refused(Basis, knots, message):
    with pytest.raises(ValueError, match=message):
        Basis(knots)
