"""Descents within a budget of evaluations: L-BFGS, and Adam for gradients that have noise."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from daskrecon._maths.deferred import minimize
from daskrecon._types import Array

#: Adam's averages of the gradient and of its square keep these shares at each step.
_MOMENTUM, _MEMORY = 0.9, 0.99
#: The steps over which its rate rises, until those averages mean something.
_WARM_UP = 5


class _Stop(Exception):
    pass


def minimise(
    function: Callable[[Array], tuple[float, Array]],
    size: int,
    *,
    first_step: Callable[[float], float],
    evaluations: int,
    tolerance: float,
    patience: int,
    bounds: Array | None = None,
    going: Callable[[], bool] = lambda: True,
) -> tuple[Array, float]:
    """The best point found from 0, and its value. `function` gives a value and a gradient.

    `first_step` gives the length of the first step from that of the first gradient. The descent
    ends when `patience` evaluations gain less than `tolerance`, or when `going()` is False.
    """
    best = np.zeros(size)
    records: list[float] = []

    def evaluate(x: Array) -> tuple[float, Array]:
        value, gradient = function(x)
        if not records or value < records[-1]:
            best[:] = x
        records.append(min([*records[-1:], value]))
        stalled = len(records) > patience and records[-1 - patience] - records[-1] < tolerance
        usable = gradient.any() and np.isfinite(gradient).all()
        if not going() or len(records) >= evaluations or stalled or not usable:
            raise _Stop
        return value, gradient

    with suppress(_Stop):
        first = evaluate(np.zeros(size))
        slope = float(np.linalg.norm(first[1]))
        step = first_step(slope)

        # L-BFGS-B's first step is 1 long in these coordinates.
        def scaled(z: Array) -> tuple[float, Array]:
            value, gradient = evaluate(step * z) if z.any() else first
            return (value - first[0]) / (step * slope), gradient / slope

        minimize(
            scaled,
            np.zeros(size),
            jac=True,
            method="L-BFGS-B",
            bounds=None if bounds is None else bounds / step,
            options={"maxcor": 30, "ftol": 0, "gtol": 0, "maxls": 12},
        )
    return best, records[-1]


class Averages:
    """Adam's moving averages, which keep these shares at each step."""

    def __init__(self, momentum: float, memory: float) -> None:
        self._momentum = momentum
        self._memory = memory
        self._steps = 0
        self._mean: Array = np.zeros(())
        self._square: Array = np.zeros(())

    def __call__(self, slope: Array, square: Array) -> tuple[Array, Array]:
        """The mean gradient and its root mean square, with one more taken in."""
        self._steps += 1
        self._mean = self._momentum * self._mean + (1 - self._momentum) * slope
        self._square = self._memory * self._square + (1 - self._memory) * square
        mean = self._mean / (1 - self._momentum**self._steps)
        return mean, np.sqrt(self._square / (1 - self._memory**self._steps))


def adam(
    gradient: Callable[[Array], Array],
    groups: Array,
    lengths: Array,
    steps: int,
    going: Callable[[], bool],
) -> None:
    """Call `gradient` along a descent from 0, which ends early if `going()` is False.

    The coordinates of a group share a scale, so that a step of group g is up to `lengths[g]` long
    in any direction. Over the second half, steps shrink to nothing.
    """
    x = np.zeros(len(groups))
    averages = Averages(_MOMENTUM, _MEMORY)
    for step in range(1, steps + 1):
        slope = gradient(x)
        if not going() or not np.isfinite(slope).all():
            break
        mean, size = averages(slope, np.bincount(groups, slope**2, len(lengths)))
        rate = min(step / _WARM_UP, 1, 2 * (1 - step / (steps + 1)))
        x = x - rate * mean / (size[groups] + 1e-300) * lengths[groups]
