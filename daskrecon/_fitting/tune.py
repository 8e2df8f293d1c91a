"""Learning the kernel, and the knots' positions, on the sample."""

from dataclasses import dataclass, field, replace

import numpy as np

from daskrecon._engine.rows import Rows
from daskrecon._fitting.descent import descend
from daskrecon._fitting.job import Job
from daskrecon._fitting.options import Options
from daskrecon._fitting.placement import Placed, judge, place
from daskrecon._fitting.race import Entrant, learns_nu, race
from daskrecon._fitting.sample import Sample
from daskrecon._fitting.studio import Studio
from daskrecon._maths.columns import Shape
from daskrecon._maths.coordinates import KernelCoordinates, Point
from daskrecon._maths.gp import GPFeatures
from daskrecon._maths.kernels import shape_of
from daskrecon._maths.objective import Kind
from daskrecon._maths.solve import Solution
from daskrecon._maths.trend import TrendOption
from daskrecon._types import Array, Partial

#: Least squares needs this many rows for each knot; with fewer it rewards interpolating the noise.
_ROWS_PER_KNOT = 4
_FEWEST_TO_HOLD_OUT = 200
#: With every row a knot an evaluation costs n³, so by default the kernel is tuned on this many.
_MOST_EXACT = 1000
_KERNEL_EVALUATIONS = 60
_JOINT_EVALUATIONS = 240
#: Differences in log GCV.
_FAR_BEHIND, _CLEARLY = 0.3, 0.1
_OBJECTIVES: dict[str, Kind] = {"kernel": "squares", "gcv": "gcv", "all": "likelihood"}
_CUT_SHORT = (
    "tuning was still gaining when its budget ran out; a larger Budget.iterations would help"
)


@dataclass(frozen=True)
class Tuned:
    point: Point
    trend: TrendOption
    notes: tuple[str, ...] = ()
    #: The mean squared error of each target on held-out rows and its standard error, (2, t).
    held_out: Array = field(default_factory=lambda: np.zeros((2, 0)))

    @classmethod
    def of(cls, studio: Studio, placed: Placed, notes: tuple[str, ...] = ()) -> "Tuned":
        errors = placed.errors * studio.scaling.scale**2
        held_out = np.array([errors.mean(axis=0), errors.std(axis=0) / np.sqrt(len(errors))])
        return cls(placed.entrant.point, placed.entrant.trend, notes, held_out)

    @property
    def m(self) -> int:
        return len(self.point.knots)

    @property
    def loss(self) -> float:
        """The logarithm of the held-out error."""
        return float(np.log(self.held_out[0] + 1e-300).mean())

    def optimism(self, solution: Solution) -> Array:
        """How far GCV understates the error, because it does not count the knots' own freedom."""
        if not self.held_out.size:
            return np.zeros(len(solution.gcv))
        return np.maximum(self.held_out[0] - self.held_out[1] - solution.gcv, 0)

    def features(self) -> GPFeatures:
        return GPFeatures.build(self.point.knots, self.point.shape, self.trend)

    def packed(self) -> Partial:
        shape = self.point.shape
        return {
            "knots": self.point.knots,
            "root": shape.root,
            "held_out": self.held_out,
            "figures": np.array([shape.nu, shape.product, self.point.penalty]),
            "words": np.array([self.trend if isinstance(self.trend, str) else "", *self.notes]),
        }

    @classmethod
    def unpacked(cls, packed: Partial, options: Options) -> "Tuned":
        (nu, product, penalty), (trend, *notes) = (packed[k].tolist() for k in ("figures", "words"))
        point = Point(packed["knots"], Shape(packed["root"], nu, bool(product)), penalty)
        return cls(point, trend or options.trend, tuple(notes), packed["held_out"])


def tune(job: Job, sample: Sample, knots: Array, options: Options) -> Tuned:
    if options.tune == "none" and not isinstance(options.kernel, str) and options.trend != "auto":
        return Tuned(Point(knots, shape_of(options.kernel, knots.shape[1]), 0.0), options.trend)

    def compute() -> Partial:
        return _tune(Studio.of(job, sample, options), knots).packed()

    return Tuned.unpacked(job.runner.remember("tuning", [knots, sample.rows], compute), options)


def _tune(studio: Studio, knots: Array) -> Tuned:
    options = studio.options
    entrants = race(studio.runner, studio.rows, studio.spread, knots, options)
    if not options.descends:
        return Tuned(entrants[0].point, entrants[0].trend)
    if options.tune == "all" and may_move(studio, len(knots)):
        rows = studio.training(len(knots))
        with studio.problem(rows, entrants[0].trend) as problem:
            finalists = [judge(studio, problem, entrant) for entrant in _finalists(entrants)]
            moved, still = place(studio, problem, rows, finalists, _JOINT_EVALUATIONS)
        if moved.safely_beats(still):
            return Tuned.of(studio, moved, (_CUT_SHORT,) * moved.cut_short)
        kept = fit_kernel(studio, studio.rows, entrants[0])
        if options.m == "auto":  # larger sizes are compared with this one on held-out rows
            kept = replace(kept, held_out=Tuned.of(studio, still).held_out)
        return replace(kept, notes=("the knots were not moved: held-out rows showed no gain",))
    if options.m == "all" and len(knots) > _MOST_EXACT and options.budget.iterations is None:
        some, start = studio.rows[:_MOST_EXACT], entrants[0]
        tuned = fit_kernel(studio, some, replace(start, point=replace(start.point, knots=some.X)))
        note = f"the kernel was tuned on {_MOST_EXACT:,} rows; set Budget.iterations to use all"
        return Tuned(replace(tuned.point, knots=knots), tuned.trend, (*tuned.notes, note))
    return fit_kernel(studio, studio.rows, entrants[0])


def may_move(studio: Studio, m: int) -> bool:
    return len(studio.rows) >= max(_ROWS_PER_KNOT * m, _FEWEST_TO_HOLD_OUT)


def _finalists(entrants: list[Entrant]) -> list[Entrant]:
    """Moving knots can make up much ground, so only those far behind are out.

    A linear trend ties up d knots that could move, and must be clearly ahead to stay in.
    """
    close = [e for e in entrants if e.score <= entrants[0].score + _FAR_BEHIND]
    best_constant = min((e.score for e in entrants if e.trend == "constant"), default=np.inf)
    linear = [e for e in close if e.trend == "linear" and e.score < best_constant - _CLEARLY]
    return [e for e in close if e.trend != "linear"] + linear or entrants[:1]


def fit_kernel(studio: Studio, rows: Rows, start: Entrant) -> Tuned:
    """Estimate the kernel's parameters, with the knots where they are."""
    options, point, notes = studio.options, start.point, tuple[str, ...]()
    kind = _OBJECTIVES[options.tune]
    if kind == "squares" and studio.n_rows < _ROWS_PER_KNOT * len(point.knots):
        kind = "likelihood"
        notes += ("the kernel was tuned by likelihood: there are too few rows for least squares",)
    squares = kind == "squares"
    total = studio.evaluations(point, len(rows), _KERNEL_EVALUATIONS, 1 if squares else 3)
    learns = {"nu": learns_nu(options), "penalty": not (squares or options.penalty)}
    with (
        studio.problem(rows, start.trend) as problem,
        studio.progress(total * problem.n_rows) as tick,
    ):
        # Least squares holds its ridge fixed, so the ridge is chosen again part of the way.
        for count in (total // 3, total - total // 3) if squares else (total,):
            point = problem.solve(point, options.penalty)[0].point
            steps = KernelCoordinates(point, studio.spread, **learns)
            point = descend(problem, kind, steps, count, tick=tick).point
    return Tuned(point, start.trend, notes)
