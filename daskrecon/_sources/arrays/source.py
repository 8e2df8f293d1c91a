"""A source whose columns come from arrays: how its rows are cut into pieces."""

import functools
import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from daskrecon._digest import digest
from daskrecon._errors import DataError, option, warn
from daskrecon._schema.columns import Schema
from daskrecon._schema.limits import EXACT_INTEGERS, MAX_CHUNK_BYTES, MAX_COLUMNS, size_text
from daskrecon._sources.arrays import grid
from daskrecon._sources.arrays.catalog import Catalog, Variable
from daskrecon._sources.arrays.dask_arrays import DaskReader, HeldReader, Upstream
from daskrecon._sources.arrays.fields import Field, PieceReader
from daskrecon._sources.arrays.readers import MemoryReader, Reader
from daskrecon._sources.arrays.values import as_given
from daskrecon._sources.source import Piece, Source, every_probe
from daskrecon._types import Array

_BLOCK_BYTES = 4 << 20
#: The most that is read from a grid at once, to use more of each chunk that is decoded.
_SLAB_BYTES = 64 << 20
#: The most that one task gathers from other tasks.
_GATHERED_BYTES = 32 << 20
#: An array smaller than this is simply sent with each pass.
_HOLD_BYTES = 1 << 18
_TOLERATED_REREADS = 8
#: Any chunks are split to make a few tasks, and those that are cheap to reread to make enough.
_FEW_TASKS, _ENOUGH_TASKS = 4, 32
#: Decoding this much for each row costs little beside the arithmetic of a pass.
_REREAD_BYTES = 32
_KEPT_ROWS = 1 << 18


@dataclass(eq=False, repr=False)
class ArraySource(Source):
    """The selected arrays as rows. A grid's rows are its cells in C order."""

    catalog: Catalog
    schema: Schema
    shape: tuple[int, ...]
    #: The name of each axis of the grid, if the arrays name theirs.
    dims: tuple[str, ...] | None
    fields: Sequence[Field]
    #: The array of each field.
    readers: list[Reader]

    def __post_init__(self) -> None:
        self.label, self.n_rows = self.catalog.label, math.prod(self.shape)
        self.revision = max(f.revision for f in self.fields)
        #: Checks that a worker can see the stores.
        self.probes: list[Callable[[], None]] = []
        #: The size and version of each netCDF file that the Dask arrays read.
        self.stamps: Sequence[object] = ()
        self._row_bytes = 8 * sum(len(f.into) for f in self.fields)
        self._stored_bytes = sum(
            r.dtype.itemsize * max(len(f.take), 1) for f, r in self._spanning()
        )
        self._block_rows = max(
            _BLOCK_BYTES // (8 * min(len(self.schema.feature_names), MAX_COLUMNS)), 256
        )
        self._block_rows = min(self._block_rows, 2 * _BLOCK_BYTES // self._row_bytes + 1)
        self._check_chunks()
        #: The rows at which chunks begin, and then `n_rows`; None if any cut is as good.
        self.edges = self._find_edges() if self.n_rows else None

    def hold(self, client: Any) -> None:
        """Send large NumPy arrays to the cluster, until `close`."""
        for i, reader in enumerate(self.readers):
            if isinstance(reader, MemoryReader) and reader.array.nbytes > _HOLD_BYTES:
                self.readers[i] = HeldReader(reader, client)

    def close(self) -> None:
        for reader in self.readers:
            if isinstance(reader, HeldReader):
                reader.release()

    def pieces(self, rows: int) -> list[Piece]:
        return [self.piece(*span) for span in self.spans(rows)]

    def spans(self, rows: int) -> list[grid.Span]:
        """Where `pieces` would cut."""
        if not self.n_rows:
            return []
        if self._gathers:
            rows = min(rows, max(_GATHERED_BYTES // self._row_bytes, 1))
        if self.edges is None:
            return grid.divide(self.shape, 0, self.n_rows, rows)
        spans = grid.gather(self.edges, rows)
        # A chunk that is split is read once for each part, which pays only where tasks are few.
        small = self.n_rows * self._row_bytes <= 2 * _BLOCK_BYTES * (len(self.edges) - 1)
        cheap = _ENOUGH_TASKS if small else _REREAD_BYTES // self._stored_bytes
        parts = max(-(-_FEW_TASKS // len(spans)), min(-(-_ENOUGH_TASKS // len(spans)), cheap))
        return [
            part
            for a, b in spans
            for part in grid.divide(
                self.shape, a, b, math.ceil((b - a) / max(min(parts, (b - a) // rows), 1))
            )
        ]

    def piece(self, start: int, stop: int) -> Piece:
        """The piece for any range of rows."""
        cells = grid.hull(self.shape, start, stop)
        parts = [r.part(f.box(cells)) for f, r in zip(self.fields, self.readers, strict=True)]
        wanted = self._keys(start, stop)
        tasks, needs = self._upstream.behind(wanted)
        rows = self._block_rows * 3 // 2
        slabs = self._slabs(start, stop)
        read = PieceReader(self.shape, slabs, rows, self.fields, parts, wanted, tasks, needs)
        return Piece(start, stop, read, needs)

    def graph(self) -> Mapping[Any, Any]:
        return self._upstream.shared

    def fingerprint(self) -> str:
        contents = [reader.fingerprint() for reader in self.readers]
        fields, places = list(self.fields), self.schema.feature_slices
        for i, f in enumerate(fields):  # a checkpoint knows inputs by their places as features
            if f.role == "X" and max(f.into) < len(places):
                into = (k for j in f.into for k in range(places[j].start, places[j].stop))
                fields[i] = replace(f, into=tuple(into))
        return digest([self.shape, self.schema.inputs, fields, contents, *self.stamps])

    def kept(self, names: Sequence[str]) -> Iterator[dict[str, Any]]:
        variables = [self.variable(name) for name in names]
        for span in grid.divide(self.shape, 0, self.n_rows, _KEPT_ROWS) if self.n_rows else ():
            for _, box in grid.boxes(self.shape, *span):
                yield {variable.name: self._cells(variable, box) for variable in variables}

    def variable(self, name: str) -> Variable:
        """An array that has one value for each row, or for each step along some of the axes."""
        found = self.catalog[self.catalog.find(name, "column")]
        named = found.dims is not None and self.dims is not None
        if not (
            set(found.dims or ()) <= set(self.dims or ()) if named else found.shape == self.shape
        ):
            raise DataError(f"{name!r} has the shape {found.shape}, and not one value for each row")
        return found

    def _cells(self, variable: Variable, box: grid.Box) -> Any:
        axes = list(range(len(box)))
        if variable.dims is not None and self.dims is not None:
            axes = [self.dims.index(dim) for dim in variable.dims]
        own = tuple(box[axis] for axis in axes)
        if variable.series is not None and len(box) == 1:
            return variable.series.iloc[own[0]]
        values = as_given(variable, variable.reader.load(own))
        if variable.held_as in ("bool", "int") and not variable.levels:
            values = _whole(values, variable)
        cells = np.arange(values.size).reshape(values.shape).transpose(np.argsort(axes))
        cells = np.expand_dims(cells, [axis for axis in range(len(box)) if axis not in axes])
        return values.ravel()[np.broadcast_to(cells, grid.extent(box)).ravel()]

    def probe(self) -> Callable[[], None] | None:
        return every_probe(*self.probes)

    def _keys(self, start: int, stop: int) -> list[Hashable]:
        if not any(isinstance(reader, DaskReader | HeldReader) for reader in self.readers):
            return []
        cells = [box for _, box in grid.boxes(self.shape, start, stop)]
        return [
            key
            for f, reader in zip(self.fields, self.readers, strict=True)
            for key in dict.fromkeys(key for box in cells for key in reader.keys(f.box(box)))
        ]

    @functools.cached_property
    def _stretches(self) -> list[list[Hashable]]:
        """The Dask keys of the rows between each two edges."""
        if not self.n_rows or not any(isinstance(r, DaskReader) for r in self.readers):
            return []
        edges = [0, self.n_rows] if self.edges is None else self.edges.tolist()
        return [self._keys(a, b) for a, b in pairwise(edges)]

    @functools.cached_property
    def _upstream(self) -> Upstream:
        arrays = [reader.array for reader in self.readers if isinstance(reader, DaskReader)]
        return Upstream(arrays, self._stretches)

    @functools.cached_property
    def _gathers(self) -> bool:
        """Whether a longer piece has to have more data in memory when it starts."""
        if any(isinstance(reader, MemoryReader | HeldReader) for _, reader in self._spanning()):
            return True
        return len({frozenset(self._upstream.behind(keys)[1]) for keys in self._stretches}) > 1

    def _spanning(self) -> Iterator[tuple[Field, Reader]]:
        """The arrays that have a value of their own for each cell."""
        for f, reader in zip(self.fields, self.readers, strict=True):
            if all(axis in f.axes or n == 1 for axis, n in enumerate(self.shape)):
                yield f, reader

    def _slabs(self, start: int, stop: int) -> list[grid.Span]:
        if self.edges is None:
            return grid.divide(self.shape, start, stop, self._block_rows)
        inner = self.edges[self.edges.searchsorted(start, "right") : self.edges.searchsorted(stop)]
        spans = grid.gather(np.concatenate([[start], inner, [stop]]), self._block_rows)
        if len(self.shape) > 1:
            return spans
        rows = self._block_rows * 3 // 2
        return [part for span in spans for part in grid.divide(self.shape, *span, rows)]

    def _check_chunks(self) -> None:
        """Refuse chunks so large that reading one row would fill memory."""
        needs = {
            f.name: _chunk_bytes(f, reader)
            for f, reader in zip(self.fields, self.readers, strict=True)
        }
        total = sum(needs.values()) if len(self.shape) == 1 else max(needs.values(), default=0)
        if total > MAX_CHUNK_BYTES:
            raise DataError(
                f"reading one row of {self.label} means decoding {size_text(total)} of chunks "
                f"(most of all in {max(needs, key=needs.__getitem__)!r}), and the limit is "
                f"{size_text(MAX_CHUNK_BYTES)}; store it in chunks of about 100,000 rows"
            )

    def _find_edges(self) -> Array | None:
        """Follow the chunks of the array for which ignoring them would cost most."""
        chunked = [(f, r) for f, r in self._spanning() if f.axes and r.edges(0) is not None]
        if not chunked:
            return None
        f, reader = max(chunked, key=lambda pair: (_chunk_bytes(*pair), len(pair[0].into)))
        starts = np.zeros(1, np.int64)
        for axis, step in enumerate(grid.strides(self.shape)):
            if axis in f.axes and (along := reader.edges(f.axes.index(axis))) is not None:
                starts = np.add.outer(starts, along[:-1] * step).ravel()
                # Further axes cut rows into chunks only below chunks that are one step thick.
                if len(along) - 1 < self.shape[axis] or step <= self._block_rows:
                    break
        edges = np.append(starts, self.n_rows)
        return edges if len(self.shape) == 1 else self._limit_slabs(edges, f.name)

    def _limit_slabs(self, edges: Array, name: str) -> Array:
        rows = max(_SLAB_BYTES // self._stored_bytes, 1)
        cuts = [a for s in pairwise(edges.tolist()) for a, _ in grid.divide(self.shape, *s, rows)]
        if (times := len(cuts) // (len(edges) - 1)) > _TOLERATED_REREADS and self.dims:
            warn(
                f"the chunks of {name!r} in {self.label} are long in {self.dims[0]!r}, so each "
                f"may be read {times} times in a pass; shorter ones would be faster"
            )
        return np.array([*cuts, self.n_rows])


def _whole(values: Array, variable: Variable) -> Array:
    """The integers or Booleans that `convert` stored as float64."""
    present = np.nan_to_num(values)
    if not np.array_equal(present, np.round(present)):
        return values
    if np.abs(present).max() >= EXACT_INTEGERS:
        raise DataError(
            f"{variable.name!r} cannot be kept, since its numbers were rounded when it was "
            "converted; keep it from the table, or list it in " + option("ReadOptions.categorical")
        )
    return np.ma.array(present.astype(variable.held_as), mask=np.isnan(values))


def _chunk_bytes(f: Field, reader: Reader) -> int:
    """The size of the chunks that a task decodes in order to read one row."""
    if reader.decodes is None:
        return 0
    across = {j // reader.decodes[f.axes.index(None)] for j in f.take}
    return reader.dtype.itemsize * math.prod(reader.decodes) * max(len(across), 1)
