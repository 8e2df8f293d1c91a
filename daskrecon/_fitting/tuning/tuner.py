"""The tuner: built once for a sample, then asked for a first model and for larger ones."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from daskrecon._engine.rows import Rows
from daskrecon._errors import option
from daskrecon._fitting.job import Job
from daskrecon._fitting.options import Options
from daskrecon._fitting.sample import Sample
from daskrecon._fitting.tuning.flattening import flattened
from daskrecon._fitting.tuning.growth import chosen_knots
from daskrecon._fitting.tuning.kernel import fit_kernel, may_move
from daskrecon._fitting.tuning.placement import move_knots, score_held_out
from daskrecon._fitting.tuning.result import Tuned
from daskrecon._fitting.tuning.sample import TuningSample
from daskrecon._fitting.tuning.trials import try_kernels
from daskrecon._maths.coordinates import Point
from daskrecon._maths.kernels import shape_of
from daskrecon._types import Array

#: With every row a knot an evaluation costs n³, so by default the kernel is tuned on this many.
_MOST_EXACT = 1000
_JOINT_EVALUATIONS = 240
#: Differences in log GCV.
_FAR_BEHIND, _AHEAD = 0.3, 0.1


@dataclass(frozen=True)
class Tuner:
    """Learns from the rows of `sample`, with their weights. Each answer is checkpointed.

    The job's own rows are read only if the budget asks for all of them.
    """

    job: Job
    sample: Sample
    options: Options
    #: The rows by which a checkpoint knows the sample.
    identity: Rows

    def first(self, knots: Array) -> Tuned:
        """The kernel and the trend for these knots, and the knots moved if that pays."""
        options = self.options
        given = not isinstance(options.kernel, str) and options.trend != "auto"
        if options.tune == "none" and given:
            assert not isinstance(options.kernel, str)
            return Tuned(Point(knots, shape_of(options.kernel, knots.shape[1]), 0.0), options.trend)
        return self._remembered("tuning", [knots], lambda: _first(self._scaled, knots))

    def continued(self, last: Tuned) -> Tuned:
        """From where the tuning for another response ended, or afresh if no knot may move."""
        if self.options.tune != "all" or not may_move(self._scaled, last.m):
            return self.first(last.point.knots)
        given = ["continued", last.point]
        return self._remembered("tuning", given, lambda: _continued(self._scaled, last))

    def untuned(self, knots: Array) -> Tuned:
        """As `first` with `tune="none"`, under a name of its own in a checkpoint."""
        return self._remembered("scaling", [knots], lambda: _first(self._scaled, knots))

    def chosen_knots(self, last: Tuned, m: int, arrears: float) -> Tuned:
        """Up to m knots: those of `last`, and the rows that gain most, tuned together."""
        given = ["chosen_knots", last.point, m]
        return self._remembered(
            f"growth to m={m}", given, lambda: chosen_knots(self._scaled, last, m, arrears)
        )

    def flattened(self, tuned: Tuned) -> Tuned:
        """With the overall scale that suits all the rows that the sample was drawn from."""
        total = self.sample.total
        return self._remembered(
            "flattening", [tuned.point, total], lambda: flattened(self._scaled, tuned, total)
        )

    @cached_property
    def _scaled(self) -> TuningSample:
        return TuningSample.of(self.job, self.sample, self.options)

    def _remembered(self, label: str, given: Sequence[object], make: Callable[[], Tuned]) -> Tuned:
        given = [*given, self.identity]
        packed = self.job.runner.remember(label, given, lambda: make().packed())
        return Tuned.unpacked(packed, self.options)


def _first(sample: TuningSample, knots: Array) -> Tuned:
    options = sample.options
    trials = try_kernels(sample.runner, sample.rows, sample.spread, knots, options)
    best = trials[0][1]
    if not options.descends:
        return best
    if options.tune == "all" and may_move(sample, len(knots)):
        rows = sample.training(len(knots))
        with sample.problem(rows, len(knots), best.trend) as problem:
            starts = [score_held_out(sample, problem, tuned) for tuned in _finalists(trials)]
            moved, still = move_knots(sample, problem, rows, starts, _JOINT_EVALUATIONS)
        if moved.safely_beats(still):
            return moved.tuned
        kept = fit_kernel(sample, sample.rows, best)
        note = "the knots were not moved, since that did not predict held-out rows better"
        return replace(kept, notes=(note,))
    if options.m == "all" and len(knots) > _MOST_EXACT and options.budget.iterations is None:
        some = sample.rows[:_MOST_EXACT]
        tuned = fit_kernel(sample, some, replace(best, point=replace(best.point, knots=some.X)))
        note = f"the kernel was tuned on {_MOST_EXACT:,} rows; set "
        note += option("Budget.iterations") + " to use all"
        return Tuned(replace(tuned.point, knots=knots), tuned.trend, (*tuned.notes, note))
    return fit_kernel(sample, sample.rows, best)


def _continued(sample: TuningSample, last: Tuned) -> Tuned:
    rows = sample.training(last.m)
    with sample.problem(rows, last.m, last.trend) as problem:
        start = score_held_out(sample, problem, last)
        moved, still = move_knots(sample, problem, rows, [start], _JOINT_EVALUATIONS)
    return (moved if moved.safely_beats(still) else still).tuned


def _finalists(trials: list[tuple[float, Tuned]]) -> list[Tuned]:
    """Moving knots can make up much ground, so only those far behind are out.

    A linear trend ties up d knots that could move, and must be clearly ahead to stay in.
    """
    close = [(score, tuned) for score, tuned in trials if score <= trials[0][0] + _FAR_BEHIND]
    constant = min((score for score, tuned in trials if tuned.trend == "constant"), default=np.inf)
    return [
        tuned for score, tuned in close if tuned.trend != "linear" or score < constant - _AHEAD
    ] or [trials[0][1]]
