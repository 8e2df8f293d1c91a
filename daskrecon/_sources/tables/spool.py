"""Text is slow to parse, so it is decoded once into a temporary file that passes read."""

import errno
import os
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from daskrecon._errors import ClusterError, option
from daskrecon._sources.tables.decoder import Decoder
from daskrecon._sources.tables.held import MAX_SENT_BYTES
from daskrecon._sources.tables.rows import DecodedRows, Reader, block_rows
from daskrecon._sources.tables.scan import Scan
from daskrecon._sources.tables.table import Table
from daskrecon._types import Array

_UNSEEN = (
    "The table is decoded into the temporary folder of the machine that reads it, which a worker "
    "cannot see; write it where workers can with " + option("daskrecon.convert")
)


@contextmanager
def spool(table: Table, decoders: Sequence[Decoder], client: Any) -> Iterator[DecodedRows]:
    """The decoded rows, for as long as the block lasts."""
    with tempfile.TemporaryDirectory(prefix="daskrecon-") as folder:
        path, scan = os.path.join(folder, "rows"), Scan(table, decoders)
        try:
            with open(path, "wb") as file:
                for columns in scan.columns(decoders):
                    file.write(np.column_stack([columns[d.name] for d in decoders]).data)
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT):
                raise
            raise OSError(
                error.errno,
                f"{tempfile.gettempdir()} has no room for a decoded copy of {table.label}; point "
                "TMPDIR at a larger disk, or use " + option("daskrecon.convert"),
            ) from error
        decoders, places = scan.finish()
        recode = {j: places[d.name] for j, d in enumerate(decoders) if d.name in places}

        def between(start: int, stop: int) -> Reader:
            return partial(_read, path, len(decoders), recode, start, stop), ()

        rows = DecodedRows(decoders, [0, scan.n_rows], between, probe=partial(_probe, path))
        if client is not None and os.path.getsize(path) <= MAX_SENT_BYTES:
            rows = replace(rows, is_local=True)
        elif client is not None and not _visible(path, client):
            raise ClusterError(f"{table.label} is too large to send to the workers. " + _UNSEEN)
        yield rows


def _visible(path: str, client: Any) -> bool:
    return all(client.run(os.path.exists, path, on_error="ignore").values())


def _read(
    path: str, width: int, recode: Mapping[int, Array], start: int, stop: int
) -> Iterator[Array]:
    _probe(path)
    size = block_rows(width)
    for first in range(start, stop, size):
        count = min(size, stop - first)
        values = np.fromfile(path, count=count * width, offset=8 * first * width)
        values = values.reshape(count, width)
        for j, places in recode.items():
            codes = np.nan_to_num(values[:, j], nan=-1).astype(np.intp)
            values[:, j] = np.append(places, np.nan)[codes]
        yield values


def _probe(path: str) -> None:
    if not os.path.exists(path):
        raise ClusterError(_UNSEEN)
