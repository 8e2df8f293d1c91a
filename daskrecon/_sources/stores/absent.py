"""What to say about chunks that a store lacks.

Writers leave out chunks that equal the fill value, so absence may be legitimate, as in a column of
zeros. It may as well be a copy or a write that stopped half way.
"""

from collections.abc import Sequence

import numpy as np

from daskrecon._errors import DataError, option, warn
from daskrecon._sources.arrays.fields import Field
from daskrecon._sources.arrays.readers import Reader
from daskrecon._sources.stores.array import ZarrReader
from daskrecon._types import Array

_SHOWN = 3
_REMEDY = "pass " + option("ReadOptions.absent_chunks", "fill")


def check_absent(fields: Sequence[Field], readers: Sequence[Reader], with_gaps: bool) -> None:
    """Raise for absent chunks of the target, or rows absent from every array; warn of others.

    If the fit takes rows `with_gaps`, a grid may lack chunks of missing values, as over land.
    """
    gaps = [
        (f, reader, _used(f, reader))
        for f, reader in zip(fields, readers, strict=True)
        if isinstance(reader, ZarrReader)
        and _used(f, reader).any()
        and not (with_gaps and _masks(f, reader))
    ]
    for f, reader, absent in gaps:
        if f.role == "y":
            raise DataError(
                f"{_account(f, reader, absent)}. That is the target: if the store is whole and "
                f"those values are all {reader.format.fill}, " + _REMEDY
            )
    inputs = [gap for gap in gaps if gap[0].role == "X"]
    # A stored target is whole by now, and so has every row.
    witnesses = sum(
        f.role == "X" or (f.role == "y" and isinstance(reader, ZarrReader))
        for f, reader in zip(fields, readers, strict=True)
    )
    if len(inputs) == witnesses and (row := _absent_from_all(inputs)) is not None:
        raise DataError(
            f"row {row:,} is absent from every array: {_account(*inputs[0])}. If the store is "
            "whole, " + _REMEDY
        )
    for f, reader, absent in gaps:
        warn(
            f"{_account(f, reader, absent)}, so those values are read as {reader.format.fill}. "
            "If that is right, " + _REMEDY
        )


def _masks(f: Field, reader: ZarrReader) -> bool:
    """Whether the array is a field, and its fill value a missing one."""
    fill = f.encoding.decode(np.full(1, reader.format.fill, reader.dtype))
    return sum(axis is not None for axis in f.axes) > 1 and bool(np.isnan(fill[0]))


def _used(f: Field, reader: ZarrReader) -> Array:
    """The absent chunks, among those that hold columns that are read."""
    if None not in f.axes:
        return reader.absent
    axis = f.axes.index(None)
    used = np.zeros(reader.absent.shape[axis], bool)
    used[np.array(f.take) // reader.format.chunks[axis]] = True
    return reader.absent & np.expand_dims(used, [a for a in range(len(f.axes)) if a != axis])


def _absent_from_all(gaps: Sequence[tuple[Field, ZarrReader, Array]]) -> int | None:
    """The first row of a table for which no chunk at all is stored."""
    if any(f.axes not in ((0,), (0, None)) for f, _, _ in gaps):
        return None
    empty: list[tuple[Array, int]] = []
    for f, reader, absent in gaps:
        columns = np.unique(np.array(f.take, int) // reader.format.chunks[-1])
        rows = absent[:, columns].all(axis=1) if None in f.axes else absent
        empty.append((np.asarray(rows), reader.format.chunks[0]))
    if len({reader.shape[0] for _, reader, _ in gaps}) > 1:
        return None
    starts = np.unique(np.concatenate([np.flatnonzero(rows) * size for rows, size in empty]))
    for rows, size in empty:
        starts = starts[rows[starts // size]]
    return int(starts[0]) if len(starts) else None


def _account(f: Field, reader: ZarrReader, absent: Array) -> str:
    indices = np.argwhere(np.atleast_1d(absent))[:, : absent.ndim]
    keys = list(dict.fromkeys(reader.key(index.tolist()) for index in indices[: _SHOWN + 1]))
    where = "in " * (reader.format.shards is not None) + ", ".join(keys[:_SHOWN])
    more = ", ..." if len(keys) > _SHOWN else ""
    return (
        f"{len(indices):,} of the {absent.size:,} chunks of {f.name!r} in {reader.store.label} "
        f"{'is' if len(indices) == 1 else 'are'} absent ({where}{more})"
    )
