"""The restricted likelihood of y = Gβ + f + noise, with the overall variance profiled out."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from daskrecon._maths.exact.covariance import CovarianceMatrix, Structured
from daskrecon._maths.factor import EPS
from daskrecon._maths.local.knots import Knots
from daskrecon._maths.local.patch import Factor
from daskrecon._maths.threads import each
from daskrecon._types import Array, Partial


@dataclass(frozen=True)
class Group:
    """Knots whose targets are taken to be independent of other groups'."""

    knots: Knots
    #: Orthonormal columns that span G.
    trend: Array


def rounding(n: int, variance: float) -> float:
    """The least noise with which a covariance matrix of this size can be factorised."""
    return 4 * (n + 10) * EPS * variance


def loss(
    covariance: Structured,
    noise: float,
    groups: Sequence[Group],
    points: Sequence[Array],
    derivatives: bool = True,
) -> tuple[float, Partial]:
    """Minus the log likelihood, if the groups' knots lie at these points.

    With it come the derivatives that `CovarianceMatrix` names, and that by the log of "noise".
    """
    parts = each(
        lambda pair: _Factorised(covariance, noise, *pair), zip(groups, points, strict=True)
    )
    # Copies of one observation have no scatter, and say nothing of the noise.
    repeats = sum((group.knots.counts - 1) @ group.knots.scatter.any(axis=1) for group in groups)
    scatter = sum(group.knots.scatter.sum(axis=0) for group in groups) / noise
    freedom = sum(part.freedom for part in parts) + repeats
    squares = np.sum([part.squares for part in parts], axis=0) + scatter
    variance = (squares + 1e-200) / max(freedom, 1)
    t = len(variance)
    value = freedom * np.log(variance).sum()
    value += t * (sum(part.log_determinant for part in parts) + repeats * np.log(noise))
    if not derivatives:
        return float(value / 2), {}
    by_group = each(lambda part: part.derivatives(variance), parts)
    by = {
        key: np.sum([one[key] for one in by_group], axis=0)
        for key in by_group[0]
        if key != "points"
    }
    by["points"] = np.vstack([one["points"] for one in by_group])
    by["noise"] += (t * repeats - (scatter / variance).sum()) / 2
    return float(value / 2), by


class _Factorised:
    def __init__(self, covariance: Structured, noise: float, group: Group, Z: Array) -> None:
        y = group.knots.targets
        G = group.trend
        n = len(Z)
        self.matrix = CovarianceMatrix(covariance, Z)
        self.noise = noise / group.knots.weights.mean(axis=1)
        least = rounding(n, float(np.trace(self.matrix.lower)) / n)
        self.factor = Factor.of(self.matrix.lower.copy, self.noise + least)
        of_trend, of_y = np.hsplit(self.factor.solve(np.hstack([G, y])), [G.shape[1]])
        values, vectors = np.linalg.eigh(G.T @ of_trend)
        values = np.maximum(values, EPS * np.abs(values).max())
        self.lifted = of_trend @ vectors / np.sqrt(values)
        self.alpha = of_y - self.lifted @ (self.lifted.T @ y)
        self.squares = np.abs((self.alpha * y).sum(axis=0))
        self.log_determinant = 2 * np.log(self.factor.lower.diagonal()).sum() + np.log(values).sum()
        self.freedom = n - G.shape[1]

    def derivatives(self, variance: Array) -> Partial:
        """From dloss/dK = (t P - Σ α α'/σ²) / 2, where P is K⁻¹ with the trend projected out."""
        W = self.factor.inverse()
        t = len(variance)
        known = np.hstack([self.lifted, self.alpha / np.sqrt(t * variance)])
        W -= known @ known.T
        by = {**self.matrix.derivatives(W), "noise": W.diagonal() @ self.noise}
        return {name: t / 2 * value for name, value in by.items()}
