import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.gaussian_process import kernels as sk

from daskrecon import Gaussian, Matern
from daskrecon._maths.kernels import kernel_of, shape_of
from tests import oracle

POINTS = np.random.default_rng(0).uniform(size=(40, 3))
METRIC = np.array([[2.0, 0.5, 0.0], [0.5, 1.0, -0.3], [0.0, -0.3, 3.0]])
PHI = np.array([0.4, 1.0, 3.0])
KERNELS = [
    Gaussian(3.0),
    Gaussian([1.0, 0.0, 9.0]),
    Gaussian(METRIC),
    Matern(1.5, PHI, radial=True, metric=METRIC),
    *(Matern(nu, PHI, radial) for nu in (0.2, 0.5, 1.0, 1.5, 2.5, 7.3) for radial in (False, True)),
]


@pytest.mark.parametrize("theta", [3.0, np.array([1.0, 0.0, 9.0]), METRIC])
def test_gaussian_is_the_formula(theta):
    expected = oracle.gaussian(theta)(POINTS, POINTS[:7])
    np.testing.assert_allclose(Gaussian(theta)(POINTS, POINTS[:7]), expected, atol=1e-14)


@pytest.mark.parametrize("radial", [False, True])
@pytest.mark.parametrize("nu", [0.05, 0.5, 0.9, 1.0, 1.5, 2.0, 2.5, 3.7, 30.0])
def test_matern_is_the_bessel_formula(nu, radial):
    expected = oracle.matern(nu, PHI, radial)(POINTS, POINTS[:7])
    np.testing.assert_allclose(Matern(nu, PHI, radial)(POINTS, POINTS[:7]), expected, atol=1e-11)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5, 1.2])
def test_radial_matern_is_scikit_learns_with_the_range_over_root_two(nu):
    expected = sk.Matern(PHI / np.sqrt(2), nu=nu)(POINTS)
    np.testing.assert_allclose(Matern(nu, PHI, radial=True)(POINTS), expected, atol=1e-11)


def test_matern_tends_to_the_gaussian():
    np.testing.assert_allclose(Matern(2000, 0.5)(POINTS), Gaussian(4.0)(POINTS), atol=1e-3)


@pytest.mark.parametrize("kernel", KERNELS, ids=range(len(KERNELS)))
@settings(max_examples=10, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 999), spread=st.sampled_from([0.01, 1.0, 30.0]))
def test_every_kernel_is_positive_definite(kernel, seed, spread):
    R = kernel(spread * np.random.default_rng(seed).normal(size=(30, 3)))
    np.testing.assert_allclose(np.diag(R), 1, atol=1e-9)
    np.testing.assert_allclose(R, R.T, atol=1e-9)
    assert np.linalg.eigvalsh(R)[0] > -1e-10


@pytest.mark.parametrize("kernel", KERNELS, ids=range(len(KERNELS)))
def test_a_kernel_survives_its_internal_form(kernel):
    np.testing.assert_allclose(kernel_of(shape_of(kernel, 3))(POINTS), kernel(POINTS), atol=1e-12)


def test_kernels_compare_by_value_and_do_not_change():
    assert Gaussian([1, 2]) == Gaussian(np.array([1.0, 2.0])) != Gaussian([1, 3])
    assert len({Matern(1.5, 2), Matern(1.5, 2.0), Matern(1.5, 2, radial=True)}) == 2
    with pytest.raises(ValueError, match="read-only"):
        Gaussian([1, 2]).theta[0] = 5


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Gaussian(-1), "theta must be positive"),
        (lambda: Gaussian([1, np.nan]), "theta must be positive"),
        (lambda: Gaussian("wide"), "theta must be a number"),
        (lambda: Gaussian([[1, 2], [2, 1]]), "positive semi-definite"),
        (lambda: Matern(0, 1), "nu must be above 0"),
        (lambda: Matern(1.5, 0), "phi must be positive"),
        (lambda: Matern(1.5, 1, metric=np.eye(2)), "radial=True"),
        (lambda: Gaussian([1, 2])(POINTS), "for 2 inputs; the data has 3"),
    ],
)
def test_bad_parameters_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
