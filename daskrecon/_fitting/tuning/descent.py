"""Minimising a tuning objective wherever its rows are."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import cycle
from typing import Self

import numpy as np

from daskrecon._engine.rows import Rows, Sum
from daskrecon._fitting.job import Job
from daskrecon._maths.coordinates import JointCoordinates, KernelCoordinates, Point
from daskrecon._maths.gp import GPFeatures
from daskrecon._maths.moments import Accumulator, Moments
from daskrecon._maths.objective import Kind, Objective
from daskrecon._maths.optimise import adam, minimise
from daskrecon._maths.solve import Solution, Spectrum
from daskrecon._maths.threads import each, spans
from daskrecon._maths.trend import TrendOption
from daskrecon._types import Array, Partial, summed

#: Added to R_A while tuning, so that no knot drops out and the objective stays smooth.
JITTER = 1e-11
#: The share of the residual that single precision may get wrong in a fitted value.
_SINGLE_ERROR = 3e-3
_SINGLE_EPS = float(np.finfo(np.float32).eps)

#: The fall in the objective, a logarithm, that the first step aims at.
_FIRST_FALL = 0.3

#: The operations that repay a thread.
_WORTH_A_THREAD = 5e7

Function = Callable[[Array, Array, Array | None], Partial]


@dataclass(frozen=True)
class Evaluation:
    point: Point
    value: float
    features: GPFeatures
    weights: Array  #: the fit, as weights on the raw features

    def errors(self, rows: Rows) -> Array:
        """The weighted squared residuals, (k, t). None is less than rounding."""
        squares = np.square(rows.y - self.features.values(rows.X, self.weights)) + 1e-26
        return squares if rows.w is None else squares * rows.w[:, None]

    @property
    def suits_single(self) -> bool:
        """Whether the kernel's terms are small enough not to cancel in single precision."""
        size = np.linalg.norm(self.weights, axis=0).max()
        return bool(_SINGLE_EPS * size < _SINGLE_ERROR * np.exp(self.value / 2))


@dataclass(frozen=True)
class Problem:
    """Rows with a standardised target, here in memory or behind a job, and a trend."""

    rows: Rows | Job
    trend: TrendOption
    n_rows: int
    n_targets: int

    @classmethod
    def local(cls, rows: Rows, trend: TrendOption) -> Self:
        return cls(rows, trend, len(rows), rows.y.shape[1])

    def _total(self, name: str, function: Function, cost: float, size: int) -> Partial:
        rows = self.rows
        if isinstance(rows, Job):
            return rows.run(Sum(name, function, rows.screen, cost, size))
        parts = [rows[span] for span in spans(len(rows), int(_WORTH_A_THREAD / cost) + 1)]
        return summed(each(lambda part: function(part.X, part.y, part.w), parts))

    def _accumulator(self, point: Point, dtype: type) -> tuple[GPFeatures, Accumulator]:
        features = GPFeatures.build(point.knots, point.shape, self.trend, JITTER)
        anchor = np.zeros((features.size, self.n_targets))
        return features, Accumulator(features, anchor, dtype=dtype, with_power=False)

    def _moments(self, add: Accumulator) -> Moments:
        p = add.features.size
        cost = add.features.raw_cost + 2.0 * p * p
        return add.finish(self._total("tune-gram", add, cost, 8 * p * p))

    def evaluate(
        self, kind: Kind, point: Point, dtype: type = np.float64
    ) -> tuple[Evaluation, Partial]:
        """The objective and its gradient, in two passes."""
        features, add = self._accumulator(point, dtype)
        objective = Objective(kind, features, self._moments(add), point.penalty)
        cost = 2 * features.raw_cost + (kind != "squares") * 3.0 * features.size**2
        sums = self._total("tune-gradient", objective.backward(dtype), cost, point.knots.nbytes)
        value, gradient = objective.finish(sums, JITTER)
        weights = features.raw_weights(objective.coefficients)
        return Evaluation(point, value, features, weights), gradient

    def solve(
        self, point: Point, penalty: float | None, excess: float = 0.0
    ) -> tuple[Evaluation, Solution]:
        """The fit at this λ, or else at the largest that raises GCV by the share `excess`."""
        features, add = self._accumulator(point, np.float64)
        spectrum = Spectrum(self._moments(add), features.free)
        targets = range(self.n_targets)
        solution = spectrum.solve(
            penalty or np.array([spectrum.largest_penalty(k, excess) for k in targets])
        )
        typical = float(np.exp(np.log(np.maximum(solution.penalty, 1e-18)).mean()))
        value = float(np.log(solution.loss + 1e-13).mean())
        weights = features.raw_weights(solution.coefficients)
        return Evaluation(replace(point, penalty=typical), value, features, weights), solution


def descend(
    problem: Problem,
    kind: Kind,
    coordinates: KernelCoordinates | JointCoordinates,
    evaluations: int,
    *,
    tolerance: float = 1e-4,
    patience: int = 12,
    dtype: type = np.float64,
    tick: Callable[[int], None] = lambda rows: None,
    watch: Callable[[Evaluation], bool] = lambda best: True,
) -> Evaluation:
    """The best point found in so many evaluations, and at least the start.

    It has converged when `patience` evaluations gain less than `tolerance`.
    `tick(rows)` and `watch(best so far)` follow each one; `watch` returns False to stop.
    """
    best: list[Evaluation] = []

    def evaluate(x: Array) -> tuple[float, Array]:
        point = coordinates.point(x)
        evaluation, by = problem.evaluate(kind, point, dtype)
        restraint = coordinates.restraint(x) / problem.n_rows
        value = evaluation.value + float(restraint @ x)
        tick(problem.n_rows)
        if not best or value < best[0].value:
            best[:] = [replace(evaluation, value=value)]
        return value, coordinates.gradient(point, by) + 2 * restraint

    minimise(
        evaluate,
        coordinates.size,
        # Where there is little noise, a step of length 1 is far too long.
        first_step=lambda slope: min(_FIRST_FALL / slope, 1.0),
        evaluations=evaluations,
        tolerance=tolerance,
        patience=patience,
        bounds=np.array(coordinates.bounds) if coordinates.bounds else None,
        going=lambda: watch(best[0]),
    )
    return best[0]


def descend_on_batches(
    batches: Sequence[Problem],
    coordinates: JointCoordinates,
    evaluations: int,
    *,
    dtype: type,
    tick: Callable[[int], None],
    watch: Callable[[Evaluation], bool],
) -> Evaluation:
    """Least squares with a step for each batch in turn. It returns the last."""
    turns = cycle(batches)
    n_rows = sum(batch.n_rows for batch in batches)
    last: list[Evaluation] = []

    def gradient(x: Array) -> Array:
        batch = next(turns)
        point = coordinates.point(x)
        evaluation, by = batch.evaluate("squares", point, dtype)
        tick(batch.n_rows)
        last[:] = [evaluation]
        return coordinates.gradient(point, by) + 2 * coordinates.restraint(x) / n_rows

    adam(gradient, *coordinates.groups(), evaluations, lambda: watch(last[0]))
    return last[0]
