"""A family that Newton's method fits. Each kind gives its loss, its derivatives and its outputs."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np
from scipy.special import ndtri

from daskrecon._digest import StoredKey
from daskrecon._errors import DataError
from daskrecon._maths.families.base import Latent, Statistics
from daskrecon._stored import Stored
from daskrecon._types import Array, Partial, prefixed


@dataclass(frozen=True, eq=False)
class Likelihood(ABC):
    """In its methods η is (k, width) with any offset in it, y is (k, 1), and w averages 1."""

    #: What is known of it beside η, under the names that a model file has.
    parameters: Partial = field(default_factory=dict)

    name: ClassVar[str]
    #: Whether the columns of η interact, so that their Hessian is more than its diagonal.
    coupled: ClassVar[bool] = False
    #: Whether the patches fit the working response. If not, they fit `local_targets`.
    local_working: ClassVar[bool] = True
    #: The figure of a score by which its models are compared.
    measure: ClassVar[str] = "deviance"
    #: The prior precision of the unpenalised coefficients.
    anchoring: ClassVar[float] = 0.0

    @property
    def width(self) -> int:
        return 1

    @property
    def axis(self) -> str | None:
        """What the last axis of a prediction runs over, if it has one."""
        return None

    @property
    def dispersion(self) -> Array:
        """Minus the log likelihood is the loss over this, for each column."""
        return self.parameters.get("dispersion", np.ones(self.width))

    def changed(self, **values: float | Array) -> Self:
        new = {name: np.asarray(value, float) for name, value in values.items()}
        return replace(self, parameters=self.parameters | new)

    def refuse(self, y: Array, numbers: Array, bad: Array, need: str) -> None:
        if bad.any():
            row = int(np.argmax(bad))
            raise DataError(
                f"the target is {y[row, 0]:g} in row {numbers[row]}, counting from 0, and the "
                f"{self.name} family needs {need}"
            )

    def check(self, y: Array, numbers: Array) -> None:  # noqa: B027
        """Raise for a target that it cannot have. `numbers` name the rows."""

    def begun(self, y: Array, w: Array, offset: Array | None) -> Self:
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

    @abstractmethod
    def start(self, y: Array, w: Array, offset: Array | None, fitted: Array) -> Array:
        """A first η without the offset, given a least-squares fit of the surrogate."""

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
        """The change in η that each row asks for, and the weight of its request."""
        score, curvature = self.derivatives(eta, y)
        return score / curvature, curvature[:, 0]

    def adapted(self, eta: Array, y: Array, w: Array, edf: float) -> Self:
        """With its parameters estimated for this η."""
        return self

    def comparable(self, eta: Array, y: Array) -> Array:
        """A loss (k,) by which fits with different parameters can be compared."""
        return self.loss(eta, y).sum(axis=1)

    @property
    def unit(self) -> float:
        """How much of `comparable` is one unit of log likelihood."""
        return float(self.dispersion.mean() / (1 if self.axis != "quantile" else self.width))

    def figures(self, eta: Array, y: Array) -> Partial:
        """Each row's share (k,) in the figures of a score."""
        return {"deviance": 2 * self.loss(eta, y)[:, 0]}

    def observed(self, y: Array) -> Array | None:
        """What `mean` is to be compared with, if an error in its units means anything."""
        return y

    def shifted(self, eta: Array, offset: Array | None) -> Array:
        return eta if offset is None else eta + offset[:, None]

    def mean(self, eta: Array) -> Array:
        return eta

    def gradient(self, eta: Array, slope: Array) -> Array:
        return slope

    def std(self, latent: Latent) -> Array:
        """By the delta method."""
        slopes = self.gradient(latent.mean, np.sqrt(latent.variance)[:, None] * np.eye(self.width))
        return np.linalg.norm(slopes, axis=1)

    def interval(self, latent: Latent, level: float) -> tuple[Array, Array]:
        """Of the prediction itself, unless the family knows a new observation's."""
        half = ndtri((1 + level) / 2) * np.sqrt(latent.variance)
        return self.mean(latent.mean - half), self.mean(latent.mean + half)

    def refitted(self, statistics: Statistics, share: float = 1.0) -> Self:
        return self

    def stored(self) -> Stored:
        return Stored({"family": self.name}, prefixed("family", self.parameters))

    def stored_key(self) -> StoredKey:
        return StoredKey("Family", name=self.name, parameters=self.parameters)
