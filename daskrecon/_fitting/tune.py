"""Learning the kernel, and the knots' positions, on the sample."""

from dataclasses import dataclass, replace

import numpy as np

from daskrecon._fitting.descent import descend
from daskrecon._fitting.job import Job
from daskrecon._fitting.options import Options
from daskrecon._fitting.placement import place
from daskrecon._fitting.race import Entrant, learns_nu, race
from daskrecon._fitting.sample import Sample
from daskrecon._fitting.studio import Studio
from daskrecon._maths.columns import Shape
from daskrecon._maths.coordinates import KernelCoordinates, Point
from daskrecon._maths.gp import GPFeatures
from daskrecon._maths.kernels import shape_of
from daskrecon._maths.trend import TrendOption
from daskrecon._types import Array, Partial

#: Least squares needs this many rows for each knot; with fewer it rewards interpolating the noise.
_ROWS_PER_KNOT = 4
_KERNEL_EVALUATIONS = 60


@dataclass(frozen=True)
class Tuned:
    point: Point
    trend: TrendOption
    notes: tuple[str, ...] = ()

    def features(self) -> GPFeatures:
        return GPFeatures.build(self.point.knots, self.point.shape, self.trend)

    def packed(self) -> Partial:
        shape = self.point.shape
        return {
            "knots": self.point.knots,
            "root": shape.root,
            "figures": np.array([shape.nu, shape.product, self.point.penalty]),
            "words": np.array([self.trend if isinstance(self.trend, str) else "", *self.notes]),
        }

    @classmethod
    def unpacked(cls, packed: Partial, options: Options) -> "Tuned":
        (nu, product, penalty), (trend, *notes) = (packed[k].tolist() for k in ("figures", "words"))
        point = Point(packed["knots"], Shape(packed["root"], nu, bool(product)), penalty)
        return cls(point, trend or options.trend, tuple(notes))


def tune(job: Job, sample: Sample, knots: Array, options: Options) -> Tuned:
    if options.tune == "none" and not isinstance(options.kernel, str) and options.trend != "auto":
        return Tuned(Point(knots, shape_of(options.kernel, knots.shape[1]), 0.0), options.trend)

    def compute() -> Partial:
        return _tune(Studio.of(job, sample, options), knots).packed()

    return Tuned.unpacked(job.runner.remember("tuning", [knots, sample.rows], compute), options)


def _tune(studio: Studio, knots: Array) -> Tuned:
    options = studio.options
    field = race(studio.runner, studio.rows, studio.spread, knots, options)
    if options.tune == "none" or options.budget.iterations == 0:
        return Tuned(field[0].point, field[0].trend)
    if options.tune == "all" and len(studio.rows) >= _ROWS_PER_KNOT * len(knots):
        placed, moved = place(studio, field)
        if moved:
            return Tuned(placed.point, placed.trend)
    return fit_kernel(studio, field[0])


def fit_kernel(studio: Studio, start: Entrant) -> Tuned:
    """Estimate the kernel's parameters, with the knots where they are."""
    options, point, notes = studio.options, start.point, []
    crowded = studio.n_rows < _ROWS_PER_KNOT * len(point.knots)
    kind = {"kernel": "squares", "gcv": "gcv", "all": "likelihood"}[options.tune]
    if crowded and kind == "squares":
        kind = "likelihood"
        notes.append("the kernel was tuned by likelihood: there are too few rows for least squares")
    evaluations = studio.evaluations(point, _KERNEL_EVALUATIONS, 1 if kind == "squares" else 3)
    free_penalty = kind != "squares" and not options.penalty
    rounds = (
        (evaluations // 3, evaluations - evaluations // 3) if kind == "squares" else (evaluations,)
    )
    with studio.problem(studio.rows, start.trend) as problem, studio.progress(evaluations) as watch:
        for count in rounds:
            point = problem.solve(point, options.penalty or None)[0].point
            steps = KernelCoordinates(
                point, studio.spread, nu=learns_nu(options), penalty=free_penalty
            )
            point = descend(problem, kind, steps, count, watch=watch).point
    return Tuned(replace(point), start.trend, tuple(notes))
