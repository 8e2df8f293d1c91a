"""The graph of `predict`: columns, transform, predictor and family in turn."""

import numpy as np

from daskrecon._export import links
from daskrecon._export.columns import columns_read, decoded
from daskrecon._export.functions import is_finite
from daskrecon._export.graph import DOUBLE, Graph, Tensor, concatenate
from daskrecon._export.points import held_back, transformed
from daskrecon._export.terms import linear_predictor
from daskrecon._export.tiles import by_tiles
from daskrecon._predictors.state import State

#: So many rows are transformed and routed to their patches at a time.
_ROWS = 512


def prediction(graph: Graph, state: State) -> Tensor:
    """With shape (n,), or (n, t) if the model's predictions have a last axis."""
    schema = state.schema
    imputes = state.missing == "impute"
    columns = [decoded(graph, one, schema.na_values, imputes) for one in columns_read(schema)]
    values = by_tiles(lambda rows: _of_rows(state, rows), [concatenate(columns, 1)], _ROWS)
    return values if state.has_axis else values.take(0, axis=1)


def _of_rows(state: State, rows: Tensor) -> Tensor:
    """The rows have a column for each input, and then any offset. A gap gives NaN."""
    d = len(state.schema.inputs)
    U = transformed(state.transform, rows.columns(range(d)))
    usable = is_finite(U).cast(DOUBLE).reduce("Min", 1, keep=True) > 0
    eta = linear_predictor(state.predictor, held_back(state.domain, U.where(usable, 0)))
    if state.schema.offset_key is not None:
        offset = rows.columns([d])
        usable = usable.op("And", is_finite(offset))
        width = state.predictor.weights.shape[1]
        eta = links.shifted(state.family, eta, offset.where(usable, 0), width)
    return links.response(state.family, eta).where(usable, np.nan)
