"""Writing one netCDF file: the coordinates through xarray, then the results piece by piece."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

from daskrecon._errors import require
from daskrecon._outputs.beside import Surroundings
from daskrecon._outputs.stream import Results, in_row_order
from daskrecon._sources.arrays import grid
from daskrecon._sources.arrays.readers import load_all
from daskrecon._sources.source import Source


def write_netcdf(
    source: Source, path: str, results: Results, client: Any, on_rows: Callable[[int], None]
) -> None:
    xarray, netcdf = (require(name, "netcdf", "writing netCDF") for name in ("xarray", "netCDF4"))
    from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK as LOCK

    around, coordinates = Surroundings(source, results), {}
    for variable in around.variables:
        values, attributes = around.stored(variable, load_all(variable.reader))
        coordinates[variable.name] = variable.dims, values, _allowed(attributes)
    xarray.Dataset(coords=coordinates).to_netcdf(path, engine="netcdf4")
    # Threads may be reading netCDF too, and the library allows one call at a time.
    with LOCK:
        file = netcdf.Dataset(path, "a")
    try:
        with LOCK:
            arrays = []
            for output in results.outputs:
                dims = around.dims[output.name]
                for dim, size in zip(dims, (*around.shape, *output.shape), strict=True):
                    if dim not in file.dimensions:
                        file.createDimension(dim, size)
                arrays.append(file.createVariable(output.name, "f8", dims, fill_value=np.nan))
                arrays[-1].setncatts(around.attributes | output.attributes)
        for piece, found in in_row_order(source, results, list, client):
            for first, box in grid.boxes(around.shape, piece.start, piece.stop):
                rows = slice(first - piece.start, first - piece.start + math.prod(grid.extent(box)))
                with LOCK:
                    for array, values in zip(arrays, found, strict=True):
                        array[box] = values[rows].reshape(grid.extent(box) + values.shape[1:])
            on_rows(piece.stop - piece.start)
    finally:
        with LOCK:
            file.close()


def _allowed(attributes: dict[str, Any]) -> dict[str, Any]:
    """Text, numbers and lists of either. Other names with an underscore are the library's own."""
    return {
        name: value
        for name, value in attributes.items()
        if _is_plain(value) and (not name.startswith("_") or name in ("_FillValue", "_Unsigned"))
    }


def _is_plain(value: Any) -> bool:
    items = value if isinstance(value, list | tuple) or np.ndim(value) else [value]
    numbers = all(isinstance(item, Real) and not isinstance(item, bool) for item in items)
    return numbers or all(isinstance(item, str) for item in items)
