"""A smooth rising map of one input: a blend of its own scale, a logarithmic one, and its ranks."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from daskrecon._maths.deferred import ndtri
from daskrecon._maths.transform.maps import Map
from daskrecon._types import Array, Partial

#: The own scale bends at this many times the range of the bulk, so that no cell is very far out.
FENCE = 2.0
#: The share of the values at each end that is not the bulk.
_TAIL = 0.01
#: The smooth ranks are a sum of this many steps, none narrower than this share of a deviation.
_STEPS, _NARROWEST = 8, 0.2
#: A shape is judged at this many quantiles.
_QUANTILES = 256
#: asinh of the largest value that a row may have.
_FARTHEST = 320.0


@dataclass(frozen=True, eq=False)
class Warp(Map):
    #: The centre and the scale of the own scale, and of the logarithmic one v; (2, 2).
    scales: Array
    #: The places and the widths, in v, of the steps that make the ranks; (2, steps).
    steps: Array
    #: Of the three parts.
    weights: Array

    kind = "warp"

    @classmethod
    def of(cls, j: int, x: Array) -> Self:
        """For the values `x`, which vary, with all the weight on their own scale."""
        shares = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
        q = np.quantile(x, shares, method="inverted_cdf")
        tail = max(_TAIL, 1.5 / len(x))
        low, middle, high = np.quantile(x, [tail, 0.5, 1 - tail], method="inverted_cdf")
        bulk = (high - low) or float(np.median(np.abs(x - middle)[x != middle]))
        q = q.clip(middle - 10 * bulk, middle + 10 * bulk)
        # The logarithmic scale is the one on which the values look most nearly normal.
        centres = np.array(
            [middle, q[0], q[-1], *[0.0] * bool(0 < q[0] < bulk or -bulk < q[-1] < 0)]
        )
        pairs = np.array([(c, s) for c in centres for s in bulk * np.geomspace(1, 1e-9, 28)])
        v = np.arcsinh((q - pairs[:, :1]) / pairs[:, 1:])
        fit = (v - v.mean(axis=1, keepdims=True)) @ ndtri(shares) / (v.std(axis=1) + 1e-300)
        best = int(np.argmax(fit >= 0.9995 * fit.max()))
        edges = np.quantile(v[best], np.linspace(0.02, 0.98, 2 * _STEPS + 1))
        widths = np.maximum(np.diff(edges[::2]), _NARROWEST * (v[best].std() or 1))
        scales = np.array([[middle, FENCE * bulk], pairs[best]])
        return cls((j,), scales, np.array([edges[1::2], widths]), np.array([1.0, 0, 0]))

    def parts(self, x: Array) -> Array:
        """The three scales (k, 3) of the values x (k, 1)."""
        own, v = np.arcsinh((x - self.scales[:, 0]) / self.scales[:, 1]).T
        ranks = np.tanh((v[:, None] - self.steps[0]) / self.steps[1]).mean(axis=1)
        return np.column_stack([np.arcsinh(own), v, ranks])

    def points(self, x: Array, numbers: Array | None = None) -> Array:
        return self.parts(x) @ self.weights[:, None]

    def point(self, row: list[float]) -> list[float]:
        x = row[self.inputs[0]]
        own, v = [math.asinh((x - centre) / scale) for centre, scale in self.scales.tolist()]
        steps = [math.tanh((v - place) / width) for place, width in self.steps.T.tolist()]
        of_own, of_v, of_ranks = self.weights.tolist()
        return [of_own * math.asinh(own) + of_v * v + of_ranks * sum(steps) / len(steps)]

    def jacobian(self, x: Array) -> Array:
        z = (x - self.scales[:, 0]) / self.scales[:, 1]
        own, v = np.arcsinh(z).T
        by_own, by_v = (1 / np.hypot(1, z) / self.scales[:, 1]).T
        rises = (1 - np.tanh((v[:, None] - self.steps[0]) / self.steps[1]) ** 2) / self.steps[1]
        parts = np.column_stack([by_own / np.hypot(1, own), by_v, by_v * rises.mean(axis=1)])
        return (parts @ self.weights)[:, None, None]

    def inverse(self, u: Array) -> Array:
        """From a table in v, and then by Newton's method within the table's interval."""
        centre, scale = self.scales[1]
        v = np.sinh(np.linspace(-1, 1, 8001) * np.arcsinh(_FARTHEST))
        grid = (centre + scale * np.sinh(v)).clip(-1e139, 1e139)
        table = self.points(grid[:, None])[:, 0]
        above = np.searchsorted(table, u).clip(1, len(grid) - 1)
        x = np.interp(u, table, grid)
        for _ in range(3):
            step = (self.points(x) - u) / (self.jacobian(x)[:, 0] + 1e-160)
            x = (x - step).clip(grid[above - 1], grid[above])
        return x

    def arrays(self) -> Partial:
        return {"scales": self.scales, "steps": self.steps, "weights": self.weights}
