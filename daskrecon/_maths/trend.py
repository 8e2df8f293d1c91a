"""The regression functions g(x), as the Lagrange functions ℓ(x) of q pivot knots."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np
from scipy.linalg import qr

from daskrecon._digest import StoredKey
from daskrecon._errors import DataError
from daskrecon._types import Array

TrendOption: TypeAlias = str | Callable[[Array], Array]

#: A function that varies this little over the knots, beside the others, is taken to repeat them.
_RANK_TOLERANCE = 1e-7


def linear_in(columns: list[int]) -> str:
    """The option for a constant and a slope in only these columns of the points."""
    return " ".join(["linear", *map(str, columns)])


def _sloped(option: TrendOption) -> slice | list[int] | None:
    """The columns in which the trend is linear."""
    if not isinstance(option, str) or not option.startswith("linear"):
        return None
    return [int(column) for column in option.split()[1:]] or slice(None)


def has_constant(option: TrendOption) -> bool:
    return isinstance(option, str) and option != "none"


def public_name(option: TrendOption | None) -> TrendOption | None:
    """Linear inputs are not counted as the trend that users choose."""
    return "constant" if option is not None and isinstance(_sloped(option), list) else option


@dataclass(frozen=True)
class Trend:
    """ℓ(x) = mix @ g(x) spans what the knots determine of g, and ℓ_i is 1 at pivot i only."""

    option: TrendOption
    mix: Array  #: (q, number of regression functions)

    @classmethod
    def through(cls, option: TrendOption, knots: Array, u: Array) -> tuple[Self, Array]:
        """The trend and its pivots. `knots` is (m, d) in user units and `u` (d, m) scaled."""
        g = _functions(option, knots, u)
        if option == "constant":
            central = np.argmin(np.einsum("ij,ij->j", u, u))
            return cls(option, np.ones((1, 1))), np.array([central])
        size = np.linalg.norm(g, axis=1, keepdims=True)
        size[size == 0] = 1
        if not g.any():
            return cls(option, np.zeros((0, len(g)))), np.zeros(0, dtype=int)
        # Whole functions are dropped, and never the first, so a linear trend keeps its intercept.
        ranked = (g / size).T * np.r_[1.001, np.ones(len(g) - 1)]
        _, triangle, order = qr(ranked, mode="economic", pivoting=True, check_finite=False)
        kept = order[: np.count_nonzero(np.abs(np.diag(triangle)) > _RANK_TOLERANCE)]
        span = np.linalg.qr(ranked[:, kept])[0]
        pivots = qr(span.T, mode="r", pivoting=True, check_finite=False)[1][: len(kept)]
        mix = np.zeros((len(kept), len(g)))
        mix[:, kept] = np.linalg.inv((g / size)[kept][:, pivots]) / size[kept].T
        return cls(option, mix), pivots

    def at(self, X: Array, u: Array) -> Array:
        """ℓ at the rows `X` (k, d), whose scaled form is `u` (d, k). Shape (q, k)."""
        if (columns := _sloped(self.option)) is not None:
            values = self.mix[:, 1:] @ u[columns]
            values += self.mix[:, :1]
            return values
        g = _functions(self.option, X, u)
        return g if isinstance(self.option, str) else self.mix @ g

    def gradient(self, X: Array, scale: Array) -> Array:
        """dℓ/du, (q, d, k or 1). A user's functions are differenced."""
        if (columns := _sloped(self.option)) is not None:
            return (self.mix[:, 1:] @ np.eye(len(scale))[columns])[:, :, None]
        if isinstance(self.option, str):
            return np.zeros((len(self.mix), len(scale), 1))
        slopes = []
        for j, step in enumerate(np.diag(6e-6 * scale)):
            above, below = X + step, X - step
            change = _functions(self.option, above, X.T) - _functions(self.option, below, X.T)
            slopes.append(self.mix @ change * scale[j] / (above[:, j] - below[:, j]))
        return np.stack(slopes, axis=1)

    def stored_key(self) -> StoredKey:
        return StoredKey("Trend", option=self.option, mix=self.mix)


def _functions(option: TrendOption, X: Array, u: Array) -> Array:
    if isinstance(option, str):
        ones = np.ones((int(option != "none"), len(X)))
        return ones if (columns := _sloped(option)) is None else np.vstack([ones, u[columns]])
    g = np.asarray(option(X), dtype=float)
    if g.ndim not in (1, 2) or len(g) != len(X):
        raise DataError(f"trend returned shape {g.shape} for {len(X)} rows; it must be (rows, q)")
    g = g.reshape(len(X), -1)
    if not np.isfinite(g).all():
        row = X[np.argmin(np.isfinite(g).all(axis=1))]
        raise DataError(f"trend returned NaN or infinity at the point {row.tolist()}")
    return g.T
