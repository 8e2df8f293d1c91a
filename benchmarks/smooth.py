"""`daskrecon.smooth` against SciPy's smoothing spline, both choosing λ by GCV.

Run `python -m benchmarks.smooth [--quick]`. The data is the paper's 1-D function with σ = 0.3.
"""

import argparse
import time
import tracemalloc
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.interpolate import make_smoothing_spline

import daskrecon
from daskrecon._types import Array
from daskrecon.datasets import damped_cosine

GRID = np.linspace(0, 1, 10_001)


def draw(n: int, spacing: str) -> tuple[Array, Array]:
    rng = np.random.default_rng(0)
    x = np.linspace(0, 1, n)
    if spacing == "unequal":
        x[1:-1] += rng.uniform(-0.4, 0.4, n - 2) / n
    return x, damped_cosine(x) + rng.normal(0, 0.3, n)


def scipy_spline(x: Array, y: Array) -> Callable[[Array], Array]:
    # SciPy looks for λ between 0 and n in the units of x. On [0, 1] it fails as ill-posed at
    # n = 10,000; on [0, 50] the optimum is well inside its range.
    spline = make_smoothing_spline(50 * x, y)
    return lambda at: spline(50 * at)


def timed(fit: Callable[..., Any], x: Array, y: Array, repeats: int) -> tuple[float, Any]:
    """The best time of `repeats` calls, and the result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = fit(x, y)
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def mse(predict: Callable[[Array], Array]) -> float:
    return float(np.mean((predict(GRID) - damped_cosine(GRID)) ** 2))


def peak_bytes(x: Array, y: Array, penalty: float) -> int:
    tracemalloc.start()
    try:
        daskrecon.smooth(x, y, penalty)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tenth of the rows")
    sizes = [10**3, 10**4, 10**5] if parser.parse_args().quick else [10**4, 10**5, 10**6]
    for spacing in ("equal", "unequal"):
        for n in sizes:
            x, y = draw(n, spacing)
            repeats = 3 if n == sizes[0] else 1
            seconds, curve = timed(daskrecon.smooth, x, y, repeats)
            print(
                f"{spacing:>7} spacing, n={n:<9,} smooth {seconds:7.3f} s  "
                f"MSE {mse(curve.predict):.2e}  nλ {n * curve.penalty:.1e}  "
                f"{peak_bytes(x, y, curve.penalty) / n:.0f} bytes a row"
            )
            if n == sizes[0]:
                peer, spline = timed(scipy_spline, x, y, repeats)
                print(
                    f"{'':>29}SciPy  {peer:7.3f} s  MSE {mse(spline):.2e}  "
                    f"smooth is {peer / seconds:.0f}× faster"
                )


if __name__ == "__main__":
    main()
