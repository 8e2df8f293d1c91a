"""From a row in the user's units to the point u at which the predictor is evaluated.

A row has a column for each input, in which a category is the code of its level. Users see knots
and gradients with a column for each feature, in which a category has an indicator for each level.
A transform takes rows of either width, since a knot may lie between the levels.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any, Self

import numpy as np

from daskrecon._maths.transform.cycles import Cycle, Sphere
from daskrecon._maths.transform.levels import Levels
from daskrecon._maths.transform.maps import Map, Number
from daskrecon._maths.transform.warp import Warp
from daskrecon._stored import Stored
from daskrecon._types import Array, prefixed, under

_KINDS: dict[str, Any] = {kind.kind: kind for kind in (Number, Warp, Cycle, Sphere, Levels)}


@dataclass(frozen=True, eq=False)
class Transform:
    """Maps of one or two inputs each, side by side. With no maps, points are rows as they come."""

    maps: tuple[Map, ...] = ()
    #: How many indicators each input has among the features; 0 if it is one feature.
    indicators: tuple[int, ...] = ()
    #: What stands in for a gap in each input, if gaps are allowed.
    fill: Array | None = None
    #: The inputs whose gaps are marked, each in a last column of the points.
    marked: tuple[int, ...] = ()
    #: The inputs that are in the trend alone.
    linear: tuple[int, ...] = ()

    @cached_property
    def plain(self) -> bool:
        """Whether the points are the features themselves."""
        return all(one.plain for one in self.maps) and not self.marked

    @cached_property
    def places(self) -> list[slice]:
        """Where each map's columns are among the points'."""
        ends = list(accumulate(one.width for one in self.maps))
        return list(map(slice, [0, *ends], ends))

    @cached_property
    def _features(self) -> list[list[int]]:
        """Where each map's inputs are among the features."""
        ends = [0, *accumulate(count or 1 for count in self.indicators)]
        return [[i for j in one.inputs for i in range(ends[j], ends[j + 1])] for one in self.maps]

    @property
    def linear_columns(self) -> list[int]:
        pairs = zip(self.maps, self.places, strict=True)
        return [
            i for one, p in pairs if one.inputs[0] in self.linear for i in range(p.start, p.stop)
        ]

    @cached_property
    def _unchanged(self) -> bool:
        return self.plain and self.fill is None and not any(self.indicators)

    @cached_property
    def _warps(self) -> list[tuple[int, Map]] | None:
        """The warps and their columns, if all other inputs stay as they are."""
        if any(one.kind not in ("number", "warp") for one in self.maps):
            return None
        return [(j, one) for j, one in enumerate(self.maps) if one.kind == "warp"]

    def _parts(self, X: Array) -> tuple[list[Array], Array]:
        """The columns of each map with the gaps filled, and the marks of the gaps."""
        if X.shape[1] > len(self.indicators):
            return [X[:, own] for own in self._features], np.zeros((len(X), len(self.marked)))
        marks = ~np.isfinite(X[:, list(self.marked)])
        if self.fill is not None:
            X = np.where(np.isfinite(X), X, self.fill)
        return [X[:, list(one.inputs)] for one in self.maps], marks

    def __call__(self, X: Array, numbers: Array | None = None) -> Array:
        """The points (k, e) of the rows `X`. Rows that are being fitted give their `numbers`."""
        if self._unchanged:
            return X
        one_row = numbers is None and X.shape == (1, len(self.indicators))
        if one_row and (point := self._point(X[0].tolist())) is not None:
            return np.array([point])
        if self._warps is not None and self.fill is None:
            U = np.array(X)
            with np.errstate(invalid="ignore", over="ignore"):
                for j, warp in self._warps:
                    U[:, j : j + 1] = warp.points(X[:, j : j + 1])
            return U
        parts, marks = self._parts(X)
        with np.errstate(invalid="ignore", over="ignore"):
            columns = [one.points(x, numbers) for one, x in zip(self.maps, parts, strict=True)]
        return np.hstack([*columns, marks])

    def _point(self, row: list[float]) -> list[float] | None:
        """That of one row; None if the row has a gap that stays one."""
        marks = [float(not math.isfinite(row[j])) for j in self.marked]
        if self.fill is not None:
            pairs = zip(row, self.fill.tolist(), strict=True)
            row = [x if math.isfinite(x) else fill for x, fill in pairs]
        if not math.isfinite(sum(row)):
            return None
        return [u for one in self.maps for u in one.point(row)] + marks

    def inverse(self, U: Array) -> Array:
        """Rows (k, features) whose points are nearest to `U`. Knots are shown as these."""
        if self.plain:
            return U
        X = np.empty((len(U), sum(map(len, self._features))))
        for one, own, place in zip(self.maps, self._features, self.places, strict=True):
            X[:, own] = one.inverse(U[:, place])
        return X

    def pull_back(self, X: Array, gradient: Array) -> Array:
        """df/dx (k, features, t) at the rows `X`, from df/du (k, e, t)."""
        if self.plain:
            return gradient
        result = np.empty((len(X), sum(map(len, self._features)), gradient.shape[2]))
        each = zip(self.maps, self._parts(X)[0], self._features, self.places, strict=True)
        for one, x, own, place in each:
            result[:, own] = one.jacobian(x) @ gradient[:, place]
        return result

    def unknown(self, X: Array) -> Array:
        """The share (k, inputs) of each input's effect that a gap or a rare level leaves open."""
        if X.shape[1] > len(self.indicators):
            return np.zeros((len(X), len(self.indicators)))
        share = 1.0 * ~np.isfinite(X)
        for one, x in zip(self.maps, self._parts(X)[0], strict=True):
            share[:, one.inputs[0]] = np.maximum(share[:, one.inputs[0]], one.unknown(x))
        return share

    def bounds(self, low: Array, high: Array) -> Array:
        """The range (2, e) of the points of rows in this range; infinite where there is no edge."""
        box = np.array([low, high])
        parts = [one.bounds(box[:, list(one.inputs)]) for one in self.maps]
        return np.hstack([*parts, np.outer([-np.inf, np.inf], np.ones(len(self.marked)))])

    @property
    def sources(self) -> list[int]:
        """The input that each column of the points comes from."""
        return [j for one in self.maps for j in np.resize(one.inputs, one.width)] + [*self.marked]

    def stored(self) -> Stored:
        if self.plain and self.fill is None and not self.linear:
            return Stored()
        arrays = {} if self.fill is None else {"fill": self.fill}
        for i, one in enumerate(self.maps):
            arrays |= prefixed(str(i), one.arrays())
        header = {
            "maps": [[one.kind, list(one.inputs)] for one in self.maps],
            "marked": list(self.marked),
            "linear": list(self.linear),
        }
        return Stored({"transform": header}, prefixed("transform", arrays))

    @classmethod
    def restore(cls, stored: Stored, indicators: tuple[int, ...]) -> Self:
        if (header := stored.header.get("transform")) is None:
            return cls.of_features(indicators)
        arrays = under("transform", stored.arrays)
        maps = tuple(
            _KINDS[kind](tuple(inputs), **under(str(i), arrays))
            for i, (kind, inputs) in enumerate(header["maps"])
        )
        marked, linear = tuple(header["marked"]), tuple(header["linear"])
        return cls(maps, indicators, arrays.get("fill"), marked, linear)

    @classmethod
    def of_features(cls, indicators: tuple[int, ...]) -> Self:
        """The transform whose points are the features themselves."""
        maps = (Levels.indicators(j, n) if n else Number((j,)) for j, n in enumerate(indicators))
        return cls(tuple(maps), indicators)
