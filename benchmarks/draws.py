"""Draws and averages of a field with gaps: how honest they are, and what a million cells cost.

python -m benchmarks.draws [boxes memory] [--fields 6] [--first-seed 0]
"""

import argparse
import tempfile
import time
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr

import daskrecon
from benchmarks.measure import fresh

SIDE, NOISE, DRAWS = 128, 0.1, 100
#: Each square of this many cells a side has a round gap, and in that a box to average over.
TILE, RADIUS, HALF_BOX = 32, 10, 6


def field(nu: float, random: np.random.Generator) -> np.ndarray:
    """A Matérn field of variance about 1, cut from a periodic one of twice the side."""
    k = 2 * np.pi * np.fft.fftfreq(2 * SIDE)
    amplitudes = (2 * nu / 12**2 + k**2 + k[:, None] ** 2) ** (-(nu + 1) / 2)
    white = np.fft.fft2(random.standard_normal(amplitudes.shape))
    values = np.fft.ifft2(amplitudes * white).real[:SIDE, :SIDE]
    return values / np.sqrt(np.square(amplitudes).mean())


def with_gaps(seed: int) -> tuple[daskrecon.Model, np.ndarray, np.ndarray]:
    """A model of the cells outside the gaps; all cells (SIDE, SIDE, 2), and their true values."""
    random = np.random.default_rng(seed)
    truth = field([0.5, 1.0, 1.5][seed % 3], random)
    cells = np.indices(truth.shape, float).transpose(1, 2, 0)
    seen = np.linalg.norm(cells % TILE - (TILE - 1) / 2, axis=2) > RADIUS
    y = truth[seen] + random.normal(0, NOISE, seen.sum())
    data = {"north": cells[seen][:, 0], "east": cells[seen][:, 1], "y": y}
    return daskrecon.fit(data, m="auto"), cells, truth


def boxes(seeds: range) -> None:
    sides = [slice(c - HALF_BOX, c + HALF_BOX) for c in range(TILE // 2, SIDE, TILE)]
    scores = []
    for seed in seeds:
        model, cells, truth = with_gaps(seed)
        for box in ((rows, columns) for rows in sides for columns in sides):
            X = cells[box].reshape(-1, 2)
            mean, std = model.average(X)
            values, stds = model.predict(X, return_std=True)
            draws = model.sample(X, DRAWS, seed)
            error = mean - truth[box].mean()
            at_cells = np.sqrt(np.mean(np.square((values - truth[box].ravel()) / stds)))
            spread = np.sqrt(np.mean(draws.var(axis=1, ddof=1) / stds**2))
            scores.append([error / std, error / draws.mean(axis=0).std(ddof=1), at_cells, spread])
    labels = ["z of box means, by average", "by sample", "z of cells", "draws' spread over std"]
    print(f"{len(scores)} boxes; root mean squares:")
    for label, value in zip(labels, np.sqrt(np.square(scores).mean(axis=0)), strict=True):
        print(f"  {label}: {value:.3f}")


def on_grid(path: str, side: int, task: str) -> dict[str, float]:
    model = daskrecon.load(path)
    axis = np.linspace(0, SIDE - 1, side)
    lazy = (("north", "east"), da.zeros((side, side), chunks=(100, side)))
    grid = xr.Dataset({"y": lazy}, {"north": axis, "east": axis})
    started = time.process_time()
    if task == "sample":
        model.sample(grid, DRAWS).max("draw").mean().compute()
    elif task == "average":
        model.average(grid)
    else:
        model.predict_to(grid, Path(path).with_suffix(".zarr"), overwrite=True, draws=DRAWS)
    return {"seconds": time.process_time() - started}


def memory() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "field.model"
        model = with_gaps(0)[0]
        model.save(path)
        print(f"{model.patches.count} patches; {DRAWS} draws take {8 * DRAWS} MB a million cells")
        jobs = [(500, "sample"), (1000, "sample"), (400, "predict_to"), (400, "average")]
        for side, task in jobs:
            result = fresh(on_grid, path, side, task)
            cost = f"{result['seconds']:.0f} CPU seconds, peak {result['megabytes']:.0f} MB"
            print(f"  {task}, {side**2:,} cells: {cost}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["boxes", "memory"])
    parser.add_argument("--fields", type=int, default=6)
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    if "boxes" in arguments.parts:
        boxes(range(arguments.first_seed, arguments.first_seed + arguments.fields))
    if "memory" in arguments.parts:
        memory()


if __name__ == "__main__":
    main()
