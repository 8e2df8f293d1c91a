import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebpts1
from numpy.testing import assert_allclose

from daskrecon._design import replication_design


def test_polynomial_design_repeats_the_chebyshev_nodes():
    assert_allclose(replication_design(7, 3), np.repeat((chebpts1(7) + 1) / 2, 3))
    assert_allclose(replication_design(4, 1, interval=(-30, 10)), 20 * chebpts1(4) - 10)


def test_spline_design_repeats_equally_spaced_knots():
    x = replication_design(3, 2, interval=(20, 80), interpolator="spline")
    assert x.tolist() == [20, 20, 50, 50, 80, 80]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"m": 0}, "m must be an integer"),
        ({"replicates": 2.5}, "replicates must be an integer"),
        ({"interpolator": "gp"}, "not 'gp'"),
        ({"interval": (1, 0)}, "low < high"),
        ({"interval": (0, np.inf)}, "finite"),
        ({"interval": 5}, "two finite numbers"),
        ({"interval": (1e16, 1e16 + 2)}, "too narrow"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        replication_design(**{"m": 5, "replicates": 2, **options})
