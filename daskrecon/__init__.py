"""Smooth nonparametric regression and classification, for data of any size.

`fit` makes a `Model` from a table, a zarr store, a netCDF file or arrays, and `load` reads a saved
one. The names in `daskrecon.__all__`, `daskrecon.plot` and `daskrecon.sklearn` are the public
interface.

Examples
--------
>>> import daskrecon
>>> model = daskrecon.fit({"x": [0, 1, 2, 3, 4, 5], "y": [0, 1, 4, 9, 16, 25]})
>>> print(f"{model.predict({'x': 2.2}):.1f}")
4.8
"""

# Nothing of the package is imported here. A worker's threads import its modules in any order as
# they unpickle tasks, and one that ran this file would take their locks in the opposite order.

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from daskrecon._public import *  # noqa: F403


def __getattr__(name: str) -> Any:
    if name in ("__all__", "__version__") or not name.startswith("_"):
        from daskrecon._imports import imported, needing_libraries

        with needing_libraries(f"daskrecon.{name}"):
            if name in ("datasets", "plot", "sklearn"):
                return importlib.import_module(f"daskrecon.{name}")
            public = imported("daskrecon._public")
            if name == "__all__" or name in public.__all__:
                home = imported("daskrecon." + public.DEFERRED.get(name, "_public"))
                return globals().setdefault(name, getattr(home, name))
    raise AttributeError(f"module 'daskrecon' has no attribute {name!r}")


def __dir__() -> list[str]:
    from daskrecon._imports import imported, is_installed

    public = imported("daskrecon._public")
    absent = () if is_installed(*public.DEPENDENCIES) else (*public.DEFERRED, "datasets")
    return sorted({"__all__", *public.__all__, *globals()}.difference(absent))
