"""`m="auto"`: doubling the number of knots until that stops paying."""

from dataclasses import replace

import numpy as np

from daskrecon._fitting.gram import Estimate, estimate
from daskrecon._fitting.job import Job
from daskrecon._fitting.limits import check_knots
from daskrecon._fitting.options import Options
from daskrecon._fitting.sample import Sample
from daskrecon._fitting.tuning.result import Tuned
from daskrecon._fitting.tuning.tuner import Tuner
from daskrecon._fitting.univariate import univariate_features
from daskrecon._predictors.state import Step

#: A doubling pays if it lowers GCV by this share.
_STABLE = 0.01
#: Doubling ends after this many in a row that do not pay. One can be a plateau: a structure such
#: as a daily cycle gives nothing until there are knots enough for it.
_PATIENCE = 2
#: One is enough once held-out error is this share above GCV: the knots are fitting noise.
_OVERFITTED = 0.25
#: The number of plain knots in the leap, and how close it must come for the limit to be tried.
_LEAP, _PROMISING = 1000, 0.15

History = tuple[Step, ...]


def most_knots(n: int, options: Options) -> int:
    """The budget's limit. By default it falls from 2,000 to 1,000 as passes become long."""
    return options.budget.max_knots or round(float(np.clip(2000 * (5e5 / n) ** 0.5, 1e3, 2e3)))


def _next_size(m: int, limit: int) -> int:
    """Twice m, or the limit if that would leave only a short step to it."""
    return 2 * m if 3 * m <= limit else limit


def grow_gp(tuner: Tuner, tuned: Tuned) -> tuple[Tuned, Estimate, History, str]:
    """Knots are added and tuned on the sample, so each size costs one pass over all rows.

    Knots that are chosen by gain and then moved are best while the rows can pin them down. When
    they stop paying, one leap to many plain rows as knots looks for detail that they cannot see.
    """
    job, sample, options = tuner.job, tuner.sample, tuner.options
    limit = most_knots(job.source.n_rows, options)
    check_knots(min(limit, sample.total), job.runner.client)
    ladder = _Ladder(tuner, tuned)
    while ladder.idle < _PATIENCE - ladder.overfitted and tuned.m < limit:
        last, tuned = tuned, tuner.chosen_knots(tuned, _next_size(tuned.m, limit))
        if tuned.m == last.m:  # no row is left that would change the fit
            break
        ladder.offer(tuned)
        if tuned.m < 1.5 * last.m and tuned.point.shape.nu == last.point.shape.nu:
            break  # most rows would be redundant as knots of this kernel
    at_limit = ladder.tuned.m >= limit
    most = min(limit, tuner.rows_for(limit) // 2)
    if not at_limit and ladder.tuned.m < most and ladder.tuned.held_out.size:
        leap = tuner.plain_knots(ladder.tuned, _LEAP if most > 1.25 * _LEAP else most)
        if _LEAP <= leap.m < most and leap.loss < ladder.tuned.loss + _PROMISING:
            further = tuner.more_plain_knots(leap, most)
            leap = min(leap, further, key=lambda candidate: candidate.loss)
        if leap.loss < ladder.tuned.loss - _STABLE:
            ladder.offer(leap)
    # At the limit, a few knots may have been left out as redundant.
    return *ladder.result(), "max_knots" if ladder.tuned.m >= 0.95 * limit else "gcv"


class _Ladder:
    """The sizes that were fitted to all rows, and the last one that paid."""

    def __init__(self, tuner: Tuner, first: Tuned) -> None:
        self.job, self.sample, self.options = tuner.job, tuner.sample, tuner.options
        self.tuned, self.found = first, self._fit(first)
        self.history = [Step._of(first.m, self.found.solution, "fit")]
        self.failed: list[int] = []
        self.overfitted = False

    @property
    def idle(self) -> int:
        return len(self.failed)

    def _fit(self, tuned: Tuned) -> Estimate:
        label, rows = f"Gram matrix, m={tuned.m}", self.sample.rows
        return estimate(self.job, tuned.features(), rows, self.options.penalty, label=label)

    def offer(self, tuned: Tuned) -> None:
        found = self._fit(tuned)
        step = Step._of(tuned.m, found.solution, "auto")
        self.job.runner.progress.say(f"m={step.m}: GCV {step.gcv:.6g}")
        pays = step.gcv < (1 - _STABLE) * self.history[-1].gcv
        # On the rows that chose the knots GCV flatters them, so held-out rows have the last word.
        small = self.sample.total < 2 * len(self.sample.rows)
        if small and tuned.held_out.size and self.tuned.held_out.size:
            gain = self.tuned.loss - tuned.loss
            flattered = self.tuned.optimism(self.found.solution).any()
            pays = gain > 0 and (pays or (bool(flattered) and gain > _STABLE))
        self.overfitted = bool(
            np.any(tuned.optimism(found.solution) > _OVERFITTED * found.solution.gcv)
        )
        if pays:
            self.tuned, self.found, self.failed = tuned, found, []
            self.history.append(step)
        else:
            self.failed.append(step.m)

    def result(self) -> tuple[Tuned, Estimate, History]:
        tried = [f"m={m} was tried, and did not pay" for m in self.failed]
        return replace(self.tuned, notes=(*self.tuned.notes, *tried)), self.found, (*self.history,)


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
