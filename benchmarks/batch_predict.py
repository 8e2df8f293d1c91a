"""Time and peak memory of predicting a zarr store into another, against the Gram pass over it.

    python -m benchmarks.batch_predict [--rows 20000000] [--quick] [--folder DIR]

The targets: ten times the rows take at most 1.25 times the peak memory, and predicting takes less
time than a fit with the knots and the kernel fixed. Each figure is the best of several fresh
processes.
"""

import argparse
import tempfile
import time
from pathlib import Path

from benchmarks.measure import fresh

M = 80


def prepare(folder: str, rows: int) -> None:
    """Write the store, and a model whose knots and kernel the timed fit will use."""
    import daskrecon

    daskrecon.datasets.write_borehole(Path(folder, "data.zarr"), rows, overwrite=True)
    X, y = daskrecon.datasets.borehole(2000)
    options = {"kernel": "gaussian", "trend": "linear", "tune": "kernel"}
    model = daskrecon.fit(X, y, knots=X[:M], progress=False, **options)
    model.save(Path(folder, "model"))


def measure(what: str, folder: str) -> dict[str, float]:
    """Run in a process of its own. Imports are not timed."""
    import daskrecon
    import daskrecon._api.fit  # imports are not timed
    import daskrecon._outputs.batch
    import daskrecon._sources.stores.opening

    data, model = Path(folder, "data.zarr"), daskrecon.load(Path(folder, "model"))
    with tempfile.TemporaryDirectory(dir=folder) as out:
        started = time.perf_counter()
        if what == "gram":
            fixed = {"knots": model.knots, "kernel": model.kernel, "trend": model.trend}
            daskrecon.fit(data, tune="none", progress=False, **fixed)
        else:
            model.predict_to(data, Path(out, "out.zarr"), return_std=what == "std", progress=False)
        seconds = time.perf_counter() - started
    return {"seconds": seconds, "cpu": time.process_time()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=20_000_000)
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument("--quick", action="store_true", help="1,000,000 rows, once")
    parser.add_argument("--folder", help="where to put the stores, about 85 bytes a row")
    given = parser.parse_args()
    rows, repeats = (1_000_000, 1) if given.quick else (given.rows, given.repeats)

    def best(what: str, label: str, n: int) -> dict[str, float]:
        runs = [fresh(measure, what, folder) for _ in range(repeats)]
        run = {key: min(run[key] for run in runs) for key in runs[0]}
        print(
            f"{label:21} {n:>11,} rows {run['seconds']:7.2f} s {n / run['seconds']:>11,.0f} rows/s "
            f"{run['megabytes']:5,.0f} MB   process CPU {run['cpu']:.1f} s"
        )
        return run

    with tempfile.TemporaryDirectory(dir=given.folder) as made:
        folder, ours = str(Path(made).resolve()), []
        for n in (rows // 10, rows):
            fresh(prepare, folder, n)
            ours.append(best("predict", "predict_to", n))
        best("std", "predict_to with std", rows)
        gram = best("gram", f"Gram pass, m={M}", rows)
    memory = ours[1]["megabytes"] / ours[0]["megabytes"]
    print(f"memory at 10x the rows:     {memory:.2f}x (target: at most 1.25x)")
    speed = ours[1]["seconds"] / gram["seconds"]
    print(f"time against the Gram pass: {speed:.2f}x (target: below 1x)")


if __name__ == "__main__":
    main()
