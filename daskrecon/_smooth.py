"""`smooth`: a curve through one-dimensional data by finite difference penalisation."""

import datetime
import math
from dataclasses import dataclass, field
from numbers import Real
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline, PPoly

from daskrecon._errors import DataError
from daskrecon._maths.blas import one_thread
from daskrecon._maths.differences import EvenSmoother, UnevenSmoother, best_alpha, gcv
from daskrecon._schema.columns import Column
from daskrecon._sources.open import read_column
from daskrecon._types import Array


@dataclass(frozen=True, eq=False)
class SmoothCurve:
    """The result of `smooth`. It is immutable.

    Attributes
    ----------
    knots : (m,) array
        The distinct x, ascending. Dates are seconds since 1970.
    gamma : (m,) array
        The curve at the knots.
    penalty : float
        The paper's λ.
    gcv : float
        Generalised cross-validation at that λ, over all rows.
    edf : float
        Effective degrees of freedom, from 2 (a line) to m (interpolation).
    noise_std : float
        `sqrt(RSS / (n - edf))`.

    Examples
    --------
    >>> import daskrecon
    >>> curve = daskrecon.smooth([0, 1, 2, 3, 4, 5], [0.1, 0.9, 2.1, 2.9, 4.1, 4.9])
    >>> curve.gamma.round()
    array([0., 1., 2., 3., 4., 5.])
    """

    knots: Array = field(repr=False)
    gamma: Array = field(repr=False)
    penalty: float
    gcv: float
    edf: float
    noise_std: float
    _curve: PPoly = field(repr=False)  # of x scaled to [0, 1]
    _column: Column | None = field(default=None, repr=False)

    def predict(self, x: ArrayLike) -> Array:
        """The natural cubic spline through `gamma`, continued as a line beyond the knots.

        Parameters
        ----------
        x : number, (k,) or (k, 1) array
            NaN gives NaN.

        Returns
        -------
        number or (k,) array

        Examples
        --------
        >>> import daskrecon
        >>> curve = daskrecon.smooth([0, 1, 2, 3, 4, 5], [0.1, 0.9, 2.1, 2.9, 4.1, 4.9])
        >>> curve.predict([2.5, 10]).round(1)
        array([2.5, 9.9])
        """
        low, high = self.knots[[0, -1]]
        _, x = _numbers("x", x, self._column)
        return self._curve((x - low) / (high - low))[()]


def smooth(x: ArrayLike, y: ArrayLike, penalty: float | Literal["gcv"] = "gcv") -> SmoothCurve:
    """Fit a smooth curve to one input, with every distinct x as a knot.

    For equally spaced x this minimises `mean((y - γ)²) + λ sum((γ[i+1] - 2γ[i] + γ[i-1])²)`.
    Otherwise the second differences are divided differences, with x in units of its mean
    spacing. The data is held in memory; time and memory are about linear in n.

    Parameters
    ----------
    x : (n,) or (n, 1) array
        Numbers, times or durations, read as `fit` reads a column, in any order. Values may
        repeat; at least three must differ.
    y : (n,) or (n, 1) array
    penalty : "gcv" or float
        λ >= 0, or "gcv" for the λ that minimises generalised cross-validation.

    Returns
    -------
    SmoothCurve

    Examples
    --------
    >>> import daskrecon
    >>> curve = daskrecon.smooth([0, 1, 2, 3, 4, 5], [0.1, 0.9, 2.1, 2.9, 4.1, 4.9])
    >>> print(f"{curve.predict(2.5):.1f}")
    2.5
    """
    by_gcv = isinstance(penalty, str) and penalty == "gcv"
    if not by_gcv and (
        isinstance(penalty, bool) or not isinstance(penalty, Real) or not float(penalty) >= 0
    ):
        raise ValueError(f'penalty must be "gcv" or a number of 0 or more, not {penalty!r}')
    column, x, y = _rows(x, y)
    knots, group, counts = np.unique(x, return_inverse=True, return_counts=True)
    n, m = len(x), len(knots)
    if m < 3:
        raise DataError(f"x has {m} distinct values, but second differences need at least 3")
    span = knots[-1] - knots[0]
    t = (knots - knots[0]) / span

    # Lines are not penalised, so one can be set aside. Its digits then cost no accuracy.
    level, slope, y = _without_line(t[group], y)
    unit = float(np.abs(y).max()) or 1.0
    y /= unit
    means = np.bincount(group, y) / counts
    within = float(np.sum((y - means[group]) ** 2))

    smoother = (
        EvenSmoother(means, n / m)
        if _equally_spaced(knots) and counts.min() == counts.max()
        else UnevenSmoother(means, counts.astype(float), np.diff(knots) / span * (m - 1))
    )
    with one_thread():
        lam = best_alpha(smoother, n, m, within) / n if by_gcv else float(penalty)
        fit = smoother(n * lam)
    bends = means - fit.residuals()
    gamma = level + (slope * t + unit * bends)
    knots.flags.writeable = gamma.flags.writeable = False
    curve = _natural_spline(t, bends)
    curve.c *= unit
    curve.c[2] += slope
    curve.c[3] += level + slope * curve.x[:-1]
    return SmoothCurve(
        knots=knots,
        gamma=gamma,
        penalty=lam,
        gcv=gcv(fit, n, m, within) * unit * unit,
        edf=float(fit.edf),
        noise_std=math.sqrt((fit.rss + within) / (n - m + fit.spare)) * unit,
        _curve=curve,
        _column=column,
    )


def _numbers(name: str, values: ArrayLike, known: Column | None = None) -> tuple[Column, Array]:
    """What the values are, and they as a float64 scalar or vector with NaN for a gap."""
    if getattr(values, "shape", ())[1:] == (1,) and hasattr(values, "columns"):
        values = values[values.columns[0]]  # type: ignore[index, call-overload]
    if isinstance(values, datetime.date | datetime.timedelta):
        column, array = read_column([values], name, known)
        return column, array.reshape(())
    column, array = read_column(values, name, known)
    if array.shape[1:] not in ((), (1,)):
        raise DataError(
            f"{name} has shape {array.shape}, but smooth takes one column: "
            "use daskrecon.fit for several"
        )
    return column, array[:, 0] if array.ndim == 2 else array


def _rows(x: ArrayLike, y: ArrayLike) -> tuple[Column, Array, Array]:
    column, x = _numbers("x", x)
    x, y = np.atleast_1d(x, _numbers("y", y)[1])
    if len(x) != len(y):
        raise DataError(f"x has {len(x)} rows but y has {len(y)}: they must match")
    for name, values in (("x", x), ("y", y)):
        bad = np.flatnonzero(~np.isfinite(values))
        if bad.size:
            raise DataError(
                f"{name} is {values[bad[0]]} at row {bad[0]} (missing or infinite in {bad.size} "
                f"of {len(values)} rows): leave those rows out"
            )
    return column, x, y


def _without_line(t: Array, y: Array) -> tuple[float, float, Array]:
    """The least-squares line's value at t = 0, its slope, and the residuals."""
    centre, mean = t.mean(), y.mean()
    t, y = t - centre, y - mean
    slope = np.sum(t * y) / np.sum(t * t)
    return mean - slope * centre, slope, y - slope * t


def _equally_spaced(knots: Array) -> bool:
    """Whether the knots leave a regular grid by no more than their own rounding."""
    grid, step = np.linspace(knots[0], knots[-1], len(knots), retstep=True)
    rounding = 4 * np.spacing(np.abs(knots).max())
    return bool(np.abs(knots - grid).max() <= min(rounding, 1e-3 * step))


def _natural_spline(t: Array, values: Array) -> PPoly:
    """The natural spline on [0, 1] through values of order 1, with a line added at each end."""
    # Between near twins such as 0.3 and 0.1 + 0.2 the slope is rounding noise: keep only one.
    gaps = np.diff(t)
    keep = np.r_[True, (gaps > 1e-9) | ((np.abs(np.diff(values)) > 1e-9) & (gaps > 0))]
    spline = CubicSpline(t[keep], values[keep], bc_type="natural")
    first, last = spline.x[[0, -1]]
    before = [0, 0, spline(first, 1), spline(first) - spline(first, 1)]
    after = [0, 0, spline(last, 1), spline(last)]
    return PPoly(np.column_stack([before, spline.c, after]), np.r_[first - 1, spline.x, last + 1])
