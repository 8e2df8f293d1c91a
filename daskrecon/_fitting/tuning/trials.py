"""A cheap trial of each kernel and trend on a few rows. Each kernel is one task."""

from dataclasses import dataclass, replace

import numpy as np

from daskrecon._engine.rows import Rows
from daskrecon._engine.runner import Runner
from daskrecon._fitting.options import Options
from daskrecon._fitting.tuning.descent import Evaluation, Problem, descend
from daskrecon._fitting.tuning.result import Tuned
from daskrecon._maths.columns import Shape
from daskrecon._maths.coordinates import KernelCoordinates, Point, Spread
from daskrecon._maths.kernels import NAMED, shape_of
from daskrecon._maths.solve import Solution
from daskrecon._maths.trend import TrendOption
from daskrecon._types import Array, Partial

_KNOTS = 200
_ROWS_PER_KNOT = 25
_ROWS = 2000
_EVALUATIONS = 60
#: How far apart typical rows are, in length scales, at each start that is tried.
_REACHES = (0.3, 1.0, 3.0)
_PROBED_INPUTS = 8
#: The knots for each length scale in an input's spread: as few as can resolve it, and more.
_PROBES = (8, 32)
#: An input that few rows cannot see is not switched off so far that more rows cannot revive it.
_FLATTEST = 1e-4
#: From a smaller λ than this the gradient is too inexact for a descent to get going.
_LEAST_START = 1e-11
#: n times a fall in log GCV is about a χ² statistic. Noise seldom gives a probe this much.
_BEYOND_CHANCE = 15.0

_Fit = tuple[Evaluation, Solution]


def learns_nu(options: Options) -> bool:
    kernel = options.kernel
    return not (getattr(kernel, "radial", True) or getattr(kernel, "fixed_nu", True))


def try_kernels(
    runner: Runner, rows: Rows, spread: Spread, knots: Array, options: Options
) -> list[tuple[float, Tuned]]:
    """Every kernel and trend that the options leave open, with its log GCV; the best first."""
    if isinstance(options.kernel, str):
        names = ("gaussian", "matern32") if options.kernel == "auto" else (options.kernel,)
        shapes = [Shape(spread.rates(), NAMED[name]) for name in names]
    else:
        shapes = [shape_of(options.kernel, knots.shape[1])]
    trends: tuple[TrendOption, ...] = (
        ("constant", "linear") if options.trend == "auto" else (options.trend,)
    )
    rows = rows[: max(_ROWS, _ROWS_PER_KNOT * min(len(knots), _KNOTS) // 2)]
    few = knots
    if len(knots) > _KNOTS:
        few = knots[np.random.default_rng([options.seed, 3]).permutation(len(knots))[:_KNOTS]]
    starts = [Point(few, shape, 1e-4) for shape in shapes]
    results = runner.map("tune-trial", _Trial(trends, rows, spread, options), starts)
    scored = []
    for shape, result in zip(shapes, results, strict=True):
        for trend, root, figures in zip(trends, result["root"], result["figures"], strict=True):
            nu, penalty, score = figures.tolist()
            point = Point(knots, replace(shape, root=root, nu=nu), penalty)
            scored.append((score, Tuned(point, trend)))
    return sorted(scored, key=lambda pair: pair[0])


def _score(fit: _Fit) -> float:
    return float(np.log(fit[1].gcv + 1e-13).mean())


@dataclass(frozen=True)
class _Trial:
    """Tunes one kernel's length scales, with each trend."""

    trends: tuple[TrendOption, ...]
    rows: Rows
    spread: Spread
    options: Options

    def __call__(self, start: Point) -> Partial:
        first, *others = (Problem.local(self.rows, trend) for trend in self.trends)
        tunes = self.options.tune != "none"
        fit = self._start(first, start)
        if tunes:
            fit = self._tuned(first, fit[0].point, _EVALUATIONS)
            if (probe := self._probe(first, fit)) is not None:
                fit = min(fit, self._tuned(first, probe, _EVALUATIONS), key=_score)
        point = fit[0].point
        fits = [fit]
        for other in others:  # another trend starts from this kernel, and needs few steps
            fits.append(self._tuned(other, point, 6) if tunes else other.solve(point, None))
        figures = [[one[0].point.shape.nu, one[0].point.penalty, _score(one)] for one in fits]
        roots = [one[0].point.shape.root for one in fits]
        return {"root": np.array(roots), "figures": np.array(figures)}

    def _tuned(self, problem: Problem, point: Point, evaluations: int) -> _Fit:
        point = replace(point, penalty=max(point.penalty, _LEAST_START))
        # The likelihood is the objective that a few rows overfit least.
        steps = KernelCoordinates(
            point, self.spread, nu=learns_nu(self.options), penalty=True, flattest=_FLATTEST
        )
        best = descend(problem, "likelihood", steps, evaluations, tolerance=0.01, patience=5)
        return problem.solve(best.point, None)

    def _probe(self, problem: Problem, fit: _Fit) -> Point | None:
        """A better start with one very short length scale, if there is one.

        A cycle in one input is invisible at longer scales, so no descent leads to it.
        """
        point = fit[0].point
        inverse = self.spread.inverse
        if np.count_nonzero(inverse) > _PROBED_INPUTS or point.shape.root.ndim == 2:
            return None
        probes = []
        for knots_per_scale in _PROBES:
            short = inverse * len(point.knots) / knots_per_scale
            for j in np.flatnonzero(point.shape.rates < short / 3):
                root = np.where(np.arange(len(short)) == j, short, point.shape.root)
                shape = replace(point.shape, root=root)
                probes.append(problem.solve(replace(point, shape=shape), None))
        best = min(probes, key=_score, default=fit)
        gain = (_score(fit) - _score(best)) * problem.n_rows
        return best[0].point if gain > _BEYOND_CHANCE else None

    def _start(self, problem: Problem, given: Point) -> _Fit:
        """The best of a few overall scales. A user's kernel may be far off in scale too."""
        shapes = [given.shape]
        named = isinstance(self.options.kernel, str)
        if not named and self.options.tune == "none":
            return problem.solve(given, None)
        rates = given.shape.rates
        stretch = np.divide(self.spread.rates(), rates, out=np.ones_like(rates), where=rates > 0)
        shapes = shapes * (not named) + [given.shape.scaled(stretch * r) for r in _REACHES]
        fits = [problem.solve(replace(given, shape=shape), None) for shape in shapes]
        return min(fits, key=_score)
