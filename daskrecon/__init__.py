"""Smooth nonparametric regression for data larger than memory.

The names in `daskrecon.__all__`, `daskrecon.plot` and `daskrecon.sklearn` are the public interface.
"""

# Nothing of the package is imported here. A worker's threads import its modules in any order as
# they unpickle tasks, and one that ran this file would take their locks in the opposite order.

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from daskrecon._public import *  # noqa: F403


def __getattr__(name: str) -> Any:
    if name in ("datasets", "plot", "sklearn"):
        return importlib.import_module(f"daskrecon.{name}")
    if name in ("__all__", "__version__") or not name.startswith("_"):
        public = importlib.import_module("daskrecon._public")
        globals().update({key: getattr(public, key) for key in ("__all__", *public.__all__)})
        if name in globals():
            return globals()[name]
    raise AttributeError(f"module 'daskrecon' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__getattr__("__all__"), *globals()})
