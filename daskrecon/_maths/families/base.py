"""What a family is, and what a predictor tells it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np

from daskrecon._digest import StoredKey
from daskrecon._errors import DataError
from daskrecon._maths.deferred import ndtri
from daskrecon._stored import Stored
from daskrecon._types import Array, Partial, prefixed


@dataclass(frozen=True)
class Statistics:
    """How a term fits its rows. The arrays have one entry for each target."""

    rows: int
    weight: float  #: Σw
    penalty: Array
    loss: Array  #: Σw r²/Σw, or the mean deviance
    edf: Array
    #: The term's own estimate of `loss` on new rows. It takes the knots and the kernel as given.
    gcv: Array
    #: The noise variance, where left-out rows have measured it and the residuals need not.
    noise: Array | None = None

    @property
    def residual_variance(self) -> Array:
        """RSS / (n - edf); NaN if n = edf."""
        spare = self.rows - self.edf
        variance = np.full(len(spare), np.nan)
        np.divide(self.loss * self.rows, spare, out=variance, where=spare > 1e-9 * self.rows)
        return variance

    def with_noise(self) -> "Statistics":
        return replace(self, noise=self.residual_variance) if self.noise is None else self


@dataclass(frozen=True)
class Latent:
    """What is known of η at some rows. The arrays are (k, t)."""

    mean: Array
    variance: Array
    #: The part of the variance that the residuals of the fit do not hold already.
    excess: Array
    #: The known deviation (k,) of a new observation's error, if it is given.
    noise: Array | None = None


@dataclass(frozen=True, eq=False)
class Family(ABC):
    """In its methods η is (k, width) with any offset in it, y is (k, targets), and w averages 1."""

    #: What is known of it beside η, under the names that a model file has.
    parameters: Partial = field(default_factory=dict)

    name: ClassVar[str]
    #: Whether the loss is quadratic in η, so that one Gram pass fits it.
    quadratic: ClassVar[bool] = False
    #: Whether the columns of η interact, so that their Hessian is more than its diagonal.
    coupled: ClassVar[bool] = False
    #: Whether the patches fit the working response. If not, they fit `local_targets`.
    local_working: ClassVar[bool] = True
    #: The figure of a score by which its models are compared.
    measure: ClassVar[str] = "deviance"
    #: The prior precision of the unpenalised coefficients.
    anchoring: ClassVar[float] = 0.0
    #: Whether η is the logarithm of the mean.
    log_link: ClassVar[bool] = False

    @property
    def width(self) -> int:
        return 1

    @property
    def axis(self) -> str | None:
        """What the last axis of a prediction runs over, if the family gives it one."""
        return None

    @property
    def dispersion(self) -> Array:
        """Minus the log likelihood is the loss over this, for each column of η."""
        return self.parameters.get("dispersion", np.ones(self.width))

    @property
    def noise(self) -> Array | None:
        """The noise's squared scale for each target, if it has one for all rows."""
        return None

    @property
    def further(self) -> Array | None:
        """The variance that rows have beyond their known deviations, if they came with those."""
        return self.parameters.get("further")

    @property
    def inflation(self) -> Array:
        """A factor on the variances: what validation rows showed, over the fit's own estimate."""
        return self.parameters.get("inflation", np.ones(()))

    @property
    def std_inflation(self) -> Array:
        """The factor that `std` puts on the variance of η."""
        return np.ones(())

    def changed(self, **values: float | Array) -> Self:
        new = {name: np.asarray(value, float) for name, value in values.items()}
        return replace(self, parameters=self.parameters | new)

    def check(self, y: Array, numbers: Array) -> None:  # noqa: B027
        """Raise for a target that it cannot have. `numbers` name the rows."""

    def _refuse(self, y: Array, numbers: Array, bad: Array, reason: str) -> None:
        if bad.any():
            row = int(np.argmax(bad))
            raise DataError(
                f"the target is {y[row, 0]:g} in row {numbers[row]}, counting from 0, {reason}"
            )

    def initialised(self, y: Array, w: Array, offset: Array | None) -> Self:
        """With what `surrogate` needs to know of a sample."""
        return self

    def surrogate(self, y: Array, offset: Array | None) -> tuple[Array, Array | None]:
        """Targets and weights for least squares, from which the first kernel is learned."""
        return (y if offset is None else y - offset[:, None]), None

    def local_targets(self, y: Array, offset: Array | None) -> tuple[Array, Array | None]:
        return self.surrogate(y, offset)

    def local_inputs(self, local: Array) -> Array:
        """What each column of η takes from the patches' values, (k, width, any)."""
        return local[:, :, None]

    def start(self, y: Array, w: Array, offset: Array | None, fitted: Array) -> Array:
        """A first η without the offset, given a least-squares fit of the surrogate."""
        return fitted

    @abstractmethod
    def loss(self, eta: Array, y: Array) -> Array:
        """Half the unit deviance, (k, columns or 1)."""

    @abstractmethod
    def derivatives(self, eta: Array, y: Array) -> tuple[Array, Array]:
        """Minus the slope of the loss, and a positive curvature; both (k, width)."""

    def curvature_times(self, mean: Array, change: Array) -> Array:
        """The whole Hessian times a change in η, if the columns are coupled."""
        raise NotImplementedError

    def working(self, eta: Array, y: Array) -> tuple[Array, Array | None]:
        """The working residuals, and the working weights."""
        score, curvature = self.derivatives(eta, y)
        return score / curvature, curvature[:, 0]

    def working_noise(self, eta: Array) -> Array:
        """The variance (k, width) with which one new row measures η: 1 over its information."""
        return self.dispersion / (self.derivatives(eta, self.mean(eta))[1] + 1e-200)

    def estimated(self, eta: Array, y: Array, w: Array, edf: float) -> Self:
        """With its parameters estimated for this η."""
        return self

    def refitted(self, statistics: Statistics, share: float = 1.0) -> Self:
        """The family of a new fit, in which the earlier rows have this share of the weight."""
        if "inflation" not in self.parameters and not self.quadratic:
            return self
        return self.changed(inflation=1 + share * (self.inflation - 1))

    def calibrated(self, eta: Array, y: Array, w: Array) -> Self:
        """With the inflation that unseen rows show, if η itself holds the variance."""
        return self

    def held_out_loss(self, eta: Array, y: Array, w: Array) -> Array:
        """The loss (k, targets) by which candidates are compared, on rows that none has seen.

        A scale or a shape in it is estimated from these rows. One from the fitted rows would
        penalise a good η for having fitted them closely.
        """
        return self.loss(eta, y)

    def measured_as(self, other: "Family") -> Self:
        """With the parameters of `other` that set the scale of `measure`, so the two compare."""
        return self

    def figures(self, eta: Array, y: Array) -> Partial:
        """Each row's share (k,) in the family's own figures of a score."""
        return {"deviance": 2 * self.loss(eta, y)[:, 0]}

    def errors(self, eta: Array, y: Array) -> Array:
        """Each row's share (k, targets) in `measure`, or for the RMSE in its square."""
        return self.figures(eta, y)[self.measure][:, None]

    def observed(self, y: Array) -> Array | None:
        """What `mean` is to be compared with, if an error in its units means anything."""
        return y

    def as_predicted(self, y: Array) -> Array:
        """The targets on the scale of the predictions."""
        observed = self.observed(y)
        return y if observed is None else observed

    def shifted(self, eta: Array, offset: Array | None) -> Array:
        """η with the offset (k,)."""
        return eta if offset is None else eta + offset[:, None]

    def linked(self, eta: Array) -> Array:
        """The prediction on the link's scale."""
        return eta

    def mean(self, eta: Array) -> Array:
        """The prediction on the response's scale."""
        return eta

    def gradient(self, eta: Array, slope: Array) -> Array:
        """The gradient of `mean`, from that of η (k, d, width)."""
        return slope

    def std(self, latent: Latent) -> Array:
        """The standard deviation of `mean`, by the delta method."""
        slopes = self.gradient(latent.mean, np.sqrt(latent.variance)[:, None] * np.eye(self.width))
        return np.linalg.norm(slopes, axis=1)

    def interval(self, latent: Latent, level: float) -> tuple[Array, Array]:
        """Of the prediction itself, unless the family knows a new observation's."""
        half = ndtri((1 + level) / 2) * np.sqrt(latent.variance)
        return self.mean(latent.mean - half), self.mean(latent.mean + half)

    def stored(self) -> Stored:
        return Stored({"family": self.name}, prefixed("family", self.parameters))

    def stored_key(self) -> StoredKey:
        return StoredKey("Family", name=self.name, parameters=self.parameters)
