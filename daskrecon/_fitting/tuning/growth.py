"""How `m="auto"` gets more global knots from the sample."""

import math
from dataclasses import replace

import numpy as np

from daskrecon._fitting.gram import estimate
from daskrecon._fitting.grow import by_gain
from daskrecon._fitting.tuning.descent import Problem
from daskrecon._fitting.tuning.kernel import fit_kernel, may_move
from daskrecon._fitting.tuning.placement import Scored, move_knots, score_held_out
from daskrecon._fitting.tuning.result import Tuned
from daskrecon._fitting.tuning.rounds import FEW_EVALUATIONS
from daskrecon._fitting.tuning.sample import FEWEST_EVALUATIONS, TuningSample

#: New knots are chosen on this many rows for each knot, and on no fewer than so many.
_ROWS_PER_KNOT, _FEWEST_ROWS = 8, 10_000
#: The next rougher smoothness, and the factor on the rates that keeps the kernel's width similar.
_ROUGHER = {math.inf: (1.5, 1.0), 1.5: (0.5, 0.6)}
#: A kernel this far behind in log error is not worth moving knots for.
_BEHIND = 0.3
#: Once they have moved, new knots gain up to about so many times what they did where they began.
_WITH_MOVING = 4
_EVALUATIONS = 150


def chosen_knots(sample: TuningSample, last: Tuned, m: int, arrears: float) -> Tuned:
    """Add knots by gain, and tune again as the options say.

    They are not moved if even then they would not lower the log error by `arrears`.
    """
    options = sample.options
    rows = sample.training(m)
    some = rows[: max(_ROWS_PER_KNOT * m, _FEWEST_ROWS)]
    with sample.job.holding(some, m) as job:
        # A kernel that suited few knots can be so flat that more would be redundant.
        for stretch, enough in ((1, 0.6), (2, 0.95), (4, 0)):
            start = replace(last, point=replace(last.point, shape=last.point.shape.scaled(stretch)))
            fit = estimate(job, start.features(), some[:0], options.penalty, label=None)
            new = by_gain(job, fit, some, m - last.m, options.seed)
            if len(new) >= enough * (m - last.m) or not options.descends:
                break
    grown = Tuned(replace(start.point, knots=np.vstack([last.point.knots, new])), last.trend)
    if not len(new) or not len(sample.held_out) or not options.descends:
        return grown
    evaluations = sample.evaluations(grown.point, len(rows), _EVALUATIONS)
    # With so many knots that only a few steps are affordable, the steps gain next to nothing.
    if evaluations <= FEWEST_EVALUATIONS and not options.budget.iterations:
        return grown
    if options.tune != "all" or not may_move(sample, m):
        return fit_kernel(sample, rows, grown)
    with sample.problem(rows, m, last.trend) as problem:
        starts = _with_rougher(sample, problem, grown)
        if arrears > 0:
            gain = score_held_out(sample, problem, last).loss - starts[0].loss
            if _WITH_MOVING * gain < arrears:
                return replace(starts[0].tuned, notes=())
        margin = _BEHIND * (evaluations >= FEW_EVALUATIONS)
        starts = [scored for scored in starts if scored.loss <= starts[0].loss + margin]
        moved, still = move_knots(sample, problem, rows, starts, _EVALUATIONS)
    return replace((moved if moved.safely_beats(still) else still).tuned, notes=())


def _with_rougher(sample: TuningSample, problem: Problem, candidate: Tuned) -> list[Scored]:
    """More knots resolve finer detail, which a rougher kernel may suit. The better comes first."""
    starts = [candidate]
    point = candidate.point
    if sample.options.kernel == "auto" and point.shape.nu in _ROUGHER:
        nu, stretch = _ROUGHER[point.shape.nu]
        shape = replace(point.shape, nu=nu).scaled(stretch)
        starts.append(replace(candidate, point=replace(point, shape=shape)))
    return sorted(
        (score_held_out(sample, problem, e) for e in starts), key=lambda scored: scored.loss
    )
