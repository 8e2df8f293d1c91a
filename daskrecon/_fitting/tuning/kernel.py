"""Estimating the kernel's parameters, with the knots where they are."""

from daskrecon._engine.rows import Rows
from daskrecon._fitting.tuning.descent import descend
from daskrecon._fitting.tuning.result import Tuned
from daskrecon._fitting.tuning.sample import TuningSample
from daskrecon._fitting.tuning.trials import learns_nu
from daskrecon._maths.coordinates import KernelCoordinates
from daskrecon._maths.objective import Kind

#: Least squares needs this many rows for each knot; with fewer it rewards interpolating the noise.
_ROWS_PER_KNOT = 4
_FEWEST_TO_HOLD_OUT = 200
_KERNEL_EVALUATIONS = 60
_OBJECTIVES: dict[str, Kind] = {"kernel": "squares", "gcv": "gcv", "all": "likelihood"}


def may_move(sample: TuningSample, m: int) -> bool:
    return len(sample.rows) >= max(_ROWS_PER_KNOT * m, _FEWEST_TO_HOLD_OUT)


def fit_kernel(sample: TuningSample, rows: Rows, start: Tuned) -> Tuned:
    """Estimate the kernel's parameters, with the knots where they are."""
    options = sample.options
    point = start.point
    notes = tuple[str, ...]()
    kind = _OBJECTIVES[options.tune]
    if kind == "squares" and sample.n_rows < _ROWS_PER_KNOT * len(point.knots):
        kind = "likelihood"
        notes += ("the kernel was tuned by likelihood: there are too few rows for least squares",)
    squares = kind == "squares"
    total = sample.evaluations(point, len(rows), _KERNEL_EVALUATIONS, 1 if squares else 3)
    learns = {"nu": learns_nu(options), "penalty": not (squares or options.penalty)}
    with (
        sample.problem(rows, start.m, start.trend) as problem,
        sample.progress(total * problem.n_rows) as tick,
    ):
        # Least squares holds its ridge fixed, so the ridge is chosen again part of the way.
        for count in (total // 3, total - total // 3) if squares else (total,):
            point = problem.solve(point, options.penalty)[0].point
            steps = KernelCoordinates(point, sample.spread, **learns)
            point = descend(problem, kind, steps, count, tick=tick).point
    return Tuned(point, start.trend, notes)
