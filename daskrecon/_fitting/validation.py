"""The one judge: rows that a candidate's tuning and fitting never saw, and the family's loss."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from itertools import pairwise

import numpy as np

from daskrecon._engine.rows import Holdout, Rows
from daskrecon._fitting import policy
from daskrecon._fitting.candidates import Candidate, Fitter
from daskrecon._fitting.sample import Sample
from daskrecon._fitting.search import first_knots
from daskrecon._fitting.training import Fit
from daskrecon._maths import paired
from daskrecon._types import Array

#: Added to the seed, so that the folds are independent of the user's holdout.
_STREAM = 1 << 32

#: A model: the weight of each candidate in an average.
Weights = Mapping[Candidate, float]


@dataclass(frozen=True)
class Split:
    """A key in [0, 1) for each row of the sample. Copies of a row have the same one."""

    scheme: Holdout
    keys: Array

    @classmethod
    def of(cls, sample: Sample, seed: int, by_value: bool) -> "Split":
        """`sample` has all its targets, as they come."""
        scheme = Holdout(0.0, seed + _STREAM, by_value=by_value)
        return cls(scheme, scheme.keys(sample.numbers, sample.inputs, sample.rows.y))

    def folds(self) -> list[Holdout]:
        """Equal shares of the distinct keys; none if there are too few."""
        keys = np.unique(self.keys)
        if len(keys) < policy.FEWEST_TO_VALIDATE:
            return []
        count = round(np.clip(len(keys) / policy.VALIDATION_ROWS, *policy.FOLDS))
        places = np.round(np.linspace(0, len(keys), count + 1)).astype(int)
        # An edge lies halfway between two keys, where rounding cannot move a row across it.
        edges = np.r_[0, (keys[1:] + keys[:-1]) / 2, 1][places].tolist()
        return [replace(self.scheme, start=a, share=b - a) for a, b in pairwise(edges)]


@dataclass(frozen=True)
class Fold:
    fitter: Fitter
    held_out: Rows


def lead(weights: Weights) -> Candidate:
    """The last of the candidates with most weight."""
    return max(reversed(list(weights)), key=weights.__getitem__)


@dataclass(frozen=True)
class Judged:
    """A model as the validation rows see it."""

    weights: Weights
    #: Each row's weighted loss, (rows, targets).
    losses: Array

    @property
    def loss(self) -> float:
        return paired.level(self.losses)

    def beats(self, other: "Judged", evidence: float = policy.EVIDENCE) -> bool:
        """The paired test: whether its loss is lower by `evidence` standard errors."""
        gain, std_error = paired.gain(self.losses, other.losses)
        return gain > evidence * std_error


class Validation:
    """Each candidate is tuned and fitted afresh for each fold, without that fold's rows."""

    def __init__(self, everything: Fitter, split: Split) -> None:
        self._everything = everything
        self._split = split
        self._schemes = split.folds()
        self._folds: dict[int, Fold] = {}
        self._predictions: dict[Candidate, Array] = {}
        plan = everything.plan
        rows = len(np.unique(split.keys))
        #: Whether the chosen candidates are tuned again on all rows.
        self.few_rows = everything.training.sample.whole and rows < policy.FEW_ROWS
        count = 1
        # A given size leaves little to choose, which does not repay tuning for several folds.
        if self.few_rows and (plan.grows or rows <= plan.first):
            count = math.ceil(policy.FEWEST_VALIDATION_ROWS * len(self._schemes) / rows)
        #: The folds whose rows validate.
        self.folds = self.first_folds(count)

    def first_folds(self, count: int) -> list[Fold]:
        for i, scheme in enumerate(self._schemes[:count]):
            if i not in self._folds:
                self._folds[i] = self._fold(i, scheme)
        return list(self._folds.values())[:count]

    def _fold(self, number: int, scheme: Holdout) -> Fold:
        everything = self._everything
        plan, training = everything.plan, everything.training
        kept = scheme.keeps(self._split.keys)
        # Each fold leaves other rows at the end, which is where tuning holds out its own.
        order = np.roll(np.flatnonzero(kept), number * np.count_nonzero(~kept))
        own = replace(
            training,
            job=training.job.seeing(fold=scheme),
            sample=training.sample.part(order),
            streams=False,
        )
        fitter = replace(everything, training=own)
        if number or self.few_rows:
            fitter = replace(fitter, identity=own.sample.rows)
        if number:
            runner = own.job.runner
            knots = cache(partial(first_knots, runner, own.sample, plan.first, plan.options))
            fitter = replace(fitter, first_knots=knots)
        return Fold(fitter, training.sample.rows[~kept])

    @cached_property
    def rows(self) -> Rows:
        return Rows.joined([fold.held_out for fold in self.folds])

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
        return Judged(weights, rows.weights[:, None] * losses)
