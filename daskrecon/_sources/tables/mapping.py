"""Applying a function of rows to a table, and labelling the results like the table."""

import itertools
import math
import uuid
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from daskrecon._maths.blas import one_thread
from daskrecon._schema.request import Output, Request
from daskrecon._sources.source import Piece
from daskrecon._sources.tables.detect import library
from daskrecon._sources.tables.opening import open_table
from daskrecon._sources.tables.table import in_order
from daskrecon._types import Array

Function = Callable[..., Sequence[Array]]

PIECE_ROWS = 1 << 15
_OFFSET = "daskrecon offset"


def apply(function: Function, read: Callable[..., Any], *needs: Any) -> list[Array]:
    """The function's results for one piece."""
    with one_thread():
        results = [function(*block.arguments) for block in read(*needs)]
    return [np.concatenate(parts) for parts in zip(*results, strict=True)]


def map_table(
    data: Any, request: Request, function: Function, outputs: Sequence[Output]
) -> tuple[Any, ...]:
    request = replace(request, client=None, need_target=False, weights=None)
    if library(data) == "dask":
        if request.offset is not None and not isinstance(request.offset, str):
            data, request = (
                data.assign(**{_OFFSET: request.offset}),
                replace(request, offset=_OFFSET),
            )
        return _lazily(data, request, function, outputs)
    if type(data).__name__ == "LazyFrame":
        return tuple(_lazy_polars(data, request, function, outputs, i) for i in range(len(outputs)))
    with open_table(data, request) as source:
        results = [np.empty((source.n_rows, *output.shape)) for output in outputs]
        pieces = source.pieces(PIECE_ROWS)
        for piece, values in zip(pieces, _results(pieces, function), strict=True):
            for result, some in zip(results, values, strict=True):
                result[piece.start : piece.stop] = some
    if library(data) == "pandas":
        return tuple(_label(r, o, data.index) for r, o in zip(results, outputs, strict=True))
    if library(data) == "polars":
        return tuple(map(_as_polars, results, outputs))
    return tuple(results)


def _as_polars(values: Array, output: Output) -> Any:
    import polars

    if not output.axes:
        return polars.Series(output.name, values)
    names = [
        "_".join(map(str, labels)) for labels in itertools.product(*(own for _, own in output.axes))
    ]
    return polars.DataFrame(values.reshape(len(values), len(names)), names, orient="row")


def _lazy_polars(
    frame: Any, request: Request, function: Function, outputs: Sequence[Output], which: int
) -> Any:
    def part(rows: Any) -> Any:
        found = map_table(rows, request, function, outputs)[which]
        return found if outputs[which].axes else found.to_frame()

    named = request.offset is None or isinstance(request.offset, str)
    if not named:
        return part(frame.collect()).lazy()
    # The empty frame shows at once whether a column is absent.
    schema = part(frame.head(0).collect()).schema
    fixed = dict.fromkeys(("predicate_pushdown", "projection_pushdown", "slice_pushdown"), False)
    return frame.map_batches(part, schema=schema, streamable=True, **fixed)


def _results(pieces: Sequence[Piece], function: Function) -> Iterable[list[Array]]:
    calls = [partial(apply, function, piece.read) for piece in pieces]
    if len(calls) < 2:
        return [call() for call in calls]
    return in_order(calls)


def _label(values: Array, output: Output, index: Any) -> Any:
    import pandas as pd

    if not output.axes:
        return pd.Series(values, index, name=output.name, copy=False)
    names, labels = zip(*output.axes, strict=True)
    columns = pd.MultiIndex.from_product(labels, names=names) if names[1:] else list(labels[0])
    flat = values.reshape(len(values), len(columns))
    return pd.DataFrame(flat, index, columns, copy=False)


class _PerPartition:
    """The function as one value in a graph, which Dask need not hash or look into."""

    def __init__(self, request: Request, function: Function, outputs: Sequence[Output]) -> None:
        self._arguments, self._token = (request, function, outputs), uuid.uuid4().hex

    def __dask_tokenize__(self) -> str:
        return self._token

    def __call__(self, frame: Any) -> Any:
        """All results side by side, so that they are computed together."""
        import pandas as pd

        results = map_table(frame, *self._arguments)
        return pd.DataFrame(np.column_stack(results), frame.index).rename(columns=str)


def _lazily(
    frame: Any, request: Request, function: Function, outputs: Sequence[Output]
) -> tuple[Any, ...]:
    each = _PerPartition(replace(request, y=None, storage_options=None), function, outputs)
    # The empty frame shows at once whether a column is absent.
    together = frame.map_partitions(each, meta=each(frame._meta), enforce_metadata=False)
    edges = [0, *itertools.accumulate(math.prod(output.shape) for output in outputs)]
    takes = [
        partial(_take, o, *at) for o, at in zip(outputs, itertools.pairwise(edges), strict=True)
    ]
    return tuple(
        together.map_partitions(take, meta=take(together._meta), enforce_metadata=False)
        for take in takes
    )


def _take(output: Output, start: int, stop: int, frame: Any) -> Any:
    values = frame.iloc[:, start:stop].to_numpy(np.float64)
    return _label(values.reshape(len(frame), *output.shape), output, frame.index)
