"""The columns of the input that go beside the results, as Arrow tables with one type for each."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from daskrecon._errors import DataError
from daskrecon._sources.source import Source
from daskrecon._sources.tables.decoder import is_text, plain
from daskrecon._sources.tables.frames import as_series, to_arrow
from daskrecon._types import Array


class Kept:
    """Hands out the rows of the columns `names` in order, in runs of any length."""

    def __init__(self, source: Source, names: Sequence[str]) -> None:
        types: dict[str, Any] = {}
        # JSON and Python objects have types by their values, which differ from run to run.
        for run in _runs(source, names):
            types = {f.name: _common(types.get(f.name, f.type), f.type) for f in run.schema}
            if all(map(is_text, run.columns)):
                break
        self.schema = pa.schema(types or dict.fromkeys(names, pa.string()))
        self._runs, self._held = _runs(source, names), self.schema.empty_table()

    def take(self, count: int) -> Any:
        tables = [self._held]
        while sum(map(len, tables)) < count:
            try:
                tables.append(next(self._runs).cast(self.schema))
            except pa.ArrowInvalid as error:
                raise DataError(f"a kept column has values of several types: {error}") from None
        held = pa.concat_tables(tables)
        self._held = held[count:]
        return held[:count]


def _runs(source: Source, names: Sequence[str]) -> Iterator[Any]:
    for run in source.kept(names) if names else ():
        yield pa.table({name: _arrow(values) for name, values in run.items()})


def _arrow(values: Any) -> Any:
    return values if isinstance(values, pa.Array | pa.ChunkedArray) else to_arrow(as_series(values))


def _common(first: Any, second: Any) -> Any:
    if {str(first), str(second)} == {"int64", "uint64"}:  # Arrow would choose int64
        return pa.uint64()
    try:
        schemas = [pa.schema({"column": dtype}) for dtype in (first, second)]
        return pa.unify_schemas(schemas, promote_options="permissive").types[0]
    except pa.ArrowException:
        return pa.large_string()


def as_numpy(column: Any) -> Array:
    """Masked where integers or Booleans have nulls."""
    column = plain(column)
    if column.null_count and (pa.types.is_integer(column.type) or column.type == pa.bool_()):
        filled = column.fill_null(pa.scalar(0).cast(column.type))
        return np.ma.array(np.asarray(filled), mask=np.asarray(column.is_null()))
    return np.asarray(column)
