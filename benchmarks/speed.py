"""Speed and memory of fits from zstd zarr with d = 8, against peers in the same run.

    python -m benchmarks.speed [gram matern cluster chunks default latency memory] [--rows N]

Each figure is the best of several fresh processes. Imports are not timed, and the store is in the
page cache. "Fixed" fits are whole calls with the knots and the kernel given. The kernel is a tuned,
ill-conditioned one unless it is called untuned.
"""

import argparse
import os
import tempfile
import timeit
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import numpy as np
import zarr
from threadpoolctl import threadpool_info

import daskrecon
from benchmarks import peers
from benchmarks.measure import best_of, fresh, record, timed
from daskrecon import datasets

D = 8


def tuned(m: int, kernel: str = "gaussian") -> dict:
    """Arguments that fix the knots, and the kernel as tuned or, for "untuned", as first guessed."""
    from daskrecon._api import fit  # noqa: F401  (imports are not timed)
    from daskrecon._sources.stores import opening  # noqa: F401

    X, y = datasets.borehole(5000)
    # This fit also loads the compiled loops, so it is made for an untuned kernel too.
    named = "gaussian" if kernel == "untuned" else kernel
    few = daskrecon.Budget(iterations=0)
    given = daskrecon.fit(X, y, knots=X[:m], kernel=named, trend="constant", budget=few).kernel
    if kernel == "untuned":
        given = daskrecon.Gaussian(1 / (D * X.var(axis=0)))  # scikit-learn's default
    return {"knots": X[:m], "kernel": given, "trend": "constant", "tune": "none"}


def fixed_fit(path: str, m: int, kernel: str = "gaussian", workers: bool = False) -> dict:
    options = tuned(m, kernel)
    with ExitStack() as stack:
        if workers:
            from distributed import Client

            local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
            stack.enter_context(Client(threads_per_worker=1, **local))
            daskrecon.fit(path, **options)  # the workers' imports are not timed either
        return {"seconds": timed(lambda: daskrecon.fit(path, progress=False, **options))[0]}


def hand_written(path: str, m: int) -> dict:
    import sklearn.kernel_approximation  # noqa: F401

    options = tuned(m)
    knots, theta = options["knots"], options["kernel"].theta
    return {"seconds": timed(lambda: peers.dask_nystroem(path, knots, theta))[0]}


def dgemm() -> dict:
    n = 3000
    A, B, C = np.random.default_rng(0).random((3, n, n))
    np.matmul(A, B, out=C)
    # Timed for about as long as a fit, since a short burst can run faster.
    seconds, _ = timed(lambda: [np.matmul(A, B, out=C) for _ in range(3)])
    return {"flops": 3 * 2 * n**3 / seconds}


def read_then_compute(path: str) -> dict:
    """A plain zarr read of the whole store, plus the fixed fit on the rows in memory."""
    options, group = tuned(80), zarr.open_group(path, mode="r")
    reading, (X, y) = timed(lambda: (group["X"][:], group["y"][:]))
    return {"seconds": reading + timed(lambda: daskrecon.fit(X, y, progress=False, **options))[0]}


def default_fit(path: str, method: str) -> dict:
    if method == "daskrecon":
        seconds, model = timed(lambda: daskrecon.fit(path, m=80, progress=False))
        predict = model.predict
    else:
        X, y = (zarr.open_array(path, path=name, mode="r")[:] for name in "Xy")
        fit = getattr(peers, method)
        fit(X[:1000], y[:1000], 80)  # imports
        seconds, predict = timed(lambda: fit(X, y, 80))
    X, truth = datasets.borehole(50_000, noise=0, seed=1)
    return {"seconds": seconds, "mse": float(np.mean((predict(X) - truth) ** 2))}


def first_calls() -> dict:
    X, y = datasets.borehole(10_000)
    first, warm = (timed(lambda: daskrecon.fit(X, y, m=80))[0] for _ in range(2))
    model = daskrecon.fit(X, y, m=80, tune="none")
    row = min(timeit.repeat(lambda: model.predict(X[0]), number=1000, repeat=5)) * 1e3
    return {"first": first, "warm": warm, "row": row}


class Benchmarks:
    def __init__(self, folder: Path, rows: int, repeats: int) -> None:
        self.folder, self.rows, self.repeats = folder, rows, repeats

    def store(self, rows: int | None = None, chunk_rows: int = 65_536) -> Path:
        path = self.folder / f"{rows or self.rows}-{chunk_rows}.zarr"
        if not path.exists():
            datasets.write_borehole(path, rows or self.rows, chunk_rows=chunk_rows)
        return path

    def rate(self, function: object, *arguments: object, chunk_rows: int = 65_536) -> float:
        path = self.store(chunk_rows=chunk_rows)
        return self.rows / best_of(self.repeats, function, path, *arguments)["seconds"]

    def gram(self) -> dict:
        kernels = {library.get("architecture") for library in threadpool_info()} - {None}
        print("BLAS kernels:", ", ".join(sorted(kernels)))
        results = {}
        for m in (80, 320):
            # Turn by turn, so that a change in the machine's speed touches all alike.
            turns = [
                (
                    fresh(dgemm)["flops"] / (2 * m * m + 2 * m * (D + 2)),
                    self.rows / fresh(hand_written, self.store(), m)["seconds"],
                    self.rows / fresh(fixed_fit, self.store(), m)["seconds"],
                    self.rows / fresh(fixed_fit, self.store(), m, "untuned")["seconds"],
                )
                for _ in range(self.repeats)
            ]
            peak, theirs, *ours = np.max(turns, axis=0)
            flops = peak * (2 * m * m + 2 * m * (D + 2))
            print(f"m={m}: dgemm {flops / 1e9:.0f} GFLOP/s, by hand {theirs:,.0f} rows/s")
            results[m] = {"dgemm": peak, "by hand": theirs}
            for name, rate in zip(("tuned", "untuned"), ours, strict=True):
                print(
                    f"  {name} kernel: {rate:,.0f} rows/s, {rate / peak:.0%} of dgemm, "
                    f"{rate / theirs:.2f}x dask.array + Nystroem"
                )
                results[m][name] = rate
        return results

    def matern(self) -> dict:
        gaussian = self.rate(fixed_fit, 80)
        names = ("matern12", "matern32", "matern52")
        times = {name: gaussian / self.rate(fixed_fit, 80, name) for name in names}
        print("time against the Gaussian:", ", ".join(f"{k} {v:.2f}x" for k, v in times.items()))
        return times

    def cluster(self) -> dict:
        share = self.rate(fixed_fit, 80, "gaussian", True) / self.rate(fixed_fit, 80)
        print(f"worker processes: {share:.0%} of the speed on threads")
        return {"share": share}

    def chunks(self) -> dict:
        ours = self.rate(fixed_fit, 80, chunk_rows=1000)
        plain, large = self.rate(read_then_compute, chunk_rows=1000), self.rate(fixed_fit, 80)
        print(
            f"1,000-row chunks: {ours:,.0f} rows/s, {ours / plain:.0%} of a plain zarr read plus "
            f"the compute, {ours / large:.0%} of the speed with large chunks"
        )
        return {"rate": ours, "plain": plain}

    def default(self) -> dict:
        methods = ("daskrecon", "lightgbm", "nystroem", "tuned_nystroem")
        runs = {name: best_of(self.repeats, default_fit, self.store(), name) for name in methods}
        runs["daskrecon, 10,000 rows"] = fresh(default_fit, self.store(10_000), "daskrecon")
        ours = runs["daskrecon"]
        for name, run in runs.items():
            times = ", ".join(f"{ours[k] / run[k]:.3g}x" for k in ("seconds", "mse", "megabytes"))
            print(
                f"{name:23} {run['seconds']:6.2f} s  MSE {run['mse']:<8.3g} "
                f"{run['megabytes']:6,.0f} MB  (the default fit has {times})"
            )
        return runs

    def latency(self) -> dict:
        with (
            tempfile.TemporaryDirectory() as empty,
            mock.patch.dict(os.environ, NUMBA_CACHE_DIR=empty),
        ):
            cold, cached = fresh(first_calls), fresh(first_calls)
        print(
            f"10,000 rows: {cold['first']:.1f} s with compiling, {cached['first']:.1f} s in a "
            "later process, "
            f"{cached['warm']:.1f} s warm; one row through predict: {cached['row']:.0f} µs"
        )
        return {"cold": cold, "cached": cached}

    def memory(self) -> dict:
        sizes = (self.rows // 2, 5 * self.rows)
        small, large = (fresh(default_fit, self.store(n), "daskrecon")["megabytes"] for n in sizes)
        print(
            f"peak memory of the default fit: {small:.0f} MB at {sizes[0]:,} rows, "
            f"{large:.0f} MB at {sizes[1]:,} ({large / small:.2f}x)"
        )
        return dict(zip(sizes, (small, large), strict=True))


def main() -> None:
    parts = ["gram", "matern", "cluster", "chunks", "default", "latency", "memory"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--rows", type=int, default=4_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--quick", action="store_true", help="200,000 rows, once")
    parser.add_argument("--json", type=Path, help="add the results to this file")
    given = parser.parse_args()
    if unknown := set(given.parts) - set(parts):
        parser.error(f"unknown parts {sorted(unknown)}; choose among {', '.join(parts)}")
    size = (200_000, 1) if given.quick else (given.rows, given.repeats)
    with tempfile.TemporaryDirectory() as folder:
        benchmarks = Benchmarks(Path(folder), *size)
        for part in given.parts or parts:
            record(given.json, {part: getattr(benchmarks, part)()})


if __name__ == "__main__":
    main()
