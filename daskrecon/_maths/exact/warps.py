"""Which inputs to warp, and how, by the likelihood of a Gaussian process on some rows."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from daskrecon._maths.exact.likelihood import Group
from daskrecon._maths.exact.posterior import LogPosterior, Structure
from daskrecon._maths.local.knots import Knots
from daskrecon._maths.transform.warp import Warp
from daskrecon._types import Array

#: The likelihood is that of independent groups of so many knots. Up to twice as many stay in one,
#: since with few groups the result would depend on how the knots fall among them.
_GROUP = 200
_EVALUATIONS = 30
#: A warp is kept if it raises the log likelihood by this much.
_EVIDENCE = 4.0
#: A column whose own scale has this correlation with its ranks gains little from a warp. A normal
#: one has 0.98, and an exponential one 0.87.
_EVEN_ENOUGH = 0.95


def uneven(warp: Warp, x: Array) -> bool:
    own, _, ranks = warp.parts(x[:, None]).T
    return len(np.unique(x)) > 4 and np.corrcoef(own, ranks)[0, 1] < _EVEN_ENOUGH


def learn_warps(knots: Knots, warps: Mapping[int, Warp], linear: list[int]) -> dict[int, Warp]:
    """Of the `warps` for some columns of the knots' points, those that pay, with their weights."""
    points, targets = knots.points, knots.targets
    parts = {j: warp.parts(points[:, j : j + 1]) for j, warp in warps.items()}
    deviations = {j: part.std(axis=0) + 1e-300 for j, part in parts.items()}
    blends = {j: (part - part.mean(axis=0)) / deviations[j] for j, part in parts.items()}
    Z = (points - points.mean(axis=0)) / (points.std(axis=0) + 1e-300)
    trend = np.c_[np.ones(len(Z)), Z[:, linear]]
    Z[:, linear] = 0
    knots = replace(knots, points=Z, targets=targets - targets.mean(axis=0))
    groups = []
    for rows in np.array_split(np.arange(len(Z)), max(len(Z) // _GROUP, 1)):
        span, sizes, _ = np.linalg.svd(trend[rows], full_matrices=False)
        groups.append(Group(knots[rows], span[:, sizes > 1e-9 * sizes[0]]))
    posterior = LogPosterior(Structure(2.5), groups, blends)
    posterior.descend(_EVALUATIONS, tolerance=0.2)
    x = posterior.x
    kept = {}
    Z = posterior.points(x)
    best = posterior.likelihood(x, Z, derivatives=False)[0]

    def loss_with(j: int, column: Array) -> float:
        other = Z.copy()
        other[:, j] = column
        return posterior.likelihood(x, other, derivatives=False)[0]

    for (j, scales), weights in zip(blends.items(), posterior.weights(x), strict=True):
        # On its own scale, the input may want the bulk or the whole at the same length.
        own = scales[:, 0]
        bulk = np.ptp(np.quantile(np.c_[Z[:, j], own], [0.1, 0.9], axis=0), axis=0) + 1e-9
        stretches = Z[:, j].std(), bulk[0] / bulk[1]
        if all(loss_with(j, own * stretch) - best > _EVIDENCE for stretch in stretches):
            kept[j] = replace(warps[j], weights=weights / deviations[j])
    return kept
