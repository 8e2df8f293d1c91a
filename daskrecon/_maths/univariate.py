"""Polynomial and cubic spline interpolators in one dimension, and the knots that suit them.

Both are cardinal bases: `basis(X) @ gamma` is the interpolant of the values `gamma` at the knots.
Both depend on nothing but their knots, and keep no state that a call changes.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from daskrecon._digest import StoredKey
from daskrecon._errors import option
from daskrecon._maths.basis import Basis
from daskrecon._maths.deferred import CubicSpline, roots_legendre
from daskrecon._types import Array

# This many mantissas, each at least 1/2, can be multiplied without underflow.
_FACTORS = 512


def chebyshev_knots(m: int, low: float, high: float) -> Array:
    """The m Chebyshev nodes of [low, high], ascending. The ends are not among them."""
    # The sine form is exactly symmetric, which the paper's cosine form is not once rounded.
    nodes = np.sin(np.pi * np.arange(1 - m, m, 2) / (2 * m))
    return (low / 2 + high / 2) + (high / 2 - low / 2) * nodes


def equally_spaced_knots(m: int, low: float, high: float) -> Array:
    """m equally spaced knots from `low` to `high`. A single knot is the midpoint."""
    return np.linspace(low, high, m) if m > 1 else np.full(m, low / 2 + high / 2)


class PolynomialBasis:
    """The Lagrange polynomials of degree m - 1.

    They are evaluated by the first barycentric formula, `w_j prod_{k != j} (x - a_k)`. Unlike the
    second, it is backward stable for any knots and outside their span. Only differences of x
    enter, so the origin does not matter. A row costs O(m).

    Parameters
    ----------
    knots : (m,) or (m, 1) array
        Distinct, in any order.

    Attributes
    ----------
    knots : (m, 1) array
    penalty : (m, m) array
        The integrated squared second derivative, with the knots' span scaled to [0, 1].
    """

    def __init__(self, knots: ArrayLike) -> None:
        self.knots, self._span = _checked(knots)
        gaps = (self.knots - self.knots.T) / self._span
        np.fill_diagonal(gaps, 1.0)
        self._mantissa, self._exponent = _product(gaps)  # of 1 / w_j

        nodes, weights = roots_legendre(len(gaps))
        from_low = (self.knots[:, 0] - self.knots.min()) / self._span
        with np.errstate(over="ignore", invalid="ignore"):
            second = self._derivative((nodes[:, None] + 1) / 2 - from_low, 2)
            self.penalty = _integrated_square(second, weights / 2)
        if not np.isfinite(self.penalty).all():
            raise ValueError(
                f"a polynomial through these {len(gaps)} knots overflows between them: "
                "use Chebyshev knots, fewer knots, or " + option("interpolator", "spline")
            )

    def __call__(self, X: Array) -> Array:
        """b(x) for each row of X, (k, 1) -> (k, m)."""
        return self._derivative(self._gaps(X), 0)

    def gradient(self, X: Array) -> Array:
        """db/dx for each row of X, (k, 1) -> (k, m, 1)."""
        return self._derivative(self._gaps(X), 1)[:, :, None] / self._span

    def _gaps(self, X: Array) -> Array:
        return (np.asarray(X, dtype=float) - self.knots.T) / self._span

    def _derivative(self, gaps: Array, order: int) -> Array:
        """The basis or its first or second derivative, from x - a_j, which is overwritten."""
        # The nearest knot's factor `delta` is kept apart, so that nothing is divided by it.
        nearest = np.arange(len(gaps)), np.abs(gaps).argmin(axis=1)
        delta = np.broadcast_to(gaps[nearest][:, None], gaps.shape).copy()
        delta[nearest] = gaps[nearest] = 1.0
        mantissa, exponent = _product(gaps)
        rest = np.ldexp(
            mantissa[:, None] / (self._mantissa * gaps), exponent[:, None] - self._exponent
        )
        if order == 0:
            return rest * delta

        inverse = 1 / gaps
        inverse[nearest] = 0.0
        slope = np.ones_like(gaps)  # of delta
        slope[nearest] = 0.0
        s = inverse.sum(axis=1, keepdims=True) - inverse  # rest' / rest
        if order == 1:
            return rest * (slope + delta * s)
        t = (inverse**2).sum(axis=1, keepdims=True) - inverse**2
        return rest * (2 * slope * s + delta * (s**2 - t))

    def stored_key(self) -> StoredKey:
        return StoredKey(
            "PolynomialBasis",
            knots=self.knots,
            penalty=self.penalty,
            _span=self._span,
            _mantissa=self._mantissa,
            _exponent=self._exponent,
        )


class SplineBasis:
    """The cardinal cubic splines with not-a-knot ends.

    These ends keep the error O(h⁴) up to the boundary, which the paper's rate assumes. Outside
    the knots the end pieces continue. With up to four knots the spline is the polynomial.

    Parameters
    ----------
    knots : (m,) or (m, 1) array
        Distinct, in any order.

    Attributes
    ----------
    knots : (m, 1) array
    penalty : (m, m) array
        The integrated squared second derivative, with the knots' span scaled to [0, 1].
    """

    def __init__(self, knots: ArrayLike) -> None:
        self.knots, self._span = _checked(knots)
        self._low = self.knots.min()
        order = np.argsort(self.knots[:, 0])
        breaks = self._scaled(self.knots[order])
        values = np.eye(len(order))[order]
        if len(order) == 1:
            breaks, values = np.array([0.0, 1.0]), np.ones((2, 1))
        self._spline = CubicSpline(breaks, values)

        # The second derivative is linear on each piece, so two Gauss points are exact.
        nodes, weights = roots_legendre(2)
        half = np.diff(breaks)[:, None] / 2
        points = breaks[:-1, None] + half * (nodes + 1)
        self.penalty = _integrated_square(self._spline(points.ravel(), 2), (half * weights).ravel())

    def __call__(self, X: Array) -> Array:
        """b(x) for each row of X, (k, 1) -> (k, m)."""
        return self._spline(self._scaled(X))

    def gradient(self, X: Array) -> Array:
        """db/dx for each row of X, (k, 1) -> (k, m, 1)."""
        return self._spline(self._scaled(X), 1)[:, :, None] / self._span

    def _scaled(self, X: Array) -> Array:
        return (np.asarray(X, dtype=float)[:, 0] - self._low) / self._span

    def stored_key(self) -> StoredKey:
        return StoredKey(
            "SplineBasis",
            knots=self.knots,
            penalty=self.penalty,
            _span=self._span,
            _low=self._low,
            _spline=self._spline,
        )


def _checked(knots: ArrayLike) -> tuple[Array, float]:
    """The knots as a read-only column, and their span (1 for a single knot)."""
    column = np.array(knots, dtype=float)
    if column.ndim == 0 or column.size == 0 or column.shape[1:] not in ((), (1,)):
        raise ValueError(f"knots must have shape (m,) or (m, 1) with m >= 1, not {column.shape}")
    column = column.reshape(-1, 1)
    if not np.isfinite(column).all():
        raise ValueError(f"knots must be finite, but one is {column[~np.isfinite(column)][0]}")
    values, counts = np.unique(column, return_counts=True)
    if counts.max() > 1:
        raise ValueError(f"knots must be distinct, but {values[counts.argmax()]} is repeated")
    column.flags.writeable = False
    return column, float(values[-1] - values[0]) or 1.0


def _product(factors: Array) -> tuple[Array, Array]:
    """The product of each row as a mantissa and a power of two, so that it cannot overflow."""
    mantissas, exponents = np.frexp(factors)
    mantissa = np.ones(len(factors))
    exponent = exponents.sum(axis=1, dtype=np.intc)
    for start in range(0, factors.shape[1], _FACTORS):
        mantissa, carry = np.frexp(mantissa * mantissas[:, start : start + _FACTORS].prod(axis=1))
        exponent += carry
    return mantissa, exponent


def _integrated_square(values: Array, weights: Array) -> Array:
    """The Gram matrix of the columns of `values` under a quadrature rule."""
    m = values.shape[1]
    # Two knots give a line. Its curvature must be 0 and not rounding noise, which a large λ finds.
    root = np.sqrt(weights)[:, None] * values if m > 2 else np.zeros((1, m))
    gram = root.T @ root
    gram.flags.writeable = False
    return gram


BASES: dict[str, Callable[[Array], Basis]] = {"polynomial": PolynomialBasis, "spline": SplineBasis}
