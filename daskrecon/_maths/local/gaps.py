"""How much of a field's extent lies far from its rows."""

import numpy as np

from daskrecon._maths.deferred import cKDTree
from daskrecon._maths.repeats import distinct
from daskrecon._types import Array

_ROWS, _PROBES = 20_000, 2000
#: A place is in a gap if it is farther from its nearest row than so many rows are. Among rows that
#: are scattered evenly, a few places in a thousand are.
_NEIGHBOURS = 10
#: The share of the rows at either end of an input that lies outside the extent.
_STRAY = 0.01


def share_in_gaps(inputs: Array, seed: int) -> float:
    """Of the box that the rows span. They are in random order, and may have missing values."""
    places = distinct(inputs[np.isfinite(inputs).all(axis=1)][:_ROWS])
    if len(places) <= _NEIGHBOURS:
        return 0.0
    low, high = np.quantile(places, [_STRAY, 1 - _STRAY], axis=0)
    varies = high > low
    if not varies.any():
        return 0.0
    places = (places - low)[:, varies] / (high - low)[varies]
    probes = np.random.default_rng([seed, 12]).random((_PROBES, places.shape[1]))
    tree = cKDTree(places)
    distance, nearest = tree.query(probes)
    spacing = tree.query(places[nearest], [_NEIGHBOURS + 1])[0][:, 0]
    return float(np.mean(distance > spacing))
