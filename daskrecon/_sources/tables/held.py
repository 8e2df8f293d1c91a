"""Rows that only this process can read, sent to a cluster once for all passes."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from daskrecon._sources.tables.rows import DecodedRows, Reader, block_rows
from daskrecon._types import Array


@contextmanager
def hold(rows: DecodedRows, client: Any) -> Iterator[DecodedRows]:
    """The parts are tasks, not scattered data, so the scheduler replaces those of a lost worker."""
    name, size, futures = f"rows-{uuid.uuid4().hex}", block_rows(len(rows.decoders)), []
    try:
        for i, start in enumerate(range(0, rows.n_rows, size)):
            values = np.concatenate(list(rows.read(start, min(start + size, rows.n_rows))))
            futures.append(client.submit(np.asarray, values, key=(name, i)))
        yield DecodedRows(
            rows.decoders, rows.edges, partial(_between, name, size), rows.fingerprint
        )
    finally:
        for future in futures:
            future.release()


def _between(name: str, size: int, start: int, stop: int) -> Reader:
    parts = range(start // size, (stop - 1) // size + 1)
    first = parts[0] * size
    return partial(_read, size, start - first, stop - first), tuple((name, i) for i in parts)


def _read(size: int, start: int, stop: int, *parts: Array) -> Iterator[Array]:
    """The same blocks as the local rows give, so that sums come out with the same bits."""
    for first in range(start, stop, size):
        part, offset = divmod(first, size)
        count = min(size, stop - first)
        head = parts[part][offset : offset + count]
        rest = count - len(head)
        yield np.concatenate([head, parts[part + 1][:rest]]) if rest else head
