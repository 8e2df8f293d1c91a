"""Any linear interpolator b(x) with any quadratic penalty γ'Σγ."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, Self, runtime_checkable

import numpy as np

from daskrecon._digest import StoredKey
from daskrecon._errors import DataError
from daskrecon._maths.factor import EPS
from daskrecon._maths.features import Features
from daskrecon._stored import Stored
from daskrecon._types import Array


@runtime_checkable
class Basis(Protocol):
    """What your own linear interpolator must have, for `daskrecon.fit(interpolator=...)`.

    The model is f(x) = γ'b(x), where γ has its values at the m `knots`. Called on rows (k, d), the
    interpolator returns b(x) for each, as (k, m).

    Two more members are optional. `penalty` is a positive semi-definite (m, m) matrix Σ; without it
    the fit is least squares. `gradient(X)` returns db/dx with shape (k, m, d).

    Examples
    --------
    >>> import daskrecon
    >>> import numpy as np
    >>> class Hats:
    ...     knots = np.array([[0.0], [1.0], [2.0]])
    ...
    ...     def __call__(self, X):
    ...         return np.maximum(1 - np.abs(X - self.knots.T), 0)
    >>> x = np.linspace(0, 2, 9)
    >>> daskrecon.fit(x, 1 + np.abs(x - 1), interpolator=Hats()).gamma.round(2)
    array([2., 1., 2.])
    """

    @property
    def knots(self) -> Any:
        """The knots, (m, d)."""

    def __call__(self, X: Array) -> Any:
        """b(x) for each row of `X` (k, d), as (k, m). At the knots it is the identity matrix."""


@dataclass(frozen=True, eq=False)
class BasisFeatures(Features):
    """F(x) = mix @ b(x), where `mix` holds the scaled eigenvectors of Σ, its null space first."""

    basis: Basis
    knots: Array
    mix: Array
    free: int
    skip = 0

    @classmethod
    def build(cls, basis: Basis) -> Self:
        knots = np.array(basis.knots, dtype=float)
        if knots.ndim not in (1, 2) or not knots.size or not np.isfinite(knots).all():
            raise DataError(f"the basis needs finite knots of shape (m, d), not {knots.shape}")
        m = len(knots)
        given = getattr(basis, "penalty", None)
        penalty = np.zeros((m, m)) if given is None else np.asarray(given, dtype=float)
        if penalty.shape != (m, m) or not np.isfinite(penalty).all():
            raise DataError(
                f"the basis has {m} knots, so its penalty must be a finite ({m}, {m}) matrix; "
                f"it has shape {penalty.shape}"
            )
        values, vectors = np.linalg.eigh((penalty + penalty.T) / 2)
        largest = np.abs(values).max()
        if values[0] < -1e-8 * largest:
            raise DataError(
                f"the basis's penalty is not positive semi-definite: it has the eigenvalue "
                f"{values[0]:.3g}"
            )
        free = int(np.count_nonzero(values <= max(8 * EPS * largest, -2 * values[0])))
        values[:free] = 1
        return cls(basis, knots.reshape(m, -1), (vectors / np.sqrt(values)).T, free)

    @cached_property
    def lower(self) -> Array:  # type: ignore[override]
        return np.eye(len(self.mix))

    @property
    def raw_cost(self) -> float:
        return len(self.mix) * (2.0 * len(self.mix) + 300)

    def stored(self) -> Stored:
        arrays = {"features/knots": self.knots, "features/mix": self.mix}
        return Stored(arrays={**arrays, "features/free": np.asarray(self.free)})

    def filler(self, X: Array, dtype: type) -> Callable[[slice, Array], object]:
        return lambda rows, out: self._fill(X[rows], out)

    def _fill(self, X: Array, out: Array) -> None:
        values = np.asarray(self.basis(X), dtype=float)
        if values.shape != (len(X), len(self.mix)):
            raise DataError(
                f"the basis returned shape {values.shape} for {len(X)} rows and "
                f"{len(self.mix)} knots; it must be (rows, knots)"
            )
        if not np.isfinite(values.sum()):
            row = X[np.argmin(np.isfinite(values.sum(axis=1)))]
            raise DataError(f"the basis returned NaN or infinity at the point {row.tolist()}")
        np.matmul(self.mix, values.T, out=out)

    def raw_gradient(self, X: Array, weights: Array) -> Array:
        if not hasattr(self.basis, "gradient"):
            raise ValueError("this model's basis has no gradient method")
        given = self.basis.gradient(X)  # type: ignore[attr-defined]
        slopes: Array = np.reshape(given, (len(X), *self.knots.shape))
        return np.einsum("kmd,mt->kdt", slopes, self.mix.T @ weights)

    def stored_key(self) -> StoredKey:
        return StoredKey(
            "BasisFeatures", basis=self.basis, knots=self.knots, mix=self.mix, free=self.free
        )
