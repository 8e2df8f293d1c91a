"""Every analytic gradient of tuning against finite differences, and the values against algebra."""

import math

import numpy as np
import pytest

from daskrecon._engine.rows import Rows
from daskrecon._fitting.tuning.descent import Problem
from daskrecon._maths.columns import Shape
from daskrecon._maths.coordinates import JointCoordinates, KernelCoordinates, Point, Spread

RATES = np.array([0.9, 0.06, 70.0])
SHAPES = {
    "gaussian": Shape(RATES, math.inf),
    "radial 1/2": Shape(RATES, 0.5),
    "radial 3/2": Shape(RATES, 1.5),
    "radial 5/2": Shape(RATES, 2.5),
    "radial 1.9": Shape(RATES, 1.9),
    "product 1/2": Shape(RATES, 0.5, product=True),
    "product 3/2": Shape(RATES, 1.5, product=True),
    "product 5/2": Shape(RATES, 2.5, product=True),
    "product 3.3": Shape(RATES, 3.3, product=True),
}


def quadratic(X):
    return np.column_stack([np.ones(len(X)), X[:, 0] ** 2, X[:, 1]])


def setting(shape, trend, targets=1, weighted=False):
    random = np.random.default_rng(0)
    unit = random.uniform(size=(162, 3))
    X = unit * [2, 30, 0.02] + [1, -100, 5]
    y = np.column_stack([np.sin(4 * unit[:, 0]) * unit[:, 1], unit[:, 2] ** 2])[:150, :targets]
    y = y + 0.1 * random.normal(size=y.shape)
    rows = Rows(X[:150], y, random.uniform(0.5, 2, 150) if weighted else None)
    return Problem.local(rows, trend), Point(X[150:], shape, 1e-3), Spread.of(X)


def assert_gradient_matches(problem, kind, coordinates):
    random = np.random.default_rng(1)
    x = 0.02 * random.normal(size=coordinates.size)
    point = coordinates.point(x)
    analytic = coordinates.gradient(point, problem.evaluate(kind, point)[1])

    def value(x):
        return problem.evaluate(kind, coordinates.point(x))[0].value

    # The last few coordinates are the kernel's; random directions cover the knots'.
    for direction in [*np.eye(len(x))[-4:], *random.normal(size=(2, len(x)))]:
        numeric = (value(x + 1e-6 * direction) - value(x - 1e-6 * direction)) / 2e-6
        assert analytic @ direction == pytest.approx(numeric, rel=2e-4, abs=2e-7)


@pytest.mark.parametrize("kind", ["squares", "gcv", "likelihood"])
@pytest.mark.parametrize("name", SHAPES)
def test_gradient_by_kernel_parameters(name, kind):
    problem, start, spread = setting(SHAPES[name], "linear", targets=2, weighted=True)
    coordinates = KernelCoordinates(start, spread, nu=start.shape.product, penalty=True)
    assert_gradient_matches(problem, kind, coordinates)


@pytest.mark.parametrize("trend", ["none", "constant", "linear", quadratic])
@pytest.mark.parametrize("name", SHAPES)
def test_gradient_by_knots_and_metric(name, trend):
    problem, start, spread = setting(SHAPES[name], trend)
    product = start.shape.product
    coordinates = JointCoordinates(start, spread, full=not product, nu=product)
    assert_gradient_matches(problem, "squares", coordinates)


def test_gradient_by_knots_with_weights_and_two_targets():
    problem, start, spread = setting(SHAPES["gaussian"], "linear", targets=2, weighted=True)
    assert_gradient_matches(
        problem, "squares", JointCoordinates(start, spread, full=False, nu=False)
    )


def test_the_objectives_are_the_penalised_loss_and_gcv():
    problem, start, _ = setting(SHAPES["gaussian"], "linear")
    fitted, solution = problem.solve(start, start.penalty)
    ridge = start.penalty * np.square(solution.coefficients[fitted.features.free :]).sum()
    assert problem.evaluate("gcv", start)[0].value == pytest.approx(np.log(solution.gcv[0]))
    squares = problem.evaluate("squares", start)[0].value
    assert squares == pytest.approx(np.log(solution.loss[0] + ridge))


def test_single_precision_gives_nearly_the_same_gradient():
    problem, start, _ = setting(SHAPES["radial 3/2"], "constant")
    double, by_double = problem.evaluate("squares", start)
    single, by_single = problem.evaluate("squares", start, np.float32)
    assert double.suits_single
    assert single.value == pytest.approx(double.value, abs=1e-4)
    scale = np.abs(by_double["knots"]).max(axis=0)
    np.testing.assert_allclose(by_single["knots"] / scale, by_double["knots"] / scale, atol=1e-2)
