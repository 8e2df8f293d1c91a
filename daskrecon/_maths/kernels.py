"""The kernels that users name, in the units of their data."""

import copy
import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from daskrecon._digest import StoredKey
from daskrecon._maths.columns import Shape, columns
from daskrecon._maths.transform import Transform
from daskrecon._stored import Stored
from daskrecon._types import Array

_MAX_NU = 1e5


class _Kernel:
    """What both kernels share: evaluation, and comparison by value."""

    def __call__(self, X: ArrayLike, Y: ArrayLike | None = None) -> Array:
        """The (n, m) correlations between the rows of `X` (n, d) and of `Y` (m, d; default X)."""
        left = _points(X)
        right = left if Y is None else _points(Y)
        if left.shape[1] != right.shape[1]:
            raise ValueError(f"X has {left.shape[1]} columns and Y has {right.shape[1]}")
        if (transform := transform_of(self)) is not None:
            left, right = transform(left), transform(right)
        centre = right.mean(axis=0)
        shape = shape_of(self, left.shape[1])  # type: ignore[arg-type]
        return columns(shape, right - centre, (left - centre).T).values().T

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and _values(self) == _values(other)

    def __hash__(self) -> int:
        return hash(_values(self))

    def _key(self, kind: str, **parameters: Any) -> StoredKey:
        if (transform := transform_of(self)) is not None:
            parameters["transform"] = [transform.stored().header, transform.stored().arrays]
        if (model := model_of(self)) is not None:
            parameters["model"] = model.predictor.identity
        return StoredKey(kind, **parameters)


def _values(kernel: object) -> tuple[Any, ...]:
    values = [value for name, value in vars(kernel).items() if not name.startswith("_")]
    if (transform := transform_of(kernel)) is not None:
        values += [value for _, value in sorted(transform.stored().arrays.items())]
    return tuple((np.shape(value), *np.ravel(value).tolist()) for value in values)


def transform_of(kernel: object) -> Transform | None:
    """What a model's kernel does to rows first. Its parameters are then those for the points."""
    return getattr(kernel, "_transform", None)


def model_of(kernel: object) -> Any:
    """The state of the model that gave this kernel, if one kernel does not describe that model."""
    return getattr(kernel, "_model", None)


def carrying(kernel: "Kernel", transform: Transform, model: object) -> "Kernel":
    """A model's kernel, with all that a fit needs to give that model again."""
    carrier = copy.copy(kernel)
    if transform.linear or not transform.plain:
        vars(carrier)["_transform"] = transform
    if model is not None:
        vars(carrier)["_model"] = model
    return carrier


def on_points(kernel: "Kernel") -> "Kernel":
    """Without anything that it carries."""
    return replace(kernel)


@dataclass(frozen=True, eq=False)
class Gaussian(_Kernel):
    """The kernel `exp(-Σ_j θ_j h_j²)`, with the differences `h` in the units of X.

    Parameters
    ----------
    theta : float, (d,) array or (d, d) array
        One θ for all inputs, one for each (0 ignores an input), or a positive semi-definite
        matrix Θ for `exp(-h'Θh)`.

    Examples
    --------
    >>> import daskrecon
    >>> kernel = daskrecon.Gaussian(0.5)
    >>> kernel([[0.0]], [[0.0], [1.0]]).round(3)
    array([[1.   , 0.607]])
    >>> model = daskrecon.fit([0, 1, 2, 3], [0, 1, 4, 9], kernel=kernel, tune="none")
    """

    theta: Any

    def __post_init__(self) -> None:
        theta = _numbers("theta", self.theta, dimensions=2)
        if theta.ndim == 2:
            _check_metric("theta", theta)
        elif not np.all(np.isfinite(theta) & (theta >= 0)) or (theta.ndim == 0 and theta == 0):
            raise ValueError(f"theta must be positive and finite, not {self.theta!r}")
        object.__setattr__(self, "theta", theta if theta.ndim else float(theta))

    def _stored(self) -> Stored:
        return Stored({"kernel": "gaussian"}, {"kernel/theta": np.asarray(self.theta)})

    def stored_key(self) -> StoredKey:
        return self._key("Gaussian", theta=self.theta)


@dataclass(frozen=True, eq=False)
class Matern(_Kernel):
    """The Matérn kernel `Π_j M(2√ν |h_j| / φ_j)`, where `M(t) = t^ν K_ν(t) / (Γ(ν) 2^(ν-1))`.

    Parameters
    ----------
    nu : float
        The smoothness ν > 0.
    phi : float or (d,) array
        The range φ, in the units of X. Infinity ignores an input.
    radial : bool
        Use `M(2√ν |h / φ|)`, one factor in the scaled Euclidean distance. It is several times
        faster than the product, most of all for ν = 1/2, 3/2 and 5/2.
    metric : (d, d) array, optional
        For the radial form: the distance is `sqrt(u' metric u)` with `u = h / φ`.
    fixed_nu : bool
        Keep ν while tuning the product form. The radial form always keeps it.

    Examples
    --------
    >>> import daskrecon
    >>> kernel = daskrecon.Matern(1.5, phi=2.0, radial=True)
    >>> kernel([[0.0]], [[0.0], [1.0]]).round(3)
    array([[1.   , 0.654]])
    >>> model = daskrecon.fit([0, 1, 2, 3], [0, 1, 4, 9], kernel=kernel, tune="none")
    """

    nu: float
    phi: Any
    radial: bool = False
    metric: Any = None
    fixed_nu: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.nu, Real) or not 0 < float(self.nu) <= _MAX_NU:
            raise ValueError(
                f"nu must be above 0 and at most {_MAX_NU:g}, not {self.nu!r}; "
                "the limit of large nu is daskrecon.Gaussian"
            )
        phi = _numbers("phi", self.phi, dimensions=1)
        if not np.all(phi > 0):
            raise ValueError(f"phi must be positive, not {self.phi!r}")
        object.__setattr__(self, "nu", float(self.nu))
        object.__setattr__(self, "phi", phi if phi.ndim else float(phi))
        if self.metric is not None:
            if not self.radial:
                raise ValueError("metric needs radial=True: the product form has none")
            metric = _numbers("metric", self.metric, dimensions=2)
            _check_metric("metric", metric)
            object.__setattr__(self, "metric", metric)

    def _stored(self) -> Stored:
        values = {
            "kernel/nu": self.nu,
            "kernel/phi": self.phi,
            "kernel/radial": self.radial,
            "kernel/metric": self.metric,
            "kernel/fixed_nu": self.fixed_nu,
        }
        arrays = {name: np.asarray(value) for name, value in values.items() if value is not None}
        return Stored({"kernel": "matern"}, arrays)

    def stored_key(self) -> StoredKey:
        return self._key(
            "Matern",
            nu=self.nu,
            phi=self.phi,
            radial=self.radial,
            metric=self.metric,
            fixed_nu=self.fixed_nu,
        )


Kernel: TypeAlias = Gaussian | Matern

#: The smoothness of each kernel that has a name. All of them are radial.
NAMED = {"gaussian": math.inf, "matern52": 2.5, "matern32": 1.5, "matern12": 0.5}


def restore_kernel(stored: Stored) -> Kernel:
    if stored.header["kernel"] == "gaussian":
        return Gaussian(stored["kernel/theta"])
    return Matern(
        nu=stored["kernel/nu"],
        phi=stored["kernel/phi"],
        radial=stored["kernel/radial"],
        metric=stored.get("kernel/metric"),
        fixed_nu=stored["kernel/fixed_nu"],
    )


def describe(shape: Shape) -> str:
    """Such as "Matérn kernel (radial, ν = 1.5)"."""
    details = ["full metric"] * (shape.root.ndim == 2)
    if math.isfinite(shape.nu):
        details = ["product" if shape.product else "radial", f"ν = {shape.nu:.3g}", *details]
    name = "Matérn kernel" if math.isfinite(shape.nu) else "Gaussian kernel"
    return f"{name} ({', '.join(details)})" if details else name


def shape_of(kernel: Kernel, d: int) -> Shape:
    """The kernel as the mathematics uses it, for d inputs."""
    for name, value in vars(kernel).items():
        if isinstance(value, np.ndarray) and len(value) != d:
            raise ValueError(f"the kernel's {name} is for {len(value)} inputs; the data has {d}")
    if isinstance(kernel, Gaussian):
        theta = np.asarray(kernel.theta)
        return Shape(_root(theta) if theta.ndim == 2 else np.sqrt(theta) * np.ones(d), math.inf)
    root = np.ones(d) / kernel.phi
    if kernel.metric is not None:
        root = _root(kernel.metric) * root
    return Shape(root, kernel.nu, product=not kernel.radial)


def kernel_of(shape: Shape, *, fixed_nu: bool = False) -> Kernel:
    """The inverse of `shape_of`."""
    root = shape.root
    if math.isinf(shape.nu):
        return Gaussian(root.T @ root if root.ndim == 2 else root**2)
    rates = shape.rates
    phi = np.divide(1, rates, out=np.full_like(rates, np.inf), where=rates > 0)
    if root.ndim == 1:
        return Matern(shape.nu, phi, radial=not shape.product, fixed_nu=fixed_nu)
    unit = root / np.where(rates > 0, rates, 1)
    return Matern(shape.nu, phi, radial=True, metric=unit.T @ unit)


def _points(X: ArrayLike) -> Array:
    points = np.asarray(X, dtype=float)
    if points.ndim not in (1, 2):
        raise ValueError(f"points must have shape (n, d), not {points.shape}")
    return points[:, None] if points.ndim == 1 else points


def _numbers(name: str, value: Any, *, dimensions: int) -> Array:
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a number or an array of them, not {value!r}") from None
    if array.ndim > dimensions or array.size == 0:
        raise ValueError(f"{name} cannot have shape {array.shape}")
    array.flags.writeable = False
    return array


def _balanced(matrix: Array) -> tuple[Array, Array]:
    """The matrix scaled to a unit diagonal, so that the inputs' units do not matter."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    safe = np.where(scale > 0, scale, 1)
    return matrix / np.outer(safe, safe), scale


def _check_metric(name: str, matrix: Array) -> None:
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not np.isfinite(matrix).all():
        raise ValueError(f"{name} must be a finite square matrix; it has shape {matrix.shape}")
    unit, _ = _balanced(matrix)
    if np.abs(unit - unit.T).max() > 1e-8 or np.linalg.eigvalsh(unit)[0] < -1e-8:
        raise ValueError(f"{name} must be symmetric and positive semi-definite")


def _root(matrix: Array) -> Array:
    unit, scale = _balanced(matrix)
    values, vectors = np.linalg.eigh(unit)
    return np.sqrt(np.maximum(values, 0))[:, None] * vectors.T * scale
