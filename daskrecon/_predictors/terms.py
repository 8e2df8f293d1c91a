"""What a term is: one function of the transformed points u, of which η is a weighted sum."""

from typing import Any, Protocol

from daskrecon._maths.families import Latent, Statistics
from daskrecon._stored import Stored
from daskrecon._types import Array


class Mean(Protocol):
    """η itself. It travels to the workers, so it holds only what it needs."""

    @property
    def cost(self) -> float:
        """About how many floating-point operations one point takes."""

    def values(self, U: Array) -> Array:
        """η at the points (k, e), as (k, t)."""

    def gradient(self, U: Array) -> Array:
        """dη/du, (k, e, t)."""


class Posterior(Protocol):
    """η with its uncertainty. It travels to the workers too."""

    @property
    def cost(self) -> float: ...

    def __call__(self, U: Array) -> Latent: ...


class Term(Protocol):
    @property
    def basis(self) -> Any:
        """The `GlobalBasis` that it is, or that lies under its patches."""

    @property
    def patches(self) -> Any:
        """The `Patched` level that it is or has; else None."""

    @property
    def n_knots(self) -> int: ...

    @property
    def statistics(self) -> Statistics: ...

    @property
    def description(self) -> str:
        """Such as "Matérn kernel (radial, ν = 1.5)" or "spline interpolator"."""

    @property
    def mean(self) -> Mean: ...

    def posterior(self, dispersion: Array) -> Posterior:
        """With the family's `dispersion`."""

    @property
    def identity(self) -> object:
        """What a checkpoint recognises it by."""

    def stored(self) -> Stored: ...
