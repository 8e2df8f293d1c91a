"""The values of a global basis: a kernel's, curves and pairs, a spline or a polynomial."""

import numpy as np
from scipy.interpolate import CubicSpline

from daskrecon._export.functions import exp, interval_of, log
from daskrecon._export.graph import INT64, Tensor, concatenate, look_up, repeated
from daskrecon._export.kernels import Knots, correlations
from daskrecon._export.tiles import by_tiles, rows_per_tile
from daskrecon._maths.additive.axis import Axis
from daskrecon._maths.additive.features import AdditiveFeatures
from daskrecon._maths.basis import BasisFeatures
from daskrecon._maths.gp import GPFeatures
from daskrecon._maths.univariate import PolynomialBasis, SplineBasis
from daskrecon._predictors.basis import BasisMean
from daskrecon._types import Array

#: A point on a polynomial's knot is moved by this share of their span, to have a logarithm.
_LEAST_GAP = 1e-30


def basis_values(mean: BasisMean, U: Tensor) -> Tensor:
    """At the points U (k, e), as (k, t)."""
    match features := mean.features:
        case GPFeatures():
            return _kernel_basis(features, mean.weights, U)
        case AdditiveFeatures():
            return _additive(features, mean.weights, U)
        case BasisFeatures(basis=SplineBasis() | PolynomialBasis()):
            return _univariate(features, mean.weights, U)
    raise _own_function("interpolator")


def _own_function(what: str) -> ValueError:
    return ValueError(
        f"cannot export a model that was fitted with your own {what}, since an ONNX graph holds "
        f"no Python code; fit it with a built-in {what}"
    )


def _kernel_basis(features: GPFeatures, weights: Array, U: Tensor) -> Tensor:
    if callable(features.trend.option):
        raise _own_function("trend")
    q = features.free
    knots = Knots(features.knots[features.order] - features.centre)
    e = len(features.scale)
    # A named trend is affine, so its values at the origin and the unit vectors give it.
    corners = np.vstack([np.zeros(e), np.eye(e)])
    trend = features.trend.at(corners, corners.T).T @ weights[:q]
    slopes = (trend[1:] - trend[0]) / features.scale[:, None]

    def values(V: Tensor) -> Tensor:
        return correlations(features.shape, V, knots) @ weights[q:] + V @ slopes + trend[0]

    return by_tiles(values, [U - features.centre], rows_per_tile(knots.points.size))


def _additive(features: AdditiveFeatures, weights: Array, U: Tensor) -> Tensor:
    def values(tile: Tensor) -> Tensor:
        each = zip(features.axes, features.tables, strict=True)
        curves = [_curves(axis, table, tile) for axis, table in each if table.size]
        functions = concatenate([repeated(np.ones(1), tile), *curves], 1)
        first, second = features.factors.T
        return (functions.columns(first) * functions.columns(second)) @ weights

    width = len(weights) + max((axis.size for axis in features.axes), default=0)
    return by_tiles(values, [U], rows_per_tile(width))


def _curves(axis: Axis, table: Array, U: Tensor) -> Tensor:
    """The functions in the columns of an axis's table, (k, functions)."""
    if axis.levels:
        indicators = U.columns(range(axis.column, axis.column + axis.levels))
        level = indicators.op("ArgMax", dtype=INT64, axis=1, keepdims=0)
        values = look_up(table, level.where(indicators.reduce("Max", 1) > 0.5, axis.size - 1))
    else:
        x = U.columns([axis.column])
        row = interval_of(x, axis.nodes)
        nodes = axis.nodes[:, None]
        fraction = (x - look_up(nodes, row)) / look_up(np.diff(nodes, axis=0), row)
        values = look_up(table, row) + fraction * look_up(np.diff(table, axis=0), row)
    if axis.mark < 0:
        return values
    return values.unless(U.columns([axis.mark]) > 0.5, table[axis.size - 2])


def _univariate(features: BasisFeatures, weights: Array, U: Tensor) -> Tensor:
    order = np.argsort(features.knots[:, 0])
    knots = features.knots[order, 0]
    gamma = (features.mix.T @ weights)[order]
    if len(knots) == 1:
        return repeated(gamma[0], U)
    span = knots[-1] - knots[0]
    scaled = (knots - knots[0]) / span
    interpolant = _spline if isinstance(features.basis, SplineBasis) else _polynomial
    x = (U - knots[0]) / span
    return by_tiles(lambda tile: interpolant(scaled, gamma, tile), [x], rows_per_tile(len(knots)))


def _spline(knots: Array, gamma: Array, x: Tensor) -> Tensor:
    piece = interval_of(x, knots)
    offset = x - look_up(knots[:, None], piece)
    highest, *lower = CubicSpline(knots, gamma).c
    values = look_up(highest, piece)
    for coefficients in lower:
        values = values * offset + look_up(coefficients, piece)
    return values


def _polynomial(knots: Array, gamma: Array, x: Tensor) -> Tensor:
    """By the first barycentric formula, with its products in logarithms to prevent overflow."""
    among = knots[:, None] - knots + np.eye(len(knots))
    gaps = x - knots
    gaps = gaps.unless(abs(gaps) < _LEAST_GAP, _LEAST_GAP)
    logs = log(abs(gaps))
    signs = gaps.op("Sign")
    size = exp(logs.sum(1, keep=True) - logs - np.log(np.abs(among)).sum(axis=1))
    sign = signs.reduce("Prod", 1, keep=True) * signs * np.sign(among).prod(axis=1)
    return (sign * size) @ gamma
