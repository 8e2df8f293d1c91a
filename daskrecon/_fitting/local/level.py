"""The local level of least squares, step by step: regions, prior, density, knots, patches."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from daskrecon._engine.rows import Rows
from daskrecon._engine.runner import Runner
from daskrecon._fitting import policy
from daskrecon._fitting.local.density import density
from daskrecon._fitting.local.gather import Gathered, Gatherer, as_knots, row_weight
from daskrecon._fitting.local.learn import Learned, first_metric, is_field, learn, learn_metric
from daskrecon._fitting.local.routing import Columns, Routed, task_bytes
from daskrecon._fitting.local.solve import Solution, solve
from daskrecon._fitting.training import Training
from daskrecon._maths.kernels import shape_of
from daskrecon._maths.local.gaps import share_in_gaps
from daskrecon._maths.local.knots import Knots
from daskrecon._maths.local.prior import Prior
from daskrecon._maths.local.regions import Regions
from daskrecon._predictors.basis import GlobalBasis
from daskrecon._predictors.terms import Term
from daskrecon._types import Array

#: A region is placed by so many points of the sample, at least and at most.
_FEWEST_POINTS, _MOST_POINTS = 16, 256
#: A region's number takes 16 bits.
_MOST_DEPTH = 16


@dataclass(frozen=True)
class Level:
    """A local level whose patches are not solved yet."""

    basis: GlobalBasis
    gathered: Gathered
    prior: Prior
    #: The most knots that it may have, if it is fitted again to more rows.
    room: int = 0
    #: Another prior that is worth solving and judging.
    rival: Prior | None = None

    def solved(self, runner: Runner, seed: int) -> Solution:
        return solve(runner, self.basis, self.gathered, self.prior, seed)

    def left_out_values(self, solution: Solution, rows: Rows) -> Array:
        """The patches' values at the tracked rows, as if each had been left out."""
        own = as_knots(rows, self.basis)
        near = self.gathered.tracked
        knots = solution.term.local[near]
        fitted = knots.targets - solution.residuals[near]
        # The patches' slope depends on the row itself, so it is reached along the global level.
        if len(self.gathered.witnesses):
            base = solution.term.mean.base
            fitted += base(own.points) - base(knots.points)
        share = (own.weights / np.maximum(knots.weights, 1e-300)).clip(max=1)
        kept = 1 - share + share * solution.rest[near]
        return own.targets - (own.targets - fitted) / np.maximum(kept, 1e-14)


def _worth_judging(learned: Learned, level: Level) -> Level | None:
    """Few knots cost so little that the validation judges them whatever the trial says."""
    if len(level.gathered.knots) < policy.FEW_LOCAL:
        return replace(level, rival=learned.rival)
    return level if learned.gains else None


@dataclass(frozen=True)
class Sites:
    """The training rows, as the places where up to `room` knots can be."""

    training: Training
    basis: GlobalBasis
    room: int
    #: For so many of the sample's first rows, a level tells which knot they went into.
    tracked: int = 0

    @cached_property
    def rows(self) -> Knots:
        """The sample's distinct rows, or as many of them as a pilot has."""
        return as_knots(self.training.sample.rows[: policy.PILOT_KNOTS], self.basis).distinct()

    @property
    def are_knots(self) -> bool:
        """Whether `rows` are all that there are, and each can be a knot."""
        sample = self.training.sample
        return sample.whole and sample.total <= policy.PILOT_KNOTS and len(self.rows) <= self.room

    def level(
        self,
        prior: Prior,
        seeds: Array | None = None,
        moved: bool = True,
        along: Term | None = None,
    ) -> Level:
        """With a knot at each row, or else at `seeds` or at as many rows as there is room for.

        If `moved`, each knot goes to the centre of its rows. If not, the seeds stay the knots.
        A row's target is carried to its knot `along` a fit, by default the global level.
        """
        if self.are_knots and moved:
            gathered = Gathered.of_rows(self.rows, self._tracked_points)
        else:
            with self._gatherer(prior.metric, seeds, along) as gatherer:
                gathered = gatherer.knots(seeds, prior.metric, moved)
        return Level(self.basis, gathered, prior, self.room)

    def of_given_size(self, seeds: Array | None, moved: bool, keeps_global: bool) -> Level:
        """To be judged: with a prior of its own, for as many knots as there is room for."""
        prior = self._learn(self.rows, self._first_metric, keeps_global).prior
        if self.are_knots and moved:
            return self.level(prior)
        with self._gatherer(prior.metric, seeds) as gatherer:
            if seeds is None and gatherer.most > policy.PILOT_KNOTS:
                pilot = gatherer.pilot(gatherer.most, prior.metric)
                learned = self._learn(pilot, prior.metric, keeps_global)
                found = density(self.training.job.runner, self.basis, pilot, learned)
                gathered = gatherer.all(found.judged(gatherer.most), learned.prior.metric)
                return Level(self.basis, gathered, learned.prior, self.room)
            gathered = gatherer.knots(seeds, prior.metric, moved)
        prior = self._learn(gathered.knots, prior.metric, keeps_global).prior
        return Level(self.basis, gathered, prior, self.room)

    def proposed(self, keeps_global: bool) -> Level | None:
        """To be judged: with a prior of its own, for as many knots as pay. None if none do."""
        metric = self._first_metric
        if self.are_knots and len(self.rows) < 2 * policy.FEW_LOCAL:
            learned = self._learn(self.rows, metric, keeps_global)
            return _worth_judging(learned, self.level(learned.prior))
        # The sample covers all of space, so it tells which rows are near enough to share a region.
        values = self.basis.mean.values(self.rows.points)
        runner = self.training.job.runner
        metric = learn_metric(runner, self.rows, values, metric, self.training.seed)
        with self._gatherer(metric) as gatherer:
            if (search := self._searched(gatherer, metric, keeps_global)) is None:
                return None
            learned, count, judged = search
            room = self.room if count == gatherer.most else count
            gathered = gatherer.all(judged, learned.prior.metric)
        return _worth_judging(learned, Level(self.basis, gathered, learned.prior, room))

    def _searched(
        self, gatherer: Gatherer, metric: Array, keeps_global: bool
    ) -> tuple[Learned, int, int] | None:
        """The prior, the number of knots that pays, and the fewest that validate as well as those.

        A prior holds only near the density at which it was learned, so each number has a pilot.
        """
        highest = gatherer.most
        lowest = min(policy.FEW_LOCAL, highest)
        first = count = min(policy.FIRST_LOCAL, highest)
        while True:
            pilot = gatherer.pilot(count, metric)
            learned = self._learn(pilot, metric, keeps_global)
            metric = learned.prior.metric
            if count < policy.FEW_LOCAL:
                return learned, count, count
            if not learned.gains:
                if count == highest or count != first:
                    return None
                lowest, count = count, highest  # there may be detail that is finer still
                continue
            found = density(self.training.job.runner, self.basis, pilot, learned)
            wanted = int(np.clip(count * 2.0**found.doublings, lowest, highest))
            if wanted == count:
                return learned, count, found.judged(count)
            if found.doublings > -policy.MOST_HALVINGS:
                lowest = wanted
            if found.doublings < 0:
                highest = wanted
            count = wanted

    @property
    def _tracked_points(self) -> Array:
        return self.training.sample.rows.X[: self.tracked]

    @cached_property
    def _has_gaps(self) -> bool:
        """Whether it is a field that has wide gaps, or that the user scores away from its rows."""
        if not is_field(self.rows):
            return False
        screen = self.training.job.screen
        if screen and screen.holdout and screen.holdout.scheme:
            return True
        return share_in_gaps(self.training.sample.inputs, self.training.seed) > policy.IN_GAPS

    @property
    def _first_metric(self) -> Array:
        assert self.basis.kernel is not None
        points = self.rows.points[: policy.FEW_LOCAL]
        shape = shape_of(self.basis.kernel, points.shape[1])
        return first_metric(shape, self.training.sample.smooth(points))

    def _learn(self, knots: Knots, metric: Array, keeps_global: bool) -> Learned:
        values = self.basis.mean.values(knots.points)
        runner = self.training.job.runner
        seed = self.training.seed
        return learn(
            runner, knots, values, metric, seed, keeps_global=keeps_global, has_gaps=self._has_gaps
        )

    @contextmanager
    def _gatherer(
        self, metric: Array, seeds: Array | None = None, along: Term | None = None
    ) -> Iterator[Gatherer]:
        training = self.training
        columns = Columns.of(training.sample.rows, row_weight(self.basis))
        total = 8 * columns.width * training.job.source.n_rows
        wanted = total / task_bytes(total)
        regions = self._regions(wanted, metric, seeds)
        with Routed(training.job, regions, columns) as routed:
            tracked = self._tracked_points
            yield Gatherer(routed, along or self.basis, self.room, tracked, training.seed)

    def _regions(self, wanted: float, metric: Array, seeds: Array | None) -> Regions:
        """At least as many as are wanted, if there are points and knots enough to place them."""
        seed = self.training.seed
        points = self.rows.points[: self.room] if seeds is None else seeds
        possible = math.floor(math.log2(max(len(points) / _FEWEST_POINTS, 1)))
        depth = min(math.ceil(math.log2(max(wanted, 2))), possible, _MOST_DEPTH)
        some = points[:: max(len(points) // (_MOST_POINTS << depth), 1)]
        while True:
            regions = Regions.of(some, metric, depth, seed)
            # Points that the metric cannot tell apart can leave a region without a seed.
            if seeds is None or len(np.unique(regions(some))) == len(regions):
                return regions
            depth -= 1
