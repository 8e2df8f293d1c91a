"""Reading boxes out of one array, wherever it is."""

import hashlib
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np

from daskrecon._sources.arrays.grid import Box, boxes, divide, extent, view, whole, within
from daskrecon._types import Array

Index: TypeAlias = tuple[int, ...]
Read: TypeAlias = Callable[[Box], Array]
#: Gives the value of a Dask key.
Values: TypeAlias = Callable[[Any], Any]

_HASHED_CELLS = 1 << 19


class Part(Protocol):
    """What a task carries in order to read some of an array."""

    def open(self, values: Values, room: float) -> Read:
        """Start reading. Up to `room` bytes of chunks may be kept from one read for the next."""


class Reader(ABC):
    """An array as the driver knows it."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    #: The shape of a chunk, if each task decodes for itself every chunk that it touches.
    decodes: tuple[int, ...] | None = None

    @abstractmethod
    def part(self, box: Box) -> Part:
        """A picklable means to read inside `box`, with no more data than that takes."""

    @abstractmethod
    def load(self, box: Box) -> Array:
        """Read a small box here and now."""

    @abstractmethod
    def fingerprint(self) -> object:
        """Something to digest that changes with the contents."""

    @property
    def identity(self) -> object:
        """Equal for two readers of the very same array."""
        return self

    def edges(self, axis: int) -> Array | None:
        """Where the chunks begin along an axis, and then its length; None without chunks."""
        return None

    def keys(self, box: Box) -> Sequence[Hashable]:
        """The Dask keys that `part(box)` asks for."""
        return ()


def hashed(array: Any) -> str:
    """A digest of an array's values, taken a few megabytes at a time."""
    total = hashlib.sha256(repr((array.shape, str(array.dtype))).encode())
    shape = array.shape or (1,)
    array = array.reshape(shape)
    for span in divide(shape, 0, array.size, _HASHED_CELLS) if array.size else ():
        for _, box in boxes(shape, *span):
            values = array[box]
            if values.dtype.kind in "OT":
                total.update(repr(values.tolist()).encode())
            else:
                total.update(values.tobytes())
            if np.ma.is_masked(values):
                total.update(values.mask.tobytes())
    return total.hexdigest()


class Window:
    """The values inside one box of a larger array."""

    def __init__(self, values: Any, box: Box) -> None:
        self.values, self.box = values, box

    def open(self, values: Values, room: float) -> Read:
        return lambda box: view(self.values, within(box, self.box))


class MemoryReader(Reader):
    """A NumPy array, masked or memory-mapped or plain."""

    def __init__(self, array: Array) -> None:
        self.array, self.shape, self.dtype = array, array.shape, array.dtype

    def part(self, box: Box) -> Part:
        return Window(self.load(box), box)

    def load(self, box: Box) -> Array:
        return view(self.array, box)

    def fingerprint(self) -> object:
        return hashed(self.array)

    @property
    def identity(self) -> object:
        return self.array.ctypes.data, self.shape, self.array.strides


def regular_edges(length: int, size: int) -> Array:
    return np.append(np.arange(0, length, size), length)


def overlapping(edges: Sequence[Array], box: Box) -> list[range]:
    """Along each axis, the chunks that `box` touches."""
    return [
        range(int(e.searchsorted(s.start, "right")) - 1, int(e.searchsorted(s.stop)))
        for e, s in zip(edges, box, strict=True)
    ]


class BoxReader:
    """Boxes put together from chunks, for one task that reads in row order.

    `fetch` yields the chunks with the given indices, and `edges` says where they lie.
    """

    def __init__(
        self, edges: Sequence[Array], fetch: Callable[[list[Index]], Iterator[Array]], room: float
    ) -> None:
        self._edges, self._fetch, self._room = edges, fetch, room
        self._kept: dict[Index, Array] = {}

    def __call__(self, box: Box) -> Array:
        touched = overlapping(self._edges, box)
        sides = [
            [_meet(int(e[i]), int(e[i + 1]), s) for i in indices]
            for e, s, indices in zip(self._edges, box, touched, strict=True)
        ]
        indices = list(itertools.product(*touched))
        old = {index: self._kept[index] for index in indices if index in self._kept}
        self._kept = {}
        fresh = self._fetch([index for index in indices if index not in old])
        room, out = self._room, None
        for index, side in zip(indices, itertools.product(*sides), strict=True):
            chunk = old.pop(index) if index in old else next(fresh)
            source, target, unfinished = zip(*side, strict=True) if side else ((), (), ())
            if (any(unfinished) and chunk.nbytes <= room) or len(indices) == 1:
                self._kept[index] = chunk
                room -= chunk.nbytes
            if len(indices) == 1:
                return view(chunk, source)
            if out is None:
                by_column = len(box) == 2 and (len(touched[1]) > 1 or np.isfortran(chunk))
                out = np.empty(extent(box), chunk.dtype, order="F" if by_column else "C")
            if chunk.dtype != out.dtype:  # a Dask array's chunks need not agree with each other
                out = out.astype(np.result_type(out, chunk))
            if np.ma.isMaskedArray(chunk) and not np.ma.isMaskedArray(out):
                out = np.ma.array(out, mask=False)
            out[target] = chunk[source]
        assert out is not None
        return out


def _meet(low: int, high: int, side: slice) -> tuple[slice, slice, bool]:
    """The overlap of a chunk and a box, as an index of each, and whether the chunk goes on."""
    a, b = max(low, side.start), min(high, side.stop)
    return slice(a - low, b - low), slice(a - side.start, b - side.start), high > side.stop


def load_all(reader: Reader) -> Array:
    if not math.prod(reader.shape):
        return np.empty(reader.shape, reader.dtype)
    return reader.load(whole(reader.shape))
