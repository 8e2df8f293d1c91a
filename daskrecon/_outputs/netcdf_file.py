"""Writing one netCDF file: the coordinates through xarray, then the results piece by piece."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from daskrecon._errors import require
from daskrecon._outputs.beside import beside, grid_of
from daskrecon._outputs.stream import Results, in_row_order
from daskrecon._sources.arrays import grid
from daskrecon._sources.arrays.catalog import Variable
from daskrecon._sources.arrays.encoding import mask_of
from daskrecon._sources.arrays.readers import load_all
from daskrecon._sources.source import Source


def write_netcdf(
    source: Source, path: str, results: Results, client: Any, on_rows: Callable[[int], None]
) -> None:
    xarray, netcdf = (require(name, "netcdf", "writing netCDF") for name in ("xarray", "netCDF4"))
    from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK as LOCK

    shape, (variables, dims) = grid_of(source)[0], beside(source, results)
    coordinates = {v.name: (v.dims, load_all(v.reader), _attributes(v)) for v in variables}
    xarray.Dataset(coords=coordinates).to_netcdf(path, engine="netcdf4")
    others = " ".join(v.name for v in variables if v.dims != (v.name,))
    # Threads may be reading netCDF too, and the library allows one call at a time.
    with LOCK:
        file = netcdf.Dataset(path, "a")
    try:
        with LOCK:
            arrays = []
            for output, own in zip(results.outputs, dims, strict=True):
                for dim, size in zip(own, (*shape, *output.shape), strict=True):
                    if dim not in file.dimensions:
                        file.createDimension(dim, size)
                arrays.append(file.createVariable(output.name, "f8", own, fill_value=np.nan))
                arrays[-1].setncatts(
                    output.attributes | ({"coordinates": others} if others else {})
                )
        for piece, found in in_row_order(source, results, list, client):
            for first, box in grid.boxes(shape, piece.start, piece.stop):
                rows = slice(first - piece.start, first - piece.start + math.prod(grid.extent(box)))
                with LOCK:
                    for array, values in zip(arrays, found, strict=True):
                        array[box] = values[rows].reshape(grid.extent(box) + values.shape[1:])
            on_rows(piece.stop - piece.start)
    finally:
        with LOCK:
            file.close()


def _attributes(variable: Variable) -> dict[str, Any]:
    """Those that netCDF can hold. Cell bounds are not copied, so they are not named."""
    plain, given = (str, int, float, np.number, np.ndarray), dict(variable.attributes)
    fill, dtype = given.get("_FillValue"), variable.reader.dtype
    gaps = {"_FillValue": mask_of(fill, dtype)} if fill is not None and dtype.kind in "iuf" else {}
    return gaps | {
        name: value
        for name, value in given.items()
        if isinstance(value, plain)
        and not isinstance(value, bool)
        and not name.startswith("_")
        and name not in ("bounds", "coordinates")
    }
