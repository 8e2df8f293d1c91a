"""The pass over the patches, and what their left-out knots say of the fit."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from daskrecon._digest import StoredKey
from daskrecon._engine.base import Pass
from daskrecon._engine.memory import Count
from daskrecon._engine.runner import Runner
from daskrecon._engine.tree import FLOPS
from daskrecon._fitting import policy
from daskrecon._fitting.local.learn import is_field
from daskrecon._maths.local import patch
from daskrecon._maths.local.knots import Knots, Nearest
from daskrecon._maths.local.partition import Partition
from daskrecon._maths.local.prior import Prior
from daskrecon._sources.source import Block
from daskrecon._types import Array, Partial

#: The dimension that the knots span is estimated at so many of them, to about a quarter.
_PROBES = 200
_TASK_SECONDS = 0.25


def partitioned(knots: Knots, prior: Prior, seed: int) -> Partition:
    if len(knots) <= policy.MOST_IN_ONE_PATCH:
        size = len(knots)
        far = 0.0
    elif is_field(knots) or _dimension(knots.points, prior.metric) < policy.FIELD_DIMENSION:
        size, far = policy.FIELD_PATCH
    else:
        size, far = policy.TABLE_PATCH
    return Partition.build(knots.points - prior.centre, prior.metric, size, far, seed)


def _dimension(points: Array, metric: Array) -> float:
    """The power of the distance by which the number of knots near a knot grows."""
    near = Nearest(points, metric).several(points[:_PROBES], 256)
    gaps = (points[near[:, [63, 255]]] - points[:_PROBES, None]) @ metric.T
    inner, outer = np.linalg.norm(gaps, axis=2).T + 1e-300
    return float(np.log(4) / (np.median(np.log(outer / inner)) + 1e-300))


@dataclass(frozen=True)
class PatchSolution:
    alpha: Array  #: (patches, size, t)
    #: For each knot, from the patch of its own cell: its residual if it is left out, that
    #: residual's variance, and the share of it that the fit leaves. All are (m, t).
    left_out: Array
    variance: Array
    rest: Array
    #: The cell of each knot.
    cell: Array


def solve(
    runner: Runner, knots: Knots, base: Array, prior: Prior, partition: Partition, label: str | None
) -> PatchSolution:
    """`base` is the prior's mean at the knots."""
    op = _Solve(
        prior, partition, knots.points - prior.centre, knots.targets - base,
        knots.nuggets(prior.noise),
    )  # fmt: skip
    per_task = max(int(_TASK_SECONDS * FLOPS / op.cost), -(-len(partition) // 1000), 1)
    op.size = 16 * per_task * partition.members.shape[1] * len(prior.noise)
    per_task = min(per_task, -(-len(partition) // 2))
    return runner.run(op, Count(len(partition), per_task), label, "patches")


@dataclass
class _Solve(Pass[PatchSolution]):
    prior: Prior
    partition: Partition
    points: Array
    residuals: Array
    nuggets: Array

    name = "patches"

    def __post_init__(self) -> None:
        size = self.partition.members.shape[1]
        self.cost = size**2 * (size + self.prior.kernel.cost) / 2

    def block(self, block: Block) -> Partial:
        solved = []
        for cell in range(block.start, block.start + len(block.X)):
            members = self.partition.members[cell]
            own = int(self.partition.owned[cell])
            points, residuals, nuggets = (
                array.take(members, axis=0) for array in (self.points, self.residuals, self.nuggets)
            )
            solved.append(patch.solve(self.prior.kernel, points, residuals, nuggets, own))
        return {
            "alpha": np.array([one.alpha for one in solved]),
            "left_out": np.concatenate([one.left_out for one in solved]),
            "variance": np.concatenate([one.variance for one in solved]),
        }

    def merge(self, parts: Sequence[Partial]) -> Partial:
        return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}

    def finish(self, total: Partial) -> PatchSolution:
        members, owned = self.partition.members, self.partition.owned
        place = np.empty(len(self.points), np.intp)
        place[members[np.arange(members.shape[1])[::-1] < owned[:, None]]] = np.arange(len(place))
        variance = total["variance"][place]
        cell = np.repeat(np.arange(len(owned)), owned)[place]
        rest = np.minimum(self.nuggets / variance, 1)
        return PatchSolution(total["alpha"], total["left_out"][place], variance, rest, cell)

    def stored_key(self) -> StoredKey:
        return StoredKey(
            "Patches", prior=self.prior, partition=self.partition.arrays(), points=self.points,
            residuals=self.residuals, nuggets=self.nuggets,
        )  # fmt: skip
