"""Synthetic data with a known answer: the test functions of the paper.

Row `i` of the borehole data depends only on `i`, `noise` and `seed`. So `borehole`,
`lazy_borehole` and `write_borehole` give the same rows for any chunking, and a longer data set
begins with the shorter one. Use another seed for test rows.
"""

import math
import os
import shutil
import uuid
from functools import partial
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import zarr
from numpy.typing import ArrayLike
from scipy.special import ndtri
from zarr.codecs import ZstdCodec

from daskrecon._arguments import whole_number
from daskrecon._errors import DataError
from daskrecon._types import Array

__all__ = ["borehole", "borehole_function", "damped_cosine", "lazy_borehole", "write_borehole"]

_RANGES = (
    (0.05, 0.15),  # r_w
    (100.0, 50_000.0),  # r
    (63_070.0, 115_600.0),  # T_u
    (990.0, 1110.0),  # H_u
    (63.1, 116.0),  # T_l
    (700.0, 820.0),  # H_l
    (1120.0, 1680.0),  # L
    (1500.0, 15_000.0),  # K_w
)
_D = len(_RANGES)
_TASK_ROWS = 2**18


def damped_cosine(x: ArrayLike) -> Array:
    """The paper's one-dimensional function, `exp(-1.4 x) cos(3.5 π x)`, meant for [0, 1].

    Examples
    --------
    >>> import daskrecon
    >>> daskrecon.datasets.damped_cosine([0, 0.5]).round(3)
    array([1.   , 0.351])
    """
    x = np.asarray(x, dtype=float)
    return np.exp(-1.4 * x) * np.cos(3.5 * np.pi * x)


def borehole_function(X: ArrayLike) -> Array:
    """The flow of water through a borehole in m³/yr (Worley 1987), without noise.

    Parameters
    ----------
    X : (n, 8) array
        Columns `r_w`, `r` (m), `T_u` (m²/yr), `H_u` (m), `T_l` (m²/yr), `H_l`, `L` (m) and
        `K_w` (m/yr).

    Returns
    -------
    (n,) array

    Examples
    --------
    >>> import daskrecon
    >>> X, y = daskrecon.datasets.borehole(3, noise=0)
    >>> print((daskrecon.datasets.borehole_function(X) == y).all())
    True
    """
    X = np.asarray(X, dtype=float)
    if X.shape[-1:] != (_D,):
        raise DataError(f"X has shape {X.shape}; the borehole function needs {_D} columns")
    r_w, r, T_u, H_u, T_l, H_l, L, K_w = np.moveaxis(X, -1, 0)
    resistance = np.log(r / r_w) * (1 + T_u / T_l) + 2 * L * T_u / (r_w**2 * K_w)
    return 2 * np.pi * T_u * (H_u - H_l) / resistance


def borehole(n: int, *, noise: float = 1.0, seed: int = 0) -> tuple[Array, Array]:
    """Draw rows of `borehole_function`, a smooth test function of 8 inputs, in memory.

    Parameters
    ----------
    n : int
        Number of rows. The inputs are uniform on the paper's ranges.
    noise : float
        Standard deviation of the Gaussian noise in `y`.
    seed : int

    Returns
    -------
    X : (n, 8) array
    y : (n,) array

    Examples
    --------
    >>> import daskrecon
    >>> X, y = daskrecon.datasets.borehole(500)
    >>> X.shape, y.shape
    ((500, 8), (500,))
    """
    _check(n, noise, seed)
    table = _rows(0, n, noise, seed)
    return table[:, :_D].copy(), table[:, _D].copy()


def lazy_borehole(
    n: int, *, noise: float = 1.0, seed: int = 0, chunk_rows: int = _TASK_ROWS
) -> tuple[da.Array, da.Array]:
    """The rows of `borehole` as Dask arrays, drawn `chunk_rows` at a time when they are read.

    Returns
    -------
    X : (n, 8) Dask array
    y : (n,) Dask array

    Examples
    --------
    >>> import daskrecon
    >>> X, y = daskrecon.datasets.lazy_borehole(10**7)
    >>> X.shape
    (10000000, 8)
    """
    _check(n, noise, seed)
    chunk_rows = whole_number("chunk_rows", chunk_rows, least=1)
    table = da.map_blocks(
        partial(_chunk, n, chunk_rows, noise, seed),
        chunks=da.core.normalize_chunks((chunk_rows, -1), (int(n), _D + 1)),
        meta=np.empty((0, 0)),
        name=f"borehole-{dask.base.tokenize(n, noise, seed, chunk_rows)}",
    )
    return table[:, :_D], table[:, _D]


def write_borehole(
    path: str | os.PathLike[str],
    n: int,
    *,
    noise: float = 1.0,
    seed: int = 0,
    chunk_rows: int = 65_536,
    overwrite: bool = False,
) -> None:
    """Write the rows of `borehole` as a zarr group with the arrays `X` and `y`.

    Memory does not grow with `n`. The work runs on the current `distributed.Client`, whose
    workers must see `path`, or else on threads. The store appears only once it is whole.

    Parameters
    ----------
    path : str or path
        A folder on a local or shared file system. It takes about 67 bytes a row.
    n, noise, seed
        As for `borehole`.
    chunk_rows : int
        Rows in each zarr chunk.
    overwrite : bool
        Replace a zarr store that is already at `path`. Nothing else is ever replaced.

    Examples
    --------
    >>> import daskrecon
    >>> daskrecon.datasets.write_borehole("data.zarr", 1000)
    >>> daskrecon.fit("data.zarr", m=10, tune="none").n_rows
    1000
    """
    _check(n, noise, seed)
    chunk_rows = min(whole_number("chunk_rows", chunk_rows, least=1), int(n))
    final = _destination(path, overwrite)
    draft = final.with_name(f".{final.name}.{uuid.uuid4().hex}.partial")
    try:
        _create(draft, int(n), chunk_rows)
        # Whole chunks only, so that each has one writer; at most about 4096 tasks.
        step = chunk_rows * math.ceil(max(_TASK_ROWS, n / 4096) / chunk_rows)
        write = dask.delayed(_write_rows)
        dask.compute(
            [write(str(draft), i, min(i + step, n), noise, seed) for i in range(0, n, step)]
        )
        _publish(draft, _destination(final, overwrite))
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _check(n: int, noise: float, seed: int) -> None:
    whole_number("n", n, least=1)
    whole_number("seed", seed, least=0)
    if not 0 <= noise < math.inf:
        raise ValueError(f"noise must be a standard deviation of 0 or more, not {noise!r}")


def _rows(start: int, stop: int, noise: float, seed: int) -> Array:
    """Rows `start` to `stop` of the table [X, y], shape (stop - start, 9)."""
    columns = np.empty((_D + 1, stop - start))
    for column, stream in zip(columns, np.random.SeedSequence(seed).spawn(_D + 1), strict=True):
        np.random.Generator(np.random.PCG64(stream).advance(int(start))).random(out=column)
    for column, (low, high) in zip(columns[:_D], _RANGES, strict=True):
        column *= high - low
        column += low
    # The inverse CDF takes exactly one draw a row, which is what lets a stream skip ahead.
    errors = ndtri(np.maximum(columns[_D], 2.0**-54))
    columns[_D] = borehole_function(columns[:_D].T) + noise * errors
    return columns.T


def _chunk(n: int, size: int, noise: float, seed: int, block_id: tuple[int, int]) -> Array:
    start = block_id[0] * size
    return _rows(start, min(start + size, n), noise, seed)


def _destination(path: str | os.PathLike[str], overwrite: bool) -> Path:
    if "://" in os.fspath(path):
        raise ValueError(f"path must be a folder, not the URL {path!r}: write locally, then copy")
    final = Path(path).expanduser().resolve()
    if final.exists():
        if not any((final / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray")):
            raise DataError(f"{final} exists and is not a zarr store: choose another path")
        if not overwrite:
            raise DataError(f"{final} exists: choose another path, or pass overwrite=True")
    return final


def _create(path: Path, n: int, chunk_rows: int) -> None:
    group = zarr.create_group(path)
    for name, width in (("X", (_D,)), ("y", ())):
        group.create_array(
            name,
            shape=(n, *width),
            chunks=(chunk_rows, *width),
            dtype="float64",
            fill_value=np.nan,
            config={"write_empty_chunks": True},
            compressors=ZstdCodec(level=1),
            dimension_names=("row", "feature")[: 1 + len(width)],
        )


def _write_rows(path: str, start: int, stop: int, noise: float, seed: int) -> None:
    if not os.path.isdir(path):
        raise DataError(f"a worker cannot see {Path(path).parent}: write to a shared folder")
    # No value equals the fill value, NaN, so zarr never leaves a chunk out as empty.
    X, y = (zarr.open_array(path, path=name, mode="r+") for name in "Xy")
    for low in range(start, stop, X.chunks[0]):
        high = min(low + X.chunks[0], stop)
        table = _rows(low, high, noise, seed)
        X[low:high], y[low:high] = table[:, :_D], table[:, _D]


def _publish(draft: Path, final: Path) -> None:
    """Move `draft` to `final`, keeping any old store until the new one is in place."""
    old = draft.with_suffix(".old")
    if final.exists():
        final.rename(old)
    try:
        draft.rename(final)
    except OSError:
        if old.exists():
            old.rename(final)
        raise
    shutil.rmtree(old, ignore_errors=True)
