"""How curves and pairs scale: with idle columns, and with rows from zarr.

    python -m benchmarks.additive [--columns 125 250 500] [--rows 1000000 10000000]

The columns are Friedman's five and idle ones, in 10,000 rows. The rows are the borehole function's.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

import daskrecon
from benchmarks.measure import fresh, timed

ROWS, NEW_ROWS = 10_000, 2000
CALLS = {'terms="pairs"': {"terms": "pairs"}, 'm="auto"': {"m": "auto"}}


def wide(columns: int, call: str) -> dict[str, float]:
    random = np.random.default_rng(0)
    X = random.random((ROWS + NEW_ROWS, columns))
    a, b, c, d, e = X[:, :5].T
    f = 10 * np.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e
    y = f[:ROWS] + random.normal(size=ROWS)
    seconds, model = timed(lambda: daskrecon.fit(X[:ROWS], y, progress=False, **CALLS[call]))
    rmse = float(np.sqrt(np.mean(np.square(model.predict(X[ROWS:]) - f[ROWS:]))))
    return {"seconds": seconds, "rmse": rmse, "idle": int(np.count_nonzero(model.importance[5:]))}


def long(path: str) -> dict[str, float]:
    return {"seconds": timed(lambda: daskrecon.fit(path, terms="pairs", progress=False))[0]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--columns", type=int, nargs="*", default=[125, 250, 500])
    parser.add_argument("--rows", type=int, nargs="*", default=[1_000_000, 10_000_000])
    given = parser.parse_args()
    print("| call | columns | seconds | MB | RMSE | idle inputs kept |\n" + "|---" * 6 + "|")
    for call in CALLS:
        for columns in given.columns:
            figures = "{seconds:.1f} | {megabytes:.0f} | {rmse:.3f} | {idle}"
            print(f"| {call} | {columns} | {figures.format(**fresh(wide, columns, call))} |")
    print("\n| rows | seconds | MB |\n|---|---|---|")
    for rows in given.rows:
        with tempfile.TemporaryDirectory() as scratch:
            path = Path(scratch, "rows.zarr")
            daskrecon.datasets.write_borehole(path, rows)
            print(
                "| {rows:,} | {seconds:.1f} | {megabytes:.0f} |".format(
                    rows=rows, **fresh(long, path)
                )
            )


if __name__ == "__main__":
    main()
