"""BLAS for threads: routines that release the GIL, and a limit of one BLAS thread per task.

`scipy.linalg.blas` holds the GIL, so two tasks that use it are no faster than one. The same
routines reached through `scipy.linalg.cython_blas` and ctypes release it.
"""

import ctypes
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from daskrecon._forks import in_forked_child, process_lock
from daskrecon._types import Array

_PRECISIONS: dict[Any, Any] = {
    np.dtype("float64"): ("d", ctypes.c_double),
    np.dtype("float32"): ("s", ctypes.c_float),
}
_WORTH_THREADS = 2500
_TRIANGLE = np.tri(256, dtype=bool)
_TRIANGLE.flags.writeable = False

_lock = process_lock()


class _Limit:
    """One thread for some libraries, from the first `acquire` until the last `release`."""

    def __init__(self, libraries: Sequence[Any]) -> None:
        self.holders = 0
        self._libraries = libraries
        self._original: list[int] = []

    def acquire(self) -> None:
        if not self.holders:
            self._original = [library.num_threads for library in self._libraries]
            for library in self._libraries:
                _set_threads(library, 1)
        self.holders += 1

    def release(self) -> None:
        self.holders -= 1
        if not self.holders:
            for library, count in zip(self._libraries, self._original, strict=True):
                _set_threads(library, count)


class _Limits:
    """Some libraries have one number of threads for the process, and some for each caller."""

    def __init__(self, libraries: Sequence[Any]) -> None:
        shared = [library for library in libraries if _is_shared(library)]
        self.of_process = _Limit(shared)
        self._unshared = [library for library in libraries if library not in shared]
        self._local = threading.local()

    @property
    def of_thread(self) -> _Limit:
        if not hasattr(self._local, "limit"):
            self._local.limit = _Limit(self._unshared)
        return self._local.limit


def _set_threads(library: Any, count: int) -> None:
    # threadpoolctl 3.8 gives OpenBLAS to the first thread that sets it, and ignores the others.
    getattr(library, "_real_set_num_threads", library.set_num_threads)(count)


def _is_shared(library: Any) -> bool:
    """Whether one thread's setting reaches the others.

    For MKL and OpenMP that depends on the system and on threadpoolctl's version, so it is tried.
    """
    if getattr(library, "threading_layer", None) in ("pthreads", "disabled"):
        return True
    original = library.num_threads
    other = threading.Thread(target=_set_threads, args=(library, 2 if original == 1 else 1))
    other.start()
    other.join()
    shared = library.num_threads != original
    _set_threads(library, original)
    return shared


@functools.cache
def _limits() -> _Limits:
    from threadpoolctl import ThreadpoolController

    return _Limits(ThreadpoolController().select(user_api="blas").lib_controllers)


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit this thread's BLAS to one thread. The last one out lifts a limit of the process."""
    with _lock:
        limits = _limits()
        limits.of_process.acquire()
        limits.of_thread.acquire()
    try:
        yield
    finally:
        with _lock:
            limits.of_thread.release()
            limits.of_process.release()


@in_forked_child
def _release_for_lost_threads() -> None:
    if _limits.cache_info().currsize:
        limits = _limits()
        while limits.of_process.holders > limits.of_thread.holders:
            limits.of_process.release()


def threads_for(m: int) -> AbstractContextManager[None]:
    """The limit for the driver's algebra on m × m matrices.

    Idle BLAS threads spin, which starves the tasks between one small product and the next.
    """
    return one_thread() if m < _WORTH_THREADS else nullcontext()


@functools.cache
def _routine(name: str, arguments: int) -> Callable[..., None]:
    capsule = cython_blas.__pyx_capi__.get(name) or cython_lapack.__pyx_capi__[name]
    api = ctypes.pythonapi
    get_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    get_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", api)
    )
    signature = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)
    return signature(get_pointer(capsule, get_name(capsule)))


def _int(value: int) -> Any:
    # Eight little-endian bytes read correctly as either width of BLAS integer.
    return ctypes.byref(ctypes.c_int64(value))


def _checked(square: Array, tile: Array) -> tuple[str, Any]:
    """The prefix and the scalar type of BLAS for a (p, p) matrix and a (p, k) tile."""
    if not (square.flags.c_contiguous and tile.flags.c_contiguous) or square.dtype != tile.dtype:
        raise ValueError("BLAS needs C-contiguous arrays of one dtype")
    if square.shape != (len(tile),) * 2:
        raise ValueError(f"cannot multiply shapes {square.shape} and {tile.shape}")
    return _PRECISIONS[tile.dtype]


def lower_multiply(lower: Array, tile: Array) -> None:
    """tile ← lower @ tile in place, at half the cost of a full product."""
    p, k = tile.shape
    prefix, scalar = _checked(lower, tile)
    if p and k:
        _routine(f"{prefix}trmm", 11)(
            b"R", b"U", b"N", b"N", _int(k), _int(p), ctypes.byref(scalar(1.0)),
            lower.ctypes.data, _int(p), tile.ctypes.data, _int(k),
        )  # fmt: skip


def lower_square(tile: Array, out: Array, *, add: bool) -> None:
    """Put, or add, the lower triangle of tile @ tile.T into that of `out`."""
    p, k = tile.shape
    prefix, scalar = _checked(out, tile)
    if p and k:
        _routine(f"{prefix}syrk", 10)(
            b"U", b"T", _int(p), _int(k), ctypes.byref(scalar(1.0)), tile.ctypes.data, _int(k),
            ctypes.byref(scalar(add)), out.ctypes.data, _int(p),
        )  # fmt: skip


def _in_place(name: str, square: Array, *flags: bytes) -> bool:
    """Call LAPACK on the lower triangle of a C-contiguous matrix, and say if it succeeded."""
    failed = ctypes.c_int64(0)
    p = len(square)
    _routine(_checked(square, square)[0] + name, 5 + len(flags))(
        b"U", *flags, _int(p), square.ctypes.data, _int(max(p, 1)), ctypes.byref(failed)
    )
    return not failed.value


def cholesky(square: Array) -> bool:
    """Turn a lower triangle into L, if the matrix is positive definite. The rest is untouched."""
    return _in_place("potrf", square)


def invert_lower(lower: Array) -> None:
    """Turn a lower triangle into its inverse. The rest is untouched."""
    _in_place("trtri", lower, b"N")


def invert_from_factor(lower: Array) -> Array:
    """The inverse of LL', from L in a lower triangle, which is overwritten."""
    _in_place("potri", lower)
    return symmetric(lower)


def symmetric(lower: Array) -> Array:
    """The whole matrix, from its lower triangle."""
    return np.where(lower_triangle(len(lower)), lower, lower.T)


def lower_triangle(size: int) -> Array:
    """True on and below the diagonal. It may be read-only."""
    return _TRIANGLE[:size, :size] if size <= len(_TRIANGLE) else np.tri(size, dtype=bool)


def lower_solve(lower: Array, tile: Array, *, transposed: bool = False) -> None:
    """tile ← L⁻¹ @ tile in place, or L⁻ᵀ @ tile."""
    p, k = tile.shape
    prefix, scalar = _checked(lower, tile)
    if p and k == 1:  # a third of the time, since nothing is packed
        _routine(f"{prefix}trsv", 8)(
            b"U", b"N" if transposed else b"T", b"N", _int(p), lower.ctypes.data, _int(p),
            tile.ctypes.data, _int(1),
        )  # fmt: skip
    elif p and k:
        _routine(f"{prefix}trsm", 11)(
            b"R", b"U", b"T" if transposed else b"N", b"N", _int(k), _int(p),
            ctypes.byref(scalar(1.0)), lower.ctypes.data, _int(p), tile.ctypes.data, _int(k),
        )  # fmt: skip
