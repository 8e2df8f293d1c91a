"""Partitioning, solving and calibrating the patches, a part of space in each task."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from daskrecon._digest import StoredKey
from daskrecon._engine.runner import Runner
from daskrecon._engine.tree import FLOPS
from daskrecon._fitting import policy
from daskrecon._fitting.local.calibrate import LeftOut, calibration, figures
from daskrecon._fitting.local.gather import Gathered
from daskrecon._fitting.local.learn import is_field
from daskrecon._fitting.local.parts import Part, Saved, parts
from daskrecon._maths.local import patch
from daskrecon._maths.local.cutting import Layout
from daskrecon._maths.local.knots import Knots, Nearest, nuggets
from daskrecon._maths.local.partition import Partition
from daskrecon._maths.local.prior import Prior
from daskrecon._maths.threads import each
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
    solved = partial(_solved, basis.mean, prior, layout)
    with parts(runner, gathered, layout, prior, most) as items:
        results = runner.map("patches", solved, items, label="patches: solve", key=key)
    return _joined(results, basis, knots, prior)


def _joined(results: list[Partial], basis: GlobalBasis, knots: Knots, prior: Prior) -> Solution:
    """Each array leaves the results as it is joined, so that the driver never holds all twice."""

    def placed(name: str, places: str) -> Array:
        """The results' arrays of this name, with each row where its result's `places` says."""
        first = results[0][name]
        count = sum(len(result[places]) for result in results)
        whole = np.empty((count, *first.shape[1:]), first.dtype)
        for result in results:
            whole[result[places]] = result.pop(name)
        return whole

    by_cell = partial(placed, places="partition/cells")
    by_knot = partial(placed, places="own")
    by_node = partial(placed, places="partition/nodes")
    cells = {name: by_cell(f"cells/{name}") for name in under("cells", results[0])}
    some = concatenated([under("some", result) for result in results])
    alpha, members = each(by_cell, ["alpha", "partition/members"])
    scatter, residuals, rest = each(by_knot, ["scatter", "residuals", "rest"])
    partition = Partition(
        normals=by_node("partition/normals"),
        levels=by_node("partition/levels"),
        reach=by_cell("partition/reach"),
        members=members,
        owned=by_cell("partition/owned"),
    )
    term = Patched(
        basis=basis,
        local=replace(knots, scatter=scatter),
        prior=prior,
        partition=partition,
        alpha=alpha,
        calibration=calibration(cells, some, prior),
        figures=figures(cells),
    )
    return Solution(term, residuals, rest)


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


def _solved(basis: Mean, prior: Prior, layout: Layout, part: Part | Saved) -> Partial:
    def residuals_of(points: Array, targets: Array) -> Array:
        if not (prior.share.any() and len(points)):
            return targets - prior.level
        return targets - prior.base(basis.values(points))

    if isinstance(part, Saved):
        part = part.opened()
    names, own = part.node.knots, part.node.own
    points = part.points - prior.centre
    residuals = residuals_of(part.points, part.targets)
    noise = nuggets(prior.noise, part.weights)
    partition = part.cutter(layout, prior).cells_of(part.top)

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
