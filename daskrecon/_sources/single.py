"""One point at a time, as an optimiser or a simulator asks."""

import datetime
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from daskrecon._schema import names
from daskrecon._schema.columns import Schema
from daskrecon._sources.tables.detect import library

_SCALARS = (Real, str, bytes, np.generic, datetime.date, datetime.timedelta, type(None))


def _is_scalar(value: object) -> bool:
    return isinstance(value, _SCALARS) or hasattr(value, "calendar") or np.ndim(value) == 0  # type: ignore[arg-type]


def one_row(data: Any, schema: Schema | None) -> Any:
    """If `data` is a single row, data of that one row; else None."""
    if schema is None:
        return None
    if isinstance(data, Real | np.datetime64):
        return [data]
    d = len(schema.feature_names)
    if library(data) == "pandas" and data.ndim == 1 and data.index.dtype.kind == "O":
        labels = [str(label) for label in data.index]
        if all(names.matches(column.name, labels) for column in schema.inputs) or (
            d > 1 and not schema.named
        ):
            data = dict(zip(labels, data, strict=True))
    elif library(data) == "pandas" and data.ndim == 1 and d > 1:
        data = data.to_numpy()
    if isinstance(data, Mapping) and type(data).__module__.partition(".")[0] in (
        "builtins",
        "collections",
    ):
        single = bool(data) and all(map(_is_scalar, data.values()))
        return {name: [value] for name, value in data.items()} if single else None
    if not isinstance(data, list | tuple | np.ndarray) or getattr(data, "ndim", 1) != 1:
        return None
    count = len(schema.inputs)
    widths = {d, count, count + len(schema.excluded)} - {1} if count > 1 else set()
    if len(data) not in widths or getattr(getattr(data, "dtype", None), "names", None):
        return None
    if not all(map(_is_scalar, data)):
        return None
    mixed = isinstance(data, list | tuple) and not all(isinstance(value, Real) for value in data)
    return np.array([data], object if mixed else None)
