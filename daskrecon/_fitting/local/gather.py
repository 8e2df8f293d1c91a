"""Finding each region's knots, and giving each of its rows to a near one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from daskrecon._digest import StoredKey
from daskrecon._engine.items import Lazy
from daskrecon._engine.rows import Rows
from daskrecon._fitting import policy
from daskrecon._fitting.local.routing import RegionRows, Routed
from daskrecon._maths.local.knots import Knots, Seeds, Sums
from daskrecon._maths.local.regions import shares
from daskrecon._maths.repeats import hashed
from daskrecon._predictors.basis import GlobalBasis
from daskrecon._predictors.terms import Mean, Term
from daskrecon._types import Array, Partial, concatenated, prefixed, under

#: The witnesses for each knot, which makes 40 in a field's cell; and so many more in all.
_WITNESSES_PER_KNOT, _FEWEST_WITNESSES = 1 / 3, 20_000


def row_weight(basis: GlobalBasis) -> float:
    """The weight of an average row."""
    return basis.moments.weight / basis.moments.rows


def as_knots(rows: Rows, basis: GlobalBasis) -> Knots:
    """Each row as a knot."""
    return Knots.of_rows(rows.X, rows.y, None if rows.w is None else rows.w / row_weight(basis))


@dataclass(frozen=True)
class Gathered:
    knots: Knots
    #: The knot that each of the tracked rows went into.
    tracked: Array
    #: Some rows, if a knot stands for rows at other points, and the knot of each.
    witnesses: Knots
    witnessed: Array

    @classmethod
    def of_rows(cls, knots: Knots, tracked: Array) -> "Gathered":
        """The knots are distinct rows, and the `tracked` points are among them."""
        places = Seeds(knots.points, np.eye(tracked.shape[1]))(tracked)
        return cls(knots, places, knots[:0], places[:0])

    def after(self, earlier: Knots) -> "Gathered":
        """With some earlier knots before its own. Knots at the same point become one."""
        knots = Knots.joined([earlier, self.knots]).distinct()
        places = Seeds(knots.points, np.eye(knots.points.shape[1]))(self.knots.points)
        return Gathered(knots, places[self.tracked], self.witnesses, places[self.witnessed])


@dataclass(frozen=True)
class _Region:
    """What one task gathers."""

    number: int
    rows: RegionRows
    #: Its seeds, or how many of its distinct rows are to be seeds.
    seeds: Array | int
    tracked: Array
    witnesses: float = 0.0
    #: If not 0, only so many knots near its middle are wanted.
    inner: int = 0

    @property
    def nbytes(self) -> int:
        return self.rows.nbytes + np.size(self.seeds) * 8 + self.tracked.nbytes


@dataclass(frozen=True)
class Gatherer:
    """Makes up to `room` knots of routed rows. Targets are carried to them `along` a fit."""

    routed: Routed
    along: Term
    room: int
    #: Points of rows whose knots are to be told.
    tracked: Array
    seed: int

    @cached_property
    def _distinct(self) -> Array:
        """The number of distinct points in each region, up to `room`."""
        every = range(len(self.routed.regions))
        results = self.routed.job.runner.map(
            "count",
            partial(_count, self.room),
            Lazy(len(every), partial(self.routed.rows, every)),
            label="patches: distinct rows",
            key=StoredKey("Distinct", rows=self.routed, room=self.room),
        )
        return np.array([result["count"] for result in results])

    @property
    def most(self) -> int:
        """The number of knots if there are as many as can be."""
        return min(int(self._distinct.sum()), self.room)

    def all(self, count: int, metric: Array) -> Gathered:
        """`count` knots, each at the centre of its rows. Those of a region are together."""
        quotas = shares(count, self._distinct)
        exact = self._distinct.sum() == count and self._distinct.max() < self.room
        return self._gathered(quotas.tolist(), metric, moved=True, measures_noise=not exact)

    def knots(self, seeds: Array | None, metric: Array, moved: bool) -> Gathered:
        """A knot for each seed, in their order, or else as many as can be.

        If `moved`, a seed's knot lies at the centre of its rows.
        """
        if seeds is None:
            return self.all(self.most, metric)
        positions = self._by_region(seeds)
        own = [seeds[some] for some in positions]
        gathered = self._gathered(own, metric, moved=moved, measures_noise=True)
        order = np.concatenate(positions)
        knots = gathered.knots[np.argsort(order)]
        tracked, witnessed = order[gathered.tracked], order[gathered.witnessed]
        return Gathered(knots, tracked, gathered.witnesses, witnessed)

    def pilot(self, count: int, metric: Array) -> Knots:
        """The knots in a few places, as dense as `count` knots would be, in random order."""
        quotas = shares(count, self._distinct)
        regions = len(quotas)
        places = min(policy.PILOT_PLACES, regions)
        each = policy.PILOT_KNOTS // places
        # A place is one region's middle, or else a run of regions that lie together.
        run = min(math.ceil(each * regions / count), regions // places)
        stratum = regions // places
        random = np.random.default_rng([self.seed, 8])
        starts = stratum * np.arange(places) + run * random.integers(stratum // run, size=places)
        chosen = [int(i) for start in starts for i in range(start, start + run) if quotas[i]]
        inner = each if count > policy.PILOT_KNOTS else 0

        def items() -> Sequence[_Region]:
            pairs = zip(chosen, self.routed.rows(chosen), strict=True)
            none = self.tracked[:0]
            return [_Region(i, rows, int(quotas[i]), none, inner=inner) for i, rows in pairs]

        given = {"chosen": chosen, "quotas": quotas, "inner": inner}
        results = self._map(Lazy(len(chosen), items), metric, True, "patches: pilot knots", given)
        knots = Knots.of(under("knots", concatenated(results)))
        return knots[np.random.default_rng([self.seed, 9]).permutation(len(knots))]

    def _by_region(self, points: Array) -> list[Array]:
        """The positions of each region's points."""
        region = self.routed.regions(points)
        ends = np.cumsum(np.bincount(region, minlength=len(self.routed.regions)))
        return np.split(np.argsort(region, kind="stable"), ends[:-1])

    def _gathered(
        self, seeds: Sequence[Array | int], metric: Array, *, moved: bool, measures_noise: bool
    ) -> Gathered:
        tracked = self._by_region(self.tracked)
        every = range(len(seeds))
        counts = np.array([own if isinstance(own, int) else len(own) for own in seeds])
        per_knot = _WITNESSES_PER_KNOT + _FEWEST_WITNESSES / counts.sum()
        witnesses = counts * (per_knot if measures_noise else 0.0)

        def region(i: int, rows: RegionRows) -> _Region:
            return _Region(i, rows, seeds[i], self.tracked[tracked[i]], float(witnesses[i]))

        items = Lazy(len(every), lambda: map(region, every, self.routed.rows(every)))
        given = {"seeds": list(seeds), "tracked": self.tracked, "witnesses": witnesses}
        results = self._map(items, metric, moved, "patches: rows to knots", given)
        firsts = np.cumsum(counts) - counts
        for result, first in zip(results, firsts, strict=True):
            result["tracked"] = result["tracked"] + first
            result["witnessed"] = result["witnessed"] + first
        total = concatenated(results)
        return Gathered(
            knots=Knots.of(under("knots", total)),
            tracked=total["tracked"][np.argsort(np.concatenate(tracked))],
            witnesses=Knots.of(under("witnesses", total)),
            witnessed=total["witnessed"],
        )

    def _map(
        self, items: Lazy, metric: Array, moved: bool, label: str, given: object
    ) -> list[Partial]:
        key = StoredKey(
            "RegionKnots", rows=self.routed, along=self.along.identity, metric=metric, moved=moved,
            given=given,
        )  # fmt: skip
        gather = partial(_gather, self.along.mean, metric, moved, self.seed)
        return self.routed.job.runner.map("gather", gather, items, label=label, key=key)


def _drawn(rows: RegionRows, count: int, seed: int) -> Array:
    """Up to `count` of the distinct points at random, whatever the order of the rows."""
    keys = np.zeros(0, np.uint64)
    points = np.zeros((0, rows.columns.inputs))
    for some in rows:
        own = hashed(np.full((len(some), 1), float(seed)), some.points)
        keys, first = np.unique(np.concatenate([keys, own]), return_index=True)
        keys = keys[:count]
        points = np.vstack([points, some.points])[first[:count]]
    return points


def _count(most: int, rows: RegionRows) -> Partial:
    hashes = np.zeros(0, np.uint64)
    for some in rows:
        hashes = np.sort(np.concatenate([hashes, hashed(some.points)]))
        hashes = hashes[np.r_[True, hashes[1:] != hashes[:-1]]][:most]
    return {"count": np.array(len(hashes))}


def _gather(along: Mean, metric: Array, moved: bool, seed: int, region: _Region) -> Partial:
    rows = region.rows
    points = _drawn(rows, region.seeds, seed) if isinstance(region.seeds, int) else region.seeds
    seeds = Seeds(points, metric)
    sums = Sums(points, rows.columns.targets, 1)
    random = np.random.default_rng([seed, 10, region.number])
    witnesses = [rows.columns.knots(np.zeros((0, rows.columns.width)))]
    witnessed = [np.zeros(0, int)]
    for some in rows:
        which = seeds(some.points)
        sums.add(which, some, some.targets - along.values(some.points))
        picked = np.flatnonzero(random.random(len(some)) * len(rows) < region.witnesses)
        witnesses.append(some[picked])
        witnessed.append(which[picked])
    knots = sums.knots(moved)
    if 0 < region.inner < len(knots):
        distances = np.linalg.norm((knots.points - knots.points.mean(axis=0)) @ metric.T, axis=1)
        knots = knots[np.sort(np.argpartition(distances, region.inner)[: region.inner])]
    if len(knots):
        knots = knots.carried(along.values(knots.points))
    return {
        **prefixed("knots", knots.arrays()),
        **prefixed("witnesses", Knots.joined(witnesses).arrays()),
        "witnessed": np.concatenate(witnessed),
        "tracked": seeds(region.tracked),
    }
