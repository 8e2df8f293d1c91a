"""Rows that only this process can read, sent to a cluster once for all passes."""

import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from daskrecon._sources.tables.rows import DecodedRows, Reader, block_rows
from daskrecon._sources.tables.union import joined
from daskrecon._types import Array

#: Up to this size the rows of files are sent to a cluster, whose workers may then be anywhere.
MAX_SENT_BYTES = 256 << 20


@contextmanager
def on_cluster(rows: DecodedRows, client: Any) -> Iterator[DecodedRows]:
    """The same rows, with those that the workers cannot read sent to them."""
    with ExitStack() as stack:
        if rows.runs:
            yield joined([stack.enter_context(on_cluster(run, client)) for run in rows.runs])
        elif rows.is_local or _are_few_and_unseen(rows, client):
            yield stack.enter_context(_held(rows, client))
        else:
            yield rows


def _are_few_and_unseen(rows: DecodedRows, client: Any) -> bool:
    nbytes = 8 * len(rows.decoders) * rows.n_rows
    if not rows.is_sent_if_unseen or rows.probe is None or nbytes > MAX_SENT_BYTES:
        return False
    try:
        client.run(rows.probe)
    except Exception:  # a worker's error, or a file system that cannot be sent
        return True
    return False


@contextmanager
def _held(rows: DecodedRows, client: Any) -> Iterator[DecodedRows]:
    """The parts are tasks, not scattered data, so the scheduler replaces those of a lost worker."""
    name, size, futures = f"rows-{uuid.uuid4().hex}", block_rows(len(rows.decoders)), []
    try:
        for i, start in enumerate(range(0, rows.n_rows, size)):
            values = np.concatenate(list(rows.read(start, min(start + size, rows.n_rows))))
            futures.append(client.submit(np.asarray, values, key=(name, i)))
        between = partial(_between, name, size)
        yield replace(rows, between=between, version=rows.fingerprint, probe=None, is_local=False)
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
