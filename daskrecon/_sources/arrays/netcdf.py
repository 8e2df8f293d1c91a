"""netCDF files, by path, pattern or list, as one lazy xarray Dataset."""

import os
from collections.abc import Mapping
from typing import Any

from daskrecon._errors import DataError, require
from daskrecon._sources.tables.detect import suffixes
from daskrecon._storage.base import Place, RangeFile
from daskrecon._storage.folder import Folder
from daskrecon._storage.patterns import expand

SUFFIXES = (".nc", ".nc4", ".nc3", ".cdf", ".netcdf")


def is_netcdf(data: object) -> bool:
    paths = data if isinstance(data, list | tuple) and data else [data]
    return all(
        isinstance(path, str | os.PathLike) and suffixes(os.fsdecode(path))[0] in SUFFIXES
        for path in paths
    )


def netcdf_files(data: Any, options: Mapping[str, Any] | None) -> list[Place]:
    paths = data if isinstance(data, list | tuple) else [data]
    return [file for path in paths for _, file in expand(path, options)]


def open_netcdf(data: Any, options: Mapping[str, Any] | None) -> Any:
    """Several files are put together by their coordinates, or else one after another."""
    xarray = require("xarray", "netcdf", "reading netCDF")
    files = netcdf_files(data, options)
    parts = [_open(xarray, file) for file in files]
    if len(parts) == 1:
        return parts[0]
    how = {"data_vars": "minimal", "coords": "minimal", "combine_attrs": "drop_conflicts"}
    try:
        for name in parts[0].variables:
            units = {str(part[name].attrs.get("units")) for part in parts if name in part.variables}
            if len(units - {"None"}) > 1:
                raise ValueError(f"{name!r} has the units {' and '.join(sorted(units))}")
        if len(parts[0].dims) == 1 and all(
            p.variables.keys() == parts[0].variables.keys() for p in parts
        ):
            whole = xarray.concat(parts, next(iter(parts[0].dims)), compat="equals", **how)
        else:
            whole = xarray.combine_by_coords(parts, compat="no_conflicts", join="outer", **how)
    except (ValueError, TypeError) as error:
        raise DataError(
            f"{files[0].label} and the other files do not fit together: {error}"
        ) from None
    whole.set_close(lambda: [part.close() for part in parts])
    return whole


def _open(xarray: Any, file: Place) -> Any:
    source: Any = file.address
    if isinstance(file, Folder):
        require(engine := "netCDF4", "netcdf", "reading netCDF")
    else:
        engine = "scipy" if file.span(0, 3) == b"CDF" else "h5netcdf"
        require(engine, "netcdf", "reading netCDF from a URL")
        source = RangeFile(file, (file.stamp() or (0,))[0])
    try:
        return xarray.open_dataset(source, engine=engine.lower(), chunks={}, decode_coords="all")
    except (OSError, ValueError, OverflowError) as error:
        if "time units" not in str(error):
            raise DataError(
                f"{file.label} cannot be read as netCDF: {file.redact(str(error))}"
            ) from None
    return xarray.open_dataset(source, engine=engine.lower(), chunks={}, decode_times=False)
