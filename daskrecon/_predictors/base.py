"""What a predictor is: the linear predictor η as a function of transformed points u."""

from collections.abc import Sequence
from typing import Protocol

from daskrecon._maths.families import Latent, Statistics
from daskrecon._maths.kernels import Kernel
from daskrecon._maths.local.partition import Partition
from daskrecon._maths.local.prior import Prior
from daskrecon._maths.trend import TrendOption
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

    def contrasts(self, groups: Sequence[Array], mix: Array) -> tuple[Array, Array]:
        """Combinations `mix` (g, c) of η's averages over g groups of points, and their variance.

        Both are (c, t).
        """


class Predictor(Protocol):
    @property
    def interpolator(self) -> str:
        """One of "gp", "polynomial", "spline" and "custom"."""

    @property
    def kernel(self) -> Kernel | None: ...

    @property
    def trend(self) -> TrendOption | None: ...

    @property
    def knots(self) -> Array:
        """Every knot, as points (m, e)."""

    @property
    def global_knots(self) -> Array: ...

    @property
    def n_knots(self) -> int: ...

    @property
    def local_level(self) -> tuple[Partition, Prior] | None:
        """Its patches and what they share, if it has any."""

    @property
    def statistics(self) -> Statistics: ...

    @property
    def knot_variance(self) -> Array | None:
        """The sample variance (m, t) of the rows on each knot, if every row lies on one."""

    @property
    def description(self) -> str:
        """Such as "Matérn kernel (radial, ν = 1.5)" or "spline interpolator"."""

    @property
    def notes(self) -> tuple[str, ...]: ...

    @property
    def mean(self) -> Mean: ...

    def posterior(self, dispersion: Array) -> Posterior:
        """With the family's `dispersion`."""

    def gcv_by_penalty(self, target: int) -> tuple[Array, Array]:
        """Values of λ and their GCV, NaN where it is undefined. Empty if λ does nothing."""

    def gcv_by_size(self, penalty: float | None) -> tuple[Array, Array]:
        """Numbers of knots, and GCV if only that many are kept. Empty if that needs the rows."""

    @property
    def identity(self) -> object:
        """What a checkpoint of `add_knots` recognises it by."""

    def stored(self) -> Stored: ...
