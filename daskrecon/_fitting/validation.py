"""The one judge: rows that a candidate's tuning and fitting never saw, and the family's loss."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np

from daskrecon._engine.rows import Rows
from daskrecon._fitting import policy
from daskrecon._fitting.candidates import Candidate, Fitter
from daskrecon._fitting.search import first_knots
from daskrecon._fitting.split import Split
from daskrecon._fitting.training import Fit
from daskrecon._maths import paired
from daskrecon._types import Array

#: A model: the weight of each candidate in an average.
Weights = Mapping[Candidate, float]


@dataclass(frozen=True)
class Fold:
    fitter: Fitter
    held_out: Rows
    keys: Array


def lead(weights: Weights) -> Candidate:
    """The last of the candidates with most weight, that of their other tunings included."""
    totals: dict[Candidate, float] = defaultdict(float)
    for candidate, weight in weights.items():
        totals[candidate.restarted(0)] += weight
    return max(reversed(totals), key=totals.__getitem__)


@dataclass(frozen=True)
class Judged:
    """A model as the validation rows see it."""

    weights: Weights
    #: Each row's weighted loss, (rows, targets).
    losses: Array
    #: The number of each row's block or group, if those validate whole.
    groups: Array | None = None

    @property
    def loss(self) -> float:
        return paired.level(self.losses)

    def beats(self, other: "Judged", evidence: float = policy.EVIDENCE) -> bool:
        """The paired test: whether its loss is lower by `evidence` standard errors."""
        gain, std_error = paired.gain(self.losses, other.losses, self.groups)
        return gain > evidence * std_error


class Validation:
    """Each candidate is tuned and fitted afresh for each fold, without that fold's rows."""

    def __init__(self, everything: Fitter, split: Split) -> None:
        self._everything = everything
        self.split = split
        self._predictions: dict[Candidate, Array] = {}
        plan = everything.plan
        whole = everything.training.sample.whole
        # A given size leaves little to choose, which does not repay tuning for several folds.
        chooses = plan.grows or split.rows <= plan.first
        fewest_rows = policy.FEWEST_VALIDATION_ROWS if split.is_few and chooses else 0
        if everything.training.sample.rows.noise is not None:  # they tell the further noise too
            fewest_rows = policy.VALIDATION_ROWS
        count = split.validating(fewest_rows) if whole and split.folds else 1
        #: The folds whose rows validate.
        self.folds = [self._fold(number) for number in range(min(count, len(split.folds)))]

    @property
    def tunes_again(self) -> bool:
        """Whether the chosen are tuned on all rows, because a fold lacks many or whole regions."""
        return self.split.is_few or not self.split.is_random

    def _fold(self, number: int) -> Fold:
        everything = self._everything
        if number or self.split.is_few:  # the model's own warps have seen this fold's rows
            everything = everything.warped_on(self.split.training(number))
        plan, training = everything.plan, everything.training
        scheme = self.split.folds[number]
        kept = scheme.keeps(self.split.keys)
        own = replace(
            training,
            job=training.job.seeing(fold=scheme),
            sample=training.sample.part(self.split.training(number)),
            streams=False,
        )
        fitter = replace(everything, training=own)
        if number or self.tunes_again:
            fitter = replace(fitter, identity=own.sample.rows)
        if everything is not self._everything:
            runner = own.job.runner
            knots = cache(partial(first_knots, runner, own.sample, plan.first, plan.options))
            fitter = replace(fitter, first_knots=knots)
        return Fold(fitter, training.sample.rows[~kept], self.split.keys[~kept])

    @cached_property
    def rows(self) -> Rows:
        return Rows.joined([fold.held_out for fold in self.folds])

    @cached_property
    def _groups(self) -> Array | None:
        keys = np.concatenate([fold.keys for fold in self.folds])
        return np.unique(keys, return_inverse=True)[1] if self.split.is_grouped else None

    def fits(self, candidate: Candidate) -> list[Fit]:
        """One for each fold."""
        return [fold.fitter.fit(candidate) for fold in self.folds]

    def knots(self, candidate: Candidate) -> int:
        return self.fits(candidate)[0].term.n_knots

    def admits(self, candidate: Candidate) -> bool:
        """False if it shows itself to be of no use before it is fitted."""
        return all(fold.fitter(candidate) is not None for fold in self.folds)

    def eta(self, weights: Weights) -> Array:
        """At the validation rows, with their offset."""
        for candidate in [one for one in weights if one not in self._predictions]:
            pairs = zip(self.fits(candidate), self.folds, strict=True)
            parts = [fit.term.mean.values(fold.held_out.X) for fit, fold in pairs]
            self._predictions[candidate] = np.vstack(parts)
        eta = np.sum([weight * self._predictions[one] for one, weight in weights.items()], axis=0)
        return self._everything.training.family.shifted(eta, self.rows.offset)

    def judge(self, weights: Weights) -> Judged:
        rows = self.rows
        family = self._everything.training.family
        eta = self.eta(weights)
        with np.errstate(over="ignore", invalid="ignore"):
            losses = family.held_out_loss(eta, rows.y, rows.weights)
        losses = np.nan_to_num(losses, nan=1e150).clip(max=1e150)
        return Judged(weights, rows.weights[:, None] * losses, self._groups)
