"""What a data set has on offer: arrays by name, each with the meaning of its values."""

import math
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from daskrecon._errors import DataError
from daskrecon._imports import is_dask_array, is_instance
from daskrecon._schema import names
from daskrecon._schema.columns import Column, Kind, calendar_name
from daskrecon._schema.request import Request
from daskrecon._sources.arrays.dask_arrays import DaskReader
from daskrecon._sources.arrays.encoding import Encoding, kind_of, text_of
from daskrecon._sources.arrays.readers import MemoryReader, Reader, load_all

_CHUNK_CELLS = 1 << 19


@dataclass(frozen=True)
class Variable:
    """One array. The values of a category are positions in `levels`, or -1 where missing."""

    name: str
    reader: Reader
    dims: tuple[str, ...] | None = None
    kind: Kind = "number"
    encoding: Encoding = field(default_factory=Encoding)
    levels: tuple[str, ...] = ()
    #: The user's names for the columns of a 2-D array, if it has any.
    labels: tuple[str, ...] | None = None
    #: The attributes that explain the stored values, as zarr v3 would hold them.
    attributes: Mapping[str, Any] = field(default_factory=dict)
    #: Known once its values have been decoded: their calendar, and what they were.
    calendar: str = ""
    held_as: str = ""
    #: The pandas Series behind it, if that knows more of its values than an array does.
    series: Any = None
    #: The zone of its times, as `Column.zone`.
    zone: str | None = ""
    #: Whether xarray reads it, or has read it, from a file without Dask or from netCDF.
    from_file: bool = False

    def column(self, name: str) -> Column:
        calendar = units = ""
        if self.kind == "time":
            calendar = calendar_name(
                self.calendar or str(self.attributes.get("calendar", "standard"))
            )
        elif self.kind == "number":
            units = str(self.attributes.get("units", ""))
        held_as = self.held_as
        if self.kind != "category":
            held_as = held_as or {"b": "bool", "f": "float"}.get(self.reader.dtype.kind, "int")
        return Column(name, self.kind, tuple(sorted(self.levels)), units, calendar, held_as=held_as)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.reader.shape


@dataclass
class Catalog:
    """Variables that are opened when they are first asked for, so unused ones do no harm."""

    label: str
    openers: Mapping[str, Callable[[], Variable]]
    #: Whether this is one array, called X, whose columns are the inputs.
    bare: bool = False
    #: The name of the target where the data leaves no doubt about it.
    target: str | None = None
    #: The arrays that label the positions along dimensions.
    coordinates: Sequence[str] = ()
    #: Those of each array, which are known without opening it.
    attributes: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    #: Why each of the columns that a conversion left out is not here.
    skipped: Mapping[str, str] = field(default_factory=dict)
    #: What meant "missing" in the table that this was converted from.
    na_values: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        self.names = list(self.openers)
        self._opened: dict[str, Variable] = {}

    def __getitem__(self, name: str) -> Variable:
        if name not in self._opened:
            found = self._opened[name] = self.openers[name]()
            dims = found.dims or ()
            if name == "X" and len(dims) == 2 and dims[1] in self.names:
                self._opened[name] = labelled(found, self[dims[1]].reader)
        return self._opened[name]

    def readable(self, chosen: Iterable[str] | None = None) -> Iterator[Variable]:
        """All or some variables, but for those that cannot be opened, which may not be needed."""
        for name in self.names if chosen is None else chosen:
            with suppress(DataError):
                yield self[name]

    def find(self, name: str, what: str) -> str:
        """The name of the array that the user means."""
        if not names.matches(name, self.names) and (gone := names.matches(name, [*self.skipped])):
            problem = self.skipped[gone[0]]
            raise DataError(f"the {what} {name!r} was left out of {self.label}: " + problem)
        return names.find(name, self.names, what, self.label)


def labelled(matrix: Variable, coordinate: Reader) -> Variable:
    """With names for its columns, if their coordinate is text that tells them apart."""
    if coordinate.dtype.kind not in "OSTU" or coordinate.shape != matrix.shape[1:]:
        return matrix
    labels = tuple(text_of(value).strip() for value in load_all(coordinate).tolist())
    return replace(matrix, labels=labels) if len(set(labels)) == len(labels) else matrix


def wanted_names(request: Request) -> list[str]:
    """Every name that the request mentions, the target's first."""
    given = [request.target, request.features, request.weights, request.offset_name]
    given += [request.noise, request.places]
    if request.schema is not None:
        given.insert(1, request.schema.target_keys)
        given.append([column.name for column in request.schema.inputs])
    listed = [value if isinstance(value, list | tuple) else [value] for value in given]
    return [name for values in listed for name in values if isinstance(name, str)]


def plain_variable(name: str, data: Any, client: Any) -> Variable:
    """A NumPy or Dask array, or anything that can be made into one."""
    if is_pandas_array(data):
        data = sys.modules["pandas"].Series(data)
    if hasattr(data, "to_dask_array"):
        data = data.to_dask_array()
    elif hasattr(data, "toarray"):
        raise DataError(f"{name} is a sparse matrix; pass {name}.toarray()")
    elif hasattr(data, "iloc"):
        zoned = getattr(getattr(data, "dtype", None), "tz", None) is not None
        array = np.asarray((data.dt.tz_convert(None) if zoned else data).to_numpy())
        series = data if data.ndim == 1 and not isinstance(data.dtype, np.dtype) else None
        return Variable(name, MemoryReader(array), kind=kind_of(array.dtype), series=series)
    elif hasattr(data, "chunks") and hasattr(data, "file"):  # HDF5: on disk, so read it in parts
        import dask.array as da

        rows = max(_CHUNK_CELLS // max(math.prod(data.shape[1:]), 1), 1)
        data = da.from_array(data, chunks=(rows, *data.shape[1:]), name=False)
    if is_dask_array(data):
        return Variable(name, DaskReader(data, client), kind=kind_of(data.dtype))
    try:
        array = np.asarray(data) if isinstance(data, np.matrix) else np.asanyarray(data)
    except ValueError:
        raise DataError(f"the rows of {name} have different lengths") from None
    if array.ndim == 0 and array.dtype == object and array is not data:
        raise DataError(
            f"{name} is a {type(data).__name__}; pass an array, a DataFrame, an xarray Dataset, "
            "or the path of a zarr store or a table"
        )
    return Variable(name, MemoryReader(array), kind=kind_of(array.dtype))


def is_pandas_array(data: object) -> bool:
    """Whether it is one of pandas's one-dimensional objects other than a Series."""
    extension = is_instance(data, "pandas.api.extensions", "ExtensionArray")
    return extension or is_instance(data, "pandas", "Index")
