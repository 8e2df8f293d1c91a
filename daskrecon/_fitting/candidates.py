"""The kinds of model that compete. A candidate is a way to make a term from any training rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from daskrecon._engine.rows import Rows
from daskrecon._errors import DataError, option
from daskrecon._fitting.additive import fit_additive
from daskrecon._fitting.local.exact import exact_prior
from daskrecon._fitting.local.fit import fit_local, refit
from daskrecon._fitting.local.level import Level, Sites
from daskrecon._fitting.plan import Plan
from daskrecon._fitting.policy import MOST_IN_ONE_PATCH
from daskrecon._fitting.responses import response_of
from daskrecon._fitting.sample import Sample
from daskrecon._fitting.search import first_knots
from daskrecon._fitting.training import Fit, Training
from daskrecon._fitting.tuning.result import Tuned
from daskrecon._fitting.tuning.sample import held_out_rows
from daskrecon._fitting.tuning.tuner import Tuner
from daskrecon._fitting.univariate import univariate_features
from daskrecon._maths.basis import Basis, BasisFeatures
from daskrecon._maths.columns import Shape
from daskrecon._maths.gp import FLAT, GPFeatures
from daskrecon._maths.kernels import kernel_of
from daskrecon._predictors.terms import Term
from daskrecon._types import Array


@dataclass(frozen=True)
class Fitter:
    """Fits candidates to some training rows, each once."""

    training: Training
    plan: Plan
    #: The sample of all rows, validation rows included. Only its inputs are used.
    everywhere: Sample
    first_knots: Callable[[], Array]
    #: The rows by which a checkpoint knows the training rows.
    identity: Rows
    #: The same with warps that were learned from the rows at some positions alone.
    warped_on: Callable[[Array], "Fitter"]
    _fits: dict["Candidate", Fit | None] = field(default_factory=dict, init=False)

    def __call__(self, candidate: "Candidate") -> Fit | None:
        """None if the candidate shows itself to be of no use before it is fitted."""
        if candidate not in self._fits:
            with self.training.job.runner.progress.step(f"fitting {candidate.label}"):
                self._fits[candidate] = candidate.fit(self)
        return self._fits[candidate]

    def fit(self, candidate: "Candidate") -> Fit:
        fit = self(candidate)
        assert fit is not None
        return fit

    def refit(self, fit: Fit) -> Fit:
        options = self.plan.options
        seeded = options.knots is not None
        moved = not seeded or options.tune == "all"
        with self.training.job.runner.progress.step("fitting all rows"):
            return refit(self.training, fit, seeded=seeded, moved=moved)

    def tuner(self, guide: "Candidate | None", restart: int = 0, **changes: str) -> Tuner:
        """For the working response near `guide`, or else for the family's surrogate.

        Each `restart` has another seed, and other rows that tell it when to stop.
        """
        family = self.training.family
        response = response_of(family)
        if guide is not None:
            near = self.fit(guide)
            response = response_of(near.family, near.term.basis.mean)
        options = replace(self.plan.options, **changes)  # type: ignore[arg-type]
        if not family.quadratic:
            options = replace(options, penalty=None)
        if self.everywhere.linear and not self.everywhere.spread.deviation.any():
            options = replace(options, tune="none")  # there is no smooth part
        training = self.training.responding(response)
        if not restart:
            return Tuner(training.job, training.sample, options, response(self.identity))
        n = len(training.sample.rows)
        sample = training.sample.part(np.roll(np.arange(n), restart * held_out_rows(n)))
        options = replace(options, seed=options.seed + restart)
        return Tuner(training.job, sample, options, sample.rows)

    def simple(self, features: GPFeatures) -> Fit:
        training = replace(self.training, penalty=None)
        return training.fit_basis(features, "gp", kernel_of(features.shape))

    def basis(self, tuned: Tuned, start: Fit | None) -> Fit:
        kernel = tuned.kernel(self.plan.options)
        return replace(self.training.fit_basis(tuned.features(), "gp", kernel, start), tuned=tuned)


class Candidate(ABC):
    #: Whether it is one of the plain models that all others must beat.
    baseline: ClassVar[bool] = False
    #: Whether its tuning may move knots.
    moves_knots: ClassVar[bool] = False
    #: What progress calls it.
    label: ClassVar[str] = "the basis"

    @abstractmethod
    def fit(self, fitter: Fitter) -> Fit | None: ...

    @property
    def basis(self) -> "Candidate":
        """The candidate that tunes its global level."""
        return self

    @property
    def name(self) -> str | None:
        """What a note calls it, if users are to be told that it was no better."""
        return None

    def restarted(self, restart: int) -> "Candidate":
        """Another tuning of it, if it moves knots. The first is number 0."""
        return self


@dataclass(frozen=True)
class Constant(Candidate):
    baseline = True

    def fit(self, fitter: Fitter) -> Fit:
        sample = fitter.everywhere
        centre = sample.rows.X.mean(axis=0, keepdims=True)
        shape = Shape(sample.spread.rates(), np.inf)
        features = GPFeatures.build(centre, shape, "constant")
        return fitter.simple(features)


@dataclass(frozen=True)
class Linear(Candidate):
    """Ridge regression on standardised points, as the flat limit of a Gaussian kernel.

    Its knots are the centre, and a step from there along each input.
    """

    baseline = True

    def fit(self, fitter: Fitter) -> Fit:
        X = fitter.everywhere.rows.X
        varies = np.ptp(X, axis=0) > 0
        deviation = np.where(varies, X.std(axis=0), 0)
        knots = X.mean(axis=0) + np.vstack([0 * deviation, np.diag(deviation)[varies]])
        shape = Shape(FLAT * fitter.everywhere.spread.inverse, np.inf)
        trend = fitter.plan.options.trend if fitter.everywhere.linear else "constant"
        return fitter.simple(GPFeatures.build(knots, shape, trend))


@dataclass(frozen=True)
class Additive(Candidate):
    """The curves, and unless the options forbid them the pairs, that the rows give evidence of."""

    label = "curves"

    def fit(self, fitter: Fitter) -> Fit:
        guide = None if fitter.training.family.quadratic else fitter.fit(Linear())
        return fit_additive(fitter.training, fitter.plan, guide)


@dataclass(frozen=True)
class Untuned(Candidate):
    """The first knots where they are, with one length scale for all inputs."""

    def fit(self, fitter: Fitter) -> Fit:
        trend = fitter.plan.options.trend
        level = {"trend": "constant"} if trend == "auto" else {}
        tuner = fitter.tuner(None, 0, tune="none", **level)
        return fitter.basis(tuner.untuned(fitter.first_knots()), None)


@dataclass(frozen=True)
class FirstBasis(Candidate):
    """The first knots and a kernel, tuned as the options say."""

    #: The candidate at whose working response it is tuned; None for the family's surrogate.
    guide: Candidate | None = None
    restart: int = 0

    moves_knots = True

    def restarted(self, restart: int) -> Candidate:
        return replace(self, restart=restart)

    def fit(self, fitter: Fitter) -> Fit:
        tuner = fitter.tuner(self.guide, self.restart)
        guide = None if self.guide is None else fitter.fit(self.guide)
        if self.restart:
            knots = first_knots(tuner.job.runner, tuner.sample, fitter.plan.first, tuner.options)
            tuned = tuner.first(knots)
        elif guide is not None and guide.tuned is not None:
            tuned = tuner.continued(guide.tuned)
        else:
            tuned = tuner.first(fitter.first_knots())
        return fitter.basis(tuned, guide)


@dataclass(frozen=True)
class LargerBasis(Candidate):
    """The knots of another, and those that gain most, tuned together."""

    smaller: Candidate
    size: int
    guide: Candidate | None
    #: By how much the smaller ones trail the best model, in log loss.
    arrears: float = 0.0
    restart: int = 0

    moves_knots = True

    def restarted(self, restart: int) -> Candidate:
        return replace(self, smaller=self.smaller.restarted(restart), restart=restart)

    @property
    def name(self) -> str:
        return f"{self.size:,} global knots"

    def fit(self, fitter: Fitter) -> Fit:
        smaller = fitter.fit(self.smaller)
        assert smaller.tuned is not None
        tuner = fitter.tuner(self.guide, self.restart)
        return fitter.basis(tuner.chosen_knots(smaller.tuned, self.size, self.arrears), smaller)


@dataclass(frozen=True)
class OnAllRows(Candidate):
    """A basis that won on the sample, fitted to all the training rows, as patches are."""

    winner: Candidate

    def fit(self, fitter: Fitter) -> Fit:
        training = replace(fitter.training, streams=True)
        start = fitter.fit(self.winner)
        tuned = start.tuned
        assert tuned is not None
        if training.family.quadratic and training.penalty is None:
            tuned = fitter.tuner(None).flattened(tuned)
        fit = training.fit_basis(tuned.features(), "gp", tuned.kernel(fitter.plan.options), start)
        assert training.job.screen is not None
        return replace(fit, tuned=tuned, lacks=training.job.screen.fold)


@dataclass(frozen=True)
class Interpolator(Candidate):
    """A polynomial or a spline of one input, or the user's own basis."""

    size: int

    @property
    def name(self) -> str:
        return f"{self.size:,} global knots"

    def fit(self, fitter: Fitter) -> Fit:
        options = fitter.plan.options
        if isinstance(options.interpolator, Basis):
            features = BasisFeatures.build(options.interpolator)
            return fitter.training.fit_basis(features, "custom", None)
        knots = options.knots if self.size == fitter.plan.first else None
        features = univariate_features(options.interpolator, self.size, knots, fitter.everywhere)
        return fitter.training.fit_basis(features, options.interpolator, None)


@dataclass(frozen=True)
class Patches(Candidate):
    """Up to `room` local knots over a global basis."""

    base: Candidate
    room: int

    name = "patches"
    label = "patches"

    @property
    def basis(self) -> Candidate:
        return self.base

    def fit(self, fitter: Fitter) -> Fit | None:
        plan, options = fitter.plan, fitter.plan.options
        base = fitter.fit(self.base)
        seeds = options.knots[plan.first :] if plan.local and options.knots is not None else None
        moved = seeds is None or options.tune == "all"
        keeps_global = options.trend not in ("auto", "constant")

        def propose(sites: Sites) -> Level | None:
            if plan.local:
                return sites.of_given_size(seeds, moved, keeps_global)
            return sites.proposed(keeps_global)

        fit = fit_local(fitter.training, base, self.room, propose)
        return fit and replace(fit, thinned=fit.room < self.room)


@dataclass(frozen=True)
class RivalPatches(Candidate):
    """The same knots as `first`, with the other prior that was learned for them."""

    first: Patches

    name = "patches"
    label = "patches"

    @property
    def basis(self) -> Candidate:
        return self.first.base

    def fit(self, fitter: Fitter) -> Fit | None:
        first = fitter(self.first)
        if first is None or (prior := first.rival) is None:
            return None
        base = fitter.fit(self.first.base)
        return fit_local(fitter.training, base, first.room, lambda sites: sites.level(prior))


@dataclass(frozen=True)
class Exact(Candidate):
    """The Gaussian process of every distinct row."""

    #: The candidate at whose working response it is fitted.
    base: Candidate = Constant()

    label = "the exact process"

    def fit(self, fitter: Fitter) -> Fit | None:
        training = fitter.training
        penalty = training.penalty if training.family.quadratic else None

        def propose(sites: Sites) -> Level:
            inverse = training.sample.spread.inverse
            evaluations = fitter.plan.options.budget.iterations
            runner = training.job.runner
            prior = exact_prior(runner, sites.rows, inverse, penalty, evaluations, training.seed)
            return sites.level(prior)

        return fit_local(training, fitter.fit(self.base), MOST_IN_ONE_PATCH, propose)


@dataclass(frozen=True, eq=False)
class Given(Candidate):
    """A term of the model whose knots and kernel were passed back."""

    term: Term

    def fit(self, fitter: Fitter) -> Fit:
        family = fitter.training.family
        if not family.quadratic and family.width != len(self.term.basis.solution.penalty):
            raise DataError(
                "the kernel comes from a model with other classes than this data's; leave "
                + option("kernel")
                + " out"
            )
        room = len(self.term.patches.local) if self.term.patches else 0
        return fitter.refit(Fit(self.term, family, room=room))
