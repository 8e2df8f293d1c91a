"""netCDF files, by path, pattern or list, as one lazy xarray Dataset."""

import os
from collections.abc import Mapping
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

from daskrecon._errors import DataError, require
from daskrecon._schema.request import Request
from daskrecon._sources.tables.detect import suffixes

if TYPE_CHECKING:
    from daskrecon._storage.base import Place

SUFFIXES = (".nc", ".nc4", ".nc3", ".cdf", ".netcdf")


def is_netcdf(data: object) -> bool:
    paths = data if isinstance(data, list | tuple) and data else [data]
    return all(
        isinstance(path, str | os.PathLike) and suffixes(os.fsdecode(path))[0] in SUFFIXES
        for path in paths
    )


def netcdf_files(data: Any, options: Mapping[str, Any] | None) -> list["Place"]:
    from daskrecon._storage.patterns import expand

    paths = data if isinstance(data, list | tuple) else [data]
    return [file for path in paths for _, file in expand(path, options)]


def open_netcdf(data: Any, request: Request) -> Any:
    """The variables that the request can mean. Closing the Dataset closes the files."""
    for module in ("xarray", "netCDF4"):
        require(module, "netcdf", "reading netCDF")
    from daskrecon._sources.arrays.joining import join
    from daskrecon._sources.arrays.netcdf_file import open_file

    files = netcdf_files(data, request.storage_options)
    if len(files) == 1:
        return open_file(files[0], request)
    with ExitStack() as stack:
        parts = [stack.enter_context(open_file(file, request)) for file in files]
        try:
            whole = join(parts, files[0].label)
        except (ValueError, TypeError) as error:
            raise DataError(
                f"{files[0].label} and the other files do not fit together: {error}"
            ) from None
        whole.set_close(stack.pop_all().close)
    return whole
