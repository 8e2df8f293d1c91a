"""What a data set has on offer: arrays by name, each with the meaning of its values."""

import math
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from daskrecon._errors import DataError
from daskrecon._imports import is_dask_array
from daskrecon._schema import names
from daskrecon._schema.columns import Column, Kind, calendar_name
from daskrecon._schema.request import Request
from daskrecon._sources.arrays.dask_arrays import DaskReader
from daskrecon._sources.arrays.encoding import Encoding, is_missing, kind_of
from daskrecon._sources.arrays.readers import MemoryReader, Reader, load_all
from daskrecon._types import Array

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


class Catalog:
    """Variables that are opened when they are first asked for, so unused ones do no harm."""

    def __init__(self, label: str, openers: Mapping[str, Callable[[], Variable]]) -> None:
        self.label = label
        self.names = list(openers)
        #: Whether this is one array, called X, whose columns are the inputs.
        self.bare = False
        #: The name of the target where the data leaves no doubt about it.
        self.target: str | None = None
        #: The arrays that label the positions along dimensions.
        self.coordinates: list[str] = []
        #: Why each of the columns that a conversion left out is not here.
        self.skipped: dict[str, str] = {}
        #: What meant "missing" in the table that this was converted from.
        self.na_values: tuple[str, ...] = ()
        self._openers = openers
        self._opened: dict[str, Variable] = {}

    def __getitem__(self, name: str) -> Variable:
        if name not in self._opened:
            self._opened[name] = self._openers[name]()
        return self._opened[name]

    def readable(self) -> Iterator[Variable]:
        """Every variable but those that cannot be opened, which may not be needed."""
        for name in self.names:
            with suppress(DataError):
                yield self[name]

    def find(self, name: str, what: str) -> str:
        """The name of the array that the user means."""
        if not names.matches(name, self.names) and (gone := names.matches(name, [*self.skipped])):
            problem = self.skipped[gone[0]]
            raise DataError(f"the {what} {name!r} was left out of {self.label}: " + problem)
        return names.find(name, self.names, what, self.label)

    @classmethod
    def of(cls, label: str, X: Variable) -> "Catalog":
        catalog = cls(label, {"X": lambda: X})
        catalog.bare = True
        return catalog


def wanted_names(request: Request) -> list[str]:
    """Every name that the request mentions, the target's first."""
    given = [request.target, request.features, request.weights, request.offset_name]
    if request.schema is not None:
        given.insert(1, request.schema.target_keys)
        given.append([column.name for column in request.schema.inputs])
    listed = [value if isinstance(value, list | tuple) else [value] for value in given]
    return [name for values in listed for name in values if isinstance(name, str)]


def plain_variable(name: str, data: Any, client: Any) -> Variable:
    """A NumPy or Dask array, or anything that can be made into one."""
    if hasattr(data, "to_dask_array"):
        data = data.to_dask_array()
    elif hasattr(data, "toarray"):
        raise DataError(f"{name} is a sparse matrix; pass {name}.toarray()")
    elif hasattr(data, "iloc") or hasattr(data := _as_series(data), "iloc"):
        array = _from_pandas(data)
        special = data.ndim == 1 and not isinstance(data.dtype, np.dtype)
        series = data if special else None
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


def _as_series(data: Any) -> Any:
    """A Series of any one-dimensional pandas object; anything else as it is."""
    pandas = sys.modules.get("pandas")
    kinds = pandas and (pandas.Index, pandas.api.extensions.ExtensionArray)
    return pandas.Series(data) if pandas and kinds and isinstance(data, kinds) else data


def _from_pandas(data: Any) -> Array:
    if getattr(getattr(data, "dtype", None), "tz", None) is not None:
        data = data.dt.tz_convert(None)
    return np.asarray(data.to_numpy())


def _text(value: Any) -> str:
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    return "" if is_missing(value) else str(value).strip()


def with_labels(catalog: Catalog) -> Catalog:
    """The same catalog, in which a coordinate of text names the columns of X."""

    def labelled() -> Variable:
        X = catalog["X"]
        if X.dims is None or len(X.dims) != 2 or X.dims[1] not in catalog.names:
            return X
        return replace(X, labels=text_labels(catalog[X.dims[1]].reader, X.shape[1]))

    openers = {name: partial(catalog.__getitem__, name) for name in catalog.names}
    return Catalog(catalog.label, openers | {"X": labelled} if "X" in openers else openers)


def text_labels(reader: Reader, count: int) -> tuple[str, ...] | None:
    """The values of a coordinate, if they are `count` different pieces of text."""
    if reader.dtype.kind not in "OSTU" or reader.shape != (count,):
        return None
    labels = tuple(_text(value) for value in load_all(reader).tolist())
    return labels if len(set(labels)) == count else None
