"""Two ways for `m="auto"` to get more knots from the sample."""

import math
from dataclasses import replace

import numpy as np

from daskrecon._fitting.descent import Problem
from daskrecon._fitting.gram import estimate
from daskrecon._fitting.grow import by_gain
from daskrecon._fitting.placement import FEW_EVALUATIONS, Placed, judge, place
from daskrecon._fitting.race import Entrant, race
from daskrecon._fitting.sample import distinct
from daskrecon._fitting.studio import FEWEST_EVALUATIONS, Studio
from daskrecon._fitting.tune import Tuned, fit_kernel, may_move

#: New knots are chosen on this many rows for each knot, and on no fewer than so many.
_ROWS_PER_KNOT, _FEWEST_ROWS = 8, 10_000
#: The next rougher smoothness, and the factor on the rates that keeps the kernel's width similar.
_ROUGHER = {math.inf: (1.5, 1.0), 1.5: (0.5, 0.6)}
#: A kernel this far behind in log error is not worth moving knots for.
_BEHIND = 0.3
_EVALUATIONS = 150


def chosen_knots(studio: Studio, last: Tuned, m: int) -> Tuned:
    """Add knots by gain, and tune again as the options say."""
    options, rows = studio.options, studio.training(m)
    some = rows[: max(_ROWS_PER_KNOT * m, _FEWEST_ROWS)]
    with studio.held(some) as job:
        # A kernel that suited few knots can be so flat that more would be redundant.
        for stretch in (1, 2):
            start = replace(last, point=replace(last.point, shape=last.point.shape.scaled(stretch)))
            found = estimate(job, start.features(), some[:0], options.penalty, label=None)
            new = by_gain(job, found, some, m - last.m, options.seed)
            if 2 * len(new) >= m - last.m or not options.descends:
                break
    grown = Entrant(replace(start.point, knots=np.vstack([last.point.knots, new])), last.trend)
    if not len(new) or not len(studio.held_out):
        return Tuned(grown.point, grown.trend)
    evaluations = studio.evaluations(grown.point, len(rows), _EVALUATIONS)
    # With so many knots that only a few steps are affordable, the steps gain next to nothing.
    tunes = options.descends and (evaluations > FEWEST_EVALUATIONS or options.budget.iterations)
    moves = tunes and options.tune == "all" and may_move(studio, m)
    if tunes and not moves:
        grown = replace(grown, point=fit_kernel(studio, rows, grown).point)
    with studio.problem(rows, last.trend) as problem:
        if not moves:
            return Tuned.of(studio, judge(studio, problem, grown))
        field = _with_rougher(studio, problem, grown)
        margin = _BEHIND * (evaluations >= FEW_EVALUATIONS)
        field = [placed for placed in field if placed.loss <= field[0].loss + margin]
        moved, still = place(studio, problem, rows, field, _EVALUATIONS)
    return Tuned.of(studio, moved if moved.safely_beats(still) else still)


def plain_knots(studio: Studio, last: Tuned, m: int) -> Tuned:
    """Random rows as knots. A kernel that was tuned along with moved knots is no guide to them."""
    rows, options = studio.training(m), replace(studio.options, trend=last.trend)
    entrant = race(studio.runner, rows, studio.spread, distinct(rows.X)[:m], options)[0]
    with studio.problem(rows, last.trend) as problem:
        entrant = _with_rougher(studio, problem, entrant)[0].entrant
    point = entrant.point
    if options.descends:
        point = fit_kernel(studio, rows[: _ROWS_PER_KNOT * m], entrant).point
    return more_plain_knots(studio, Tuned(point, last.trend), m)


def more_plain_knots(studio: Studio, last: Tuned, m: int) -> Tuned:
    """Random rows as knots of the same kernel, less those that are redundant."""
    rows = studio.training(m)
    point = replace(last.point, knots=distinct(rows.X)[:m])
    useful = np.sort(Tuned(point, last.trend).features().order)
    entrant = Entrant(replace(point, knots=point.knots[useful]), last.trend)
    with studio.problem(rows, last.trend) as problem:
        return Tuned.of(studio, judge(studio, problem, entrant))


def _with_rougher(studio: Studio, problem: Problem, entrant: Entrant) -> list[Placed]:
    """More knots resolve finer detail, which a rougher kernel may suit. The better comes first."""
    field, point = [entrant], entrant.point
    if studio.options.kernel == "auto" and point.shape.nu in _ROUGHER:
        nu, stretch = _ROUGHER[point.shape.nu]
        shape = replace(point.shape, nu=nu).scaled(stretch)
        field.append(replace(entrant, point=replace(point, shape=shape)))
    return sorted((judge(studio, problem, e) for e in field), key=lambda placed: placed.loss)
