"""One loop over the candidates, from the simplest up. Each stays only if it is better."""

import math
from dataclasses import dataclass, field

import numpy as np

from daskrecon._errors import warn
from daskrecon._fitting import policy
from daskrecon._fitting.candidates import (
    Additive,
    Candidate,
    Constant,
    Exact,
    FirstBasis,
    Fitter,
    Interpolator,
    LargerBasis,
    Linear,
    OnAllRows,
    Patches,
    RivalPatches,
    Untuned,
)
from daskrecon._fitting.neighbours import Signal, shared_residuals
from daskrecon._fitting.validation import Judged, Validation, Weights, lead
from daskrecon._maths.repeats import distinct


@dataclass
class Selection:
    """The best model so far, and how it came about."""

    validation: Validation
    everything: Fitter
    best: Judged = field(init=False)
    #: Each candidate that changed the model, in order.
    kept: list[Candidate] = field(default_factory=list)
    #: The sizes of basis, and the patches, that did not.
    rejected: list[Candidate] = field(default_factory=list)
    #: Why patches had room for fewer knots than the options allow, if they had.
    shortage: str | None = None

    def offer(self, candidate: Candidate) -> None:
        """Try a candidate alone, and averaged with the model so far if the plan allows that."""
        if not self.kept:
            self.best = self.validation.judge({candidate: 1.0})
            self.kept.append(candidate)
            return
        shares = policy.SHARES if self.everything.plan.averages else (1.0,)
        rivals = []
        if self.validation.admits(candidate):
            rivals = [self._with(candidate, share) for share in shares]
            rivals = [rival for rival in rivals if self._within_budget(rival)]
        if any(rival.beats(self.best, self._evidence(candidate)) for rival in rivals):
            self.best = self._chosen(rivals)
            self.kept.append(candidate)
            if candidate.moves_knots:  # the smaller bases were steps on the way to it
                self.rejected = [one for one in self.rejected if not one.moves_knots]
        else:
            self.rejected.append(candidate)

    def supersede(self, old: Candidate, new: Candidate) -> None:
        """Put a fit of more rows in the place of `old`. Other terms stay if they still pay."""
        weights = self.best.weights
        if old not in weights:
            self.offer(new)
            return
        alone = self.validation.judge({new: 1.0})
        mixed = self.validation.judge({new if one == old else one: weights[one] for one in weights})
        self.best = mixed if mixed.beats(alone) else alone
        self.kept.append(new)

    def average(self, tunings: list[Candidate]) -> None:
        """Share the weight of the first tuning among all, unless that is clearly worse.

        A convex loss makes their average at least as good as one of them is expected to be.
        """
        weights: dict[Candidate, float] = {}
        for one, weight in self.best.weights.items():
            sharers = tunings if one == tunings[0] else [one]
            weights |= dict.fromkeys(sharers, weight / len(sharers))
        averaged = self.validation.judge(weights)
        if not self.best.beats(averaged):
            self.best = averaged

    def _evidence(self, candidate: Candidate) -> float:
        """The standard errors by which it must lower the loss."""
        if candidate.baseline:  # its λ has shrunk it towards the constant already
            return 0.0
        several = self.everything.plan.averages and not self.everything.training.family.quadratic
        if several and self.validation.split.is_few:
            return policy.EVIDENCE_AMONG_SEVERAL
        return policy.EVIDENCE

    def _chosen(self, rivals: list[Judged]) -> Judged:
        """Beside a far better candidate, the earlier terms too stay only if they make it better."""
        alone = rivals[-1]
        least = min(rivals, key=lambda rival: rival.loss)
        far_better = alone.beats(self.best, policy.DECISIVE)
        return alone if far_better and not least.beats(alone) else least

    def _with(self, candidate: Candidate, share: float) -> Judged:
        weights = {one: (1 - share) * weight for one, weight in self.best.weights.items()}
        weights = {one: weight for one, weight in weights.items() if weight >= policy.LEAST_WEIGHT}
        weights[candidate] = share
        total = sum(weights.values())
        return self.validation.judge({one: weight / total for one, weight in weights.items()})

    def _within_budget(self, judged: Judged) -> bool:
        limit = self.everything.plan.options.budget.max_knots
        if limit is None or not self.everything.plan.averages:
            return True
        return sum(map(self.validation.knots, judged.weights)) <= limit


def _only_candidate(everything: Fitter) -> Candidate:
    """What is fitted if there are too few rows to validate."""
    plan = everything.plan
    if plan.options.only_terms:
        return Additive()
    if plan.options.interpolator != "gp":
        return Interpolator(plan.first)
    if plan.local:
        return Patches(FirstBasis(), plan.local)
    if everything.training.family.quadratic:
        return Exact() if _exact_rows(everything) else FirstBasis()
    return Linear() if plan.averages else FirstBasis()


def select(selection: Selection) -> Weights:
    everything = selection.everything
    plan = everything.plan
    if not selection.validation.folds:
        return {_only_candidate(everything): 1.0}
    if plan.options.only_terms:
        selection.offer(Additive())
        return selection.best.weights
    if plan.averages:
        if not everything.everywhere.linear:
            selection.offer(Constant())
        selection.offer(Linear())
        if _has_constant_target(everything):
            return selection.best.weights
    rows = _exact_rows(everything)
    exact_is_enough = rows < policy.FEWEST_FOR_BASIS or not plan.grows
    if rows and exact_is_enough and everything.training.family.quadratic:
        selection.offer(Exact())
    elif plan.local:
        bases = Selection(selection.validation, everything)
        _Growth(bases)
        selection.offer(Patches(lead(bases.best.weights), plan.local))
    else:
        if plan.averages:
            selection.offer(Additive())
        growth = _Growth(selection)
        if plan.grows:
            _grow(selection, growth, exact=bool(rows))
        for basis in [one for one in selection.best.weights if one.moves_knots]:
            if (count := _tunings(selection, basis)) > 1:
                selection.average([basis.restarted(i) for i in range(count)])
    return selection.best.weights


def _tunings(selection: Selection, basis: Candidate) -> int:
    """How many to average. Where the chosen are tuned again on all rows, each would cost more."""
    validation, plan = selection.validation, selection.everything.plan
    sample = selection.everything.training.sample
    knots, columns = validation.knots(basis), sample.rows.X.shape[1]
    steady = knots * columns < policy.UNSTEADY * sample.total
    if steady or validation.tunes_again or not plan.averages:
        return 1
    work = knots * sample.total * (policy.KERNEL_WORK + columns) * len(validation.folds)
    count = min(policy.MOST_TUNINGS, int(policy.TUNINGS_WORK / work))
    if limit := plan.options.budget.max_knots:
        count = min(count, limit // sum(map(validation.knots, selection.best.weights)))
    # The gain goes with the basis's share of the model.
    return max(round(count * min(2 * selection.best.weights[basis], 1)), 1)


def _grow(selection: Selection, growth: "_Growth", exact: bool) -> None:
    """The basis doubles while that pays, and the local level is tried early."""
    training = selection.everything.training
    whole = training.sample.whole
    if whole and not exact and _signal(selection, growth).evidence < policy.EVIDENCE_OF_SIGNAL:
        doubled = growth.leader == lead(selection.best.weights) and growth.double(1)
        # A doubling that pays shows signal which the test has missed.
        if not (doubled and growth.paid):
            return
    while _goes_before_patches(selection, growth) and growth.double(policy.PATIENCE):
        pass
    if _offer_local_level(selection, growth, exact):
        # It has looked for any structure behind a plateau, so patience is not needed.
        while growth.keeps_up() and growth.double(1):
            pass
    else:
        while growth.double(policy.PATIENCE):
            pass
    if training.family.quadratic and growth.leader in selection.best.weights:
        _on_all_rows(selection, growth.leader)


def _goes_before_patches(selection: Selection, growth: "_Growth") -> bool:
    """Whether a doubling does. On large data patches read all rows, and a doubling reads none."""
    if not selection.everything.training.sample.whole:
        gain = _signal(selection, growth).gain
        if math.isfinite(gain):
            return growth.paid and growth.gain > gain
    is_alone = selection.best.weights == growth.best.weights
    return growth.size < (policy.UNDER_PATCHES_IF_BEST if is_alone else policy.FIRST_KNOTS)


def _signal(selection: Selection, growth: "_Growth") -> Signal:
    """The test holds only for patches that fit the working residuals."""
    everything = selection.everything
    if not everything.training.family.local_working or not everything.plan.averages:
        return Signal(math.inf, math.inf)
    return shared_residuals(selection.validation.folds[0], selection.best.weights, growth.leader)


def _on_all_rows(selection: Selection, basis: Candidate) -> Candidate:
    """Sizes are ranked on the sample. Only the winner is fitted to all the training rows."""
    if selection.everything.training.sample.whole or not basis.moves_knots:
        return basis
    selection.supersede(basis, OnAllRows(basis))
    return OnAllRows(basis)


def _offer_local_level(selection: Selection, growth: "_Growth", exact: bool) -> bool:
    """Says whether there can be one."""
    everything = selection.everything
    plan, training = everything.plan, everything.training
    if exact:
        selection.offer(Exact() if training.family.quadratic else Exact(growth.leader))
        return True
    if plan.options.interpolator != "gp" or not plan.options.descends:
        return False
    rows = training.sample.rows
    targets = max(rows.y.shape[1], training.family.width)
    taken = selection.validation.knots(growth.leader)
    room, selection.shortage = plan.local_room(training.job, rows.X.shape[1], targets, taken)
    if not room:
        if selection.shortage:
            warn(f"patches were not tried: {selection.shortage}")
        return False
    patches = Patches(_on_all_rows(selection, growth.leader), room)
    selection.offer(patches)
    selection.offer(RivalPatches(patches))
    return True


def _has_constant_target(everything: Fitter) -> bool:
    rows = everything.training.sample.rows
    return rows.offset is None and not np.ptp(rows.y, axis=0).any()


def _exact_rows(everything: Fitter) -> int:
    """The number of distinct rows, if their exact process is a candidate; else 0."""
    plan, sample = everything.plan, everything.training.sample
    allowed = plan.any_kind and plan.options.m in (None, "auto")
    if not allowed or not sample.whole or _has_constant_target(everything):
        return 0
    most = min(policy.MOST_IN_ONE_PATCH, plan.options.budget.max_knots or sample.total)
    rows = len(distinct(sample.rows.X))
    return rows if 2 <= rows <= (most if plan.grows else plan.first) else 0


class _Growth:
    """A global basis: the first in each of its variants, and then twice as many knots at a time."""

    def __init__(self, selection: Selection) -> None:
        self._selection = selection
        self._plan = plan = selection.everything.plan
        family = selection.everything.training.family
        self._limit = plan.most
        self._failures = 0
        #: Whether tuning does better at the working response than at the family's surrogate.
        self._on_working = False
        if plan.options.interpolator != "gp":
            self.best = self._offer(Interpolator(plan.first))
        elif family.quadratic or not plan.options.descends:
            self.best = self._offer(FirstBasis())
        else:
            if plan.any_kind and not plan.averages:
                self._offer(Untuned())
            surrogate = self._offer(FirstBasis())
            working = self._offer(FirstBasis(guide=FirstBasis()))
            self._on_working = working.loss < surrogate.loss
            self.best = working if self._on_working else surrogate
        if not family.quadratic:
            self._limit = min(plan.most, policy.most_features(family.width))
        #: By how much the last size lowered the validation loss, the first against a linear fit.
        self.gain = math.inf
        if plan.averages:
            self.gain = selection.validation.judge({Linear(): 1.0}).loss - self.best.loss
        self._last = self.leader
        self.size = selection.validation.knots(self._last)

    @property
    def leader(self) -> Candidate:
        return lead(self.best.weights)

    @property
    def paid(self) -> bool:
        """Whether the last doubling beat the smaller bases."""
        return not self._failures

    @property
    def _arrears(self) -> float:
        """By how much the bases trail a model of another kind that is far better, if one is."""
        selection = self._selection
        others = [selection.validation.judge({one: 1.0}) for one in selection.best.weights]
        better = [other for other in others if other.beats(self.best, policy.DECISIVE)]
        return max((self.best.loss - other.loss for other in better), default=0.0)

    def _offer(self, candidate: Candidate) -> Judged:
        """Returns how it does alone."""
        self._selection.offer(candidate)
        return self._selection.validation.judge({candidate: 1.0})

    def keeps_up(self) -> bool:
        """Whether another doubling like the last would catch up with the best model."""
        return self.gain >= self.best.loss - self._selection.best.loss

    def double(self, patience: int) -> bool:
        """Try the next size, and say whether there was one to try."""
        if self._failures >= patience or self.size >= self._limit:
            return False
        # The limit itself is next if doubling would leave only a short step to it.
        size = 2 * self.size if 3 * self.size <= self._limit else self._limit
        if self._plan.options.interpolator == "gp":
            guide = self.leader if self._on_working else None
            self._last = LargerBasis(self._last, size, guide, self._arrears)
        else:
            self._last = Interpolator(size)
        larger = self._offer(self._last)
        self.gain = self.best.loss - larger.loss
        self._failures = 0 if larger.beats(self.best) else self._failures + 1
        self.best = min(self.best, larger, key=lambda judged: judged.loss)
        knots = self._selection.validation.knots(self._last)
        if knots < (self.size + size) / 2:  # most other rows would be redundant as knots
            self._limit = knots
        self.size = knots
        self._selection.everything.training.job.runner.progress.say(
            f"m={knots}: validation loss {larger.losses.mean():.6g}"
        )
        return True
