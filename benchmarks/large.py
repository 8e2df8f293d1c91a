"""The default `fit(data, m=80)` on up to a billion borehole rows, each in a fresh process.

    python -m benchmarks.large [--disk 1e7 1e8] [--lazy 1e7 1e8 1e9] [--folder DIR]

A store on disk takes 67 bytes a row and is deleted afterwards. Lazy rows are generated as they are
read, twice in a fit; that time is measured inside the fit and shown apart.
"""

import argparse
import shutil
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np
from dask.system import CPU_COUNT

import daskrecon
from benchmarks.measure import fresh, record, timed
from daskrecon import datasets
from daskrecon._engine import runner


def run(path: str | None, n: int) -> dict[str, float]:
    generating, tasks, rows, Tree = [], [], datasets._rows, runner.Tree

    def timed_rows(*arguments: object) -> np.ndarray:
        started = time.thread_time()
        table = rows(*arguments)
        generating.append(time.thread_time() - started)
        return table

    def counted_tree(*arguments: object, **keywords: object) -> object:
        tree = Tree(*arguments, **keywords)
        tasks.append(len(tree.leaves))
        return tree

    data = (path,) if path else datasets.lazy_borehole(n)
    with (
        mock.patch.object(datasets, "_rows", timed_rows),
        mock.patch.object(runner, "Tree", counted_tree),
    ):
        seconds, model = timed(lambda: daskrecon.fit(*data, m=80, progress=False))
    X, truth = datasets.borehole(50_000, noise=0, seed=1)
    return {
        "rows": model.n_rows,
        "seconds": seconds,
        "generating": sum(generating) / CPU_COUNT,
        "tasks": max(tasks),
        "mse": model.score(X, truth).rmse ** 2,
    }


def write(path: str, n: int) -> None:
    datasets.write_borehole(path, n)


def from_disk(n: int, folder: str | None) -> dict[str, float]:
    with tempfile.TemporaryDirectory(dir=folder) as made:
        if (free := shutil.disk_usage(made).free) < 80 * n:
            raise SystemExit(f"{n:,} rows need {80 * n / 1e9:.1f} GB; {free / 1e9:.1f} GB is free")
        fresh(write, path := Path(made, "data.zarr").resolve(), n)
        return fresh(run, path, n)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--disk", nargs="*", type=float, default=[1e7, 1e8])
    parser.add_argument("--lazy", nargs="*", type=float, default=[1e7, 1e8, 1e9])
    parser.add_argument("--folder", help="where to put the stores")
    parser.add_argument("--json", type=Path, help="add the results to this file")
    given = parser.parse_args()
    print("| source | rows | fit | generating | rows/s without that | peak | longest pass | MSE |")
    print("|---" * 8 + "|")
    for source, sizes in (("disk", given.disk), ("lazy", given.lazy)):
        for n in map(int, sizes):
            found = from_disk(n, given.folder) if source == "disk" else fresh(run, None, n)
            rate = n / (found["seconds"] - found["generating"])
            print(
                f"| {source} | {found['rows']:,} | {found['seconds']:.1f} s | "
                f"{found['generating']:.1f} s | {rate:,.0f} "
                f"| {found['megabytes']:.0f} MB | {found['tasks']:,} tasks | {found['mse']:.4f} |",
                flush=True,
            )
            record(given.json, {f"{source} {n}": {"source": source, **found}})


if __name__ == "__main__":
    main()
