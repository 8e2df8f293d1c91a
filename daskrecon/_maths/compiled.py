"""The door to the loops that Numba compiles. Each has a NumPy twin, which is the fallback."""

import functools
import importlib
import os
import threading
import warnings
from typing import Any

#: Set this environment variable to 0 to use NumPy alone.
SWITCH = "DASKRECON_COMPILED"
_importing = threading.Lock()


@functools.cache
def loops() -> Any:
    """The module `loops`, or None. Numba is slow to import, so that waits until it is needed."""
    if os.environ.get(SWITCH) == "0" or os.environ.get("NUMBA_DISABLE_JIT") == "1":
        return None
    try:
        with _importing:
            return importlib.import_module("daskrecon._maths.loops")
    except (ImportError, OSError) as error:
        message = f"Numba cannot be loaded ({error}), so daskrecon runs slower, on NumPy alone"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        return None
