"""The area under the ROC curve, from histograms that can be merged.

A cell is the leading bits of a positive float, and only cells with rows are held. As few bits are
dropped as keep their number within a limit, so the cells do not depend on how rows were grouped,
and the area is exact while the scores have no more distinct values than that.
"""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from daskrecon._types import Array, Partial


def histogram(scores: Array, events: Array, w: Array, limit: int) -> Partial:
    """Of positive `scores` (k,), for rows that are events (1) or not (0)."""
    weights = np.array([w * (1 - events), w * events])
    return _binned(np.ascontiguousarray(scores).view(np.int64), weights, 0, limit, "quicksort")


def merged(parts: Sequence[Partial], limit: int) -> Partial:
    cells = np.concatenate([part["cells"] for part in parts])
    weights = np.hstack([part["weights"] for part in parts])
    dropped = max(int(part["dropped"]) for part in parts)
    return _binned(cells, weights, dropped, limit, "stable")  # it merges sorted runs


def _binned(
    cells: Array, weights: Array, dropped: int, limit: int, sort: Literal["quicksort", "stable"]
) -> Partial:
    order = cells.argsort(kind=sort)
    cells = cells[order]
    if len(cells) > limit:
        differing = np.partition(cells[1:] ^ cells[:-1], -limit)[-limit]
        dropped = max(dropped, int(differing).bit_length())
    cells = cells >> dropped << dropped
    firsts = np.flatnonzero(np.diff(cells, prepend=-1))
    weights = np.add.reduceat(weights.take(order, axis=1), firsts, axis=1)
    return {"cells": cells[firsts], "weights": weights, "dropped": np.asarray(dropped)}


def area(counted: Partial) -> float | None:
    """The chance that an event outranks another row, a tie counting half; None without both."""
    others, events = counted["weights"]
    if not (others.any() and events.any()):
        return None
    below = (np.cumsum(others) - others / 2) / others.sum()
    return min(float(events @ below / events.sum()), 1.0)
