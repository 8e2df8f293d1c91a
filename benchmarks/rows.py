"""Error against the number of rows, with m="auto", from zarr.

    python -m benchmarks.rows [--rows 1e5 1e6 1e7] [--problems terrain field borehole]

The errors are against the true function. `field` is the demo's rough field. Each fit runs in a new
process, so that its peak memory is its own.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

import daskrecon
from benchmarks import stores
from benchmarks.measure import fresh, record, timed


def run(folder: str) -> dict[str, object]:
    X, f = map(np.load(Path(folder, "test.npz")).get, "Xf")
    seconds, model = timed(lambda: daskrecon.fit(Path(folder, "data.zarr"), m="auto"))
    predicting, predicted = timed(lambda: model.predict(X))
    model.save(saved := Path(folder, "model"))
    return {
        "rmse": float(np.sqrt(np.mean((predicted - f) ** 2))),
        "seconds": seconds,
        "knots": model.history[-1].m,
        "stopped_by": model.stopped_by,
        "bytes": saved.stat().st_size / model.history[-1].m,
        "rate": len(X) / predicting,
    }


def picture(results: dict, path: Path) -> None:
    from matplotlib.figure import Figure

    problems = list(dict.fromkeys(key.split()[0] for key in results))
    figure = Figure(figsize=(3.6 * len(problems), 2.8), layout="constrained")
    for ax, problem in zip(
        figure.subplots(1, len(problems), squeeze=False)[0], problems, strict=True
    ):
        own = {int(k.split()[1]): v["rmse"] for k, v in results.items() if k.startswith(problem)}
        ax.loglog(list(own), list(own.values()), "o-")
        ax.set(title=problem, xlabel="rows", ylabel="RMSE against the true function")
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", nargs="+", type=float, default=[1e5, 1e6, 1e7])
    parser.add_argument(
        "--problems", nargs="+", choices=stores.PROBLEMS, default=["terrain", "borehole"]
    )
    parser.add_argument("--json", type=Path, help="add the results to this file")
    parser.add_argument("--picture", type=Path, help="draw the error against the rows")
    given, results = parser.parse_args(), {}
    print(
        "| problem | rows | RMSE | seconds | peak MB | knots | stopped by | bytes a knot |", end=""
    )
    print(" rows predicted a second |\n" + "|---" * 9 + "|")
    for problem in given.problems:
        for n in map(int, given.rows):
            with tempfile.TemporaryDirectory() as scratch:
                stores.write(problem, n, Path(scratch, "data.zarr"))
                X, f = stores.test_rows(problem)
                np.savez(Path(scratch, "test.npz"), X=X, f=f)
                found = results[f"{problem} {n}"] = fresh(run, scratch)
            cells = "{rmse:.3g} | {seconds:.0f} | {megabytes:,.0f} | {knots:,} | {stopped_by}"
            cells += " | {bytes:,.0f} | {rate:,.0f}"
            print(f"| {problem} | {n:,} | {cells.format(**found)} |", flush=True)
    record(given.json, {"rows": results})
    if given.picture:
        picture(results, given.picture)


if __name__ == "__main__":
    main()
