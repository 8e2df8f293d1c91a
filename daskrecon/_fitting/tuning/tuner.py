"""The tuner: built once for a sample, then asked for a first model and for larger ones."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from daskrecon._engine.rows import Rows
from daskrecon._fitting.job import Job
from daskrecon._fitting.options import Options
from daskrecon._fitting.sample import Sample
from daskrecon._fitting.tuning.growth import chosen_knots
from daskrecon._fitting.tuning.kernel import fit_kernel, may_move
from daskrecon._fitting.tuning.placement import move_knots, score_held_out
from daskrecon._fitting.tuning.result import Tuned
from daskrecon._fitting.tuning.sample import TuningSample
from daskrecon._fitting.tuning.trials import Candidate, try_kernels
from daskrecon._maths.coordinates import Point
from daskrecon._maths.kernels import shape_of
from daskrecon._maths.solve import Solution
from daskrecon._types import Array

#: With every row a knot an evaluation costs n³, so by default the kernel is tuned on this many.
_MOST_EXACT = 1000
_JOINT_EVALUATIONS = 240
#: Differences in log GCV.
_FAR_BEHIND, _CLEARLY = 0.3, 0.1
_CUT_SHORT = (
    "tuning was still gaining when its budget ran out; a larger Budget.iterations would help"
)


@dataclass(frozen=True)
class Tuner:
    """Learns from the rows of `sample`, with their weights. Each answer is checkpointed.

    The job's own rows are read only if the budget asks for all of them.
    """

    job: Job
    sample: Sample
    options: Options

    def first(self, knots: Array) -> Tuned:
        """The kernel and the trend for these knots, and the knots moved if that pays."""
        options = self.options
        given = not isinstance(options.kernel, str) and options.trend != "auto"
        if options.tune == "none" and given:
            assert not isinstance(options.kernel, str)
            return Tuned(Point(knots, shape_of(options.kernel, knots.shape[1]), 0.0), options.trend)
        return self._remembered("tuning", [knots], lambda: _first(self._scaled, knots))

    def chosen_knots(self, last: Tuned, m: int) -> Tuned:
        """Up to m knots: those of `last`, and the rows that gain most, tuned together."""
        given = ["chosen_knots", last.point, m]
        return self._remembered(
            f"growth to m={m}", given, lambda: chosen_knots(self._scaled, last, m)
        )

    @property
    def seen(self) -> Rows:
        """The rows that knots may be moved for."""
        return self.sample.rows[: len(self.sample.rows) - len(self._scaled.held_out)]

    def unseen(self, tuned: Tuned, solution: Solution) -> int:
        """How many of the sample's last rows the knots never saw, if the others flatter them."""
        return len(self._scaled.held_out) if tuned.optimism(solution).any() else 0

    @cached_property
    def _scaled(self) -> TuningSample:
        return TuningSample.of(self.job, self.sample, self.options)

    def _remembered(self, label: str, given: Sequence[object], make: Callable[[], Tuned]) -> Tuned:
        given = [*given, self.sample.rows]
        packed = self.job.runner.remember(label, given, lambda: make().packed())
        return Tuned.unpacked(packed, self.options)


def _first(sample: TuningSample, knots: Array) -> Tuned:
    options = sample.options
    candidates = try_kernels(sample.runner, sample.rows, sample.spread, knots, options)
    if not options.descends:
        return Tuned(candidates[0].point, candidates[0].trend)
    if options.tune == "all" and may_move(sample, len(knots)):
        rows = sample.training(len(knots))
        with sample.problem(rows, candidates[0].trend) as problem:
            finalists = [
                score_held_out(sample, problem, candidate) for candidate in _finalists(candidates)
            ]
            moved, still = move_knots(sample, problem, rows, finalists, _JOINT_EVALUATIONS)
        if moved.safely_beats(still):
            return Tuned.of(sample, moved, (_CUT_SHORT,) * moved.cut_short)
        kept = fit_kernel(sample, sample.rows, candidates[0])
        if options.m == "auto":  # larger sizes are compared with this one on held-out rows
            kept = replace(kept, held_out=Tuned.of(sample, still).held_out)
        return replace(kept, notes=("the knots were not moved: held-out rows showed no gain",))
    if options.m == "all" and len(knots) > _MOST_EXACT and options.budget.iterations is None:
        some, start = sample.rows[:_MOST_EXACT], candidates[0]
        tuned = fit_kernel(sample, some, replace(start, point=replace(start.point, knots=some.X)))
        note = f"the kernel was tuned on {_MOST_EXACT:,} rows; set Budget.iterations to use all"
        return Tuned(replace(tuned.point, knots=knots), tuned.trend, (*tuned.notes, note))
    return fit_kernel(sample, sample.rows, candidates[0])


def _finalists(candidates: list[Candidate]) -> list[Candidate]:
    """Moving knots can make up much ground, so only those far behind are out.

    A linear trend ties up d knots that could move, and must be clearly ahead to stay in.
    """
    close = [e for e in candidates if e.score <= candidates[0].score + _FAR_BEHIND]
    best_constant = min((e.score for e in candidates if e.trend == "constant"), default=np.inf)
    linear = [e for e in close if e.trend == "linear" and e.score < best_constant - _CLEARLY]
    return [e for e in close if e.trend != "linear"] + linear or candidates[:1]
