"""A family's model, step by step: knots and kernel, their number, all the rows, and patches.

The least-squares tuner does the moving, first on a surrogate of the target and then on the working
response. The family's own loss on held-out rows decides what is kept.
"""

from dataclasses import dataclass, replace

import numpy as np

from daskrecon._engine.rows import Rows
from daskrecon._fitting.auto import FEWEST_LOCAL, local_room, most_knots, next_size
from daskrecon._fitting.families.passes import (
    ROUGHLY,
    design_of,
    mean_of,
    on_all_rows,
    on_sample,
    predictor_of,
)
from daskrecon._fitting.families.responses import Surrogate, Working
from daskrecon._fitting.gram import estimate
from daskrecon._fitting.job import Job
from daskrecon._fitting.local.level import LocalLevel, left_out_values
from daskrecon._fitting.options import Options
from daskrecon._fitting.sample import Sample
from daskrecon._fitting.tuning.result import Tuned
from daskrecon._fitting.tuning.tuner import Tuner
from daskrecon._maths.families import Likelihood
from daskrecon._maths.features import Features
from daskrecon._maths.head import Head
from daskrecon._maths.kernels import Kernel
from daskrecon._maths.newton import Iterate
from daskrecon._predictors.base import Predictor
from daskrecon._predictors.basis import BasisMean
from daskrecon._predictors.generalised import Generalised, Stacked, head_inputs
from daskrecon._predictors.state import Step
from daskrecon._types import Array

#: Fewer held-out rows than this cannot judge between two fits.
_FEWEST_TO_JUDGE = 40
#: A global basis stops growing when its Gram matrices have this many entries.
_MOST_ENTRIES = 700_000
#: It goes on growing after a doubling that does not pay, until it has this many knots.
_SURELY_TRIED, _BEFORE_PATCHES = 60, 160
#: The values of η that the head is fitted to.
_HEAD_VALUES = 400_000


@dataclass(frozen=True)
class Fitted:
    predictor: Predictor
    family: Likelihood
    converged: bool
    history: tuple[Step, ...]
    stopped_by: str | None = None
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Candidate:
    """Knots and a kernel, fitted to the rows that are not held out."""

    tuned: Tuned
    family: Likelihood
    mean: BasisMean
    #: Of each held-out row, weighted.
    losses: Array
    #: Akaike's estimate of the same for a new row, from the fitted ones. Moved knots flatter it.
    expected: float

    def beats(self, other: "_Candidate", errors: float) -> bool:
        return _gains(other.losses - self.losses, errors)


def _gains(differences: Array, errors: float) -> bool:
    """Whether their mean is positive by so many standard errors."""
    return bool(differences.mean() > errors * differences.std() / np.sqrt(len(differences)))


def _weights(rows: Rows) -> Array:
    return np.ones(len(rows)) if rows.w is None else rows.w / rows.w.mean()


def _pays(
    family: Likelihood, adapted: Likelihood, z: Array, before: Array, rows: Rows, held: int
) -> bool:
    """Whether a head does better than the global level, on each half of the rows from the other."""
    w, eta, odd = _weights(rows), np.empty(before.shape), np.arange(len(rows)) % 2 == 1
    for half in (odd, ~odd):
        eta[~half] = Head.fitted(family, z[half], rows.y[half], w[half], rows[half].offset)(
            z[~half]
        )
    after = adapted.comparable(family.shifted(eta, rows.offset), rows.y)
    gains = w * (family.comparable(before, rows.y) - after)
    return _gains(gains, 1) and _gains(gains[-held:], -1)


@dataclass(frozen=True)
class FamilyFit:
    """`job` and `sample` have the targets as they come."""

    job: Job
    sample: Sample
    options: Options
    family: Likelihood

    def _tuner(self, response: Surrogate | Working) -> Tuner:
        options = replace(self.options, penalty=None)
        return Tuner(self.job.seeing(response=response), self.sample.responding(response), options)

    def of_features(
        self,
        features: Features,
        interpolator: str,
        kernel: Kernel | None,
        start: BasisMean | None = None,
    ) -> tuple[Fitted, Generalised, Iterate]:
        fit, power = on_all_rows(
            self.job, self.family, features, self.sample, self.options.penalty, start
        )
        found = predictor_of(fit, power, features, interpolator, kernel)
        step = Step._of(found.n_knots, found.statistics, "fit")
        return Fitted(found, fit.family, fit.converged, (step,)), found, fit

    def of_knots(self, knots: Array, asked: int) -> Fitted:
        """From these first knots, with `asked` knots in all unless m is "auto"."""
        options, tuner = self.options, self._tuner(Surrogate(self.family))
        tuned, held = tuner.first(knots), len(self.sample.rows) - len(tuner.seen)
        auto, start = options.m == "auto" and asked == len(knots), None
        if options.descends and held >= _FEWEST_TO_JUDGE:
            best = self._candidate(tuned, held, None)
            rival = self._candidate(
                self._tuner(Working(best.family, best.mean)).first(knots), held, best.mean
            )
            on_working = rival.beats(best, 0)
            best = rival if on_working else best
            best = self._or_nearly_linear(knots, held, best)
            if auto:
                return self._of_best_size(best, held, on_working)
            tuned, start = best.tuned, best.mean
        fitted, whole, fit = self.of_features(tuned.features(), "gp", tuned.kernel(options), start)
        if options.patched(
            asked if options.knots is not None else min(asked, self.job.source.n_rows)
        ):
            return self._with_patches(fitted, whole, fit, asked - tuned.m, 0)
        return fitted

    def _or_nearly_linear(self, knots: Array, held: int, best: _Candidate) -> _Candidate:
        """A linear trend and a rough kernel suit a signal too weak for the trials on few rows."""
        options = self.options
        if (options.kernel, options.trend) != ("auto", "auto") or len(knots) < 2 * knots.shape[1]:
            return best
        plain = replace(
            self, options=replace(options, kernel="matern12", trend="linear", tune="kernel")
        )
        rival = self._candidate(
            plain._tuner(Working(best.family, best.mean)).first(knots), held, best.mean
        )
        # A knot that has moved counts as about half a parameter for each of its coordinates.
        moved = not np.array_equal(best.tuned.point.knots, knots)
        freedom = moved * knots.size / 2 * best.family.unit
        gain = (best.expected - rival.expected) * (len(self.sample.rows) - held) + freedom
        unseen = (best.losses - rival.losses).sum()
        return rival if gain > 0 and (unseen > 0 or not moved) else best

    def _of_best_size(self, best: _Candidate, held: int, on_working: bool) -> Fitted:
        """Patches are tried early. Only if they do not pay does the basis grow as far as it can."""
        options, family = self.options, self.family
        most = min(
            most_knots(self.job.source.n_rows, options), int((_MOST_ENTRIES / family.width) ** 0.5)
        )
        best, notes = self._grown(best, held, on_working, min(most, _BEFORE_PATCHES))
        fitted, whole, fit = self.of_features(
            best.tuned.features(), "gp", best.tuned.kernel(options), best.mean
        )
        fitted = replace(fitted, notes=notes, stopped_by="gcv")
        columns = replace(self.sample, rows=Surrogate(fit.family, local=True)(self.sample.rows))
        if (room := local_room(self.job, columns, options, best.tuned.m)) >= FEWEST_LOCAL:
            fitted = self._with_patches(fitted, whole, fit, room, held)
        if fitted.predictor is not whole or notes:
            return fitted
        larger, notes = self._grown(best, held, on_working, most)
        if larger is not best:
            found = self.of_features(
                larger.tuned.features(), "gp", larger.tuned.kernel(options), larger.mean
            )[0]
            fitted = replace(
                found,
                history=(*fitted.history, replace(found.history[0], stage="auto")),
                notes=fitted.notes,
            )
        stop = "max_knots" if larger.tuned.m >= 0.95 * most else "gcv"
        return replace(fitted, notes=(*fitted.notes, *notes), stopped_by=stop)

    def _candidate(self, tuned: Tuned, held: int, start: BasisMean | None) -> _Candidate:
        features, rows = tuned.features(), self.sample.rows
        fit, design = on_sample(
            self.family, features, rows[:-held], self.options.penalty, ROUGHLY, start
        )
        fitted = design.w @ fit.family.comparable(
            design.eta(fit.family, fit.coefficients), design.y
        )
        expected = float(fitted + fit.edf.sum() * fit.family.unit) / len(design)
        mean, rest = mean_of(features, fit), rows[-held:]
        eta = fit.family.shifted(mean.values(rest.X), rest.offset)
        return _Candidate(
            tuned, fit.family, mean, _weights(rest) * fit.family.comparable(eta, rest.y), expected
        )

    def _grown(
        self, best: _Candidate, held: int, on_working: bool, limit: int
    ) -> tuple[_Candidate, tuple[str, ...]]:
        """With a note if a size did not pay."""
        last = best
        while last.tuned.m < limit:
            response = Working(best.family, best.mean) if on_working else Surrogate(self.family)
            tuned = self._tuner(response).chosen_knots(last.tuned, next_size(last.tuned.m, limit))
            if tuned.m < 1.2 * last.tuned.m:
                break
            last = self._candidate(tuned, held, best.mean)
            self.job.runner.progress.say(f"m={tuned.m}: held-out loss {last.losses.mean():.6g}")
            if last.beats(best, 1):
                best = last
            elif tuned.m >= _SURELY_TRIED:
                return best, (f"m={tuned.m} was tried, and did not pay",)
        return best, ()

    def _with_patches(
        self, fitted: Fitted, whole: Generalised, fit: Iterate, count: int, held: int
    ) -> Fitted:
        """If there are `held` rows to judge them by, the patches are kept only if they pay."""
        family, options = fit.family, self.options
        response = (
            Working(family, whole.mean) if family.local_working else Surrogate(family, local=True)
        )
        job, sample = self.job.seeing(response=response), self.sample.responding(response)
        basis = estimate(job, whole.features, sample.rows, None).predictor("gp", whole.kernel)
        if family.local_working:
            basis = replace(basis, solution=replace(basis.solution, coefficients=fit.coefficients))
        seeds = None if options.knots is None or held else options.knots[whole.n_knots :]
        proposal = LocalLevel(job, sample, options, count, seeds).propose(basis, 0)
        some = slice(
            -max(min(_HEAD_VALUES // max(family.width, 4), 10**7 // whole.n_knots), held), None
        )
        patches, local = left_out_values(proposal, job.runner, options.seed, sample.rows[some])
        rows = self.sample.rows[some]
        eta, w = whole.mean.values(rows.X), _weights(rows)
        # One Newton step away from each row gives the global level's left-out values.
        score, curvature = family.derivatives(family.shifted(eta, rows.offset), rows.y)
        F = design_of(whole.features, rows).F
        variance = np.column_stack([((F @ inverse) * F).sum(axis=1) for inverse in fit.inverses])
        moved = (
            -variance * w[:, None] * score / np.maximum(1 - variance * w[:, None] * curvature, 0.3)
        )
        # Working responses are made of the global level, so the patches have its error too.
        local = local + moved * patches.prior.share if family.local_working else local
        z = head_inputs(family, eta + moved, local)
        head = Head.fitted(family, z, rows.y, w, rows.offset)
        before, after = (family.shifted(values, rows.offset) for values in (eta + moved, head(z)))
        adapted = family.adapted(after, rows.y, w, 0.0) if family.local_working else family
        if held and not _pays(family, adapted, z, before, rows, held):
            return replace(fitted, notes=(*fitted.notes, "patches were tried, and did not pay"))
        left_out = 2 * (w @ adapted.loss(after, rows.y)).sum(keepdims=True) / len(w)
        stacked = Stacked.of(patches, whole, adapted, head, left_out)
        step = Step._of(stacked.n_knots, stacked.statistics, "patches")
        stop = ("rows" if len(patches.local) < count else "max_knots") if held else None
        return replace(
            fitted,
            predictor=stacked,
            family=adapted,
            history=(*fitted.history, step),
            stopped_by=stop,
        )
