"""The prior of a map with gaps, and the order of its far knots."""

import numpy as np
import pytest
from scipy.spatial import cKDTree

from benchmarks import gaps
from daskrecon._maths.local import ranks
from daskrecon._maths.local.nested import STAGES, Neighbourhoods, Nested, likelier


def likeliest_nested(points, y, w, random):
    nested = Nested.first(*points.shape)
    for stage in STAGES:
        ends = [likelier(nested, stage, points, y, w, random) for _ in range(stage.descents)]
        nested = Nested.mean(ends)
    return nested


def _neighbourhoods(inputs):
    random = np.random.default_rng(0)
    points = random.normal(size=(3, 12, inputs))
    targets = random.normal(size=(3, 12, 2)) * [1, 50] + 7
    weights = random.uniform(0.5, 2, (3, 12))
    first = Nested.first(100, inputs)
    free = Nested(np.ones(3), np.ones(4), np.ones(inputs), np.tri(inputs, k=-1).T).vector
    return points, targets, weights, first.moved(free * random.normal(0, 0.3, len(free))), free


@pytest.mark.parametrize("inputs", [1, 2])
def test_the_deviance_is_that_of_the_contrasts_and_has_its_gradient(inputs):
    points, targets, weights, nested, free = _neighbourhoods(inputs)
    contrasts = np.diff(np.eye(12), axis=0)
    kernel = nested.kernel(np.ones(inputs))
    log_determinant, squares = 0.0, np.zeros(2)
    for U, y, w in zip(points, targets, weights, strict=True):
        K = contrasts @ (kernel(U, U) + np.diag(nested.noise / w)) @ contrasts.T
        log_determinant += np.linalg.slogdet(K)[1]
        squares += (contrasts @ y * np.linalg.solve(K, contrasts @ y)).sum(axis=0)
    deviance = Neighbourhoods.of(points, targets, weights).deviance
    value, gradient = deviance(nested)
    assert value == pytest.approx(log_determinant / 33 + np.log(squares / 33).mean())
    steps = 1e-5 * np.diag(free)
    rises = [deviance(nested.moved(step))[0] - deviance(nested.moved(-step))[0] for step in steps]
    np.testing.assert_allclose(gradient.vector, np.array(rises) / 2e-5, atol=1e-6)


def test_a_steep_trend_leaves_the_anisotropy_of_a_field_as_it_is(monkeypatch):
    monkeypatch.setattr(gaps, "SHAPE", (80, 80))
    random = np.random.default_rng(0)
    cells = np.indices(gaps.SHAPE).reshape(2, -1).T
    points = (cells - cells.mean()) / cells.std()
    y = gaps.filtered(random, 1.5, 5, stretch=2.0).ravel() + 5 * points[:, 0]
    nested = likeliest_nested(points, y[:, None], np.ones(len(y)), random)
    _, rates, axes = np.linalg.svd(nested.metric)
    assert rates[0] / rates[1] == pytest.approx(2, rel=0.15)
    assert abs(axes[1] @ [0.6, 0.8]) > 0.995
    # Beyond the knots, the trend goes on.
    kernel = nested.kernel(np.ones(2))
    some = random.permutation(len(y))[:400]
    K = kernel(points[some], points[some]) + nested.noise * np.eye(400)
    beyond = kernel(np.array([[3.0, 0.0]]), points[some]) @ np.linalg.solve(K, y[some])
    assert beyond[0] == pytest.approx(15, abs=2)


@pytest.mark.parametrize("count", [1, 2, 70, 600])
def test_a_constant_target_and_an_unused_input_give_a_finite_prior(count):
    random = np.random.default_rng(0)
    points = random.normal(size=(count, 2)) * [1, 0]
    nested = likeliest_nested(points, np.ones((count, 1)), np.ones(count), random)
    assert np.isfinite(nested.vector).all()


@pytest.mark.parametrize("spread", [2000, 1 << 17])
def test_the_first_ranks_cover_the_knots_evenly(monkeypatch, spread):
    monkeypatch.setattr(ranks, "_SPREAD", spread)
    random = np.random.default_rng(0)
    points = np.vstack([random.random((9000, 2)), random.random((300, 2)) + np.array([1, 0])])
    even, plain = ranks.even_ranks(points, np.eye(2), 0), ranks.random_ranks(len(points), 0)
    np.testing.assert_array_equal(np.sort(even), np.sort(plain))
    holes = [cKDTree(points[one < 0.015]).query(points)[0].max() for one in (even, plain)]
    assert holes[0] < 0.7 * holes[1]
