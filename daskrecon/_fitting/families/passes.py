"""A family's fit for given features: on the sample first, then in a few passes over all rows."""

from dataclasses import dataclass, replace

import numpy as np

from daskrecon._digest import StoredKey
from daskrecon._engine.rows import RowPass, Rows, Screen, Tally
from daskrecon._fitting.families.responses import Surrogate
from daskrecon._fitting.job import Job
from daskrecon._fitting.sample import Sample
from daskrecon._maths import newton
from daskrecon._maths.blas import lower_multiply, lower_square
from daskrecon._maths.families import Likelihood
from daskrecon._maths.features import Features
from daskrecon._maths.kernels import Kernel
from daskrecon._maths.moments import Accumulator, Moments
from daskrecon._maths.newton import Design, Expansion, Iterate
from daskrecon._maths.solve import Solution, Spectrum
from daskrecon._predictors.basis import BasisMean
from daskrecon._predictors.generalised import Generalised
from daskrecon._types import Array, Partial

#: The most features, over all rows, that the driver holds.
_HELD_VALUES = 16_000_000
#: The gain in log likelihood that is not worth another step: to compare fits, and in memory.
ROUGHLY, _EXACTLY = 0.05, 1e-9
#: Newton's last step leaves about the square of its gain, so passes end well before that.
_LAST_GAIN, _MOST_PASSES = 0.5, 30


def design_of(features: Features, rows: Rows) -> Design:
    F = np.empty((len(rows), features.size))
    for some, tile in features.tiles(rows.X):
        F[some] = features.transform(tile)[0].T
    return Design(
        F, rows.y, np.ones(len(rows)) if rows.w is None else rows.w / rows.w.mean(), rows.offset
    )


def mean_of(features: Features, fit: Iterate) -> BasisMean:
    return BasisMean(features, features.raw_weights(fit.coefficients))


def on_sample(
    family: Likelihood,
    features: Features,
    rows: Rows,
    penalty: float | None,
    tolerance: float,
    start: BasisMean | None = None,
) -> tuple[Iterate, Design]:
    rows = rows[: max(_HELD_VALUES // features.size, 20 * features.size)]
    design = design_of(features, rows)
    if start is None:
        plain = Surrogate(family)(rows)
        add = Accumulator(features, np.zeros((features.size, plain.y.shape[1])))
        fitted = Spectrum(add.finish(add(plain.X, plain.y, plain.w)), features.free).solve()
        eta = family.start(rows.y, design.w, rows.offset, design.F @ fitted.coefficients)
    else:
        eta = start.values(rows.X)
    return newton.solve(family, design, features.free, eta, penalty, tolerance), design


def on_all_rows(
    job: Job,
    family: Likelihood,
    features: Features,
    sample: Sample,
    penalty: float | None,
    start: BasisMean | None,
) -> tuple[Iterate, float]:
    """The fit, and the mean squared power function."""
    fit, design = on_sample(
        family,
        features,
        sample.rows,
        penalty,
        ROUGHLY if penalty is None and family.coupled else _EXACTLY,
        start,
    )
    power = np.mean(
        [features.transform(tile)[1].mean() for _, tile in features.tiles(sample.rows.X[:4000])]
    )
    if len(design) == sample.total:
        return fit, float(power)

    def expand(family: Likelihood, coefficients: Array) -> Expansion:
        return job.run(
            _Newton(job.screen, family, features, coefficients), "Gram matrix, with working weights"
        )

    fit = replace(fit, rows=sample.total, expansion=expand(fit.family, fit.coefficients))
    if penalty is None:
        fit = replace(
            fit, penalty=fit.penalty * len(design) / sample.total
        ).with_likeliest_penalty()
    tolerance = _LAST_GAIN if penalty is None else 1e-4
    return newton.descend(fit, design, expand, None, tolerance * family.width, _MOST_PASSES), float(
        power
    )


def predictor_of(
    fit: Iterate, power: float, features: Features, interpolator: str, kernel: Kernel | None
) -> Generalised:
    n, c, grams, edf = fit.rows, fit.coefficients, fit.expansion.grams, fit.edf
    loss = np.full(len(edf), 2 * fit.expansion.loss / n)
    # Akaike's estimate of the mean deviance of new rows.
    expected = loss + 2 * (edf * fit.family.dispersion).sum() / n
    moments = Moments(
        gram=grams.mean(axis=0),
        cross=0 * c,
        squares=0 * loss,
        anchor=c,
        rows=n,
        weight=float(n),
        power=power * n,
    )
    return Generalised(
        interpolator=interpolator, kernel=kernel, features=features, moments=moments,
        solution=Solution(c, fit.penalty, loss, edf, expected), grams=grams,
    )  # fmt: skip


@dataclass
class _Newton(RowPass[Expansion]):
    """The Gram pass with working weights, which gives the loss and its slope too."""

    screen: Screen | None
    family: Likelihood
    features: Features
    coefficients: Array

    name = "gram-weighted"

    def __post_init__(self) -> None:
        p, t = self.coefficients.shape
        self.cost, self.size = self.features.raw_cost + (1.0 + t) * p * p + 200 * t, 8 * t * p * p

    def rows(self, rows: Rows) -> Partial:
        features, family, (p, t) = self.features, self.family, self.coefficients.shape
        loss, score, grams = 0.0, np.zeros((p, t)), np.zeros((t, p, p))
        weights = np.ones(len(rows)) if rows.w is None else rows.w
        for some, tile in features.tiles(rows.X):
            lower_multiply(features.lower, tile)
            F, y, w = tile[features.skip :], rows.y[some], weights[some]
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
        unit, lower = total["weight"] / Tally.of(total).kept, np.tril(total["grams"])
        grams = lower + np.tril(lower, -1).transpose(0, 2, 1)
        return Expansion(float(total["loss"] / unit), total["score"] / unit, grams / unit)

    def stored_key(self) -> StoredKey:
        return StoredKey(
            "Newton",
            screen=self.screen,
            family=self.family,
            features=self.features,
            coefficients=self.coefficients,
        )
