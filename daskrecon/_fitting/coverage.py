"""The share of rows that lie in their intervals, measured on a bounded number of them."""

import numpy as np

from daskrecon._engine.rows import Rows
from daskrecon._maths.local.partition import OVERLAP
from daskrecon._predictors.assessment import LEVEL
from daskrecon._predictors.functions import Interval
from daskrecon._predictors.state import State
from daskrecon._types import Array

#: The operations to spend on variances, and the fewest and the most rows to spend them on.
_WORK, _FEWEST_ROWS, _MOST_ROWS = 2e9, 1000, 20_000
#: The operations to spend on factorising patches, and the fewest rows to spend them on.
_FACTOR_WORK, _FEWEST_SCATTERED = 2e9, 100
#: The most inputs, over all rows, that the driver holds.
_VALUES = 1 << 22


def rows_to_check(state: State, scored: int) -> int:
    """How many of `scored` rows get an interval; 0 if intervals are not for a new row."""
    if state.family.measure not in ("rmse", "deviance"):
        return 0
    most = min(_MOST_ROWS, _VALUES // len(state.schema.inputs))
    count = int(np.clip(_WORK / state.posterior.cost, _FEWEST_ROWS, most))
    if (patches := state.predictor.patches) is None:
        return count
    # A variance factorises each patch that its row touches.
    patch_count, size = patches.partition.members.shape
    affordable = max(_FACTOR_WORK, scored * state.predictor.mean.cost) / (size**3 / 3)
    if patch_count <= max(affordable, OVERLAP * _FEWEST_SCATTERED):
        return count
    return min(count, max(int(affordable / OVERLAP), _FEWEST_SCATTERED))


def coverage(state: State, rows: Rows) -> Array | None:
    """The weighted share for each target; None if the model's variance is not defined."""
    latent = Interval.of(state, level=LEVEL).latent(rows.X, rows.offset, rows.noise)
    lower, upper = state.family.interval(latent, LEVEL)
    if np.isnan(lower).any():
        return None
    inside = (lower <= rows.y) & (rows.y <= upper)
    return np.asarray(np.average(inside, axis=0, weights=rows.w))
