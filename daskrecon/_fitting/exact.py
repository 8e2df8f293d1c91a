"""The exact Gaussian process of a few rows: one patch of them all, over nothing but their mean."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from daskrecon._digest import StoredKey
from daskrecon._engine.base import Pass
from daskrecon._engine.memory import Count
from daskrecon._fitting.gram import Estimate, estimate
from daskrecon._fitting.job import Job
from daskrecon._fitting.local.level import fit_patches
from daskrecon._fitting.local.solve import MOST_IN_ONE_PATCH
from daskrecon._fitting.options import Options
from daskrecon._fitting.sample import Sample
from daskrecon._maths.columns import Shape
from daskrecon._maths.exact.covariance import Structured
from daskrecon._maths.exact.likelihood import Group, rounding
from daskrecon._maths.exact.posterior import LogPosterior, Structure
from daskrecon._maths.gp import GPFeatures
from daskrecon._maths.kernels import kernel_of
from daskrecon._maths.local.knots import Knots
from daskrecon._maths.local.prior import Prior
from daskrecon._maths.local.trial import noise_by_target
from daskrecon._predictors.patches import Patched
from daskrecon._sources.source import Block
from daskrecon._types import Array, Partial, prefixed, under

#: The last treats the inputs nearly alike, as ridge regression does. It stands unless another
#: gains the log likelihood that chance could give by choosing among the inputs: so much, and so
#: much
#: more for each input.
_STRUCTURES = (
    Structure(math.inf, 2.5),
    Structure(math.inf),
    Structure(1.5, 0.5),
    Structure(2.5, None, freedom=0.15),
)
_CHANCE, _CHANCE_PER_INPUT = 2.0, 0.6
#: The likelihood is that of groups of up to this many knots, and of no more groups than this.
_GROUP, _GROUPS = 800, 2
_EVALUATIONS = 100
#: The variance of f is raised by this many times the parameters over the rows.
_DOUBT = 8.0


def few_rows(sample: Sample, options: Options) -> Knots | None:
    """The distinct rows, if the options leave the model to us and they fit in one patch."""
    rows, most = sample.rows, min(MOST_IN_ONE_PATCH, options.budget.max_knots or math.inf)
    free = options.learns_inputs and options.trend in ("auto", "constant")
    if not free or options.tune != "all" or options.penalty is not None or len(rows) < sample.total:
        return None
    if options.knots is not None or not options.descends or not np.ptp(rows.y, axis=0).all():
        return None
    w = None if rows.w is None else rows.w / rows.w.mean()
    knots = Knots.of_rows(rows.X, rows.y, w).distinct()
    return knots if 2 <= len(knots) <= most else None


def fit_exact(job: Job, sample: Sample, knots: Knots, options: Options) -> tuple[Patched, Estimate]:
    centre, deviation = knots.points.mean(axis=0), knots.points.std(axis=0)
    inverse = sample.spread.inverse * (deviation > 0)
    level = np.average(knots.targets, axis=0, weights=knots.weights[:, 0])
    standard = replace(
        knots, points=(knots.points - centre) * inverse, targets=knots.targets - level
    )
    op = _Structures(standard[: _GROUP * _GROUPS], options.budget.iterations or _EVALUATIONS)
    kernel, noise = job.runner.run(op, Count(len(_STRUCTURES), per_task=1), "kernel", "structures")
    own = kernel.marginals and replace(kernel.marginals, decay=kernel.marginals.decay * inverse)
    variance = float(kernel.variance(standard.points).mean())
    kernel = replace(
        kernel, rates=kernel.rates * inverse, slopes=kernel.slopes * inverse**2, marginals=own,
        constant=variance,
    )  # fmt: skip
    noises = np.full(len(level), noise + rounding(len(knots), 2 * variance))
    prior = Prior(kernel, centre, np.diag(kernel.rates), noises, level, np.zeros(len(level)))
    if len(level) > 1:
        prior = replace(prior, noise=noise_by_target(prior, knots, knots.targets, options.seed, 0))
    shape = Shape(kernel.rates, kernel.nu)
    found = estimate(job, GPFeatures.build(knots.points[:1], shape, "constant"), sample.rows, None)
    basis = found.predictor("gp", kernel_of(shape))
    process = fit_patches(job.runner, basis, knots, prior, options.seed, None)[0]
    # The kernel has been fitted to the very rows whose left-out errors gave its scale.
    doubt = 1 + _DOUBT * (len(centre) + 2) / len(knots)
    calibration = replace(process.calibration, scale=doubt * process.calibration.scale)
    return replace(process, calibration=calibration), found


@dataclass
class _Structures(Pass[tuple[Structured, float]]):
    knots: Knots
    evaluations: int

    name = "exact-kernel"

    def block(self, block: Block) -> Partial:
        structure = _STRUCTURES[block.start]
        odds = (structure.freedom < 1) * (_CHANCE + _CHANCE_PER_INPUT * self.knots.columns[0])
        parts = np.array_split(np.arange(len(self.knots)), -(-len(self.knots) // _GROUP))
        groups = [Group(self.knots[rows], _constant(len(rows))) for rows in parts]
        posterior = LogPosterior(structure, groups)
        loss = posterior.descend(self.evaluations, max(0.02, 1e-4 * len(self.knots))) - odds
        kernel, noise = posterior.covariance(posterior.x)
        return prefixed(str(block.start), {**kernel.arrays(), "fit": np.array([loss, noise])})

    def merge(self, parts: Sequence[Partial]) -> Partial:
        return {name: array for part in parts for name, array in part.items()}

    def finish(self, total: Partial) -> tuple[Structured, float]:
        found = [under(str(i), total) for i in range(len(_STRUCTURES))]
        best = min(found, key=lambda arrays: np.nan_to_num(arrays["fit"][0], nan=np.inf))
        return Structured.of(best), float(best["fit"][1])

    def stored_key(self) -> StoredKey:
        return StoredKey("Exact", knots=self.knots, evaluations=self.evaluations)


def _constant(n: int) -> Array:
    return np.full((n, 1), n**-0.5)
