"""`m="auto"`: the global basis doubles while that pays, and patches take over if they pay more."""

import math
from dataclasses import dataclass, replace

import numpy as np

from daskrecon._fitting import limits
from daskrecon._fitting.gram import Estimate, estimate
from daskrecon._fitting.job import Job
from daskrecon._fitting.local.level import LocalLevel, Proposal
from daskrecon._fitting.options import Options
from daskrecon._fitting.sample import Sample
from daskrecon._fitting.tuning.result import Tuned
from daskrecon._fitting.tuning.tuner import Tuner
from daskrecon._fitting.univariate import univariate_features
from daskrecon._predictors.base import Predictor
from daskrecon._predictors.state import Step
from daskrecon._types import Array

#: A larger model pays if it lowers the error by this share.
_STABLE = 0.01
#: Doubling ends after this many in a row that do not pay. One can be a plateau: a structure such
#: as a daily cycle gives nothing until there are knots enough for it.
_PATIENCE = 2
#: One is enough once held-out error is this share above GCV: the knots are fitting noise.
_OVERFITTED = 0.25
#: The global basis starts with at most so many knots, and has at least so many before patches are
#: tried. One doubling at least lies between, which shows how fast its error falls.
FIRST_KNOTS, _BEFORE_PATCHES = 40, 60
#: Doubling goes on while it gains this share of what patches would, in log error.
_KEEPING_UP = 0.5
#: The default limits on the local knots, and on their number times the columns.
_LOCAL_KNOTS, _LOCAL_VALUES = 2_000_000, 24_000_000
#: Patches need this many knots to be better than a global basis of as many.
FEWEST_LOCAL = 200
#: In log error.
_CLEARLY = 0.2

History = tuple[Step, ...]


@dataclass(frozen=True)
class Chosen:
    predictor: Predictor
    #: How the global basis was tuned, if it was, and fitted.
    tuned: Tuned | None
    found: Estimate
    history: History
    stopped_by: str | None = None
    notes: tuple[str, ...] = ()


def most_knots(n: int, options: Options) -> int:
    """The limit on a global basis. It falls from 2,000 to 1,000 as passes become long."""
    usual = round(float(np.clip(2000 * (5e5 / n) ** 0.5, 1e3, 2e3)))
    return min(options.budget.max_knots or usual, 2000 if options.interpolator == "gp" else 10**9)


def next_size(m: int, limit: int) -> int:
    """Twice m, or the limit if that would leave only a short step to it."""
    return 2 * m if 3 * m <= limit else limit


def _error_of(chosen: Chosen) -> float:
    return _mean_log(chosen.predictor.statistics.gcv)


def choose_size(tuner: Tuner, first: Tuned, exact: Chosen | None) -> Chosen:
    """`exact` is the process of all rows, if they are few. It then takes the patches' place."""
    job, options = tuner.job, tuner.options
    growth = _Growth(tuner, first)
    while growth.tried.m < _BEFORE_PATCHES and growth.double(_PATIENCE):
        pass
    if exact is not None:
        while growth.gain >= _KEEPING_UP * (growth.error - _error_of(exact)) and growth.double(1):
            pass
        # A basis that is level with it has had the luck of fewer held-out rows.
        return exact if _error_of(exact) < growth.error + _CLEARLY else growth.chosen()
    if (
        room := local_room(job, tuner.sample, options, growth.tuned.m)
    ) < FEWEST_LOCAL or not options.descends:
        while growth.double(_PATIENCE):
            pass
        return growth.chosen()
    level = LocalLevel(job, tuner.sample, options, room)
    best = _Offer.over(growth, level)
    # The patches have looked for any structure behind a plateau, so patience is not needed.
    while growth.gain >= _KEEPING_UP * (growth.error - best.error) and growth.double(1):
        pass
    if best.proposal.basis is not growth.basis and best.error < best.before:
        if (left := local_room(job, tuner.sample, options, growth.tuned.m)) != room:
            level = replace(level, count=left)
        if level.count >= FEWEST_LOCAL:
            best = min(best, _Offer.over(growth, level), key=lambda offer: offer.error)
    chosen, wanted = growth.chosen(), growth.error + math.log1p(-growth.worthwhile)
    if best.error < growth.error:
        under, count, proposal = best.chosen, len(best.proposal.knots), best.proposal.thinned()
        stop = (
            "noise" if len(proposal.knots) < count else "rows" if count < best.room else "max_knots"
        )
        del level, best
        patched = proposal.solved(job.runner, options.seed)
        step = Step._of(patched.n_knots, patched.statistics, "patches")
        job.runner.progress.say(f"m={step.m:,} in patches: left-out error {step.gcv:.6g}")
        if _mean_log(patched.statistics.gcv) < wanted:
            return replace(
                under, predictor=patched, history=(*under.history, step), stopped_by=stop
            )
    return replace(chosen, notes=(*chosen.notes, "patches were tried, and did not pay"))


@dataclass(frozen=True)
class _Offer:
    """Patches over one size of the global basis, with the log error before and after them."""

    chosen: Chosen
    proposal: Proposal
    room: int
    before: float
    error: float

    @classmethod
    def over(cls, growth: "_Growth", level: LocalLevel) -> "_Offer":
        proposal = level.propose(growth.basis, growth.unseen)
        error = growth.error + _mean_log(proposal.remaining)
        return cls(growth.chosen(), proposal, level.count, growth.error, error)


def local_room(job: Job, sample: Sample, options: Options, m: int) -> int:
    """The most local knots that the budget and the memory allow."""
    asked = options.budget.max_knots
    inputs, targets = sample.rows.X.shape[1], sample.rows.y.shape[1]
    room = asked - m if asked else min(_LOCAL_KNOTS, _LOCAL_VALUES // (inputs + 4 * targets))
    if (count := min(room, sample.total)) > len(sample.rows):
        if not asked:  # the driver's alone, so that the model does not depend on the workers
            room = min(room, limits.most_local_knots(inputs, targets, None)[0] // 2)
        limits.check_patches(min(room, count), inputs, targets, job.runner.client)
    return room if sample.total >= FEWEST_LOCAL else 0


def _mean_log(errors: Array) -> float:
    return float(np.log(errors + 1e-290).mean())


class _Growth:
    """A global basis that doubles. Knots are added and tuned on the sample, so each size costs one
    pass over all rows.
    """

    def __init__(self, tuner: Tuner, first: Tuned) -> None:
        self._tuner, self._job, self._sample = tuner, tuner.job, tuner.sample
        self._limit = most_knots(self._job.source.n_rows, tuner.options)
        #: Whether the rows outside the sample can judge a size.
        self._plenty = self._sample.total >= 1.5 * len(self._sample.rows)
        #: The last size that was tried, and the last that paid.
        self.tried = first
        self._accept(first, self._fit(first))
        self._history = [Step._of(first.m, self.found.solution, "fit")]
        #: The fall in log error at the last doubling.
        self.gain = math.inf
        self._overfitted = self._exhausted = False

    def _fit(self, tuned: Tuned) -> Estimate:
        label, penalty = f"Gram matrix, m={tuned.m}", self._tuner.options.penalty
        return estimate(self._job, tuned.features(), self._sample.rows, penalty, label=label)

    def _accept(self, tuned: Tuned, found: Estimate) -> None:
        self.tuned, self.found, self._failed = tuned, found, list[int]()
        self.basis = found.predictor("gp", tuned.kernel(self._tuner.options))

    @property
    def unseen(self) -> int:
        return self._tuner.unseen(self.tuned, self.found.solution)

    @property
    def error(self) -> float:
        """The log error: GCV, or if that flatters moved knots, the error of held-out rows."""
        return self.tuned.loss if self.unseen else _mean_log(self.found.solution.gcv)

    def double(self, patience: int) -> bool:
        """Try the next size, and say whether there was one to try."""
        last = self.tried
        idle = len(self._failed) >= max(patience - self._overfitted, 1)
        if idle or self._exhausted or last.m >= self._limit:
            return False
        size = next_size(last.m, self._limit)
        limits.check_knots(min(size, self._sample.total), self._job.runner.client)
        self.tried = tuned = self._tuner.chosen_knots(last, size)
        # Most rows would be redundant as knots of this kernel.
        self._exhausted = tuned.m < 1.5 * last.m and tuned.point.shape.nu == last.point.shape.nu
        if tuned.m > last.m:
            self._offer(tuned)
        return tuned.m > last.m

    @property
    def worthwhile(self) -> float:
        """The share of the error that a step must gain.

        With many rows nearly all of the error is noise. A gain the size of the estimate's own
        variance is then a large part of the error in f.
        """
        if not self._plenty:
            return _STABLE
        return min(_STABLE, self.tuned.m / (self._sample.total - len(self._tuner.seen)))

    def _unseen_error(self, found: Estimate) -> float:
        """Log GCV on the rows that the knots were not moved for."""
        seen, solution, weight = self._tuner.seen, found.solution, found.moments.weight
        fitted = found.features.values(seen.X, found.features.raw_weights(solution.coefficients))
        w = np.ones(len(seen)) if seen.w is None else seen.w
        loss = (solution.loss * weight - w @ np.square(seen.y - fitted)) / (weight - w.sum())
        return _mean_log(np.maximum(loss, 0) / np.square(1 - solution.edf / found.moments.rows))

    def _offer(self, tuned: Tuned) -> None:
        found, before = self._fit(tuned), self._history[-1].gcv
        step = Step._of(tuned.m, found.solution, "auto")
        self._job.runner.progress.say(f"m={step.m}: GCV {step.gcv:.6g}")
        pays = step.gcv < (1 - _STABLE) * before
        self.gain = math.log(before / step.gcv) if pays and step.gcv else 0.0
        # On the rows that chose the knots GCV flatters them, so other rows have the last word.
        if self._plenty:
            self.gain = self._unseen_error(self.found) - self._unseen_error(found)
            pays = self.gain > self.worthwhile
        elif tuned.held_out.size and self.tuned.held_out.size:
            self.gain = self.tuned.loss - tuned.loss
            flattered = self.tuned.optimism(self.found.solution).any()
            pays = self.gain > 0 and (pays or (bool(flattered) and self.gain > _STABLE))
        optimism = tuned.optimism(found.solution)
        self._overfitted = bool(np.any(optimism > _OVERFITTED * found.solution.gcv))
        if pays:
            self._accept(tuned, found)
            self._history.append(step)
        else:
            self._failed.append(step.m)

    def chosen(self) -> Chosen:
        # At the limit, a few knots may have been left out as redundant.
        stop = "max_knots" if self.tuned.m >= 0.95 * self._limit else "gcv"
        notes = tuple(f"m={m} was tried, and did not pay" for m in self._failed)
        return Chosen(self.basis, self.tuned, self.found, tuple(self._history), stop, notes)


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
        knots, m = None, next_size(m, limit)
