"""Generated problems as zarr stores of any size, with their rows in random order."""

import functools
import shutil
from collections.abc import Callable
from pathlib import Path

import numpy as np
import zarr
from scipy.interpolate import RegularGridInterpolator

import daskrecon
from daskrecon._cli.field import rough_field
from daskrecon._types import Array

TEST_ROWS = 100_000
_CHUNK_ROWS = 250_000
#: Rows are drawn this many at a time, with even seeds. The test rows have seed 1.
_DRAWN_ROWS = 10_000_000

_TERRAIN_CELLS = 2048
_TERRAIN_NOISE = 0.3
#: The terrain's spectrum is flat below this many cycles across the square.
_TERRAIN_CORNER = 10


@functools.cache
def _terrain_surface() -> RegularGridInterpolator:
    """White noise filtered by 1 / (k² + corner²), which is a Matérn field of smoothness 1."""
    white = np.random.default_rng(99).normal(size=(_TERRAIN_CELLS, _TERRAIN_CELLS))
    cycles = np.fft.fftfreq(_TERRAIN_CELLS) * _TERRAIN_CELLS
    gain = 1 / (np.add.outer(cycles**2, cycles**2) + _TERRAIN_CORNER**2)
    heights = np.fft.ifft2(gain * np.fft.fft2(white)).real
    axis = np.linspace(0, 1, _TERRAIN_CELLS)
    return RegularGridInterpolator((axis, axis), heights / heights.std())


def terrain(n: int, seed: int) -> tuple[Array, Array, Array]:
    """Random points (n, 2), noisy heights, and the true heights, whose variance is 1."""
    random = np.random.default_rng(seed)
    X = random.random((n, 2))
    truth = _terrain_surface()(X)
    return X, truth + random.normal(scale=_TERRAIN_NOISE, size=n), truth


_FIELDS = {"terrain": terrain, "field": rough_field}
PROBLEMS = (*_FIELDS, "borehole")


def write(problem: str, rows: int, path: str | Path) -> None:
    """Write the arrays `X` and `y`. The store appears only once it is whole."""
    if problem == "borehole":
        daskrecon.datasets.write_borehole(path, rows)
    else:
        _write_field(_FIELDS[problem], rows, Path(path))


def _write_field(draw: Callable[[int, int], tuple[Array, ...]], rows: int, path: Path) -> None:
    draft = path.with_suffix(".partial")
    shutil.rmtree(draft, ignore_errors=True)
    group = zarr.create_group(draft)
    X = group.create_array("X", shape=(rows, 2), chunks=(_CHUNK_ROWS, 2), dtype=float)
    y = group.create_array("y", shape=(rows,), chunks=(_CHUNK_ROWS,), dtype=float)
    for part, start in enumerate(range(0, rows, _DRAWN_ROWS)):
        stop = min(start + _DRAWN_ROWS, rows)
        X[start:stop], y[start:stop], _ = draw(stop - start, 2 * part)
    draft.rename(path)


def test_rows(problem: str) -> tuple[Array, Array]:
    """Points that no store holds, and the true function at them."""
    if problem == "borehole":
        return daskrecon.datasets.borehole(TEST_ROWS, noise=0, seed=1)
    X, _, truth = _FIELDS[problem](TEST_ROWS, 1)
    return X, truth
