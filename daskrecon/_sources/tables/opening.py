"""Opening a table as a `Source`."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from daskrecon._errors import DataError, labels_remedy, warn
from daskrecon._schema.columns import Column, Schema
from daskrecon._schema.limits import MAX_COLUMNS
from daskrecon._schema.names import find
from daskrecon._schema.options import ReadOptions
from daskrecon._schema.request import Request
from daskrecon._sources.tables.decoder import Decoder
from daskrecon._sources.tables.detect import library
from daskrecon._sources.tables.held import hold
from daskrecon._sources.tables.levels import labels
from daskrecon._sources.tables.loading import load
from daskrecon._sources.tables.rows import DecodedRows, TypedTable
from daskrecon._sources.tables.selection import ChosenColumns, target_names
from daskrecon._sources.tables.source import TableSource
from daskrecon._sources.tables.spelling import tidy
from daskrecon._sources.tables.spool import spool
from daskrecon._sources.tables.survey import Survey
from daskrecon._sources.tables.table import Table
from daskrecon._storage.locate import path_of
from daskrecon._types import Array


@contextmanager
def open_table(data: Any, request: Request) -> Iterator[TableSource]:
    model = request.schema
    wanted = [c.name for c in model.inputs if model.named] if model else []
    table = load(data, request, [*target_names(request), *wanted])
    y = request.y if request.need_target and not isinstance(request.y, str) else None
    w = None if isinstance(request.weights, str) else request.weights
    offset = None if isinstance(request.offset, str) else request.offset
    repeated = [name for values in (y, w, offset) for name in _same_columns(data, values)]
    chosen = ChosenColumns(table, request, repeated)
    decoders = _decoders(table, chosen, request)
    d, t = len(chosen.inputs), len(chosen.targets)

    with ExitStack() as stack:
        if isinstance(table, TypedTable):
            main = table.rows(decoders)
        else:
            main = stack.enter_context(spool(table, decoders, request.client))
        if request.need_target and not main.n_rows:
            raise DataError(f"{table.label} has no rows")

        parts, targets = [main], {name: d + j for j, name in enumerate(chosen.targets)}
        weights = d + t if chosen.weights else None
        if y is not None:
            parts.append(_beside(y, "y", data, main, request))
            targets = {c.name: len(decoders) + j for j, c in enumerate(parts[-1].decoders)}
        if w is not None:
            weights = sum(len(part.decoders) for part in parts)
            parts.append(_beside(w, "weights", data, main, request))
        shift = len(decoders) - 1 if chosen.offset else None
        if offset is not None:
            shift = sum(len(part.decoders) for part in parts)
            parts.append(_beside(offset, "offset", data, main, request))
        if request.client is not None:
            parts = [
                stack.enter_context(hold(part, request.client)) if part.in_memory else part
                for part in parts
            ]

        if model is None:
            inputs = tuple(decoder.column for decoder in main.decoders[:d])
            _check_inputs(inputs, table.label, main.n_rows)
            listed = not isinstance(request.target, str | int | None)
            multi = bool(targets) and (listed if y is None else _ndim(y) == 2)
            keys, weights_key = tuple(chosen.targets), next(iter(chosen.weights), None)
            columns = [decoder.column for part in parts for decoder in part.decoders]
            model = Schema(
                inputs, tuple(columns[j] for j in targets.values()), table.named, multi, keys,
                weights_key, next(iter(chosen.offset), None),
                na_values=tuple(map(str, request.read.na_values)), excluded=chosen.excluded,
            )  # fmt: skip
        source = TableSource(table, parts, model, _in_model_order(targets, model), weights, shift)
        source.paths = [] if library(data) else [path_of(data)]
        yield source


def _in_model_order(targets: Mapping[str, int], model: Schema) -> list[int]:
    if targets and model.targets and len(targets) != len(model.targets):
        raise DataError(
            f"the model has {len(model.targets)} targets, and {len(targets)} were given"
        )
    return [
        targets[name] for name in (model.targets if {*targets} == {*model.targets} else targets)
    ]


def _decoders(table: Table, chosen: ChosenColumns, request: Request) -> list[Decoder]:
    """One for each input, then each target, the weights and the offset."""
    outputs = [*chosen.targets, *chosen.weights, *chosen.offset]
    names = [*chosen.inputs, *outputs]
    known = {}
    if request.schema is None:
        _check_count(len(chosen.inputs), table.label)
        for name in request.read.categorical:
            find(name, table.names, "categorical column", table.label)
    else:
        known = dict(zip(chosen.inputs, request.schema.inputs, strict=True))
        known |= _known_classes(chosen.targets, request)
    survey = Survey(table, list(dict.fromkeys(names)), known, request.read)
    empty = [name for name in names if survey.is_empty(name) and name not in known]
    if empty and len(empty) < len(names):
        remedy = "" if empty[0] in outputs else "; leave it out by naming the features"
        raise DataError(f"column {empty[0]!r} of {table.label} has no values{remedy}")
    inputs = [survey.decoder(name) for name in chosen.inputs]
    inputs = [replace(d, lenient=request.takes_new_levels(d.column)) for d in inputs]
    return inputs + [
        _output(survey.decoder(name), table, request, name in chosen.targets) for name in outputs
    ]


def _known_classes(targets: Sequence[str], request: Request) -> dict[str, Column]:
    schema = request.schema
    return dict(zip(targets, schema.responses, strict=False)) if schema and schema.classes else {}


def _output(decoder: Decoder, table: Table, request: Request, is_target: bool) -> Decoder:
    """The decoder of a column that is no input, which holds numbers unless it is of classes."""
    if decoder.kind != "category":
        return decoder
    if is_target and (request.labels or (request.schema and request.schema.classes)):
        return replace(decoder, declared=True)
    first = next(table.batches([decoder.name]), None)
    count = first and len(set(labels(decoder, first())[0]) - {None})
    raise DataError(
        f"column {decoder.name!r} of {table.label} holds labels, and a target or a weight must be "
        "a number" + labels_remedy(count, is_target)
    )


def decode_column(
    values: Any, name: str, label: str, read: ReadOptions, known: Column | None, declared: bool
) -> tuple[Column, Array]:
    """One column in memory, read as it would be in a table. A category has its own levels."""
    import pandas as pd

    from daskrecon._sources.tables.frames import FrameTable

    table = FrameTable(pd.DataFrame({name: values}).reset_index(drop=True), label)
    (name,) = table.names
    given = {} if known is None else {name: replace(known, levels=())}
    decoder = Survey(table, [name], given, read).decoder(name)
    rows = table.rows([replace(decoder, declared=decoder.declared or declared)])
    return rows.decoders[0].column, np.concatenate([*rows.between(0, rows.n_rows)[0]()])[:, 0]


def _check_inputs(inputs: Sequence[Column], label: str, n_rows: int) -> None:
    for column in inputs:
        if not column.feature_names and n_rows:
            raise DataError(
                f"column {column.name!r} of {label} has no values; leave it out by naming the "
                "features"
            )


def _check_count(features: int, label: str) -> None:
    if features > MAX_COLUMNS:
        raise DataError(
            f"{label} gives {features:,} features, counting one for each level of a category, "
            f"and the limit is {MAX_COLUMNS:,}; name fewer features"
        )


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


def _beside(values: Any, role: str, data: Any, main: DecodedRows, request: Request) -> DecodedRows:
    """An array or a Series that has a row for each of the table's, by position."""
    if library(values) == library(data) == "pandas" and not values.index.equals(data.index):
        ours, theirs = data.index, values.index
        if ours.is_unique and len(ours) == len(theirs) and ours.isin(theirs).all():
            warn(f"{role} has the DataFrame's index in another order; rows are paired by position")
    table = load(_as_frame(values, role), request)
    assert isinstance(table, TypedTable)
    table.label = role
    names = [name for name in table.names if name not in table.index]
    if not names or (role != "y" and len(names) > 1):
        raise DataError(f"{role} has {len(names)} columns; it needs one value for each row")
    known = _known_classes(names, request) if role == "y" else {}
    survey = Survey(table, names, known, replace(request.read, categorical=()))
    rows = table.rows([_output(survey.decoder(n), table, request, role == "y") for n in names])
    if rows.n_rows != main.n_rows:
        raise DataError(f"{role} has {rows.n_rows:,} rows, but the table has {main.n_rows:,}")
    return rows


def _as_frame(values: Any, role: str) -> Any:
    if type(values).__name__ == "Categorical":
        values = sys.modules["pandas"].Series(values)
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
        import pandas as pd

        return pd.DataFrame(values, columns=names)
    import dask.array as da
    import dask.dataframe as dd

    array = values if isinstance(values, da.Array) else da.from_zarr(values)
    return dd.from_dask_array(array, columns=names)
