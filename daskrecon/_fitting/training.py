"""The rows that a term is fitted to, and the fit of a global basis to them in any family."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from daskrecon._engine.rows import Holdout, Rows, Tally
from daskrecon._fitting import scoring
from daskrecon._fitting.gram import Estimate, estimate, estimate_in_memory
from daskrecon._fitting.job import Job
from daskrecon._fitting.responses import response_of
from daskrecon._fitting.sample import Sample
from daskrecon._fitting.tuning.result import Tuned
from daskrecon._fitting.univariate import replicates
from daskrecon._maths.families import Family
from daskrecon._maths.features import Features
from daskrecon._maths.kernels import Kernel
from daskrecon._maths.local.prior import Prior
from daskrecon._maths.univariate import BASES
from daskrecon._predictors.basis import GlobalBasis
from daskrecon._predictors.terms import Term
from daskrecon._types import Array

#: From this rows × m² on, the sample's Gram matrix is summed in several tasks.
_WORTH_SHARDS = 5e8


@dataclass(frozen=True)
class Fit:
    """A fitted term, and the family with the parameters that were estimated beside it."""

    term: Term
    family: Family
    converged: bool = True
    #: Of the rows, if a pass read them all.
    tally: Tally | None = None
    #: What tuning gave for its global basis, from which a larger one starts.
    tuned: Tuned | None = None
    #: The most local knots that it may have.
    room: int = 0
    #: Whether that is so few because the noise hides finer detail.
    thinned: bool = False
    #: Another prior for its patches that is worth judging.
    rival: Prior | None = None
    #: The fold, if its basis has the sums of all other rows.
    lacks: Holdout | None = None

    def eta(self, rows: Rows) -> Array:
        """Of its global level, without the offset."""
        return self.term.basis.mean.values(rows.X)


@dataclass(frozen=True)
class Start:
    """Where Newton's method begins, if that is known only at the rows of the sample."""

    family: Family
    values: Array

    def eta(self, rows: Rows) -> Array:
        return self.values


@dataclass(frozen=True)
class Training:
    """`job` and `sample` have the transformed points, and the targets as they come."""

    job: Job
    sample: Sample
    family: Family
    penalty: float | None
    seed: int
    #: Whether a global basis is fitted to all the job's rows, or to the sample alone.
    streams: bool = True
    #: Whether the knots were given, or their number. If not, rows lie on them only by chance.
    designed: bool = True

    def responding(self, response: Callable[[Rows], Rows]) -> "Training":
        """With what least squares is to fit in place of the targets."""
        job = self.job.seeing(response=response)
        return replace(self, job=job, sample=self.sample.responding(response))

    def least_squares(self, features: Features, penalty: float | None) -> Estimate:
        if self.streams:
            return estimate(self.job, features, self.sample.rows, penalty)
        rows = self.sample.rows
        if len(rows) * features.size**2 < _WORTH_SHARDS:
            return estimate_in_memory(features, rows, penalty)
        with self.job.holding(rows, features.size) as job:
            return estimate(job, features, rows, penalty, label=None)

    def fit_basis(
        self,
        features: Features,
        interpolator: str,
        kernel: Kernel | None,
        start: Fit | Start | None = None,
    ) -> Fit:
        """Newton's method begins at `start`. A quadratic loss needs one step from anywhere."""
        if self.family.quadratic:
            if isinstance(start, Fit) and start.lacks and start.term.basis.features is features:
                return self._with_fold(start.term.basis, start.lacks)
            return self._in_one_step(features, interpolator, kernel)
        family = self.family if start is None else start.family
        eta = None if start is None else start.eta(self.sample.rows)
        if self.streams:
            fit = scoring.on_all_rows(self.job, family, features, self.sample, self.penalty, eta)
        else:
            fit, _ = scoring.on_sample(family, features, self.sample.rows, self.penalty, eta)
        term = scoring.term_of(fit, self.sample.rows, features, interpolator, kernel)
        return Fit(term, fit.family, fit.converged)

    def _with_fold(self, basis: GlobalBasis, fold: Holdout) -> Fit:
        """Only the fold's rows are summed, and added to the sums of the others."""
        training = self.responding(response_of(self.family))
        job = training.job.seeing(fold=replace(fold, wanted=True))
        rows = training.sample.rows
        fit = estimate(job, basis.features, rows, self.penalty, earlier=basis.moments)
        term = fit.term(basis.interpolator, basis.kernel)
        return Fit(term, self.family.refitted(term.statistics))

    def _in_one_step(self, features: Features, interpolator: str, kernel: Kernel | None) -> Fit:
        training = self.responding(response_of(self.family))
        penalty = self.penalty
        on_knots = None
        if interpolator in BASES and self.streams:
            on_knots = replicates(training.job, features.knots, training.sample)
        # On a replication design the paper's estimate is the mean of each knot's replicates.
        if (
            penalty is None
            and self.designed
            and on_knots is not None
            and on_knots["count"].min() > 1
        ):
            penalty = 0.0
        fit = training.least_squares(features, penalty)
        term = fit.term(interpolator, kernel, on_knots)
        return Fit(term, self.family.refitted(term.statistics), tally=fit.tally)
