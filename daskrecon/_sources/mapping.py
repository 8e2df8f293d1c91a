"""A function of rows applied to any data, with results of the kind that came in."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import pairwise
from operator import getitem
from typing import Any, TypeAlias

import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.system import CPU_COUNT
from dask.task_spec import DataNode, Task, TaskRef

from daskrecon._maths.blas import one_thread
from daskrecon._schema.request import Output, Request
from daskrecon._sources import tables
from daskrecon._sources.arrays import grid
from daskrecon._sources.arrays.datasets import is_xarray, variables_of
from daskrecon._sources.arrays.groups import is_tree, tree_dataset
from daskrecon._sources.arrays.netcdf import is_netcdf, open_netcdf
from daskrecon._sources.arrays.readers import MemoryReader, regular_edges
from daskrecon._sources.arrays.source import ArraySource
from daskrecon._sources.open import array_source, catalog_of
from daskrecon._sources.single import one_row
from daskrecon._sources.source import Block
from daskrecon._types import Array

#: From (k, d) float64, and any offset, to one array of shape (k, *output.shape) for each output.
RowFunction: TypeAlias = Callable[..., Sequence[Array]]

_LAZY_ROWS = 1 << 18
_THREAD_ROWS = 1 << 12


def map_rows(
    data: Any, request: Request, function: RowFunction, outputs: Sequence[Output]
) -> tuple[Any, ...]:
    """Apply `function` to the inputs that `request.schema` names; one result for each output.

    Arrays in memory give NumPy arrays. Dask and zarr give Dask arrays, and nothing is computed.
    xarray gives DataArrays, which are lazy if the inputs are. A grid gives a grid.
    """
    request = replace(request, y=None, weights=None, need_target=False)
    if is_netcdf(data):
        data = open_netcdf(data, request)
    elif is_tree(data):
        data = tree_dataset(data, request)
    if (row := one_row(data, request.schema)) is not None:
        return tuple(result[0] for result in map_rows(row, request, function, outputs))
    if tables.is_table(data, request.storage_options):
        return tuple(tables.map_table(data, request, function, outputs))
    if isinstance(data, da.Array) and request.offset is None:
        return _map_dask(data, request, function, outputs)
    if is_xarray(data) and not data.dims and request.schema is not None:  # a single point
        dim = next((c.name for c in request.schema.inputs if c.name in data.coords), "point")
        points = map_rows(data.expand_dims(dim), request, function, outputs)
        return tuple(result.squeeze(dim) for result in points)
    source = array_source(catalog_of(data, request), request)
    lazy = not all(isinstance(reader, MemoryReader) for reader in source.readers)
    if is_xarray(data) and not lazy:  # a grid's coordinates are in memory even if nothing else is
        lazy = any(variable.chunks for variable in variables_of(data))
    results = (_lazily if lazy else _eagerly)(source, function, outputs)
    if not is_xarray(data):
        return tuple(results)
    return tuple(_labelled(r, o, data, source) for r, o in zip(results, outputs, strict=True))


def _fill(
    function: RowFunction, blocks: Iterator[Block], into: Sequence[Array], start: int
) -> None:
    """Put the results of the blocks into arrays that begin at the row `start`."""
    for block in blocks:
        rows = slice(block.start - start, block.start - start + len(block.X))
        for out, values in zip(into, function(*block.arguments), strict=True):
            out[rows] = values


def _eagerly(source: ArraySource, function: RowFunction, outputs: Sequence[Output]) -> list[Array]:
    results = [np.empty((source.n_rows, *output.shape)) for output in outputs]
    pieces = source.pieces(min(max(source.n_rows // (4 * CPU_COUNT), _THREAD_ROWS), _LAZY_ROWS))
    if len(pieces) == 1:
        _fill(function, pieces[0].read(), results, 0)
    elif pieces:
        with one_thread(), ThreadPoolExecutor(CPU_COUNT) as pool:
            list(pool.map(lambda piece: _fill(function, piece.read(), results, 0), pieces))
    return [result.reshape(*source.shape, *result.shape[1:]) for result in results]


def _piece(
    function: RowFunction,
    read: Callable[..., Iterator[Block]],
    span: grid.Span,
    box: tuple[int, ...],
    shapes: Sequence[tuple[int, ...]],
    *needs: Any,
) -> tuple[Array, ...]:
    results = [np.empty((span[1] - span[0], *shape)) for shape in shapes]
    with one_thread():
        _fill(function, read(*needs), results, span[0])
    return tuple(result.reshape(*box, *result.shape[1:]) for result in results)


def _chunk_edges(source: ArraySource) -> list[Array]:
    """Along each axis, the edges of chunks that are consecutive rows and follow the input's."""
    if len(source.shape) == 1:
        return [np.array([0, *(stop for _, stop in source.spans(_LAZY_ROWS))])]
    start, stop = source.spans(_LAZY_ROWS)[0]
    chunk = grid.tile(source.shape, stop - start)
    return list(map(regular_edges, source.shape, chunk))


def _lazily(
    source: ArraySource, function: RowFunction, outputs: Sequence[Output]
) -> list[da.Array]:
    if not source.n_rows:
        return [da.empty((*source.shape, *output.shape)) for output in outputs]
    token = uuid.uuid4().hex
    model, name = f"model-{token}", f"predict-{token}"
    chunks = tuple(tuple(np.diff(edges).tolist()) for edges in _chunk_edges(source))
    indices = list(np.ndindex(*map(len, chunks)))
    boxes = [tuple(sizes[i] for sizes, i in zip(chunks, at, strict=True)) for at in indices]
    spans = pairwise([0, *np.cumsum(np.prod(boxes, axis=1)).tolist()])
    shapes = [output.shape for output in outputs]
    shared: dict[Any, Any] = {**source.graph(), model: DataNode(model, function)}
    for at, box, span in zip(indices, boxes, spans, strict=True):
        piece = source.piece(*span)
        needs: Any = piece.needs
        key = (name, *at)
        shared[key] = Task(
            key, _piece, TaskRef(model), piece.read, span, box, shapes, *map(TaskRef, needs)
        )
    results = []
    for position, output in enumerate(outputs):
        own = f"{output.name}-{token}"
        keys = {(own, *at, *(0 for _ in output.shape)): (name, *at) for at in indices}
        layer = {key: Task(key, getitem, TaskRef(of), position) for key, of in keys.items()}
        graph = HighLevelGraph({name: shared, own: layer}, {name: set(), own: {name}})
        sizes = (*chunks, *((n,) for n in output.shape))
        results.append(da.Array(graph, own, sizes, meta=np.empty((0,) * len(sizes))))
    return results


def _chunk(X: Array, function: RowFunction, request: Request, outputs: Sequence[Output]) -> Any:
    """The results for one chunk of a Dask array."""
    X = X.toarray() if hasattr(X, "toarray") else X
    source = array_source(catalog_of(X, request), request)
    results = [np.empty((source.n_rows, *output.shape)) for output in outputs]
    with one_thread():
        for piece in source.pieces(max(source.n_rows, 1)):
            _fill(function, piece.read(), results, 0)
    return tuple(results)


def _map_dask(
    X: da.Array, request: Request, function: RowFunction, outputs: Sequence[Output]
) -> tuple[da.Array, ...]:
    """Chunk by chunk, so that the rows keep their chunks, even those of unknown size."""
    request = Request(schema=request.schema, need_target=False, missing=request.missing)
    if np.isnan(X.shape[1:]).any():
        X = X.copy().compute_chunk_sizes()
    # The checks that need no rows, made now and not when the result is computed.
    rows = 0 if np.isnan(X.shape[:1]).any() else X.shape[:1]
    dtype = X.dtype if X.dtype.kind not in "OSTU" else float
    empty = np.broadcast_to(np.zeros((), dtype), (*np.ravel(rows).astype(int), *X.shape[1:]))
    array_source(catalog_of(empty, request), request)
    if X.ndim == 2 and X.numblocks[1] > 1:
        X = X.rechunk({1: -1})

    token = uuid.uuid4().hex
    model = Delayed(f"model-{token}", {f"model-{token}": DataNode(f"model-{token}", function)})
    both = da.blockwise(
        _chunk, "i", X, "ij"[: X.ndim], model, None,
        request=request, outputs=outputs,
        concatenate=True, name=f"predict-{token}", meta=np.empty(0),
    )  # fmt: skip
    results = []
    for position, output in enumerate(outputs):
        axes = dict(zip("klmn", output.shape, strict=False))
        results.append(
            da.blockwise(
                getitem, "i" + "".join(axes), both, "i", position, None,
                new_axes=axes, name=f"{output.name}-{token}", meta=np.empty((0,) * (1 + len(axes))),
            )
        )  # fmt: skip
    return tuple(results)


def axis_names(output: Output, taken: Sequence[str]) -> list[str]:
    """The names of an output's own axes, changed where the data has a dimension of that name."""
    return [name + "_" * (name in taken) for name, _ in output.axes]


def _labelled(values: Any, output: Output, data: Any, source: ArraySource) -> Any:
    import xarray

    assert source.dims is not None
    dims = [next(dim for dim in data.dims if str(dim) == name) for name in source.dims]
    coords = data.coords.to_dataset()
    coords = coords.drop_dims([dim for dim in coords.dims if dim not in dims]).coords
    extra = axis_names(output, [*source.dims, *map(str, coords)])
    result = xarray.DataArray(
        values, dims=[*dims, *extra], coords=coords, name=output.name, attrs=output.attributes
    )
    labels = {name: list(labels) for name, (_, labels) in zip(extra, output.axes, strict=True)}
    return result.assign_coords(labels)
