"""Inputs that come round again: a circle, and the sphere."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from daskrecon._maths.transform.maps import Map, unbounded
from daskrecon._types import Array, Partial

#: Data within this many degrees of its centre is a region, which a plane shows with little strain.
_REGION = 40.0


@dataclass(frozen=True, eq=False)
class Cycle(Map):
    """The cosine and the sine of the phase, and with `trend` the input itself."""

    period: Array
    #: Knots are shown in the period that begins here.
    start: Array
    trend: Array

    kind = "cycle"

    @property
    def width(self) -> int:
        return 2 + int(self.trend)

    def _phase(self, x: Array) -> Array:
        return np.remainder(x, self.period) * (2 * np.pi / self.period)

    def points(self, x: Array, numbers: Array | None = None) -> Array:
        phase = self._phase(x)
        return np.hstack([np.cos(phase), np.sin(phase), x][: self.width])

    def point(self, row: list[float]) -> list[float]:
        x = row[self.inputs[0]]
        period = float(self.period)
        phase = x % period * (2 * math.pi / period)
        return [math.cos(phase), math.sin(phase), x][: self.width]

    def inverse(self, u: Array) -> Array:
        start = u[:, 2:] - self.period / 2 if self.trend else self.start
        x = np.arctan2(u[:, 1:2], u[:, :1]) * (self.period / (2 * np.pi))
        return start + np.remainder(x - start, self.period)

    def jacobian(self, x: Array) -> Array:
        phase = self._phase(x)
        rate = 2 * np.pi / self.period
        slopes = [-rate * np.sin(phase), rate * np.cos(phase), np.ones_like(x)]
        return np.stack(slopes[: self.width], axis=2)

    def bounds(self, box: Array) -> Array:
        return np.hstack([unbounded(2), box][: self.width - 1])

    def arrays(self) -> Partial:
        return {"period": self.period, "start": self.start, "trend": self.trend}


def _on_sphere(x: Array) -> Array:
    lon, lat = np.radians(np.remainder(x[:, 0], 360)), np.radians(x[:, 1])
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


@dataclass(frozen=True, eq=False)
class Sphere(Map):
    """Longitude and latitude as a point in space, or for a region its stereographic image."""

    #: East, north and up at the centre of a region, or the earth's own axes; (3, 3).
    axes: Array
    regional: Array
    #: Knots are shown with longitudes from here.
    west: Array

    kind = "sphere"

    @classmethod
    def of(cls, inputs: tuple[int, int], x: Array) -> Self:
        points = _on_sphere(x)
        west = np.asarray(-180.0 * (x[:, 0].min() < 0))
        up = points.mean(axis=0) / (np.linalg.norm(points.mean(axis=0)) + 1e-300)
        if (points @ up).min() < np.cos(np.radians(_REGION)):
            return cls(inputs, np.eye(3), np.asarray(False), west)
        lon = np.arctan2(up[1], up[0])
        east = np.array([-np.sin(lon), np.cos(lon), 0])
        return cls(inputs, np.array([east, np.cross(up, east), up]), np.asarray(True), west)

    @property
    def width(self) -> int:
        return 3 - int(self.regional)

    def points(self, x: Array, numbers: Array | None = None) -> Array:
        p = _on_sphere(x) @ self.axes.T
        return p[:, :2] / np.maximum(1 + p[:, 2:], 1e-9) if self.regional else p

    def inverse(self, u: Array) -> Array:
        if self.regional:
            u = np.hstack([2 * u, 1 - np.square(u).sum(axis=1, keepdims=True)])
        a, b, c = (u @ self.axes).T
        lon, lat = np.degrees([np.arctan2(b, a), np.arctan2(c, np.hypot(a, b))])
        return np.column_stack([self.west + np.remainder(lon - self.west, 360), lat])

    def jacobian(self, x: Array) -> Array:
        p = _on_sphere(x)
        east = np.column_stack([-p[:, 1], p[:, 0], np.zeros(len(p))])
        north = _on_sphere(x + np.array([0, 90]))
        slopes = np.radians(np.stack([east, north], axis=1)) @ self.axes.T
        if not self.regional:
            return slopes
        height = np.maximum(1 + p @ self.axes[2], 1e-9)[:, None, None]
        return (slopes[:, :, :2] - self.points(x)[:, None] * slopes[:, :, 2:]) / height

    def bounds(self, box: Array) -> Array:
        if not self.regional:
            return unbounded(3)
        grid = np.meshgrid(*np.linspace(box[0], box[1], 33).T)
        points = self.points(np.reshape(grid, (2, -1)).T)
        return np.array([points.min(axis=0), points.max(axis=0)])

    def arrays(self) -> Partial:
        return {"axes": self.axes, "regional": self.regional, "west": self.west}
