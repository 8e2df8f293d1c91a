"""Time and peak memory of converting a CSV file, against pyarrow reading it.

    python -m benchmarks.convert [--rows 10000000] [--quick] [--folder DIR]

The targets: ten times the rows take at most 1.25 times the peak memory, and at most twice the
time of `pyarrow.csv.read_csv`. Each figure is the best of several fresh processes.
"""

import argparse
import tempfile
import time
from pathlib import Path

from benchmarks.measure import fresh

BATCH = 100_000


def write(path: str, rows: int, mixed: bool) -> None:
    """Nine columns of full-length floats; with `mixed`, a time, a label and gaps too."""
    import numpy as np
    import pyarrow as pa
    import pyarrow.csv

    rng = np.random.default_rng(0)
    with open(path, "wb") as file:
        for start in range(0, rows, BATCH):
            n = min(BATCH, rows - start)
            columns = {name: rng.normal(size=n) for name in [*(f"x{j}" for j in range(8)), "y"]}
            if mixed:
                columns["x0"] = np.arange(start, start + n).astype("datetime64[s]")
                columns["x1"] = rng.choice(["north", "south", "east", "west"], n)
                columns["x2"] = pa.array(columns["x2"].round(2), mask=rng.random(n) < 0.01)
            options = pyarrow.csv.WriteOptions(include_header=not start, quoting_style="none")
            pyarrow.csv.write_csv(pa.table(columns), file, options)


def measure(what: str, path: str) -> dict[str, float]:
    """Run in a process of its own. Importing daskrecon and pyarrow is not timed."""
    import pyarrow.csv

    if what == "convert":
        from daskrecon import convert
        from daskrecon._outputs import converting  # noqa: F401

    with tempfile.TemporaryDirectory(dir=Path(path).parent) as folder:
        started = time.perf_counter()
        if what == "convert":
            convert(path, Path(folder) / "out.zarr", progress=False)
        else:
            pyarrow.csv.read_csv(path)
        seconds = time.perf_counter() - started
    return {"seconds": seconds}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--quick", action="store_true", help="200,000 rows, once")
    parser.add_argument("--folder", help="where to put the files, about 250 bytes a row")
    given = parser.parse_args()
    rows, repeats = (200_000, 1) if given.quick else (given.rows, given.repeats)

    def best(what: str, path: str) -> dict[str, float]:
        runs = [fresh(measure, what, path) for _ in range(repeats)]
        return {key: min(run[key] for run in runs) for key in runs[0]}

    for name, mixed in (("floats", False), ("times, labels and gaps", True)):
        with tempfile.TemporaryDirectory(dir=given.folder) as folder:
            path, ours = str(Path(folder).resolve() / "table.csv"), []
            for n in (rows // 10, rows):
                fresh(write, path, n, mixed)
                ours.append(best("convert", path))
            peer = best("pyarrow", path)
        print(name)
        labels = (f"convert {rows // 10:,}", f"convert {rows:,}", f"pyarrow {rows:,}")
        for label, run in zip(labels, [*ours, peer], strict=True):
            print(f"  {label + ' rows':26} {run['seconds']:7.2f} s {run['megabytes']:7,.0f} MB")
        memory = ours[1]["megabytes"] / ours[0]["megabytes"]
        print(f"  memory at 10x the rows: {memory:.2f}x (target: at most 1.25x)")
        speed = ours[1]["seconds"] / peer["seconds"]
        print(f"  time against pyarrow:   {speed:.2f}x (target: at most 2x)")


if __name__ == "__main__":
    main()
