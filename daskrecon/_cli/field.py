"""A rough field in the unit square, for the demo: it has detail at every scale."""

import functools
import time
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import RectBivariateSpline

import daskrecon
from daskrecon._api.inspection import Inspection
from daskrecon._cli.commands import cluster
from daskrecon._cli.results import Result, of_model
from daskrecon._types import Array

NOISE, _TEST_ROWS = 0.25, 100_000
#: The field is a sum of bicubic surfaces through random heights, on grids that double.
_OCTAVES = range(2, 10)


@functools.cache
def _surface() -> RectBivariateSpline:
    random, fine = np.random.default_rng(7), np.linspace(0, 1, 2 ** (_OCTAVES[-1] + 1) + 1)
    heights = np.zeros((len(fine), len(fine)))
    for octave in _OCTAVES:
        grid = np.linspace(0, 1, 2**octave + 1)
        layer = RectBivariateSpline(grid, grid, random.normal(size=(len(grid), len(grid))))
        heights += layer(fine, fine) / 2 ** (0.8 * octave)
    return RectBivariateSpline(fine, fine, heights / heights.std(), kx=1, ky=1)


def rough_field(n: int, seed: int) -> tuple[Array, Array, Array]:
    """Random points (n, 2), noisy heights, and the true heights, whose variance is 1."""
    random = np.random.default_rng([seed, 8])
    X = random.random((n, 2))
    truth = _surface().ev(*X.T)
    return X, truth + NOISE * random.normal(size=n), truth


def run(args: Namespace, rows: int) -> Result:
    """Fit a tenth of the rows and then all, to show that more rows buy a better model."""
    test, _, truth = rough_field(_TEST_ROWS, 1)
    X, y, _ = rough_field(rows, 0)
    lines, fits = [f"{'rows':>12}{'m':>8}{'knots':>12}{'RMSE':>9}{'seconds':>9}"], []
    sizes: list[tuple[int, Any]] = [(rows, 80), (max(rows // 10, 1), "auto"), (rows, "auto")]
    with cluster(args) as client:
        for n, m in sizes:
            started = time.perf_counter()
            model = daskrecon.fit(X[:n], y[:n], m=m, client=client, progress=not args.quiet)
            seconds, knots = time.perf_counter() - started, Inspection(model).n_knots
            rmse = float(np.sqrt(np.mean(np.square(model.predict(test) - truth))))
            lines.append(f"{n:12,}{m:>8}{knots:12,}{rmse:9.3f}{seconds:9.1f}")
            fits.append({"rows": n, "m": m, "knots": knots, "rmse": rmse, "seconds": seconds})
    lines.append(f"RMSE is against the true field, which has variance 1; the noise has std {NOISE}")
    if args.dir is not None:
        (folder := Path(args.dir).expanduser()).mkdir(parents=True, exist_ok=True)
        model.save(folder / "demo-field.model")
        lines.append(f"kept {folder / 'demo-field.model'}")
    about = of_model(model)
    return Result("\n".join([about.text, "", *lines]), about.fields | {"fits": fits})
