"""The Gram pass over all rows, and the solve."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from daskrecon._digest import StoredKey
from daskrecon._engine.rows import RowPass, Rows, Screen, Sum, Tally
from daskrecon._fitting.job import Job
from daskrecon._maths.factor import balance, lower_inverse
from daskrecon._maths.features import Features, ridge
from daskrecon._maths.kernels import Kernel
from daskrecon._maths.moments import Accumulator, FastAccumulator, Moments
from daskrecon._maths.solve import Solution, Spectrum
from daskrecon._predictors.basis import GlobalBasis
from daskrecon._types import Array, Partial

#: From this many rows on the rounding of the fast sum averages out to about 1e-9.
_FAST_ROWS = 1 << 19
_FAST_FEATURES = 24
#: The smallest eigenvalue of the whitened system at which the fast sum is trusted.
_WHITE_ENOUGH = 1e-4
#: How many times the residual the sums may be about before the pass is repeated.
_CANCELLATION, _FAST_CANCELLATION = 1e5, 10.0


@dataclass(frozen=True)
class Estimate:
    """A solved fit, with the tally of the rows behind it."""

    features: Features
    spectrum: Spectrum
    solution: Solution
    #: None if the rows were not screened.
    tally: Tally | None

    @property
    def moments(self) -> Moments:
        return self.spectrum.moments

    @classmethod
    def behind(cls, basis: GlobalBasis) -> "Estimate":
        return cls(basis.features, basis.spectrum, basis.solution, None)

    def term(
        self, interpolator: str, kernel: Kernel | None, replicates: Partial | None = None
    ) -> GlobalBasis:
        basis = GlobalBasis(
            interpolator=interpolator, kernel=kernel, features=self.features,
            moments=self.moments, solution=self.solution, replicates=replicates,
        )  # fmt: skip
        vars(basis)["spectrum"] = self.spectrum  # kept for standard errors
        return basis


def estimate_in_memory(features: Features, rows: Rows, penalty: float | None) -> Estimate:
    """Fit to rows that the driver holds. The sums are about a fit to a few of them."""
    coefficients = np.zeros((features.size, rows.y.shape[1]))
    for some in (rows[: pilot_size(features.size)], rows):
        accumulator = Accumulator(features, coefficients)
        moments = accumulator.finish(accumulator(some.X, some.y, some.w))
        spectrum = Spectrum(moments, features.free)
        solution = spectrum.solve(penalty)
        if len(some) == len(rows) and _accurate(accumulator, None, moments, solution):
            break
        coefficients = solution.coefficients
    return Estimate(features, spectrum, solution, None)


def pilot_size(p: int) -> int:
    return max(4096, 12 * p)


def estimate(
    job: Job,
    features: Features,
    pilot: Rows,
    penalty: float | None,
    *,
    earlier: Moments | None = None,
    label: str | None = "Gram matrix",
) -> Estimate:
    """Fit to all rows of the job, and to the `earlier` ones.

    The pilot rows give a first fit to sum the residuals about, and for large data a first Gram
    matrix to whiten by. If they turn out to have misled, the pass is repeated without them.
    """
    accumulator = _plan(features, pilot[: pilot_size(features.size)], job, penalty, earlier)
    for last in (False, True):
        moments, tally = job.run(GramPass(accumulator, job.screen), label)
        spectrum = Spectrum(moments if earlier is None else moments.plus(earlier), features.free)
        solution = spectrum.solve(penalty)
        if last or _accurate(accumulator, moments.whitened, spectrum.moments, solution):
            break
        accumulator = Accumulator(features, solution.coefficients)
    return Estimate(features, spectrum, solution, tally)


@dataclass
class GramPass(RowPass[tuple[Moments, Tally | None]]):
    accumulator: Accumulator | FastAccumulator
    screen: Screen | None

    name = "gram"

    def __post_init__(self) -> None:
        features = self.accumulator.features
        self.cost = features.raw_cost + 1.5 * features.size**2
        self.size = 8 * features.size**2

    def rows(self, rows: Rows) -> Partial:
        return self.accumulator(rows.X, rows.y, rows.w)

    def finish(self, total: Partial) -> tuple[Moments, Tally | None]:
        return self.accumulator.finish(total), None if self.screen is None else Tally.of(total)

    def stored_key(self) -> StoredKey:
        return Sum(self.name, self.accumulator, self.screen, self.cost, self.size).stored_key()


def _plan(
    features: Features, pilot: Rows, job: Job, penalty: float | None, earlier: Moments | None
) -> Accumulator | FastAccumulator:
    n = job.source.n_rows
    plain = Accumulator(features, np.zeros((features.size, pilot.y.shape[1])))
    if n < 4 * len(pilot) or not len(pilot):
        return plain if earlier is None else Accumulator(features, earlier.anchor)
    moments = plain.finish(plain(pilot.X, pilot.y, pilot.w))
    first = Spectrum(moments, features.free).solve(penalty or None)
    if n < _FAST_ROWS or features.size < _FAST_FEATURES:
        return Accumulator(features, first.coefficients)
    # GCV's λ falls about as 1/n.
    expected = first.penalty.min() * len(pilot) / n if penalty is None else penalty
    guess = moments.gram / moments.weight + np.diag(ridge(features.free, features.size, expected))
    return FastAccumulator(features, first.coefficients, guess)


def _accurate(
    accumulator: Accumulator | FastAccumulator,
    whitened: Array | None,
    moments: Moments,
    fit: Solution,
) -> bool:
    def within(factor: float) -> bool:
        return bool(np.all(moments.squares <= factor * fit.loss * moments.weight))

    if whitened is None or isinstance(accumulator, Accumulator):
        return within(_CANCELLATION)
    p = accumulator.features.size
    inverse = lower_inverse(accumulator.root)
    diagonal = ridge(accumulator.features.free, p, fit.penalty.min())
    system = whitened / moments.weight + (inverse * diagonal) @ inverse.T
    singular = lapack.dpotrf(balance(system)[0] - _WHITE_ENOUGH * np.eye(p))[1]
    return within(_FAST_CANCELLATION) and not singular
