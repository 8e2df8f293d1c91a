"""A served model: its cold start beside NumPy's and SciPy's, and the time of one row.

python -m benchmarks.serving [--repeats 7] [--models FOLDER]
"""

import argparse
import datetime
import subprocess
import sys
import tempfile
import timeit
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import daskrecon
from benchmarks.measure import ROOT, timed

ROW = {"size": 1.3, "a": 0.2, "b": 0.7, "c": 0.4, "shop": "north", "plan": "u"}
TIMES = {"text": "2024-03-05 14:30:00", "datetime": datetime.datetime(2024, 3, 5, 14, 30)}
BUDGET = daskrecon.Budget(subsets=10, iterations=5)
#: The rows and the options of each kind of model.
KINDS: dict[str, tuple[int, dict[str, Any]]] = {
    "300 knots": (3000, {"m": 300, "budget": BUDGET}),
    "additive": (3000, {"terms": "pairs"}),
    "monotone": (3000, {"terms": "pairs", "inputs": {"size": "increasing", "a": "increasing"}}),
    "auto, 300 rows": (300, {"m": "auto"}),
    "auto, 3,000 rows": (3000, {"m": "auto"}),
}


def table(n: int) -> dict[str, Any]:
    random = np.random.default_rng(0)
    a, b, c = random.random((3, n))
    size = random.lognormal(0, 1.5, n)
    shop = random.choice(["north", "south", "east"], n)
    plan = random.choice(["u", "v"], n)
    hours = random.integers(0, 24 * 200, n)
    y = np.sin(4 * a * b) + np.log(size) / 3 + (shop == "north") * c + np.sin(hours * np.pi / 12)
    when = np.datetime64("2024-01-01T00", "s") + hours.astype("m8[h]")
    inputs = {"size": size, "a": a, "b": b, "c": c, "shop": shop, "plan": plan, "when": when}
    return {**inputs, "y": y + random.normal(0, 0.1, n)}


def cold_start(path: Path, repeats: int) -> float:
    """A new process up to its first prediction, over one that imports numpy and scipy.linalg."""
    row = {**ROW, "when": TIMES["text"]}
    programs = [
        f"import daskrecon; daskrecon.load({str(path)!r}).predict({row!r})",
        "import numpy, scipy.linalg",
    ]
    runs = [partial(subprocess.check_call, [sys.executable, "-c", p], cwd=ROOT) for p in programs]
    ours, theirs = np.min([[timed(run)[0] for run in runs] for _ in range(repeats)], axis=0)
    return float(ours / theirs)


def microseconds(call: Any, repeats: int) -> float:
    call()
    return min(timeit.repeat(call, number=50, repeat=5 * repeats)) / 50 * 1e6


def bare_kernel_sum() -> Any:
    """What any kernel model of this size must do for a row, in plain NumPy."""
    knots, weights = np.random.default_rng(0).random((300, 12)), np.ones(300)
    return lambda: np.exp(-np.square(knots - knots[0]).sum(axis=1)) @ weights


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=7)
    parser.add_argument("--models", type=Path, help="a folder that keeps the fitted models")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for i, (name, (n, options)) in enumerate(KINDS.items()):
            path = (arguments.models or Path(scratch)).resolve() / f"{i}.model"
            if not path.exists():
                daskrecon.fit(table(n), **options).save(path)
            model = daskrecon.load(path)
            print(f"{name}: {model.summary().splitlines()[0]}")
            print(f"  cold start: {cold_start(path, arguments.repeats):.2f} times the imports")
            bare = microseconds(bare_kernel_sum(), arguments.repeats)
            for form, when in TIMES.items():
                predict = partial(model.predict, {**ROW, "when": when})
                taken = microseconds(predict, arguments.repeats)
                print(f"  one row, time as {form}: {taken / bare:.1f} bare sums ({taken:.0f} µs)")


if __name__ == "__main__":
    main()
