"""The values of a local level: each point's patches, blended."""

import numpy as np
from onnx import TensorProto

from daskrecon._export.graph import INT64, Tensor, repeated
from daskrecon._export.kernels import Knots, covariances
from daskrecon._export.routing import route
from daskrecon._export.tiles import by_tiles, rows_per_tile
from daskrecon._predictors.patches import PatchedMean


def local_values(mean: PatchedMean, U: Tensor) -> Tensor:
    """What the patches add to the prior's mean at the points U (k, e), as (k, t)."""
    V = U - mean.prior.centre
    most = rows_per_tile(mean.alpha.shape[1] * max(mean.points.shape[1], mean.alpha.shape[2]))
    if len(mean.partition) == 1:
        return by_tiles(lambda tile: _only_patch(mean, tile), [V], most)
    routes = route(mean.partition, V)
    pairs = [V.take(routes.rows), routes.patches.with_axis(1)]
    values = by_tiles(lambda *tile: _own_patches(mean, *tile), pairs, most)
    weights = routes.weights.with_axis(1)
    weighted = _row_sums(weights * values, routes.rows, V, mean.alpha.shape[2])
    return weighted / _row_sums(weights, routes.rows, V, 1)


def _only_patch(mean: PatchedMean, V: Tensor) -> Tensor:
    return covariances(mean.prior.kernel, V, Knots(mean.knots_of(0))) @ mean.alpha[0]


def _own_patches(mean: PatchedMean, V: Tensor, patches: Tensor) -> Tensor:
    """At each point, the values of the one patch that `patches` (k, 1) names for it."""
    graph = V.graph
    patch = patches.take(0, axis=1)
    members = graph.constant(mean.partition.members, TensorProto.INT32).take(patch)
    K = covariances(mean.prior.kernel, V, Knots(mean.points, members))
    alpha = graph.constant(mean.alpha.transpose(0, 2, 1)).take(patch)
    return (K.with_axis(1) * alpha).sum(2)


def _row_sums(values: Tensor, rows: Tensor, V: Tensor, width: int) -> Tensor:
    """For each point of V, the sum of the `values` (pairs, width) of its pairs."""
    places = rows.with_axis(1).op("Expand", values.op("Shape", dtype=INT64))
    return repeated(np.zeros(width), V).op("ScatterElements", places, values, reduction="add")
