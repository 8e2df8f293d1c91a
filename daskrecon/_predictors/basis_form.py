"""The stored form of a global basis. docs/formats.md describes it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from daskrecon._errors import DataError
from daskrecon._maths.additive.features import AdditiveFeatures
from daskrecon._maths.basis import Basis, BasisFeatures
from daskrecon._maths.columns import Shape
from daskrecon._maths.features import Features
from daskrecon._maths.gp import GPFeatures
from daskrecon._maths.kernels import Kernel, restore_kernel
from daskrecon._maths.moments import Moments
from daskrecon._maths.solve import Solution
from daskrecon._maths.trend import Trend, TrendOption
from daskrecon._maths.univariate import BASES
from daskrecon._stored import Stored
from daskrecon._types import Array, Partial

_REPLICATES = ("count", "weight", "mean", "scatter")


@dataclass(frozen=True)
class Functions:
    """The user's own code, which a file does not hold, and which `load` is given again."""

    trend: TrendOption | None = None
    interpolator: Basis | None = None


def of_features(interpolator: str, features: Features, kernel: Kernel | None) -> Stored:
    stored = Stored({"interpolator": interpolator}) | features.stored()
    return stored if kernel is None else stored | kernel._stored()


def features(stored: Stored, functions: Functions) -> tuple[Features, Kernel | None]:
    name = stored.header["interpolator"]
    if name == "additive":
        return AdditiveFeatures.restore(stored), None
    knots = stored["features/knots"]
    mix = stored["features/mix"]
    if name != "gp":
        own = name == "custom"
        basis = _given("interpolator", functions.interpolator) if own else BASES[name](knots)
        return BasisFeatures(basis, knots, mix, stored["features/free"]), None
    option = stored.header["trend"]
    restored = GPFeatures(
        knots=knots,
        shape=Shape(stored["shape/root"], stored["shape/nu"], stored["shape/product"]),
        trend=Trend(_given("trend", functions.trend) if option == "custom" else option, mix),
        centre=stored["features/centre"],
        scale=stored["features/scale"],
        order=stored["features/order"],
        lower=stored["features/lower"],
    )
    return restored, restore_kernel(stored)


def of_sums(moments: Moments, solution: Solution, replicates: Partial | None) -> Stored:
    arrays: dict[str, Any] = {
        "moments/gram": moments.gram,
        "moments/cross": moments.cross,
        "moments/squares": moments.squares,
        "moments/anchor": moments.anchor,
        "moments/rows": moments.rows,
        "moments/weight": moments.weight,
        "moments/power": moments.power,
        "solution/coefficients": solution.coefficients,
        "solution/penalty": solution.penalty,
        "solution/loss": solution.loss,
        "solution/edf": solution.edf,
        "solution/gcv": solution.gcv,
    }
    if replicates is not None:
        arrays |= {f"replicates/{name}": replicates[name] for name in _REPLICATES}
    return Stored(arrays=arrays)


def sums(stored: Stored) -> tuple[Moments, Solution, Partial | None]:
    moments = Moments(
        gram=stored["moments/gram"],
        cross=stored["moments/cross"],
        squares=stored["moments/squares"],
        anchor=stored["moments/anchor"],
        rows=stored["moments/rows"],
        weight=stored["moments/weight"],
        power=stored["moments/power"],
    )
    solution = Solution(
        coefficients=stored["solution/coefficients"],
        penalty=stored["solution/penalty"],
        loss=stored["solution/loss"],
        edf=stored["solution/edf"],
        gcv=stored["solution/gcv"],
    )
    if stored.get("replicates/count") is None:
        return moments, solution, None
    return moments, solution, {name: stored[f"replicates/{name}"] for name in _REPLICATES}


def of_check(features: Features, solution: Solution) -> Stored:
    return Stored(arrays={"check/values": _check_values(features, solution)})


def recognise(stored: Stored, features: Features, solution: Solution) -> None:
    """Raise if the user's own function, given again, is another."""
    if "custom" not in (stored.header["interpolator"], stored.header.get("trend")):
        return
    expected = stored["check/values"]
    try:
        error = np.abs(_check_values(features, solution) - expected).max()
    except ValueError:
        error = np.inf
    if not error <= 1e-6 * np.abs(expected).max():
        raise DataError("the trend or interpolator given to load is not the one that was fitted")


def _check_values(features: Features, solution: Solution) -> Array:
    """The fit between some knots."""
    knots = features.knots[:32]
    points = 0.7 * knots + 0.3 * np.roll(knots, 1, axis=0)
    return features.values(points, features.raw_weights(solution.coefficients))


def _given(name: str, function: Any) -> Any:
    if not callable(function):
        raise DataError(
            f"this model was fitted with your own {name}, and a model file holds no code; "
            f"give it again: daskrecon.load(path, {name}=...)"
        )
    return function
