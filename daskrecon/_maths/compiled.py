"""The door to the loops that Numba compiles. Each has a NumPy twin, which is the fallback."""

import functools
import os
import warnings
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar

from daskrecon._imports import imported, is_installed

T = TypeVar("T")

#: Set this environment variable to 0 to use NumPy alone.
SWITCH = "DASKRECON_COMPILED"
#: The values at so few rows do not repay importing Numba, or `scipy.spatial`.
FEW_ROWS = 32
_wanted = ContextVar("compiled loops are wanted", default=True)


def loops() -> Any:
    """The module `loops`, or None. Numba is slow to import, so that waits until it is needed."""
    return loaded() if _wanted.get() else None


def sweeps() -> Any:
    """The module `sweeps`, or None."""
    return loops() and imported("daskrecon._maths.sweeps")


def uncompiled(function: Callable[..., T], *arguments: Any) -> T:
    """Call a function with the NumPy twins. Other threads keep the compiled loops."""
    token = _wanted.set(False)
    try:
        return function(*arguments)
    finally:
        _wanted.reset(token)


@functools.cache
def loaded() -> Any:
    if os.environ.get(SWITCH) == "0" or os.environ.get("NUMBA_DISABLE_JIT") == "1":
        return None
    if not is_installed("numba"):
        return None
    try:
        return imported("daskrecon._maths.loops")
    except (ImportError, OSError) as error:
        message = f"Numba cannot be loaded ({error}), so daskrecon runs slower, on NumPy alone"
        warnings.warn(message, RuntimeWarning, stacklevel=3)
        return None
