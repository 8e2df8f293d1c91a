"""Letting a process reuse freed memory while it runs passes.

Dask's nannies set MALLOC_TRIM_THRESHOLD_. glibc then gets every array above 128 kB from the kernel
afresh, which costs a page fault for each 4 kB of each block. The worker may be shared, so its
setting is put back, and the memory returned, once passes have stopped coming.
"""

import ctypes
import functools
import os
import threading
import time
from typing import Any

import numpy as np

from daskrecon._forks import in_forked_child, process_lock

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
#: What glibc itself raises the two thresholds to when nobody has set one, and where it starts.
_TRIM, _MMAP, _FIRST_MMAP = 64 << 20, 32 << 20, 128 << 10
_IDLE_SECONDS = 3.0

_lock = process_lock()
_until: float | None = None


@functools.cache
def _glibc() -> tuple[Any, int] | None:
    """The C library and the nanny's threshold, unless there is nothing to undo."""
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    if os.name != "posix" or not trim.isdecimal() or "MALLOC_MMAP_THRESHOLD_" in os.environ:
        return None
    library = ctypes.CDLL(None)
    return (library, int(trim)) if hasattr(library, "gnu_get_libc_version") else None


@functools.cache
def warm_heap() -> None:
    """Free one large array, which makes glibc keep smaller ones for reuse from then on.

    Until a process has done that, it hands every tile's memory back to the kernel.
    """
    np.empty(_MMAP // 2, np.uint8)


def keep_freed_memory() -> None:
    """For the next few seconds, keep freed arrays in the process for the next block."""
    global _until
    if (found := _glibc()) is None:
        return
    with _lock:
        if _until is None:
            found[0].mallopt(_M_MMAP_THRESHOLD, _MMAP)
            found[0].mallopt(_M_TRIM_THRESHOLD, _TRIM)
            threading.Thread(
                target=_restore, args=found, name="daskrecon-heap", daemon=True
            ).start()
        _until = time.monotonic() + _IDLE_SECONDS


@in_forked_child
def _forget_timer() -> None:
    global _until
    _until = None


def _restore(library: Any, trim: int) -> None:
    global _until
    while True:
        with _lock:
            assert _until is not None
            if (left := _until - time.monotonic()) <= 0:
                library.mallopt(_M_MMAP_THRESHOLD, _FIRST_MMAP)
                library.mallopt(_M_TRIM_THRESHOLD, trim)
                library.malloc_trim(0)
                _until = None
                return
        time.sleep(left)
