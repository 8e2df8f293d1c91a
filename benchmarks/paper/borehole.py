"""The paper's second table: Nyström, SPGP and GPRR on the borehole function, with random knots."""

from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

import daskrecon
from benchmarks.paper import comparators, output
from daskrecon import datasets
from daskrecon._types import Array

#: (n, m): the published mean MSE of Nyström, SPGP and GPRR.
PUBLISHED = {
    (5000, 80): (42.683, 10.211, 1.2475),
    (5000, 160): (38.060, 10.053, 0.6749),
    (10_000, 80): (68.895, 9.7605, 0.9020),
    (10_000, 160): (25.955, 8.9542, 0.6402),
}
METHODS = ("Nyström", "SPGP", "GPRR")
PAPERS_METHOD: dict[str, Any] = {"kernel": "gaussian", "trend": "linear", "tune": "kernel"}


def _errors(n: int, m: int, seed: int, subsets: int) -> list[list[float]]:
    """The test MSE of each method, for each random subset of one data set."""
    X, y = datasets.borehole(n, seed=1 + seed)
    test, truth = datasets.borehole(20_000, noise=0, seed=0)
    rng, errors = np.random.default_rng([n, m, seed]), []
    for _ in range(subsets):
        A = rng.choice(X, m, replace=False)
        fits = (
            comparators.nystrom(X, y, A),
            comparators.spgp(X, y, A),
            daskrecon.fit(X, y, knots=A, progress=False, **PAPERS_METHOD).predict,
            daskrecon.fit(X, y, knots=A, progress=False, **PAPERS_METHOD | {"tune": "gcv"}).predict,
        )
        errors.append([float(np.mean((predict(test) - truth) ** 2)) for predict in fits])
    return errors


def run(quick: bool) -> list[dict[str, Any]]:
    if quick:
        return [{"cell": (5000, 80), "errors": [_errors(5000, 80, 0, 1)]}]
    return [
        {"cell": cell, "errors": [_errors(*cell, seed, 3) for seed in range(3)]}
        for cell in PUBLISHED
    ]


def _summary(errors: Array) -> str:
    spread = f" ({errors.std(axis=1, ddof=1).mean():.4f})" if errors.shape[1] > 1 else ""
    return f"{errors.mean():.4f}{spread}"


def report(results: list[dict[str, Any]], out: Path) -> str:
    rows = []
    for result in results:
        errors, published = np.array(result["errors"]), PUBLISHED[tuple(result["cell"])]
        repetitions, subsets, _ = errors.shape
        *compared, by_gcv = map(_summary, np.moveaxis(errors, 2, 0))
        pairs = chain(*zip(compared, published, strict=True))
        gain = published[2] / errors[..., 2].mean()
        rows.append([*result["cell"], *pairs, f"{gain:.1f}×", by_gcv])
    labels = chain(*((name, "paper") for name in METHODS))
    header = ["n", "m", *labels, "paper / GPRR", 'GPRR, `tune="gcv"`']
    return "\n\n".join(
        [
            f"## Borehole: {repetitions} × {subsets} runs (data sets × random knot sets)",
            "Mean test MSE, and in brackets its standard deviation over the knot sets.",
            output.table(header, rows),
        ]
    )
