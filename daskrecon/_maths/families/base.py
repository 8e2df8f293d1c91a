"""What a family is, and what a predictor tells it."""

from dataclasses import dataclass
from typing import Protocol, Self

from daskrecon._stored import Stored
from daskrecon._types import Array, Partial


@dataclass(frozen=True)
class Statistics:
    """How a predictor fits its rows. The arrays have one entry for each target."""

    rows: int
    weight: float  #: Σw
    penalty: Array
    loss: Array  #: Σw r²/Σw
    edf: Array
    gcv: Array
    #: The noise variance, where left-out rows have measured it and the residuals need not.
    noise: Array | None = None


@dataclass(frozen=True)
class Latent:
    """What is known of η at some rows. The arrays are (k, t)."""

    mean: Array
    variance: Array
    #: The part of the variance that the residuals of the fit do not hold already.
    excess: Array


class Family(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def dispersion(self) -> Array:
        """The variance (t,) of a working response of average weight; NaN if it is unknown."""

    @property
    def axis(self) -> str | None:
        """What the last axis of a prediction runs over, if the family gives it one."""

    @property
    def parameters(self) -> Partial: ...

    @property
    def measure(self) -> str:
        """The figure of a score by which its models are compared."""

    def check(self, y: Array, numbers: Array) -> None:
        """Raise for a target that it cannot have. `numbers` name the rows."""

    def figures(self, eta: Array, y: Array) -> Partial:
        """Each row's share (k,) in its own figures of a score."""

    def observed(self, y: Array) -> Array | None:
        """What `mean` is to be compared with, if an error in its units means anything."""

    def shifted(self, eta: Array, offset: Array | None) -> Array:
        """η with the offset (k,)."""

    def mean(self, eta: Array) -> Array:
        """The prediction on the response's scale."""

    def gradient(self, eta: Array, slope: Array) -> Array:
        """The gradient of `mean`, from that of η (k, d, t)."""

    def std(self, latent: Latent) -> Array:
        """The standard deviation of `mean`."""

    def interval(self, latent: Latent, level: float) -> tuple[Array, Array]:
        """Bounds that hold a new observation with probability `level`."""

    def refitted(self, statistics: Statistics, share: float = 1.0) -> Self:
        """The family of a new fit, in which the earlier rows have this share of the weight."""

    def stored(self) -> Stored: ...
