"""Imports that wait for their first use, so that predicting needs only NumPy and SciPy."""

import importlib
import importlib.util
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from daskrecon._forks import process_lock

#: Threads that import related packages at once can be handed modules that are half made. No module
#: may take this lock while it is itself being imported.
importing = process_lock()


def imported(module: str) -> Any:
    with importing:
        return importlib.import_module(module)


def is_installed(*packages: str) -> bool:
    try:
        return all(map(importlib.util.find_spec, packages))
    except ImportError:
        return False


def is_instance(value: object, module: str, *classes: str) -> bool:
    """`isinstance` that imports nothing: a module that is not loaded has made no objects."""
    loaded = sys.modules.get(module)
    return any(isinstance(value, getattr(loaded, name, ())) for name in classes)


def is_dask_array(value: object) -> bool:
    return is_instance(value, "dask.array", "Array")


@contextmanager
def needing_libraries(purpose: str) -> Iterator[None]:
    """Name the dependency that the block lacks, and what it was wanted for."""
    try:
        yield
    except ModuleNotFoundError as error:
        if error.name is None:
            raise
        package = error.name.partition(".")[0]
        raise ModuleNotFoundError(
            f"{purpose} needs {package}, which is not installed; install daskrecon with its "
            "dependencies. With NumPy and SciPy alone, a loaded model predicts dicts, lists and "
            "NumPy arrays",
            name=package,
        ) from error
