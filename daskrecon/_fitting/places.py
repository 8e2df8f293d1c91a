"""From Blocks, Groups or Latest and a sample of the rows' places, to the rows that are held out."""

import numpy as np

from daskrecon._engine.rows import Holdout
from daskrecon._engine.schemes import Age, Cells, Scheme
from daskrecon._errors import DataError, option
from daskrecon._fitting import policy
from daskrecon._fitting.holdout import Blocks, Groups, Latest, Placed
from daskrecon._schema.columns import Column, Schema
from daskrecon._types import Array

#: The share of the rows at either end that has no say in the default size of a block.
_STRAY = 0.005


def held_out(asked: Placed, schema: Schema, places: Array, seed: int) -> tuple[Holdout, str]:
    """The holdout whose share of the sample's rows is nearest to the one asked for, and its name.

    The name completes the words "unseen rows".
    """
    columns = [(*schema.inputs, *schema.aside)[j] for j in schema.places]
    listed = " and ".join(repr(column.name) for column in columns)
    if not isinstance(asked, Groups) and any(column.kind == "category" for column in columns):
        raise DataError(
            option("holdout") + f" by {listed} needs numbers or times, and found labels; "
            "for those use " + option("daskrecon.Groups")
        )
    complete = places[np.isfinite(places).all(axis=1)]
    scheme = _scheme(asked, complete, seed) if len(complete) else Cells(None, seed)
    keys, counts = np.unique(scheme.keys(complete), return_counts=True)
    if len(keys) < 2:
        remedy = "make the blocks smaller" if isinstance(asked, Blocks) else "use another column"
        raise DataError(
            f"{listed} cannot part the rows into some to fit and some to score; {remedy}"
        )
    shares = np.cumsum(counts[:-1]) / len(places)
    last = int(np.argmin(np.abs(shares - asked.share)))
    edge = float(keys[last] + keys[last + 1]) / 2
    holdout = Holdout(edge, seed, scheme=scheme, counted=float(shares[last]))
    if isinstance(scheme, Age):
        fitted = complete[holdout.keeps(scheme.keys(complete))]
        return holdout, f"with {listed} after {columns[0].show(fitted.max())}"
    if scheme.sizes is None:
        return holdout, f"in whole groups of {listed}"
    return holdout, f"in blocks of {' × '.join(map(_side, columns, scheme.sizes))} in {listed}"


def _scheme(asked: Placed, places: Array, seed: int) -> Scheme:
    if isinstance(asked, Latest):
        return Age(float(places.min()), float(places.max()))
    if isinstance(asked, Groups):
        return Cells(None, seed)
    return Cells(asked.size or _default_sizes(places), seed)


def _default_sizes(places: Array) -> tuple[float, ...]:
    """With two digits, so that a user can give the same again."""
    blocks = float(np.clip(len(places) / policy.ROWS_PER_BLOCK, 2, policy.BLOCKS))
    spans = np.ptp(np.quantile(places, [_STRAY, 1 - _STRAY], axis=0), axis=0)
    sizes = spans / blocks ** (1 / max(int(np.count_nonzero(spans)), 1))
    return tuple(float(f"{size:.1e}") or 1.0 for size in sizes)


def _side(column: Column, size: float) -> str:
    return f"{size:g}" if column.kind == "number" else f"{size / 86_400:.3g} days"
