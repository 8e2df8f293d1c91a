"""Newton's method for given features: on the sample first, then in a few passes over all rows."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from daskrecon._digest import StoredKey
from daskrecon._engine.rows import RowPass, Rows, Screen, Tally
from daskrecon._fitting.gram import estimate_in_memory
from daskrecon._fitting.job import Job
from daskrecon._fitting.responses import Surrogate
from daskrecon._fitting.sample import Sample
from daskrecon._maths import newton
from daskrecon._maths.blas import lower_square, symmetric
from daskrecon._maths.families import Family
from daskrecon._maths.features import Features
from daskrecon._maths.kernels import Kernel
from daskrecon._maths.moments import Moments
from daskrecon._maths.newton import Design, Expansion, Iterate
from daskrecon._maths.solve import Solution
from daskrecon._maths.threads import each, spans
from daskrecon._predictors.generalised import Generalised
from daskrecon._types import Array, Partial

#: The most features, over all rows, that the driver holds.
_HELD_VALUES = 16_000_000
#: The features that repay a thread.
_WORTH_A_THREAD = 500_000
#: The rows that the mean power function and the mean working weight are taken from.
_FOR_AVERAGES = 4000
#: The gain in log likelihood that is not worth another step: to compare fits, and in memory.
_ROUGHLY, _EXACTLY = 0.05, 1e-9
#: Newton's last step leaves about the square of its gain, so passes end well before that.
_LAST_GAIN, _SLIGHT_GAIN, _MOST_PASSES = 0.5, 1e-4, 30


def design_of(features: Features, rows: Rows) -> Design:
    F = np.empty((len(rows), features.size))

    def fill(part: slice) -> None:
        for some, tile in features.tiles(rows.X[part]):
            F[part][some] = features.transform(tile)[0].T

    each(fill, spans(len(rows), _WORTH_A_THREAD // features.size))
    return Design(F, rows.y, rows.weights, rows.offset)


def on_sample(
    family: Family,
    features: Features,
    rows: Rows,
    penalty: float | None,
    start: Array | None,
    tolerance: float = _ROUGHLY,
) -> tuple[Iterate, Design]:
    """`start` is a first η at the rows."""
    rows = rows[: max(_HELD_VALUES // features.size, 20 * features.size)]
    design = design_of(features, rows)
    if start is None:
        surrogate = estimate_in_memory(features, Surrogate(family)(rows), None)
        fitted = design.F @ surrogate.solution.coefficients
        eta = family.start(rows.y, design.w, rows.offset, fitted)
    else:
        eta = start[: len(rows)]
    return newton.solve(family, design, features.free, eta, penalty, tolerance), design


def on_all_rows(
    job: Job,
    family: Family,
    features: Features,
    sample: Sample,
    penalty: float | None,
    start: Array | None,
) -> Iterate:
    tolerance = _ROUGHLY if penalty is None and family.coupled else _EXACTLY
    fit, design = on_sample(family, features, sample.rows, penalty, start, tolerance)
    if len(design) == sample.total:  # variances need the Gram matrices at the very optimum
        return replace(fit, expansion=design.expansion(fit.family, fit.coefficients))
    expand = partial(_expansion, job, features)
    fit = replace(fit, rows=sample.total, expansion=expand(fit.family, fit.coefficients))
    if penalty is None:
        fit = replace(fit, penalty=fit.penalty * len(design) / sample.total)
        fit = fit.with_likeliest_penalty()
    tolerance = _LAST_GAIN if penalty is None else _SLIGHT_GAIN
    return newton.descend(fit, design, expand, None, tolerance * family.width, _MOST_PASSES)


def _expansion(job: Job, features: Features, family: Family, coefficients: Array) -> Expansion:
    op = _Newton(job.screen, family, features, coefficients)
    return job.run(op, "Gram matrix, with working weights")


def term_of(
    fit: Iterate, rows: Rows, features: Features, interpolator: str, kernel: Kernel | None
) -> Generalised:
    """`rows` is a sample of those that were fitted."""
    n = fit.rows
    coefficients = fit.coefficients
    deviance = np.full(len(fit.edf), 2 * fit.expansion.loss / n)
    # Akaike's estimate of the mean deviance of new rows.
    expected = deviance + 2 * (fit.edf * fit.family.dispersion).sum() / n
    weight = n * (1.0 if rows.w is None else float(rows.w.mean()))
    some = rows[:_FOR_AVERAGES]
    powers = [features.transform(tile)[1].mean() for _, tile in features.tiles(some.X)]
    eta = design_of(features, some).eta(fit.family, coefficients)
    curvature = some.weights @ fit.family.derivatives(eta, some.y)[1] / len(some)
    # At the optimum, the working residuals' sums with the features are the penalty's gradient.
    moments = Moments(
        gram=fit.expansion.grams.mean(axis=0),
        cross=fit.precision * coefficients,
        squares=n * deviance,
        anchor=coefficients,
        rows=n,
        weight=weight,
        power=weight * float(np.mean(powers)),
    )
    return Generalised(
        interpolator=interpolator,
        kernel=kernel,
        features=features,
        moments=moments,
        solution=Solution(coefficients, fit.penalty, deviance, fit.edf, expected),
        grams=fit.expansion.grams,
        curvature=curvature,
    )


def iterate_of(term: Generalised, family: Family) -> Iterate:
    """The optimum that a term was made from."""
    n = term.moments.rows
    coefficients = term.solution.coefficients
    expansion = Expansion(n * term.solution.loss[0] / 2, 0 * coefficients, term.grams)
    fit = Iterate(family, coefficients, term.solution.penalty, term.features.free, n, expansion)
    return replace(fit, expansion=replace(expansion, score=fit.precision * coefficients))


def with_rows(
    term: Generalised, family: Family, job: Job, sample: Sample, penalty: float | None
) -> Generalised:
    """The fit to the term's rows and the job's. The earlier rows' loss is its Taylor expansion."""
    earlier = iterate_of(term, family)
    rows = earlier.rows + sample.total
    new_weight = sample.total * (1.0 if sample.rows.w is None else float(sample.rows.w.mean()))
    weight = term.moments.weight + new_weight
    # Each expansion is for weights that average 1 over its own rows.
    old_scale = term.moments.weight / earlier.rows * rows / weight
    new_scale = new_weight / sample.total * rows / weight

    def expand(family: Family, coefficients: Array) -> Expansion:
        old = earlier.expansion.moved(coefficients - earlier.coefficients)
        return old.mixed(old_scale, _expansion(job, term.features, family, coefficients), new_scale)

    # A λ that was estimated stands for a prior, which more rows do not change.
    penalties = earlier.penalty * (earlier.rows / rows if penalty is None else 1)
    expansion = expand(family, earlier.coefficients)
    fit = replace(earlier, rows=rows, penalty=penalties, expansion=expansion)
    fit = newton.descend(fit, None, expand, None, _ROUGHLY, _MOST_PASSES)
    updated = term_of(fit, sample.rows, term.features, term.interpolator, term.kernel)
    power = weight * term.moments.power / term.moments.weight
    moments = replace(updated.moments, weight=weight, power=power)
    return replace(updated, moments=moments, curvature=term.curvature)


@dataclass
class _Newton(RowPass[Expansion]):
    """The Gram pass with working weights, which gives the loss and its slope too."""

    screen: Screen | None
    family: Family
    features: Features
    coefficients: Array

    name = "gram-weighted"

    def __post_init__(self) -> None:
        p, t = self.coefficients.shape
        self.cost = self.features.raw_cost + (1.0 + t) * p * p + 200 * t
        self.size = 8 * t * p * p

    def rows(self, rows: Rows) -> Partial:
        features = self.features
        family = self.family
        p, t = self.coefficients.shape
        loss = 0.0
        score = np.zeros((p, t))
        grams = np.zeros((t, p, p))
        weights = np.ones(len(rows)) if rows.w is None else rows.w
        for some, tile in features.tiles(rows.X):
            features.combine(tile)
            F = tile[features.skip :]
            y = rows.y[some]
            w = weights[some]
            eta = family.shifted(
                (self.coefficients.T @ F).T, None if rows.offset is None else rows.offset[some]
            )
            with np.errstate(over="ignore", invalid="ignore"):
                slope, curvature = family.derivatives(eta, y)
                loss += float((w @ family.loss(eta, y)).sum())
                score += F @ (w[:, None] * slope)
                for gram, root in zip(grams, np.sqrt(curvature.T * w), strict=True):
                    lower_square(np.multiply(F, root, out=F if t == 1 else None), gram, add=True)
        return {"loss": np.asarray(loss), "score": score, "grams": grams, "weight": weights.sum()}

    def finish(self, total: Partial) -> Expansion:
        unit = total["weight"] / Tally.of(total).kept
        grams = np.array([symmetric(lower) for lower in total["grams"]])
        return Expansion(float(total["loss"] / unit), total["score"] / unit, grams / unit)

    def stored_key(self) -> StoredKey:
        return StoredKey(
            "Newton",
            screen=self.screen,
            family=self.family,
            features=self.features,
            coefficients=self.coefficients,
        )
