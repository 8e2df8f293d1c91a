"""A classic or CDF-5 file, read in parts from a URL, which the netCDF library cannot do.

The format is a header, the fixed variables one after another, and then the records, each of which
has one step of every variable on the unlimited dimension. All numbers are big-endian.
"""

import math
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
import xarray
from xarray.core import indexing

from daskrecon._sources.arrays import grid
from daskrecon._storage.base import Place
from daskrecon._types import Array

_TYPES = dict(enumerate(["i1", "S1", "i2", "i4", "f4", "f8", "u1", "u2", "u4", "i8", "u8"], 1))
_REQUEST_BYTES = 1 << 20
#: Fetching this much that is not wanted costs less than another request.
_GAP_BYTES = 1 << 16


class _Header:
    """Reads the header's fields in order."""

    def __init__(self, stream: IO[bytes], size: int) -> None:
        self._stream, self._size = stream, size
        version = self._take(4)[3]
        self._count_bytes = 8 if version == 5 else 4
        self.offset_bytes = 4 if version == 1 else 8

    def _take(self, count: int) -> bytes:
        if self._stream.tell() + count > self._size:
            raise ValueError("its header is cut short")
        return self._stream.read(count + -count % 4)[:count]

    def number(self, size: int = 0) -> int:
        return int.from_bytes(self._take(size or self._count_bytes))

    def name(self) -> str:
        return self._take(self.number()).decode()

    def entries(self) -> range:
        self.number(4)  # the tag of the list
        return range(self.number())

    def dtype(self) -> np.dtype[Any]:
        return np.dtype(_TYPES[self.number(4)])

    def attributes(self) -> dict[str, Any]:
        return {self.name(): self._values(self.dtype()) for _ in self.entries()}

    def _values(self, dtype: np.dtype[Any]) -> Any:
        data = self._take(self.number() * dtype.itemsize)
        if dtype.kind == "S":
            return data.decode(errors="replace").replace("\0", "")
        values = np.frombuffer(data, dtype.newbyteorder(">")).astype(dtype)
        return values[0] if len(values) == 1 else values


def open_classic(file: Place, size: int) -> Any:
    """The stored variables, as a lazy Dataset in which nothing is decoded."""
    with file.open() as stream:
        header = _Header(stream, size)
        n_records = header.number()
        dimensions = [(header.name(), header.number()) for _ in header.entries()]
        attributes, variables, recorded = header.attributes(), {}, []
        for _ in header.entries():
            name = header.name()
            own = [dimensions[header.number()] for _ in range(header.number())]
            described, dtype = header.attributes(), header.dtype()
            header.number()  # its size, which the field may be too small for
            shape = tuple(length or n_records for _, length in own)
            strides = [step * dtype.itemsize for step in grid.strides(shape)]
            stored = _Stored(file, shape, dtype, header.number(header.offset_bytes), strides)
            if own and not own[0][1]:
                recorded.append(stored)
            lazy, dims = indexing.LazilyIndexedArray(stored), [dim for dim, _ in own]
            variables[name] = xarray.Variable(dims, lazy, described, {"original_shape": shape})
    # The steps of a record are padded to four bytes, unless there is only one.
    record_bytes = sum(4 * math.ceil(stored.strides[0] / 4) for stored in recorded)
    for stored in recorded if len(recorded) > 1 else ():
        stored.strides[0] = record_bytes
    if sum(variable.nbytes for variable in variables.values()) > size:
        raise ValueError("it is truncated")
    return xarray.Dataset(variables, attrs=attributes)


@dataclass
class _Stored(xarray.backends.BackendArray):
    """One variable, whose first value is at the byte `begin`."""

    file: Place
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    begin: int
    strides: list[int]

    def __getitem__(self, key: Any) -> Any:
        basic = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, basic, self._read)

    def _read(self, key: tuple[Any, ...]) -> Array:
        picked = [range(n)[index] for n, index in zip(self.shape, key, strict=True)]
        start, axes = self.begin, []
        for own, stride in zip(picked, self.strides, strict=True):
            start += stride * (own.start if isinstance(own, range) else own)
            if isinstance(own, range):
                axes.append((len(own), own.step * stride))
        values = np.empty([length for length, _ in axes], self.dtype)
        if values.size:
            self._fill(np.atleast_1d(values), start, [stride for _, stride in axes] or [1])
        return values

    def _fill(self, values: Array, start: int, strides: list[int]) -> None:
        """Steps of the first axis that lie close to each other share a request."""
        step, dtype = strides[0], self.dtype.newbyteorder(">")
        length = dtype.itemsize + int(np.dot(np.subtract(values.shape[1:], 1), strides[1:]))
        together = 1 if step - length > _GAP_BYTES else max(_REQUEST_BYTES // step, 1)
        runs = {start + i * step: values[i : i + together] for i in range(0, len(values), together)}
        spans = [(at, at + (len(run) - 1) * step + length) for at, run in runs.items()]
        for run, data in zip(runs.values(), self.file.spans(spans), strict=True):
            run[...] = np.ndarray(run.shape, dtype, data, strides=strides)
