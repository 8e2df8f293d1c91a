"""Partitioning, solving and calibrating the patches, a part of space in each task."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from daskrecon._digest import StoredKey
from daskrecon._engine.items import Lazy
from daskrecon._engine.runner import Runner
from daskrecon._engine.tree import FLOPS
from daskrecon._fitting import policy
from daskrecon._fitting.local.calibrate import LeftOut, calibration, figures
from daskrecon._fitting.local.gather import Gathered
from daskrecon._fitting.local.learn import is_field, is_map
from daskrecon._maths.local import patch
from daskrecon._maths.local.cutting import Cutter, Layout, Node
from daskrecon._maths.local.knots import Knots, Nearest, nuggets
from daskrecon._maths.local.partition import Partition
from daskrecon._maths.local.prior import Prior
from daskrecon._maths.local.ranks import even_ranks, random_ranks
from daskrecon._predictors.basis import GlobalBasis
from daskrecon._predictors.patches import Patched
from daskrecon._predictors.terms import Mean
from daskrecon._types import Array, Partial, concatenated, prefixed, under

#: The dimension that the knots span is estimated at so many of them, to about a quarter.
_PROBES = 200
_TASK_SECONDS = 0.4
#: Few patches are still cut into so many tasks, so that the cores end at about the same time.
_FEWEST_TASKS = 32


@dataclass(frozen=True)
class Solution:
    term: Patched
    #: For each knot, from the patch of its own cell: its residual, and the share that this is of
    #: its residual if it is left out. Both are (m, t).
    residuals: Array
    rest: Array


@dataclass(frozen=True)
class _Part:
    """A node of the tree, with what its task needs of the knots."""

    #: Its knots are given by their positions among all.
    node: Node
    points: Array
    targets: Array
    weights: Array
    ranks: Array
    #: These are of its own knots alone.
    counts: Array
    scatter: Array
    witnesses: Knots
    witnessed: Array

    @property
    def nbytes(self) -> int:
        return 2 * (
            self.points.nbytes + self.targets.nbytes + self.weights.nbytes + self.ranks.nbytes
        )


def solve(
    runner: Runner, basis: GlobalBasis, gathered: Gathered, prior: Prior, seed: int
) -> Solution:
    knots = gathered.knots
    layout = _layout(knots, prior, seed)
    cost = layout.size**2 * (layout.size + prior.kernel.cost) / 2
    most = max(int(min(_TASK_SECONDS * FLOPS / cost, -(-layout.cells // _FEWEST_TASKS))), 1)
    key = StoredKey(
        "RankedParts", basis=basis.identity, knots=knots, prior=prior, most=most,
        witnesses=[gathered.witnesses, gathered.witnessed],
    )  # fmt: skip
    results = runner.map(
        "patches",
        partial(_solved, basis.mean, prior, layout),
        Lazy(layout.parts(most), partial(_parts, gathered, prior, layout, most)),
        label="patches: solve",
        key=key,
    )
    total = concatenated(results)
    del results
    by_cell = np.argsort(total["partition/cells"])
    by_knot = np.empty(len(knots), np.intp)
    by_knot[total["own"]] = np.arange(len(knots))
    cells = {name: array[by_cell] for name, array in under("cells", total).items()}
    term = Patched(
        basis=basis,
        local=replace(knots, scatter=total["scatter"].take(by_knot, axis=0)),
        prior=prior,
        partition=Partition.sorted(under("partition", total)),
        alpha=total["alpha"][by_cell],
        calibration=calibration(cells, under("some", total), prior),
        figures=figures(cells),
    )
    return Solution(term, *(total[name].take(by_knot, axis=0) for name in ("residuals", "rest")))


def _layout(knots: Knots, prior: Prior, seed: int) -> Layout:
    if len(knots) <= policy.MOST_IN_ONE_PATCH:
        return Layout.of(len(knots), len(knots), 0.0, seed)
    # If there are more knots than these, they are in the order of their regions.
    some = knots.points[: policy.PILOT_KNOTS]
    flat = is_field(knots) or _dimension(some, prior.metric) < policy.FIELD_DIMENSION
    return Layout.of(len(knots), *(policy.FIELD_PATCH if flat else policy.TABLE_PATCH), seed)


def _dimension(points: Array, metric: Array) -> float:
    """The power of the distance by which the number of knots near a knot grows."""
    probes = points[:: len(points) // _PROBES]
    near = Nearest(points, metric).several(probes, 256)
    gaps = (points[near[:, [63, 255]]] - probes[:, None]) @ metric.T
    inner, outer = np.linalg.norm(gaps, axis=2).T + 1e-300
    return float(np.log(4) / (np.median(np.log(outer / inner)) + 1e-300))


def _parts(gathered: Gathered, prior: Prior, layout: Layout, most: int) -> Iterator[_Part]:
    knots = gathered.knots
    root = Node.root(len(knots))
    if is_map(knots):
        ranks = even_ranks(knots.points, prior.metric, layout.seed)
    else:
        ranks = random_ranks(len(knots), layout.seed)
    cutter = Cutter(layout, knots.points - prior.centre, prior.metric, ranks)
    witnesses = np.argsort(gathered.witnessed, kind="stable")
    counts = np.bincount(gathered.witnessed, minlength=len(knots))
    ends = np.cumsum(counts)
    for node in cutter.parts(root, most):
        own = node.knots[: node.own]
        witnessed = np.repeat(np.arange(node.own), counts[own])
        shifts = ends[own] - np.cumsum(counts[own])
        yield _Part(
            replace(node, knots=node.knots.astype(np.int32)),
            knots.points.take(node.knots, axis=0),
            knots.targets.take(node.knots, axis=0),
            knots.weights.take(node.knots, axis=0),
            ranks.take(node.knots),
            knots.counts.take(own),
            knots.scatter.take(own, axis=0),
            gathered.witnesses[witnesses[np.arange(len(witnessed)) + shifts[witnessed]]],
            witnessed,
        )


def _solved(basis: Mean, prior: Prior, layout: Layout, part: _Part) -> Partial:
    def residuals_of(points: Array, targets: Array) -> Array:
        if not (prior.share.any() and len(points)):
            return targets - prior.level
        return targets - prior.base(basis.values(points))

    names, own = part.node.knots, part.node.own
    points = part.points - prior.centre
    residuals = residuals_of(part.points, part.targets)
    noise = nuggets(prior.noise, part.weights)
    cutter = Cutter(layout, points, prior.metric, part.ranks)
    partition = cutter.cells_of(replace(part.node, knots=np.arange(len(names))))

    witnesses = part.witnesses
    missed = residuals_of(witnesses.points, witnesses.targets)
    cell = np.full(own, -1)
    left_out, variance = np.empty((2, own, residuals.shape[1]))
    alphas = []
    for i, (members, owned) in enumerate(
        zip(partition["members"], partition["owned"], strict=True)
    ):
        near = points.take(members, axis=0)
        solved = patch.solve(prior.kernel, near, residuals[members], noise[members], int(owned))
        alphas.append(solved.alpha)
        cell[members[-owned:]] = i
        left_out[members[-owned:]] = solved.left_out
        variance[members[-owned:]] = solved.variance
        if len(here := np.flatnonzero(cell[part.witnessed] == i)):
            at = witnesses.points[here] - prior.centre
            missed[here] -= prior.kernel.product(at, near, solved.alpha)

    knots = Knots(
        part.points[:own], part.targets[:own], part.weights[:own], part.counts, part.scatter
    )
    fit = LeftOut(knots, cell, left_out, variance, np.minimum(noise[:own] / variance, 1))
    if len(witnesses):
        fit = fit.with_measured_scatter(witnesses.weights * np.square(missed), part.witnessed)
    return {
        **prefixed("partition", partition | {"members": names[partition["members"]]}),
        **prefixed("cells", fit.by_cell()),
        **prefixed("some", fit.squares(partition["cells"], layout.cells)),
        "alpha": np.array(alphas),
        "own": names[:own],
        "scatter": fit.knots.scatter,
        "residuals": fit.rest * left_out,
        "rest": fit.rest,
    }
