"""`m="auto"`: doubling the number of knots until that stops paying."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from daskrecon._fitting.descent import Problem
from daskrecon._fitting.gram import Estimate, estimate
from daskrecon._fitting.grow import by_gain
from daskrecon._fitting.job import Job
from daskrecon._fitting.limits import check_knots
from daskrecon._fitting.options import Options
from daskrecon._fitting.placement import Placed, judge, place
from daskrecon._fitting.race import Entrant, race
from daskrecon._fitting.sample import Sample, distinct
from daskrecon._fitting.state import Step
from daskrecon._fitting.studio import Studio
from daskrecon._fitting.tune import JOINT_EVALUATIONS, Tuned, fit_kernel, may_move
from daskrecon._fitting.univariate import univariate_features
from daskrecon._maths.kernels import NAMED

#: A doubling pays if it lowers GCV by this share.
_STABLE = 0.01
#: Growth ends after this many doublings in a row that do not pay. One can be a plateau: a
#: structure such as a daily cycle gives nothing until there are knots enough for it.
_PATIENCE = 2
#: Chosen and moved knots have fitted noise once held-out error is this share above GCV.
_OVERFITTED = 0.1
#: Rows for each knot on which new knots are chosen, and a kernel is tuned for plain rows.
_ROWS_PER_KNOT = 8
#: Beyond this many plain knots, the kernel is kept as it was tuned for fewer.
_MOST_TUNED = 1300
#: The next rougher kernel is tried with its rates times this, which keeps its shape similar.
_STRETCH = 0.6

History = tuple[Step, ...]


def most_knots(n: int, options: Options) -> int:
    """The budget's limit. By default it falls from 2,000 to 1,000 as passes become long."""
    return options.budget.max_knots or round(float(np.clip(2000 * (5e5 / n) ** 0.5, 1e3, 2e3)))


def _next_size(m: int, limit: int) -> int:
    return 2 * m if 2 * m * 1.25 <= limit else limit


@dataclass(frozen=True)
class _Rung:
    tuned: Tuned
    found: Estimate
    index: int

    @property
    def gcv(self) -> float:
        """log GCV, with what it overlooks added."""
        solution = self.found.solution
        return float(np.log(solution.gcv + self.tuned.optimism(solution) + 1e-300).mean())

    @property
    def overfitted(self) -> bool:
        return self.gcv - np.log(self.found.solution.gcv + 1e-300).mean() > _OVERFITTED


def _held_out(tuned: Tuned) -> float:
    return float(np.log(tuned.held_out[0] + 1e-300).sum())


def grow_gp(
    job: Job, sample: Sample, tuned: Tuned, options: Options
) -> tuple[Tuned, Estimate, History, str]:
    """Knots are added and tuned on the sample, so each size costs one pass over all rows."""
    ladder = _Ladder(Studio.of(job, sample, options), tuned)
    limit = most_knots(job.source.n_rows, options)
    check_knots(min(limit, sample.total), job.runner.client)
    # On the rows that chose the knots GCV flatters them, so held-out rows must agree with it.
    confirm = sample.total < 2 * len(sample.rows)
    history, best, overfitted = list[Step](), None, False
    while True:
        m = len(tuned.point.knots)
        found = estimate(job, tuned.features(), sample.rows, options.penalty, label=f"Gram, m={m}")
        rung = _Rung(tuned, found, len(history))
        history.append(Step._of(m, found.solution, "auto" if history else "fit"))
        job.runner.progress.say(f"m={m}: GCV {history[-1].gcv:.6g}")
        if best is None or _pays(rung, best, confirm):
            best = rung
        idle, overfitted = rung.index - best.index, overfitted or rung.overfitted
        stopped_by = "max_knots" if m >= limit and not idle else "gcv"
        if idle >= _PATIENCE or m >= limit:
            break
        tuned = ladder.climb(_next_size(m, limit), overfitted, stalled=idle > 0)
        if len(tuned.point.knots) <= m:  # no row is left that would change the fit
            break
    tried = [f"m={step.m} was tried, and did not pay" for step in history[best.index + 1 :]]
    tuned = replace(best.tuned, notes=(*best.tuned.notes, *tried))
    return tuned, best.found, tuple(history[: best.index + 1]), stopped_by


def _pays(rung: _Rung, best: _Rung, confirm: bool) -> bool:
    if not (confirm and rung.tuned.held_out.size and best.tuned.held_out.size):
        return rung.gcv < best.gcv - _STABLE
    gain = _held_out(best.tuned) - _held_out(rung.tuned)
    return gain > 0 and (rung.gcv < best.gcv - _STABLE or (best.overfitted and gain > _STABLE))


class _Ladder:
    """Two ways to more knots.

    Knots that are chosen by gain and then moved are best for as long as the rows can pin them
    down. Once they fit noise, plain rows as knots are tried too, and in the end take over.
    """

    def __init__(self, studio: Studio, first: Tuned) -> None:
        self.studio = studio
        self.chosen: Tuned | None = first
        self.plain: Tuned | None = None

    def climb(self, m: int, overfitted: bool, stalled: bool) -> Tuned:
        last = self.chosen
        if overfitted or last is None:
            self.plain = self._remembered("plain", self._plain, self.plain or last, m)
            if last is None or stalled or _held_out(self.plain) < _held_out(last):
                self.chosen = None
                return self.plain
        self.chosen = self._remembered("chosen", self._chosen, last, m)
        return min(filter(None, (self.chosen, self.plain)), key=_held_out)

    def _remembered(
        self, kind: str, step: Callable[[Tuned, int], Tuned], last: Tuned | None, m: int
    ) -> Tuned:
        assert last is not None
        studio, label = self.studio, f"growth to {m} {kind} knots"
        given = [kind, last.point, m, studio.rows]
        packed = studio.runner.remember(label, given, lambda: step(last, m).packed())
        return Tuned.unpacked(packed, studio.options)

    def _chosen(self, last: Tuned, m: int) -> Tuned:
        studio, options = self.studio, self.studio.options
        rows = studio.training(m)
        some = rows[: max(_ROWS_PER_KNOT * m, 10_000)]
        with studio.held(some) as job:
            found = estimate(job, last.features(), some[:0], options.penalty, label=None)
            new = by_gain(job, found, some, m - len(last.point.knots), options.seed)
        grown = Entrant(replace(last.point, knots=np.vstack([last.point.knots, new])), last.trend)
        if not len(new) or not len(studio.held_out):
            return Tuned(grown.point, grown.trend)
        tunes = options.tune != "none" and options.budget.iterations != 0
        moves = tunes and options.tune == "all" and may_move(studio, m)
        if tunes and not moves:
            grown = replace(grown, point=fit_kernel(studio, rows, grown).point)
        with studio.problem(rows, last.trend) as problem:
            best = self._or_rougher(problem, grown)
            if moves:
                evaluations = studio.evaluations(grown.point, len(rows), JOINT_EVALUATIONS)
                moved, _ = place(studio, problem, [best], evaluations)
                best = moved if moved.safely_beats(best) else best
        return Tuned.of(studio, best)

    def _plain(self, last: Tuned, m: int) -> Tuned:
        studio, options = self.studio, self.studio.options
        rows = studio.training(m)
        knots = distinct(rows.X)[:m]
        entrant = Entrant(replace(last.point, knots=knots), last.trend)
        if self.plain is None:  # a kernel that was tuned along with moved knots is no guide
            given = replace(options, trend=last.trend)
            entrant = race(studio.runner, rows, studio.spread, knots, given)[0]
        with studio.problem(rows, last.trend) as problem:
            best = self._or_rougher(problem, entrant)
            if m <= _MOST_TUNED and options.tune != "none" and options.budget.iterations != 0:
                tuned = fit_kernel(studio, rows[: _ROWS_PER_KNOT * m], best.entrant)
                best = judge(studio, problem, Entrant(tuned.point, tuned.trend))
        return Tuned.of(studio, best)

    def _or_rougher(self, problem: Problem, entrant: Entrant) -> Placed:
        """More knots resolve finer detail, which a rougher kernel may suit."""
        point = entrant.point
        rougher = [nu for nu in NAMED.values() if nu < point.shape.nu]
        field = [entrant]
        if self.studio.options.kernel == "auto" and rougher:
            shape = replace(point.shape, nu=rougher[0]).scaled(_STRETCH)
            field.append(replace(entrant, point=replace(point, shape=shape)))
        return min((judge(self.studio, problem, e) for e in field), key=lambda placed: placed.loss)


def grow_univariate(
    job: Job, sample: Sample, m: int, options: Options
) -> tuple[Estimate, History, str]:
    assert isinstance(options.interpolator, str)
    limit, history, fits = most_knots(job.source.n_rows, options), list[Step](), list[Estimate]()
    knots, best = options.knots, 0
    while True:
        features = univariate_features(options.interpolator, m, knots, sample)
        size = len(features.knots)
        fits.append(estimate(job, features, sample.rows, options.penalty, label=f"Gram, m={size}"))
        history.append(Step._of(size, fits[-1].solution, "auto" if history else "fit"))
        if history[-1].gcv < (1 - _STABLE) * history[best].gcv:
            best = len(history) - 1
        idle = len(history) - 1 - best
        if idle >= _PATIENCE or size < m or m >= limit:
            stopped_by = "max_knots" if size >= limit and not idle else "gcv"
            return fits[best], tuple(history[: best + 1]), stopped_by
        knots, m = None, _next_size(m, limit)
