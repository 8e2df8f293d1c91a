"""Opening a table as a `Source`."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from daskrecon._errors import EXCLUDING_REMEDY, DataError, warn
from daskrecon._schema.columns import Column
from daskrecon._schema.names import tidy
from daskrecon._schema.request import Request
from daskrecon._sources.arrays.catalog import is_pandas_array
from daskrecon._sources.resolver import Role, Use
from daskrecon._sources.selector import Selector, target_names
from daskrecon._sources.tables.decoder import Decoder
from daskrecon._sources.tables.detect import is_arrow_column, library
from daskrecon._sources.tables.frames import FrameTable, as_series
from daskrecon._sources.tables.held import on_cluster
from daskrecon._sources.tables.inputs import offer_of
from daskrecon._sources.tables.loading import is_query, load
from daskrecon._sources.tables.rows import DecodedRows, TypedTable
from daskrecon._sources.tables.source import TableSource
from daskrecon._sources.tables.spool import spool
from daskrecon._sources.tables.streams import snapshot
from daskrecon._sources.tables.survey import Survey
from daskrecon._sources.tables.table import Table
from daskrecon._storage.locate import path_of
from daskrecon._types import Array


@contextmanager
def open_table(data: Any, request: Request) -> Iterator[TableSource]:
    model = request.schema
    wanted = [c.name for c in model.inputs if model.named] if model else []
    table = load(data, request, [*target_names(request), *wanted])
    offer = offer_of(table)
    selector = Selector(offer, request)
    beside = request.arrays
    repeated = [name for values in beside.values() for name in _same_columns(data, values)]
    found = selector.candidates(offer, [*selector.taken, *repeated])
    inputs = [found[j] for j in selector.inputs(offer, found)]
    aside = [offer.find(name, "column") for name in selector.aside(found, inputs)]
    uses = selector.uses(inputs, aside)
    kept = [offer.find(name, "column") for name in request.keep]

    with ExitStack() as stack:
        if kept and is_query(data, request):
            table = stack.enter_context(snapshot(table, [*(use.name for use in uses), *kept]))
        decoders = _decoders(table, uses, request)
        if isinstance(table, TypedTable):
            main = table.rows(decoders)
        else:
            main = stack.enter_context(spool(table, decoders, request.client))
        if request.need_target and not main.n_rows:
            raise DataError(f"{table.label} has no rows")
        parts, roles = [main], [use.role for use in uses]
        for role, values in beside.items():
            parts.append(_beside(values, role, data, main, request))
            roles += [role] * len(parts[-1].decoders)
        if request.client is not None:
            parts = [stack.enter_context(on_cluster(part, request.client)) for part in parts]

        columns = [decoder.column for part in parts for decoder in part.decoders]
        by_role = {role: [j for j, own in enumerate(roles) if own == role] for role in roles}
        y = by_role.pop("y", [])
        y = [y[j] for j in selector.target_order([columns[j].name for j in y])]
        has_axis = "y" in beside and _ndim(request.y) == 2
        schema = selector.schema(
            [columns[j] for j in by_role.pop("X")],
            [columns[j] for j in y],
            [columns[j] for j in by_role.get("aside", ())],
            named=offer.named,
            has_axis=has_axis,
        )
        source = TableSource(table, parts, schema, by_role | ({"y": y} if y else {}))
        source.paths = [] if library(data) else [path_of(data)]
        yield source


def _decoders(table: Table, uses: Sequence[Use], request: Request) -> list[Decoder]:
    survey = Survey(table, uses, request.read)
    empty = [use for use in uses if survey.is_empty(use.name) and use.known is None]
    if empty and not all(survey.is_empty(use.name) for use in uses):
        remedy = "; " + EXCLUDING_REMEDY if empty[0].role == "X" else ""
        raise DataError(f"{empty[0].what} has no values" + remedy)
    return [survey.decoder(use) for use in uses]


def decode_column(values: Any, use: Use) -> tuple[Column, Array]:
    """One column in memory, read as it would be in a table, but with its own levels and clock."""
    table = FrameTable(as_series(values).reset_index(drop=True).to_frame(use.name), use.label)
    known = use.known and replace(use.known, levels=(), zone=None, calendar="")
    use = replace(use, name=table.names[0], known=known)
    survey = Survey(table, [use], use.read)
    decoder = replace(survey.decoder(use), column=survey.column(use))
    rows = table.rows([replace(decoder, declared=decoder.declared or known is not None)])
    return rows.decoders[0].column, np.concatenate([*rows.read(0, rows.n_rows)])[:, 0]


def _ndim(values: Any) -> int:
    return int(values.ndim) if hasattr(values, "ndim") else np.ndim(values)


def _same_columns(data: Any, values: Any) -> list[str]:
    """The columns of a DataFrame that `values` is, as in fit(frame, frame["price"])."""
    source = library(data)
    if source == "pandas" and isinstance(values, np.ndarray) and data.ndim == 2:
        columns = [(name, own) for name, own in data.items() if own.dtype == values.dtype]
        return [
            tidy(str(name)) for name, own in columns if np.shares_memory(own.to_numpy(), values)
        ]
    if source == "polars" == library(values) and getattr(values, "name", None) in getattr(
        data, "schema", ()
    ):
        return [tidy(values.name)]
    if source not in ("pandas", "dask") or library(values) != source or data.ndim != 2:
        return []
    given = [values] if values.ndim == 1 else [values[name] for name in values.columns]
    given = [series for series in given if series.ndim == 1 and series.name in data.columns]
    if source == "dask":
        return [tidy(str(s.name)) for s in given if s._name == data[s.name]._name]
    return [tidy(str(s.name)) for s in given if s.equals(data[s.name])]


def _beside(values: Any, role: Role, data: Any, main: DecodedRows, request: Request) -> DecodedRows:
    """An array or a Series that has a row for each of the table's, by position."""
    if library(values) == library(data) == "pandas" and not values.index.equals(data.index):
        ours, theirs = data.index, values.index
        if ours.is_unique and len(ours) == len(theirs) and ours.isin(theirs).all():
            warn(f"{role} has the DataFrame's index in another order; rows are paired by position")
    table = load(_as_frame(values, role), replace(request, keep=()))
    assert isinstance(table, TypedTable)
    table.label = role
    names = [name for name in table.names if name not in table.index]
    if not names or (role != "y" and len(names) > 1):
        raise DataError(f"{role} has {len(names)} columns; it needs one value for each row")
    request = replace(request, read=replace(request.read, categorical=()))
    rows = table.rows(_decoders(table, [Use.of(request, n, role, role) for n in names], request))
    if rows.n_rows != main.n_rows:
        raise DataError(f"{role} has {rows.n_rows:,} rows, but the table has {main.n_rows:,}")
    return rows


def _as_frame(values: Any, role: str) -> Any:
    if is_pandas_array(values) or is_arrow_column(values):
        values = as_series(values)
    if library(values) is not None:
        nameless = (
            getattr(values, "name", "a frame") in (None, "") if len(values.shape) == 1 else False
        )
        return values.to_frame(role) if nameless else values
    lazy = hasattr(values, "dask") or hasattr(values, "store")
    if hasattr(values, "dims") or not lazy:
        values = np.asanyarray(values)
    if values.ndim not in (1, 2):
        raise DataError(f"{role} must have one or two dimensions, not the shape {values.shape}")
    names = [role] if values.ndim == 1 else [f"{role}{j}" for j in range(values.shape[1])]
    if isinstance(values, np.ndarray):
        columns = map(as_series, values.reshape(len(values), len(names)).T)
        return pd.DataFrame(dict(zip(names, columns, strict=True)))
    import dask.array as da
    import dask.dataframe as dd

    array = values if isinstance(values, da.Array) else da.from_zarr(values)
    return dd.from_dask_array(array, columns=names)
