"""Text is slow to parse, so it is decoded once into a temporary file that passes read."""

import errno
import os
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from daskrecon._errors import ClusterError, option
from daskrecon._sources.tables.decoder import Decoder
from daskrecon._sources.tables.held import hold
from daskrecon._sources.tables.rows import DecodedRows, Reader, block_rows, content_hash
from daskrecon._sources.tables.scan import DecodedBatches
from daskrecon._sources.tables.table import Table
from daskrecon._types import Array

#: Up to this size the rows are sent to a cluster, whose workers may then be on any machine.
MAX_SENT_BYTES = 256 << 20


@contextmanager
def spool(table: Table, decoders: Sequence[Decoder], client: Any) -> Iterator[DecodedRows]:
    """The decoded rows, for as long as the block lasts."""
    with tempfile.TemporaryDirectory(prefix="daskrecon-") as folder:
        path, scan = os.path.join(folder, "rows"), DecodedBatches(table, decoders)
        try:
            with open(path, "wb") as file:
                for columns in scan:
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
        rows, size = _Spooled(decoders, [0, scan.n_rows], path, recode), os.path.getsize(path)
        if client is None:
            yield rows
        elif size <= MAX_SENT_BYTES:
            with hold(rows, client) as held:
                yield held
        elif _visible(path, client):
            yield rows
        else:
            raise ClusterError(
                f"{table.label} is too large to send to the workers, and they cannot see this "
                "machine's temporary folder; write it where they can with "
                + option("daskrecon.convert")
            )


def _visible(path: str, client: Any) -> bool:
    return all(client.run(os.path.exists, path, on_error="ignore").values())


@dataclass
class _Spooled(DecodedRows):
    path: str
    recode: Mapping[int, Array]

    def between(self, start: int, stop: int) -> Reader:
        return partial(_read, self.path, len(self.decoders), self.recode, start, stop), ()

    def fingerprint(self) -> object:
        return content_hash(self.between(0, self.n_rows)[0]())

    def probe(self) -> Callable[[], None]:
        return partial(_probe, self.path)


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
        raise ClusterError(
            "a text table is decoded into the temporary folder of the machine that reads it, "
            "which this worker cannot see; write it where workers can with "
            + option("daskrecon.convert")
        )
