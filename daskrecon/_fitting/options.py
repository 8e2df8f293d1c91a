"""The options of a fit, checked once at the door."""

import math
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, Literal

import numpy as np

from daskrecon._arguments import whole_number
from daskrecon._errors import DataError, option
from daskrecon._fitting.family import NAMES, FamilyOption, Quantile, Tweedie
from daskrecon._fitting.holdout import HoldoutOption, Placed, checked_share
from daskrecon._maths.basis import Basis
from daskrecon._maths.kernels import NAMED, Gaussian, Kernel, Matern
from daskrecon._maths.trend import TrendOption
from daskrecon._schema import roles
from daskrecon._schema.roles import Roles
from daskrecon._types import Array

MISSING = ("raise", "drop", "impute")
TERMS = ("additive", "pairs")


@dataclass(frozen=True)
class Budget:
    """Limits on the work of a fit. Whatever is None is chosen from the size of the problem.

    Attributes
    ----------
    subsets : int, optional
        Random subsets that the knot search ranks. The default is 20,000, or 2,000 with the default
        `kernel` and `tune`, and falls as 1/m² beyond m = 500.
    sample_rows : int or "all", optional
        Rows that the knots and the kernel are chosen on. The final fit always uses every row.
        With "all", or at least as many as there are, each step of tuning reads all the data.
    iterations : int, optional
        Evaluations of the objective in the main stage of tuning.
    max_knots : int, optional
        Where `m="auto"` stops at the latest. By default only the memory limits it.

    Examples
    --------
    >>> import daskrecon
    >>> X, y = daskrecon.datasets.borehole(500)
    >>> model = daskrecon.fit(X, y, m=20, budget=daskrecon.Budget(subsets=100, iterations=10))
    """

    subsets: int | None = None
    sample_rows: int | Literal["all"] | None = None
    iterations: int | None = None
    max_knots: int | None = None

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self)):
            value = getattr(self, name)
            if value is None or (name == "sample_rows" and value == "all"):
                continue
            if isinstance(value, float) and value.is_integer():  # 1e5
                value = int(value)
            least = 0 if name == "iterations" else 1
            object.__setattr__(self, name, whole_number(f"Budget.{name}", value, least=least))


@dataclass(frozen=True, kw_only=True)
class Options:
    m: int | str | None
    knots: Array | None
    kernel: str | Kernel
    trend: TrendOption
    penalty: float | None  #: None for GCV
    tune: str
    interpolator: str | Basis
    missing: str
    budget: Budget
    seed: int
    inputs: Roles
    family: FamilyOption
    holdout: HoldoutOption
    terms: str | None = None

    @classmethod
    def checked(cls, **given: Any) -> "Options":
        m, budget = given["m"], given["budget"]
        if isinstance(m, str):
            choice("m", m, ("auto", "all"), "an integer, None, ")
        elif m is not None:
            given["m"] = whole_number("m", m, least=1)
        if not isinstance(given["kernel"], Gaussian | Matern):
            choice("kernel", given["kernel"], ("auto", *NAMED), "a Gaussian, a Matern, ")
        if not callable(given["trend"]):
            choice("trend", given["trend"], ("auto", "linear", "constant", "none"), "a function, ")
        if not isinstance(given["interpolator"], Basis):
            other = "a basis (callable, with the attribute knots), "
            choice("interpolator", given["interpolator"], ("gp", "polynomial", "spline"), other)
        if not isinstance(given["family"], Quantile | Tweedie):
            choice("family", given["family"], NAMES, "a Quantile, a Tweedie, ")
        if not isinstance(given["holdout"], Placed | None):
            checked_share(given["holdout"])
        choice("tune", given["tune"], ("all", "kernel", "gcv", "none"))
        choice("missing", given["missing"], MISSING)
        if not isinstance(budget, Budget | None):
            raise ValueError(f"budget must be a daskrecon.Budget, not {budget!r}")
        given["inputs"] = roles.checked(given["inputs"])
        given["budget"] = budget or Budget()
        given["seed"] = whole_number("seed", given["seed"], least=0)
        given["penalty"] = _penalty(given["penalty"])
        given["knots"] = _knots(given["knots"], given["m"])
        if given.get("terms") is not None:
            choice("terms", given["terms"], TERMS, "None, ")
        options = cls(**given)
        options._check_interpolator()
        options._check_terms()
        return options

    @property
    def monotone(self) -> bool:
        return any(role in roles.DIRECTIONS for role in self.inputs.values())

    @property
    def only_terms(self) -> str | None:
        """The additive terms that the model is held to, if it is."""
        return self.terms or ("pairs" if self.monotone else None)

    def _check_terms(self) -> None:
        if self.only_terms is None:
            return
        if self.monotone and self.family == "multinomial":
            raise ValueError(
                "the probabilities of all classes add up to 1, so they cannot all rise or all "
                "fall with an input; leave out its role in " + option("inputs")
            )
        of_a_basis = {
            "m": self.m not in (None, "auto"),
            "knots": self.knots is not None,
            "kernel": self.kernel != "auto",
            "trend": self.trend not in ("auto", "constant"),
            "tune": self.tune != "all",
            "interpolator": self.interpolator != "gp",
        }
        for name in (name for name, given in of_a_basis.items() if given):
            reason = "a model with a monotone input is made of curves, which have no kernel basis"
            if self.terms is not None:
                reason = option("terms", self.terms) + " gives curves, which have no kernel basis"
            raise ValueError(reason + "; leave " + option(name) + " out")

    def _check_interpolator(self) -> None:
        if self.interpolator == "gp":
            return
        unused = [name for name in ("kernel", "trend") if getattr(self, name) != "auto"]
        if isinstance(self.interpolator, Basis):
            unused += ["knots"] * (self.knots is not None)
            unused += ["m"] * (self.m not in (None, len(self.interpolator.knots)))
        if unused:
            names = option(unused[0])
            for name in unused[1:]:
                names += " or " + option(name)
            raise ValueError("this interpolator has no use for " + names + "; leave it out")

    @property
    def descends(self) -> bool:
        """Whether the main stage of tuning runs."""
        return self.tune != "none" and self.budget.iterations != 0


def choice(name: str, value: object, allowed: tuple[str, ...], other: str = "") -> None:
    if not isinstance(value, str) or value not in allowed:
        names = ", ".join(f'"{word}"' for word in allowed[:-1])
        raise ValueError(
            option(name) + f' must be {other}{names} or "{allowed[-1]}", not {value!r}'
        )


def _penalty(value: object) -> float | None:
    if isinstance(value, str) and value == "gcv":
        return None
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise ValueError(
            option("penalty") + f' must be "gcv" or a finite number of at least 0, not {value!r}'
        )
    return float(value)


def _knots(value: Any, m: int | str | None) -> Array | None:
    if value is None:
        return None
    try:
        knots = np.array(value, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise DataError(f"knots must be an (m, d) array of numbers: {error}") from None
    if knots.ndim not in (1, 2) or not knots.size:
        raise DataError(f"knots must have shape (m, d), not {knots.shape}")
    if not np.isfinite(knots).all():
        raise DataError(
            f"knots has NaN or infinity in row {np.argwhere(~np.isfinite(knots))[0, 0]}"
        )
    if m not in (None, "auto", len(knots)):
        raise ValueError(f"m is {m!r}, but {len(knots)} knots were given; leave m out")
    return knots.reshape(len(knots), -1)
