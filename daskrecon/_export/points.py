"""From rows to points: the transform, and the holding back beyond the fitted range."""

import numpy as np

from daskrecon._export.functions import arcsinh, cos, is_finite, sin, tanh
from daskrecon._export.graph import DOUBLE, INT64, Tensor, concatenate, look_up
from daskrecon._maths.transform import Transform
from daskrecon._maths.transform.cycles import Cycle, Sphere
from daskrecon._maths.transform.levels import Levels
from daskrecon._maths.transform.maps import Map, Number
from daskrecon._maths.transform.warp import Warp
from daskrecon._predictors.domain import Domain


def transformed(transform: Transform, X: Tensor) -> Tensor:
    """The points (k, e) of the rows X. A gap that nothing fills leaves a point not finite."""
    filled = X if transform.fill is None else X.where(is_finite(X), transform.fill)
    columns = [_mapped(one, filled.columns(one.inputs)) for one in transform.maps]
    if transform.marked:
        columns.append(1 - is_finite(X.columns(transform.marked)).cast(DOUBLE))
    return concatenate(columns, 1)


def held_back(domain: Domain, U: Tensor) -> Tensor:
    (low, high), room, _ = domain.edges
    inside = U.clip(low, high)
    return inside + tanh((U - inside) / room) * room


def _mapped(one: Map, x: Tensor) -> Tensor:
    match one:
        case Number():
            return x
        case Warp():
            return _warp(one, x)
        case Cycle():
            phase = _phase(x, float(one.period))
            return concatenate([cos(phase), sin(phase), x][: one.width], 1)
        case Sphere():
            return _sphere(one, x)
        case Levels():
            return _levels(one, x)
    raise ValueError(f"cannot export a model with an input of the kind {one.kind!r}")


def _warp(warp: Warp, x: Tensor) -> Tensor:
    scales = arcsinh((x - warp.scales[:, 0]) / warp.scales[:, 1])
    own = arcsinh(scales.columns([0]))
    v = scales.columns([1])
    places, widths = warp.steps
    ranks = tanh((v - places) / widths).sum(1, keep=True) / len(places)
    return concatenate([own, v, ranks], 1) @ warp.weights[:, None]


def _phase(x: Tensor, period: float) -> Tensor:
    return x.op("Mod", period, fmod=1) * (2 * np.pi / period)


def _sphere(sphere: Sphere, x: Tensor) -> Tensor:
    lon = _phase(x.columns([0]), 360)
    lat = x.columns([1]) * (np.pi / 180)
    radius = cos(lat)
    p = concatenate([radius * cos(lon), radius * sin(lon), sin(lat)], 1) @ sphere.axes.T
    if not sphere.regional:
        return p
    return p.columns([0, 1]) / (1 + p.columns([2])).at_least(1e-9)


def _levels(levels: Levels, x: Tensor) -> Tensor:
    table = levels.tables[0]
    codes = x.take(0, axis=1)
    rows = codes.where(codes >= 0, len(table) - 1).cast(INT64)
    return look_up(table, rows).where(is_finite(x), np.nan)
