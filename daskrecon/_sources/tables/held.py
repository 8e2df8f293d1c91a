"""Rows that only this process can read, sent to a cluster once for all passes."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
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
            read, _ = rows.between(start, min(start + size, rows.n_rows))
            futures.append(client.submit(np.asarray, np.concatenate(list(read())), key=(name, i)))
        yield _Held(rows.decoders, rows.edges, rows, name, size)
    finally:
        for future in futures:
            future.release()


@dataclass
class _Held(DecodedRows):
    local: DecodedRows
    name: str
    size: int

    def between(self, start: int, stop: int) -> Reader:
        parts = range(start // self.size, (stop - 1) // self.size + 1)
        first = parts[0] * self.size
        needs = tuple((self.name, i) for i in parts)
        return partial(_read, self.size, start - first, stop - first), needs

    def fingerprint(self) -> object:
        return self.local.fingerprint()


def _read(size: int, start: int, stop: int, *parts: Array) -> Iterator[Array]:
    """The same blocks as the local rows give, so that sums come out with the same bits."""
    for first in range(start, stop, size):
        part, offset = divmod(first, size)
        count = min(size, stop - first)
        head = parts[part][offset : offset + count]
        rest = count - len(head)
        yield np.concatenate([head, parts[part + 1][:rest]]) if rest else head
