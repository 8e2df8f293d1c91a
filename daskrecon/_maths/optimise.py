"""L-BFGS within a budget of evaluations."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from daskrecon._maths.deferred import minimize
from daskrecon._types import Array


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
