from decimal import Decimal, localcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose

from daskrecon._maths.differences import EvenSmoother, UnevenSmoother


def exact(y, w, h, alpha):
    """Residuals and m - edf from the dense normal equations, in 200-digit arithmetic."""
    with localcontext(prec=200):
        y, w, h = (np.array([Decimal(float(v)) for v in array]) for array in (y, w, h))
        m = len(y)
        A = np.diag(w)
        for i in range(m - 2):
            row = np.array([1 / h[i], -1 / h[i] - 1 / h[i + 1], 1 / h[i + 1]])
            A[i : i + 3, i : i + 3] += Decimal(alpha) * np.outer(row, row) * 2 / (h[i] + h[i + 1])
        table = np.hstack([A, np.diag(w)])
        for i in range(m):
            table[i] /= table[i, i]
            others = np.arange(m) != i
            table[others] -= np.outer(table[others, i], table[i])
        hat = table[:, m:]
        return (y - hat @ y).astype(float), float(m - np.trace(hat))


def check(fit, y, w, h, alpha):
    residuals, spare = exact(y, w, h, alpha)
    assert_allclose(fit.residuals(), residuals, rtol=0, atol=1e-11 * np.abs(residuals).max())
    assert_allclose([fit.rss, fit.spare], [w @ residuals**2, spare], rtol=1e-11)
    assert_allclose(fit.edf, len(y) - spare, rtol=1e-12)


ALPHAS = pytest.mark.parametrize("alpha", [1e-40, 1e-9, 0.7, 1e4, 1e18, 1e50])


@ALPHAS
@pytest.mark.parametrize("m", [3, 4, 23])
def test_equal_spacing_is_exact_at_any_penalty(m, alpha):
    y, w, h = np.random.default_rng(m).normal(size=m), np.full(m, 3.0), np.ones(m - 1)
    check(EvenSmoother(y, 3.0)(alpha), y, w, h, alpha)
    check(UnevenSmoother(y, w, h)(alpha), y, w, h, alpha)


@ALPHAS
@pytest.mark.parametrize("spacing", ["random", "geometric", "wild"])
def test_unequal_spacing_is_exact_at_any_penalty(spacing, alpha):
    rng = np.random.default_rng(0)
    y, w = rng.normal(size=37), rng.integers(1, 50, 37).astype(float)
    h = {
        "random": rng.exponential(size=36),
        "geometric": np.geomspace(1e-12, 10, 36),
        "wild": 10 ** rng.uniform(-14, 3, 36),
    }[spacing]
    check(UnevenSmoother(y, w, h)(alpha), y, w, h, alpha)


@pytest.mark.parametrize("alpha", [1e-3, 1e15, 1e22])
def test_the_two_algorithms_agree_on_a_million_rows(alpha):
    m = 10**6
    y = np.sin(np.linspace(0, 9, m)) + np.random.default_rng(0).normal(0, 0.3, m)
    even, uneven = EvenSmoother(y, 1.0)(alpha), UnevenSmoother(y, np.ones(m), np.ones(m - 1))(alpha)
    assert_allclose(even[:3], uneven[:3], rtol=1e-10)
    assert np.abs(even.residuals() - uneven.residuals()).max() < 1e-10
