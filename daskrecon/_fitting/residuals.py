"""Passes over a model's residuals."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from daskrecon._digest import StoredKey
from daskrecon._engine.rows import RowPass, Rows, Screen, Tally
from daskrecon._maths.features import Features
from daskrecon._types import Array, Partial


@dataclass(frozen=True)
class Residuals:
    #: The row with the largest one, unless every row is a knot.
    worst: Array | None
    squares: Array  #: Σ w r², (t,)
    rows: int


@dataclass
class Worst(RowPass[Residuals]):
    """The first row with the largest weighted squared residual that is not already a knot."""

    screen: Screen | None
    features: Features
    weights: Array  #: on the raw features
    #: Puts the targets on one scale.
    precision: Array

    name = "residuals"

    @property
    def cost(self) -> float:  # type: ignore[override]
        return self.features.raw_cost

    def rows(self, rows: Rows) -> Partial:
        squares = np.square(rows.y - self.features.values(rows.X, self.weights))
        if rows.w is not None:
            squares *= rows.w[:, None]
        worst = {"size": np.asarray(-1.0), "point": np.zeros(rows.X.shape[1])}
        sizes = squares @ self.precision
        while len(sizes) and sizes[row := np.argmax(sizes)] >= 0:
            if not (self.features.knots == rows.X[row]).all(axis=1).any():
                worst = {"size": sizes[row], "point": rows.X[row].copy()}
                break
            sizes[(rows.X[row] == rows.X).all(axis=1)] = -1
        return {**worst, "squares": squares.sum(axis=0)}

    def combine(self, parts: Sequence[Partial]) -> Partial:
        worst = max(parts, key=lambda part: float(part["size"]))
        return {**worst, "squares": np.sum([part["squares"] for part in parts], axis=0)}

    def finish(self, total: Partial) -> Residuals:
        worst = total["point"] if total["size"] >= 0 else None
        return Residuals(worst, total["squares"], Tally.of(total).kept)

    def stored_key(self) -> StoredKey:
        return StoredKey(
            "Worst",
            screen=self.screen,
            features=self.features,
            weights=self.weights,
            precision=self.precision,
        )


@dataclass
class Replicates(RowPass[Partial | None]):
    """The count, weight, mean and scatter of the rows that lie on each of some sorted 1-D knots."""

    screen: Screen
    knots: Array

    name = "replicates"

    def rows(self, rows: Rows) -> Partial:
        x = rows.X[:, 0]
        m = len(self.knots)
        nearest = np.searchsorted((self.knots[1:] + self.knots[:-1]) / 2, x)
        # A design that went through a text file or single precision is still that design.
        on = np.abs(x - self.knots[nearest]) <= 1e-6 * np.ptp(self.knots)
        knot, y = nearest[on], rows.y[on]
        w = np.ones(len(y)) if rows.w is None else rows.w[on]

        def by_knot(values: Array) -> Array:
            return np.column_stack([np.bincount(knot, w * v, m) for v in values.T])

        weight = np.bincount(knot, w, m)[:, None]
        mean = by_knot(y) / np.where(weight > 0, weight, 1)
        squares = by_knot(np.square(y - mean[knot]))
        count = np.bincount(knot, minlength=m)[:, None]
        return {"count": count, "weight": weight, "mean": mean, "scatter": squares}

    def combine(self, parts: Sequence[Partial]) -> Partial:
        return {**super().combine(parts), **pooled(parts)}

    def finish(self, total: Partial) -> Partial | None:
        """The statistics as a model stores them, or None unless every row is on a knot."""
        if total["count"].sum() < Tally.of(total).kept:
            return None
        return {key: total[key] for key in ("count", "weight", "mean", "scatter")}

    def stored_key(self) -> StoredKey:
        return StoredKey("Replicates", screen=self.screen, knots=self.knots)


def scatter(y: Array, w: Array) -> Partial:
    """The "weight", "mean" and "scatter" of one group."""
    mean = y[0] + w @ (y - y[0]) / w.sum() if len(y) else np.zeros(y.shape[1])
    return {"weight": np.asarray(w.sum()), "mean": mean, "scatter": w @ np.square(y - mean)}


def pooled(parts: Sequence[Partial]) -> Partial:
    """The "mean" and "scatter" of several groups together, without cancellation."""
    weight, mean, squares = (parts[0][key] for key in ("weight", "mean", "scatter"))
    for part in parts[1:]:
        total, gap = weight + part["weight"], part["mean"] - mean
        share = part["weight"] / np.where(total > 0, total, 1)
        mean = mean + share * gap
        squares = squares + part["scatter"] + weight * share * gap**2
        weight = total
    return {"mean": mean, "scatter": squares}
