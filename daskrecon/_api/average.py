"""The weighted mean of a model's function over any rows, and its deviation, in one pass."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daskrecon._engine.rows import RowPass, Rows, Screen
from daskrecon._fitting.job import Job
from daskrecon._maths.error.base import Error, merged_side_by_side, side_by_side
from daskrecon._predictors import errors
from daskrecon._predictors.draws import WAVES_COST
from daskrecon._predictors.functions import Values
from daskrecon._predictors.state import State, per_target
from daskrecon._sources.source import Block
from daskrecon._types import Array, Partial, prefixed, under


def average(state: State, job: Job) -> tuple[Any, Any]:
    of_rows = errors.of_rows(state)
    cost = len(of_rows) * (2 * state.posterior.cost + WAVES_COST)
    size = 8 * len(of_rows) * state.predictor.n_knots
    mean, std = job.run(_Average(job.screen, Values.of(state), of_rows, cost, size), "average")
    return per_target(mean, state.has_axis), per_target(std, state.has_axis)


@dataclass
class _Average(RowPass[tuple[Array, Array]]):
    """Σ w f, and its error to first order: Σ w · df/dη · e, for the error e of each column of η."""

    screen: Screen | None
    values: Values
    errors: Sequence[Error]
    cost: float
    size: int

    name = "average"

    def block(self, block: Block) -> Partial:
        """The screen expects a target."""
        return super().block(replace(block, y=np.zeros((len(block.X), 1))))

    def rows(self, rows: Rows) -> Partial:
        family = self.values.family
        w = np.ones(len(rows)) if rows.w is None else rows.w
        eta = family.shifted(self.values.eta(rows.X), rows.offset)
        sums = [
            error.summed(rows.X, w[:, None] * self._slopes(eta, column))
            for column, error in enumerate(self.errors)
        ]
        return {
            "weight": np.asarray(w.sum()),
            "total": w @ family.mean(eta),
            "strays": self.values.domain.strays(rows.X),
            **prefixed("errors", side_by_side(sums)),
        }

    def _slopes(self, eta: Array, column: int) -> Array:
        """Of the predictions by one column of η. Each of several targets has only its own."""
        if self.values.family.quadratic:
            return np.ones((len(eta), 1))
        direction = np.zeros((len(eta), 1, eta.shape[1]))
        direction[:, :, column] = 1
        return self.values.family.gradient(eta, direction)[:, 0]

    def combine(self, parts: Sequence[Partial]) -> Partial:
        plain = [{name: v for name, v in part.items() if "/" not in name} for part in parts]
        sums = merged_side_by_side(self.errors, [under("errors", part) for part in parts])
        return super().combine(plain) | prefixed("errors", sums)

    def finish(self, total: Partial) -> tuple[Array, Array]:
        self.values.domain.warn(total["strays"])
        each = [error.variance(under(f"errors/{j}", total)) for j, error in enumerate(self.errors)]
        variance = np.concatenate(each) if self.values.family.quadratic else np.sum(each, axis=0)
        return total["total"] / total["weight"], np.sqrt(variance) / total["weight"]
