"""The compiled passes agree with their NumPy twins, at sizes that end inside a block or a tile."""

import numpy as np
import pytest

from daskrecon._maths.columns import Shape
from daskrecon._maths.compiled import uncompiled
from daskrecon._maths.gp import GPFeatures
from daskrecon._maths.moments import Accumulator, FastAccumulator
from daskrecon._maths.objective import Backward

TOLERANCE = {np.float64: 1e-9, np.float32: 3e-3}


def problem(seed):
    """Features that are well conditioned, and some rows."""
    random = np.random.default_rng(seed)
    n, m, d, t = (
        random.choice(sizes) for sizes in ([1, 95, 97, 1700], [1, 7, 17, 49], [1, 6, 19], [1, 7])
    )
    knots = random.normal(size=(m, d))
    knots[:, 0] = np.arange(m) / 2
    root = np.full(d, 1 / np.sqrt(d))
    root = root if seed % 2 else np.diag(root) + 0.1 * np.triu(random.normal(size=(d, d)), 1) / d
    nu = [np.inf, 0.5, 1.5, 2.5][seed // 2 % 4]
    trend = ["constant", "none", "linear"][seed % 3]
    features = GPFeatures.build(knots, Shape(root, nu), trend, 1e-11)
    X = knots[random.integers(m, size=n)] + 0.3 * random.normal(size=(n, d))
    w = random.random(n) + 0.1 if random.random() < 0.5 else None
    return features, np.asfortranarray(X), random.normal(size=(n, t)), w


def assert_close(found, expected, tolerance):
    np.testing.assert_allclose(
        found, expected, atol=tolerance * np.abs(expected).max(initial=0) + 1e-12
    )


@pytest.mark.parametrize("dtype", TOLERANCE)
@pytest.mark.parametrize("seed", range(24))
def test_the_moments_and_the_gradient_are_numpys(seed, dtype):
    features, *rows = problem(seed)
    anchor = np.zeros((features.size, rows[1].shape[1]))
    add = Accumulator(features, anchor, dtype=dtype, with_power=False)
    exact = Accumulator(features, anchor, with_power=False)
    found, expected = add.finish(add(*rows)), exact.finish(uncompiled(exact, *rows))
    for name in ("gram", "cross", "squares"):
        assert_close(getattr(found, name), getattr(expected, name), TOLERANCE[dtype])
    random = np.random.default_rng(seed)
    m, t = len(features.order), anchor.shape[1]
    weights, U = random.normal(size=(len(features.lower), t)), random.normal(size=(m, t))
    for Q in (None, random.normal(size=(m, features.size))):
        sums = Backward(features, weights, U, Q, dtype)(*rows)
        for name, value in uncompiled(Backward(features, weights, U, Q, np.float64), *rows).items():
            assert_close(sums[name], value, TOLERANCE[dtype])


@pytest.mark.parametrize("squares_raw", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_the_fast_sum_keeps_every_digit_of_what_involves_the_targets(seed, squares_raw):
    features, *rows = problem(seed)
    anchor = np.random.default_rng(seed).normal(size=(features.size, rows[1].shape[1]))
    exact = Accumulator(features, anchor)
    expected = exact.finish(exact(*rows))
    fast = FastAccumulator(features, anchor, np.eye(features.size))
    fast.squares_raw = squares_raw
    found = fast.finish(fast(*rows))
    assert_close(found.gram, expected.gram, 1e-9 if squares_raw else 1e-5)
    assert_close(found.cross, expected.cross, 1e-9)
    assert_close(found.squares, expected.squares, 1e-9)
