"""The exceptions and warnings that users see."""

import importlib
from types import ModuleType


class DataError(ValueError):
    """The data or a stored file cannot be used as it is. The message names the cause."""


class DataWarning(UserWarning):
    """The data was used, but something about it deserves a look."""


class ClusterError(RuntimeError):
    """The Dask cluster cannot do the work: it is unreachable, empty or set up differently."""


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]}, which comes with the {extra!r} extra: "
            f'run pip install ".[{extra}]" in your daskrecon checkout'
        ) from error
