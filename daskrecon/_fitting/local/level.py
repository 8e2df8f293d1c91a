"""The local level, step by step: knots, prior, density, patches."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from daskrecon._engine.rows import Rows
from daskrecon._engine.runner import Runner
from daskrecon._fitting.job import Job
from daskrecon._fitting.local.calibrate import calibration, figures, with_measured_scatter
from daskrecon._fitting.local.gather import as_knots, coarsened, gather
from daskrecon._fitting.local.learn import first_metric, learn
from daskrecon._fitting.local.solve import PatchSolution, partitioned, solve
from daskrecon._fitting.options import Options
from daskrecon._fitting.sample import Sample, distinct, scan
from daskrecon._maths.kernels import shape_of
from daskrecon._maths.local.knots import Knots, Nearest
from daskrecon._maths.local.prior import Prior
from daskrecon._maths.local.trial import Probe, Trial
from daskrecon._predictors.basis import GlobalBasis
from daskrecon._predictors.patches import Patched, PatchedMean
from daskrecon._types import Array

#: Knots are thinned by this factor for as long as the error in f grows by less than this share.
_THINNING, _HARMLESS = 2, 0.05
#: So few knots cost too little to be worth thinning.
_FEW = 50_000
_PROBES = 300


@dataclass(frozen=True)
class Proposal:
    """A local level whose patches are not solved yet."""

    basis: GlobalBasis
    knots: Knots
    values: Array  #: of the global level at the knots
    prior: Prior
    trial: Trial
    #: The first of the knots that errors are judged on.
    judged: int
    #: Some rows, if a knot stands for rows at other points.
    rows: Knots | None = None
    #: If a pass gave the rows to their knots, the seeds and the metric by which it did.
    seeds: tuple[Array, Array] | None = None

    def knot_of(self, points: Array) -> Array:
        """The very knot that each of some fitted rows went into, before any thinning."""
        if self.seeds is not None:
            return Nearest(*self.seeds)(points)
        ours, theirs = (
            (v + 0.0).view(f"V{8 * v.shape[1]}").ravel() for v in (self.knots.points, points)
        )
        order = np.argsort(ours)
        return order.take(np.searchsorted(ours[order], theirs), mode="clip")

    @property
    def remaining(self) -> Array:
        """About the share of the global level's squared error that would remain, (t,)."""
        knots, ratio = self.knots, self.trial.left_out / self.trial.before
        between = (knots.weights * np.square(knots.targets - self.values)).sum(axis=0) + 1e-290
        within = knots.scatter.sum(axis=0)
        return (ratio * between + within) / (between + within)

    def thinned(self) -> "Proposal":
        """Where noise hides the finest detail, fewer knots of more rows each do as well."""
        if len(self.knots) < _THINNING * _FEW:
            return self
        prior, found, points = self.prior, self, self.knots.points
        pairs = Nearest(points, prior.metric).several(points[-_PROBES:], 4)
        at = (points[-_PROBES:] + points[pairs[:, -1]]) / 2
        fine, mean = Probe.of(prior, self.knots, self.values, at), self.basis.mean.values
        while (count := len(found.knots) // _THINNING) >= _FEW:
            knots = coarsened(self.knots, self.values, count, prior.metric, mean)
            values = mean(knots.points)
            if fine.loss(Probe.of(prior, knots, values, at)) > _HARMLESS:
                break
            found = replace(self, knots=knots, values=values, rows=self.rows or self.knots)
        return found

    def solved(self, runner: Runner, seed: int) -> Patched:
        return fit_patches(
            runner, self.basis, self.knots, self.prior, seed, self.rows, self.judged
        )[0]


def fit_patches(
    runner: Runner,
    basis: GlobalBasis,
    knots: Knots,
    prior: Prior,
    seed: int,
    rows: Knots | None,
    judged: int = 0,
) -> tuple[Patched, PatchSolution]:
    base, partition = prior.base(basis.mean.values(knots.points)), partitioned(knots, prior, seed)
    solution = solve(runner, knots, base, prior, partition, "patches: solve")
    if rows is not None:
        points = np.subtract(knots.points, prior.centre, order="C")
        mean = PatchedMean(basis.mean, prior, partition, points, solution.alpha)
        knots = with_measured_scatter(knots, solution, mean, rows)
    return Patched(
        basis=basis,
        local=knots,
        prior=prior,
        partition=partition,
        alpha=solution.alpha,
        calibration=calibration(knots, prior, solution, judged),
        figures=figures(knots, solution, judged),
    ), solution


def left_out_values(
    proposal: Proposal, runner: Runner, seed: int, rows: Rows
) -> tuple[Patched, Array]:
    """The patches, and their values at some fitted rows as if each had been left out."""
    patched, solution = fit_patches(
        runner, proposal.basis, proposal.knots, proposal.prior, seed, proposal.rows
    )
    own, knots = as_knots(rows, proposal.basis), patched.local
    near = proposal.knot_of(own.points)
    fitted = (knots.targets - solution.rest * solution.left_out)[near]
    # From its knot a row is reached along the global level, since the patches' slope depends on it.
    if proposal.seeds is not None:
        fitted += patched.mean.base(own.points) - patched.mean.base(knots.points[near])
    share = (own.weights / np.maximum(knots.weights[near], 1e-300)).clip(max=1)
    kept = 1 - share + share * solution.rest[near]
    return patched, own.targets - (own.targets - fitted) / np.maximum(kept, 1e-14)


def enough_rows(job: Job, sample: Sample, count: int, seed: int) -> Sample:
    """A sample with `count` rows and some to spare for repeats, or with all of them."""
    size = min(count + count // 16 + 100, job.source.n_rows)
    return sample if len(sample.rows) >= min(size, sample.total) else scan(job, size, seed)


@dataclass(frozen=True)
class LocalLevel:
    """Proposes up to `count` local knots, or the given `seeds`, for any global level."""

    job: Job
    sample: Sample
    options: Options
    count: int
    seeds: Array | None = None

    @cached_property
    def _sample(self) -> Sample:
        return enough_rows(self.job, self.sample, self.count, self.options.seed)

    def propose(self, basis: GlobalBasis, unseen: int) -> Proposal:
        """If moved knots flatter the basis, errors are judged on the last `unseen` rows."""
        assert basis.kernel is not None
        rows = as_knots(self._sample.rows, basis).distinct()
        metric = first_metric(
            shape_of(basis.kernel, rows.points.shape[1]), self.sample.smooth(rows.points[:_FEW])
        )
        whole = len(self._sample.rows) == self._sample.total
        if whole and len(rows) <= self.count and self.seeds is None:
            seen = self._sample.rows.X[: -unseen if self._sample is self.sample else 0]
            judged = len(distinct(seen)) if len(seen) else 0
            return self._learned(basis, rows, metric, judged if judged < len(rows) - 50 else 0)
        # Which rows are near is learned on a sample before all are given to their knots.
        metric = self._learned(basis, rows[: 4 * _FEW], metric).prior.metric
        seeds = rows.points[: self.count].copy() if self.seeds is None else self.seeds
        del rows
        moved = self.seeds is None or self.options.tune == "all"
        found = self._learned(basis, gather(self.job, basis, seeds, metric, moved=moved), metric)
        some = as_knots(self._sample.rows[: len(seeds) // 2 + _FEW], basis)
        return replace(found, rows=some, seeds=(seeds, metric))

    def _learned(
        self, basis: GlobalBasis, knots: Knots, metric: Array, judged: int = 0
    ) -> Proposal:
        values, options = basis.mean.values(knots.points), self.options
        keeps_global = options.trend not in ("auto", "constant")
        found = learn(
            self.job.runner,
            knots,
            values,
            metric,
            options.seed,
            judged=judged,
            keeps_global=keeps_global,
        )
        return Proposal(basis, knots, values, *found, judged)
