"""The local level of least squares, step by step: knots, prior, density, patches."""

from dataclasses import dataclass, replace

import numpy as np

from daskrecon._engine.rows import Rows
from daskrecon._engine.runner import Runner
from daskrecon._fitting.local.calibrate import calibration, figures, with_measured_scatter
from daskrecon._fitting.local.gather import as_knots, coarsened, gather
from daskrecon._fitting.local.learn import first_metric, learn
from daskrecon._fitting.local.solve import PatchSolution, partitioned, solve
from daskrecon._fitting.policy import FEW_LOCAL, HARMLESS_THINNING
from daskrecon._fitting.sample import Sample, scan
from daskrecon._fitting.training import Training
from daskrecon._maths.kernels import shape_of
from daskrecon._maths.local.knots import Knots, Nearest
from daskrecon._maths.local.prior import Prior
from daskrecon._maths.local.trial import Probe, Trial
from daskrecon._maths.repeats import as_bytes, new_rows
from daskrecon._predictors.basis import GlobalBasis
from daskrecon._predictors.patches import Patched, PatchedMean
from daskrecon._predictors.terms import Term
from daskrecon._types import Array

_PROBES = 300
#: Repeats are made up for by a larger sample, of at most this many rows.
_LARGEST_SAMPLE = 1 << 23


@dataclass(frozen=True)
class Level:
    """A local level whose patches are not solved yet."""

    basis: GlobalBasis
    knots: Knots
    prior: Prior
    #: The most knots that it may have, if it is fitted again to more rows.
    room: int = 0
    #: Some rows, if a knot stands for rows at other points.
    rows: Knots | None = None
    #: If a pass gave the rows to their knots, the seeds and the metric by which it did.
    seeds: tuple[Array, Array] | None = None
    #: Another prior that is worth solving and judging.
    rival: Prior | None = None

    def solved(self, runner: Runner, seed: int) -> tuple[Patched, PatchSolution]:
        knots, prior = self.knots, self.prior
        base = prior.base(self.basis.mean.values(knots.points))
        partition = partitioned(knots, prior, seed)
        solution = solve(runner, knots, base, prior, partition, "patches: solve")
        if self.rows is not None:
            points = np.subtract(knots.points, prior.centre, order="C")
            mean = PatchedMean(self.basis.mean, prior, partition, points, solution.alpha)
            knots = with_measured_scatter(knots, solution, mean, self.rows)
        patched = Patched(
            basis=self.basis,
            local=knots,
            prior=prior,
            partition=partition,
            alpha=solution.alpha,
            calibration=calibration(knots, prior, solution),
            figures=figures(knots, solution),
        )
        return patched, solution

    def left_out_values(self, patched: Patched, solution: PatchSolution, rows: Rows) -> Array:
        """The patches' values at some fitted rows, as if each had been left out."""
        own = as_knots(rows, self.basis)
        knots = patched.local
        near = self._knot_of(own.points)
        fitted = (knots.targets - solution.rest * solution.left_out)[near]
        # The patches' slope depends on the row itself, so it is reached along the global level.
        if self.seeds is not None:
            fitted += patched.mean.base(own.points) - patched.mean.base(knots.points[near])
        share = (own.weights / np.maximum(knots.weights[near], 1e-300)).clip(max=1)
        kept = 1 - share + share * solution.rest[near]
        return own.targets - (own.targets - fitted) / np.maximum(kept, 1e-14)

    def _knot_of(self, points: Array) -> Array:
        """The very knot that each of some fitted rows went into."""
        if self.seeds is not None:
            return Nearest(*self.seeds)(points)
        knots = as_bytes(self.knots.points)
        order = np.argsort(knots)
        return order.take(np.searchsorted(knots[order], as_bytes(points)), mode="clip")


@dataclass(frozen=True)
class Sites:
    """The distinct rows of a sample that has `room` of them, or all that there are."""

    training: Training
    basis: GlobalBasis
    room: int
    sample: Sample
    rows: Knots

    @classmethod
    def of(cls, training: Training, basis: GlobalBasis, room: int) -> "Sites":
        sample = training.sample
        n = training.job.source.n_rows
        size = min((room + room // 16 + 100) * n // sample.total, n)
        before = 0
        while True:
            if not sample.whole and len(sample.rows) < size * sample.total / n:
                sample = scan(training.job, size, training.seed)
            rows = as_knots(sample.rows, basis).distinct()
            saturated = len(rows) < 1.1 * before or size >= min(n, _LARGEST_SAMPLE)
            if sample.whole or len(rows) >= room or saturated:
                return cls(training, basis, room, sample, rows)
            before = len(rows)
            size = min(4 * max(size, len(sample.rows)), n)

    @property
    def are_knots(self) -> bool:
        """Whether every distinct row can be a knot."""
        return self.sample.whole and len(self.rows) <= self.room

    def level(
        self,
        prior: Prior,
        seeds: Array | None = None,
        moved: bool = True,
        along: Term | None = None,
    ) -> Level:
        """With a knot at each row, or else at `seeds` and at as many rows as there is room for.

        If `moved`, each knot goes to the centre of its rows. If not, the seeds stay the knots.
        A row's target is carried to its knot `along` a fit, by default the global level.
        """
        if self.are_knots and moved:
            return Level(self.basis, self.rows, prior, self.room)
        if seeds is None:
            seeds = self.rows.points[: self.room].copy()
        elif len(seeds) < self.room:
            seeds = np.vstack([seeds, new_rows(self.rows.points, seeds, self.room - len(seeds))])
        knots = gather(self.training.job, along or self.basis, seeds, prior.metric, moved=moved)
        rows = as_knots(self.sample.rows[: len(seeds) // 2 + FEW_LOCAL], self.basis)
        return Level(self.basis, knots, prior, self.room, rows, (seeds, prior.metric))

    def learned(self, seeds: Array | None, moved: bool, keeps_global: bool) -> tuple[Level, bool]:
        """With a prior of its own, and whether it is worth solving."""
        basis, training = self.basis, self.training
        assert basis.kernel is not None
        shape = shape_of(basis.kernel, self.rows.points.shape[1])
        metric = first_metric(shape, self.sample.smooth(self.rows.points[:FEW_LOCAL]))

        def learn_on(knots: Knots, metric: Array) -> tuple[list[Prior], Trial]:
            values = basis.mean.values(knots.points)
            return learn(training.job.runner, knots, values, metric, training.seed, keeps_global)

        # Which rows are near is learned on a sample before all are given to their knots.
        priors, trial = learn_on(
            self.rows if self.are_knots else self.rows[: 4 * FEW_LOCAL], metric
        )
        level = self.level(priors[0], seeds, moved)
        if level.seeds is not None:
            priors, trial = learn_on(level.knots, priors[0].metric)
        level = replace(level, prior=priors[0])
        if len(level.knots) < FEW_LOCAL:
            return replace(level, rival=priors[1] if len(priors) > 1 else None), True
        return level, bool((trial.left_out < trial.before).any())

    def thinned(self, level: Level) -> Level:
        """Where noise hides the finest detail, fewer knots of more rows each do as well."""
        knots, prior = level.knots, level.prior
        if len(knots) < 2 * FEW_LOCAL:
            return level
        probes = knots.points[-_PROBES:]
        neighbours = Nearest(knots.points, prior.metric).several(probes, 4)[:, -1]
        between = (probes + knots.points[neighbours]) / 2
        mean = self.basis.mean.values
        values = mean(knots.points)
        fine = Probe.of(prior, knots, values, between)
        count = len(knots)
        while count // 2 >= FEW_LOCAL:
            fewer = coarsened(knots, values, count // 2, prior.metric, mean)
            if fine.loss(Probe.of(prior, fewer, mean(fewer.points), between)) > HARMLESS_THINNING:
                break
            count //= 2
        if count == len(knots):
            return level
        return replace(self, room=count).level(prior, knots.points[:count].copy())
