"""Kernels between k points and m knots, and the sums that weight them."""

import math
from dataclasses import dataclass

import numpy as np

from daskrecon._export.functions import exp, log, sqrt, square
from daskrecon._export.graph import INT64, Graph, Tensor, look_up, total
from daskrecon._maths import matern
from daskrecon._maths.columns import Shape
from daskrecon._maths.correlation import FARTHEST
from daskrecon._maths.exact import marginals
from daskrecon._maths.exact.covariance import Structured
from daskrecon._maths.local.kernel import Covariance, RadialSum
from daskrecon._types import Array


@dataclass(frozen=True)
class Knots:
    """The knots that each of k points meets: all of `points`, or its own `members` (k, m)."""

    points: Array
    members: Tensor | None = None

    def mapped(self, graph: Graph, root: Array) -> Tensor:
        """`root @ knot`, (e, k or 1, m). With inputs first, a sum over them adds whole matrices."""
        mapped = root @ self.points.T
        if self.members is None:
            return graph.constant(mapped[:, None])
        return graph.constant(mapped).take(self.members, axis=1)

    def differences(self, V: Tensor, root: Array, limit: float | None = None) -> Tensor:
        """`root @ (v - knot)`, (e, k, m). Each side may first be cut off at ±`limit`."""
        points = _inputs_first(V @ root.T)
        knots = self.mapped(V.graph, root)
        if limit is None:
            return points - knots
        return points.clip(-limit, limit) - knots.clip(-limit, limit)


def _inputs_first(V: Tensor) -> Tensor:
    return V.op("Transpose", perm=[1, 0]).with_axis(2)


def correlations(shape: Shape, V: Tensor, knots: Knots) -> Tensor:
    """Between the centred points V (k, e) and their knots, (k, m)."""
    h = knots.differences(V, shape.matrix)
    if shape.product:
        return _matern(shape.nu, abs(h)).reduce("Prod", 0)
    s = square(h).sum(0)
    return _decay(s) if math.isinf(shape.nu) else _matern(shape.nu, sqrt(s))


def covariances(kernel: Covariance, V: Tensor, knots: Knots) -> Tensor:
    """Those of a local level, (k, m)."""
    match kernel:
        case RadialSum():
            terms = zip(kernel.roots, kernel.nu.tolist(), kernel.variances, strict=True)
            return total([correlations(Shape(root, nu), V, knots) * v for root, nu, v in terms])
        case Structured():
            slopes = _inputs_first(V) * knots.mapped(V.graph, np.diag(kernel.slopes))
            K = covariances(kernel.radial, V, knots) + slopes.sum(0) + kernel.constant
            return K if kernel.marginals is None else K + _marginals(kernel.marginals, V, knots)
    raise ValueError(f"cannot export patches with a kernel of the kind {type(kernel).__name__}")


def _marginals(kernel: marginals.Marginals, V: Tensor, knots: Knots) -> Tensor:
    t = abs(knots.differences(V, np.diag(kernel.decay), marginals.FARTHEST))
    m = _half_integer(kernel.nu, t)
    b = kernel.additive[:, None, None]
    c = kernel.mix[:, None, None]
    return (m * b).sum(0) + (m * c + (1 - c)).reduce("Prod", 0) * kernel.product


def _decay(t: Tensor) -> Tensor:
    return exp(-t.at_most(FARTHEST[8]))


def _half_integer(nu: float, t: Tensor) -> Tensor:
    linear, quadratic = marginals.POLYNOMIALS[nu]
    if quadratic:
        return _decay(t) * (1 + t * (linear + t * quadratic))
    return _decay(t) * (1 + t) if linear else _decay(t)


def _matern(nu: float, u: Tensor) -> Tensor:
    """M(2√ν u) at distances u ≥ 0."""
    if nu in marginals.POLYNOMIALS:
        return _half_integer(nu, u * (2 * math.sqrt(nu)))
    log_u = log(u.clip(math.exp(matern.LOW), math.exp(matern.HIGH)))
    position = (log_u - matern.LOW) * matern.CELLS_PER_UNIT
    nearest = position.op("Round")
    offset = position - nearest
    cell = nearest.cast(INT64)
    highest, *lower = matern.log_table(nu)[::-1]
    log_correlation = look_up(highest, cell)
    for coefficients in lower:
        log_correlation = log_correlation * offset + look_up(coefficients, cell)
    return _decay(-log_correlation)
