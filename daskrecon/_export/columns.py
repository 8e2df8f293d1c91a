"""The graph's inputs: from the user's columns to rows of numbers."""

import numpy as np

from daskrecon._export.graph import DOUBLE, INT64, STRING, Graph, Tensor, look_up
from daskrecon._schema.columns import Column, Schema
from daskrecon._schema.limits import FEW_LEVELS
from daskrecon._sources.tables import spelling


def columns_read(schema: Schema) -> list[Column]:
    """The inputs, and then the offset if it has a name. It may be one of the inputs too."""
    if schema.offset_key is None:
        return list(schema.inputs)
    return [*schema.inputs, Column(schema.offset_key)]


def input_of(graph: Graph, column: Column) -> Tensor:
    return Tensor(graph, column.name, STRING if column.kind == "category" else DOUBLE)


def decoded(graph: Graph, column: Column, na_values: tuple[str, ...], imputes: bool) -> Tensor:
    """The column (n, 1) as a block holds it, with NaN for a gap."""
    values = input_of(graph, column).with_axis(1)
    if column.kind == "category":
        return _codes(values, column.levels, na_values, imputes)
    if column.kind == "number":
        for sentinel in _sentinels(na_values):
            values = values.unless(values.equals(sentinel), np.nan)
    return values


def _codes(
    texts: Tensor, levels: tuple[str, ...], na_values: tuple[str, ...], imputes: bool
) -> Tensor:
    """A graph cannot raise an error, so an unseen level that `predict` refuses is a gap."""
    gaps = sorted({"", *na_values} - set(levels))
    labels = [*levels, *gaps]
    unseen = -1 if imputes or len(levels) > FEW_LEVELS else np.nan
    places = texts.op(
        "LabelEncoder",
        dtype=INT64,
        domain="ai.onnx.ml",
        keys_strings=labels,
        values_int64s=list(range(len(labels))),
        default_int64=len(labels),
    )
    return look_up(np.r_[np.arange(len(levels)), np.full(len(gaps), np.nan), unseen], places)


def _sentinels(na_values: tuple[str, ...]) -> list[float]:
    """The numbers that mean "missing", also as single precision holds them."""
    numbers = [x for text in na_values if (x := spelling.number(text, ".")) is not None]
    with np.errstate(over="ignore"):
        return sorted({*numbers, *np.array(numbers, np.float32).tolist()})
