"""A function of rows applied to any data, with results of the kind that came in."""

import math
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from daskrecon._imports import imported, is_dask_array, is_installed
from daskrecon._maths.blas import one_thread
from daskrecon._schema.request import Output, Request
from daskrecon._sources.arrays import grid
from daskrecon._sources.arrays.datasets import is_xarray, variables_of
from daskrecon._sources.arrays.groups import is_tree, tree_dataset
from daskrecon._sources.arrays.netcdf import is_netcdf, open_netcdf
from daskrecon._sources.arrays.projection import grid_mapping
from daskrecon._sources.arrays.readers import MemoryReader, regular_edges
from daskrecon._sources.arrays.source import ArraySource
from daskrecon._sources.grouping import Grouping, applied
from daskrecon._sources.open import open_source
from daskrecon._sources.single import one_row
from daskrecon._sources.source import Block, Source
from daskrecon._sources.tables import library
from daskrecon._types import Array

if TYPE_CHECKING:
    import dask.array as da

#: From (k, d) float64, and any of `Block.arguments`, to an array (k, *shape) for each output.
RowFunction: TypeAlias = Callable[..., Sequence[Array]]

_LAZY_ROWS = 1 << 18
_LAZY_VALUES = 1 << 23
_THREAD_ROWS = 1 << 12


def map_rows(
    data: Any,
    request: Request,
    function: RowFunction,
    outputs: Sequence[Output],
    grouping: Grouping | None = None,
) -> tuple[Any, ...]:
    """Apply `function` to the inputs that `request.schema` names; one result for each output.

    Arrays in memory, files and Arrow tables give NumPy arrays. Dask and zarr arrays give Dask
    arrays, and nothing is computed. xarray, pandas, polars and Dask frames give their own kind,
    which is lazy if they are. A grid gives a grid.
    """
    request = replace(request, y=None, weights=None, need_target=False, client=None)
    if is_netcdf(data):
        data = open_netcdf(data, request)
    elif is_tree(data):
        data = tree_dataset(data, request)
    if (row := one_row(data, request.schema)) is not None:
        return tuple(result[0] for result in map_rows(row, request, function, outputs))
    if is_xarray(data) and not data.dims and request.schema is not None:  # a single point
        dim = next((c.name for c in request.schema.inputs if c.name in data.coords), "point")
        points = map_rows(data.expand_dims(dim), request, function, outputs)
        return tuple(result.squeeze(dim) for result in points)
    mapper = _Mapper(request, function, outputs, grouping)
    if is_dask_array(data) and request.offset is None and request.noise is None:
        return mapper.split(_by_chunk(data, mapper))
    if library(data) == "dask":
        return _by_partition(data, mapper)
    if type(data).__name__ == "LazyFrame":
        return tuple(_by_batch(data, mapper, output) for output in outputs)
    with open_source(data, request) as source:
        results = mapper.split(_of_source(source, data, mapper))
    return tuple(_like(data, source, *pair) for pair in zip(results, outputs, strict=True))


@dataclass(frozen=True)
class _Mapper:
    """The function, with its outputs side by side in a last axis so that it runs once for all."""

    request: Request
    function: RowFunction
    outputs: Sequence[Output]
    grouping: Grouping | None
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __dask_tokenize__(self) -> str:
        return self.token

    @property
    def width(self) -> int:
        return sum(len(output.columns) for output in self.outputs)

    def fill(
        self, blocks: Iterator[Block], into: Array, start: int = 0, mapped: Callable = map
    ) -> None:
        """Put the results of the blocks into rows that begin at the row `start`."""
        for block, results in applied(self.function, blocks, self.grouping, mapped):
            results = [result.reshape(len(block.X), -1) for result in results]
            np.concatenate(results, axis=1, out=into[block.start - start :][: len(block.X)])

    def of_part(self, part: Any) -> Array:
        """The results (k, width) for one chunk or partition, on this thread."""
        part = part.toarray() if hasattr(part, "toarray") else part
        with open_source(part, self.request) as source, one_thread():
            joined = np.empty((source.n_rows, self.width))
            for piece in source.pieces(max(source.n_rows, 1)):
                self.fill(piece.read(), joined)
        return joined

    def split(self, joined: Any) -> tuple[Any, ...]:
        """Each output by itself."""
        return tuple(_take(joined, self.first(output), output) for output in self.outputs)

    def first(self, output: Output) -> int:
        return sum(len(before.columns) for before in self.outputs[: self.outputs.index(output)])


def _take(joined: Any, first: int, output: Output) -> Any:
    """The output whose values begin at the position `first` of the last axis."""
    if not is_dask_array(joined):
        values = np.ascontiguousarray(joined[..., first : first + len(output.columns)])
        return output.labelled(values.reshape(*joined.shape[:-1], *output.shape))
    import dask.array as da

    rows, axes = tuple(range(joined.ndim - 1)), dict(enumerate(output.shape, joined.ndim))
    meta = output.labelled(np.empty((0,) * (len(rows) + len(axes))))
    return da.blockwise(
        _take, (*rows, *axes), joined, range(joined.ndim), first, None, output, None,
        new_axes=axes, concatenate=True, name=f"{output.name}-{uuid.uuid4().hex}", meta=meta,
    )  # fmt: skip


def _of_source(source: Source, data: Any, mapper: _Mapper) -> Any:
    """The results (*shape, width), as a Dask array unless the data is a table or in memory."""
    shape: tuple[int, ...] = (source.n_rows,)
    if isinstance(source, ArraySource):
        shape = source.shape
        # A grid's coordinates are in memory even if nothing else is.
        chunked = is_xarray(data) and any(variable.chunks for variable in variables_of(data))
        if chunked or not all(isinstance(reader, MemoryReader) for reader in source.readers):
            return _lazily(source, mapper)
    joined = np.empty((source.n_rows, mapper.width))
    threads = _threads() if source.n_rows > _THREAD_ROWS else 1
    pieces = source.pieces(min(max(source.n_rows // (4 * threads), _THREAD_ROWS), _LAZY_ROWS))
    if threads == 1 or len(pieces) == 1:
        for piece in pieces:
            mapper.fill(piece.read(), joined)
    else:
        with ThreadPoolExecutor(threads) as pool:

            def mapped(function: Callable, items: Sequence[Any]) -> Iterator[Any]:
                return pool.map(one_thread()(function), items)

            if mapper.grouping is None:
                list(mapped(lambda piece: mapper.fill(piece.read(), joined), pieces))
            else:
                blocks = (block for piece in pieces for block in piece.read())
                mapper.fill(blocks, joined, mapped=mapped)
    return joined.reshape(*shape, mapper.width)


def _threads() -> int:
    """Dask counts the cores, and threadpoolctl keeps BLAS to one thread in each."""
    return int(imported("dask.system").CPU_COUNT) if is_installed("dask", "threadpoolctl") else 1


def _lazily(source: ArraySource, mapper: _Mapper) -> "da.Array":
    """In chunks that are consecutive rows, and follow the input's."""
    import dask.array as da
    from dask.task_spec import DataNode, Task, TaskRef

    if not source.n_rows:
        return da.empty((*source.shape, mapper.width))
    spans = source.spans(min(_LAZY_ROWS, max(_LAZY_VALUES // mapper.width, _THREAD_ROWS)))
    edges = [np.array([0, *(stop for _, stop in spans)])]
    if len(source.shape) > 1:
        edges = list(map(regular_edges, source.shape, grid.tile(source.shape, spans[0][1])))
    chunks = [tuple(np.diff(along).tolist()) for along in edges]
    indices = list(np.ndindex(*map(len, chunks)))
    boxes = [tuple(sizes[i] for sizes, i in zip(chunks, at, strict=True)) for at in indices]
    starts = [0, *np.cumsum(np.prod(boxes, axis=1)).tolist()]
    model, name = DataNode(f"model-{mapper.token}", mapper), f"predict-{mapper.token}"
    graph: dict[Any, Any] = {**source.graph(), model.key: model}
    for at, box, span in zip(indices, boxes, pairwise(starts), strict=True):
        piece, key = source.piece(*span), (name, *at, 0)
        needs: Any = piece.needs
        graph[key] = Task(key, _piece, model.ref(), piece.read, span[0], box, *map(TaskRef, needs))
    return da.Array(graph, name, (*chunks, (mapper.width,)), dtype=float)


def _piece(mapper: _Mapper, read: Any, start: int, box: tuple[int, ...], *needs: Any) -> Array:
    joined = np.empty((math.prod(box), mapper.width))
    with one_thread():
        mapper.fill(read(*needs), joined, start)
    return joined.reshape(*box, mapper.width)


def _by_chunk(X: "da.Array", mapper: _Mapper) -> "da.Array":
    """The rows keep their chunks, even those of unknown size."""
    import dask.array as da
    from dask.delayed import Delayed
    from dask.task_spec import DataNode

    mapper = replace(mapper, request=replace(mapper.request, storage_options=None))
    if np.isnan(X.shape[1:]).any():
        X = X.copy().compute_chunk_sizes()
    # The checks that need no rows, made now and not when the result is computed.
    dtype = X.dtype if X.dtype.kind not in "OSTU" else float
    mapper.of_part(np.empty((0, *X.shape[1:])[: X.ndim], dtype))
    if X.ndim == 2 and X.numblocks[1] > 1:
        X = X.rechunk({1: -1})
    key = f"model-{mapper.token}"
    return da.blockwise(
        _Mapper.of_part, "ik", Delayed(key, {key: DataNode(key, mapper)}), None, X, "ij"[: X.ndim],
        new_axes={"k": mapper.width}, concatenate=True, name=f"predict-{mapper.token}",
        meta=np.empty((0, 0)),
    )  # fmt: skip


def _by_partition(frame: Any, mapper: _Mapper) -> tuple[Any, ...]:
    request = replace(mapper.request, storage_options=None)
    for role, values in request.arrays.items():
        name: Any = f"daskrecon {role}"
        frame = frame.assign(**{name: values})
        request = replace(request, **{role: name})
    mapper = replace(mapper, request=request)

    def mapped(of: Any, function: Callable[..., Any], *arguments: Any) -> Any:
        # The empty frame shows at once whether a column is absent.
        meta = function(of._meta, *arguments)
        return of.map_partitions(function, *arguments, meta=meta, enforce_metadata=False)

    joined = mapped(frame, _of_partition, mapper)
    return tuple(mapped(joined, _take_partition, mapper.first(o), o) for o in mapper.outputs)


def _of_partition(frame: Any, mapper: _Mapper) -> Any:
    import pandas as pd

    return pd.DataFrame(mapper.of_part(frame), frame.index).rename(columns=str)


def _take_partition(joined: Any, first: int, output: Output) -> Any:
    return _as_pandas(_take(joined.to_numpy(np.float64), first, output), output, joined.index)


def _by_batch(frame: Any, mapper: _Mapper, output: Output) -> Any:
    def part(rows: Any) -> Any:
        result = _as_polars(_take(mapper.of_part(rows), mapper.first(output), output), output)
        return result if output.axes else result.to_frame()

    if mapper.request.arrays:
        return part(frame.collect()).lazy()
    # The empty frame shows at once whether a column is absent.
    schema = part(frame.head(0).collect()).schema
    fixed = dict.fromkeys(("predicate_pushdown", "projection_pushdown", "slice_pushdown"), False)
    return frame.map_batches(part, schema=schema, streamable=True, **fixed)


def _like(data: Any, source: Source, values: Any, output: Output) -> Any:
    if library(data) == "pandas":
        return _as_pandas(values, output, data.index)
    if library(data) == "polars":
        return _as_polars(values, output)
    return _as_xarray(values, output, data, source) if is_xarray(data) else values


def _as_pandas(values: Array, output: Output, index: Any) -> Any:
    import pandas as pd

    if not output.axes:
        return pd.Series(values, index, name=output.name, copy=False)
    names, labels = zip(*output.axes, strict=True)
    columns = pd.MultiIndex.from_product(labels, names=names) if names[1:] else list(labels[0])
    return pd.DataFrame(values.reshape(len(values), len(columns)), index, columns, copy=False)


def _as_polars(values: Array, output: Output) -> Any:
    import polars

    if output.classes is not None:
        return polars.Series(
            output.name, values.tolist(), polars.Series(output.classes.tolist()).dtype
        )
    if not output.axes:
        return polars.Series(output.name, values)
    names = ["_".join(map(str, labels)) for labels in output.columns]
    return polars.DataFrame(values.reshape(len(values), len(names)), names, orient="row")


def _as_xarray(values: Any, output: Output, data: Any, source: Any) -> Any:
    import xarray

    dims = [next(dim for dim in data.dims if str(dim) == name) for name in source.dims]
    coords = data.coords.to_dataset()
    coords = coords.drop_dims([dim for dim in coords.dims if dim not in dims])
    placed, mappings = grid_mapping(source.catalog, source.dims, source.schema.targets)
    coords = coords.assign_coords(
        {n: ((), 0, own) for n, own in mappings.items() if n not in coords}
    )
    extra = output.dims([*source.dims, *map(str, coords.coords)])
    attributes = output.attributes | placed
    result = xarray.DataArray(values, coords.coords, [*dims, *extra], output.name, attributes)
    if result.dtype.kind == "f":
        result.encoding["_FillValue"] = np.nan
    labels = {name: list(labels) for name, (_, labels) in zip(extra, output.axes, strict=True)}
    return result.assign_coords(labels)
