"""Joint draws of a model's function, as functions of rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from daskrecon._maths.error.base import Paths
from daskrecon._predictors import errors
from daskrecon._predictors.functions import At, RowFunction
from daskrecon._predictors.state import State
from daskrecon._predictors.terms import Mean
from daskrecon._types import Array

#: About the operations that the waves of one row take, and that each draw adds to them.
WAVES_COST, _DRAW_COST = 2e5, 5e3
#: The draws of η that are made at a time, and the fewest rows that repay solving their patches.
_TILE_VALUES, _FEWEST_ROWS = 1 << 21, 1024


@dataclass(frozen=True)
class Draws(RowFunction):
    """The link of η's estimate plus a draw of its error, after the results of `before`."""

    mean: Mean
    paths: Sequence[Paths]
    draws: int
    error_cost: float
    before: RowFunction | None

    @classmethod
    def of(cls, state: State, draws: int, seed: int, before: RowFunction | None = None) -> Self:
        random = np.random.default_rng(seed)
        paths = [error.paths(draws, random) for error in errors.of_rows(state)]
        cost = len(paths) * (2 * state.posterior.cost + WAVES_COST + _DRAW_COST * draws)
        mean = state.predictor.mean
        return cls(state.domain, state.family, state.has_axis, mean, paths, draws, cost, before)

    @property
    def cost(self) -> float:
        return self.error_cost + (0 if self.before is None else self.before.cost)

    def _evaluate(self, at: At) -> tuple[Array, ...]:
        eta = self.family.shifted(self.mean.values(at.U), at.offset)
        outputs = self.family.mean(eta[:0]).shape[1]
        result = np.empty((len(eta), self.draws, outputs))
        step = max(_TILE_VALUES // (self.draws * len(self.paths)), _FEWEST_ROWS)
        for start in range(0, len(eta), step):
            rows = slice(start, start + step)
            drawn = np.stack([paths(at.X[rows]) for paths in self.paths], axis=2)
            drawn += eta[rows, None]
            predictions = self.family.mean(drawn.reshape(-1, len(self.paths)))
            result[rows] = predictions.reshape(-1, self.draws, outputs)
        earlier = () if self.before is None else self.before._evaluate(at)
        # A single target's axis is dropped from the end; otherwise the draws come last.
        return (*earlier, result.transpose(0, 2, 1) if self.multi else result)
