"""The paper's first table: KRR, GPR and GPRR with every row as a knot."""

from pathlib import Path
from typing import Any

import numpy as np

import daskrecon
from benchmarks.paper import comparators, output
from daskrecon._types import Array

THETA = 12.5
TEST_ROWS = 2000


def weighted_sphere(X: Array) -> Array:
    return X**2 @ np.arange(1, X.shape[1] + 1)


def ackley(X: Array) -> Array:
    """With the cosine that the paper's formula leaves out and its numbers need."""
    radius = np.sqrt(np.mean(X**2, axis=1))
    return -20 * np.exp(-radius / 5) - np.exp(np.cos(2 * np.pi * X).mean(axis=1)) + 20 + np.e


def yang(X: Array) -> Array:
    return -X.sum(axis=1) * np.exp(-np.sum(X**2, axis=1))


FUNCTIONS = {"I": weighted_sphere, "II": ackley, "III": yang}

#: (function, d, n): the published mean squared errors of KRR, GPR and GPRR.
PUBLISHED = {
    ("I", 2, 200): (0.0901, 0.0786, 0.0373),
    ("I", 2, 500): (0.0419, 0.0391, 0.0185),
    ("I", 4, 200): (1.3127, 0.1834, 0.1371),
    ("I", 4, 500): (0.6162, 0.1575, 0.0888),
    ("II", 2, 200): (0.1258, 0.0885, 0.0810),
    ("II", 2, 500): (0.0585, 0.0452, 0.0414),
    ("II", 4, 200): (0.9044, 0.1780, 0.1119),
    ("II", 4, 500): (0.4346, 0.1539, 0.0741),
    ("III", 2, 200): (0.0391, 0.0746, 0.0259),
    ("III", 2, 500): (0.0193, 0.0412, 0.0120),
    ("III", 4, 200): (0.0991, 0.1494, 0.0370),
    ("III", 4, 500): (0.0638, 0.1389, 0.0176),
}
METHODS = ("KRR", "GPR", "GPRR")


def reconstruct(X: Array, y: Array, trend: str) -> comparators.Predictor:
    kernel = daskrecon.Gaussian(THETA)
    model = daskrecon.fit(X, y, m="all", kernel=kernel, trend=trend, tune="none", progress=False)
    return model.predict


def _errors(function: str, d: int, n: int, rng: np.random.Generator) -> list[float]:
    f, X, test = FUNCTIONS[function], rng.random((n, d)), rng.random((TEST_ROWS, d))
    y = f(X) + rng.normal(size=n)
    # With λ by GCV, GPR is GPRR. The published GPR row is what nλ = 1 gives.
    fits = reconstruct(X, y, "none"), comparators.gpr(X, y, THETA, 1), reconstruct(X, y, "linear")
    return [float(np.mean((predict(test) - f(test)) ** 2)) for predict in fits]


def run(quick: bool) -> list[dict[str, Any]]:
    results = []
    for index, cell in enumerate(PUBLISHED):
        rng = np.random.default_rng([1, index])
        errors = [_errors(*cell, rng) for _ in range(2 if quick else 100)]
        results.append({"cell": cell, "errors": errors})
    return results


def report(results: list[dict[str, Any]], out: Path) -> str:
    rows, ratios = [], []
    for result in results:
        errors, published = np.array(result["errors"]), PUBLISHED[tuple(result["cell"])]
        ratios.append(errors.mean(axis=0) / published)
        row = list(result["cell"])
        for ours, theirs in zip(errors.T, published, strict=True):
            row += [f"{ours.mean():.4f} ({ours.std(ddof=1):.4f})", f"{theirs:.4f}"]
        rows.append(row)
    spans = ", ".join(
        f"{name} {ratio.min():.2f} to {ratio.max():.2f}"
        for name, ratio in zip(METHODS, np.transpose(ratios), strict=True)
    )
    return "\n\n".join(
        [
            f"## Every row a knot: mean (standard deviation) of {len(errors)} test MSEs",
            output.table(["f", "d", "n", "KRR", "paper", "GPR", "paper", "GPRR", "paper"], rows),
            f"Our means over the published ones: {spans}.",
        ]
    )
