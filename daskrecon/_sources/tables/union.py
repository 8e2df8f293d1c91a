"""Tables with the same columns, one after another, each of which workers reach in its own way."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import accumulate, islice
from typing import Any

from daskrecon._sources.source import every_probe
from daskrecon._sources.tables.decoder import Decoder
from daskrecon._sources.tables.rows import DecodedRows, Reader, TypedTable, block_rows, overlaps
from daskrecon._sources.tables.scan import with_levels
from daskrecon._sources.tables.table import Batches, Marks
from daskrecon._types import Array


class Union(TypedTable):
    def __init__(self, label: str, tables: Sequence[TypedTable]) -> None:
        self.label, self.names, self._tables = label, tables[0].names, tables

    def batches(self, names: Sequence[str], decimals: Marks = None) -> Batches:
        for done, table in enumerate(self._tables):
            for read in table.batches(names, decimals):
                self.done = (done + table.done) / len(self._tables)
                yield read

    def rows(self, decoders: Sequence[Decoder]) -> DecodedRows:
        decoders = with_levels(self, decoders)
        return joined([table.rows(decoders) for table in self._tables])


def joined(runs: Sequence[DecodedRows]) -> DecodedRows:
    """Rows with the same decoders, one run after another."""
    firsts = [0, *accumulate(run.n_rows for run in runs)]
    edges = {first + edge for first, run in zip(firsts, runs, strict=False) for edge in _edges(run)}

    def between(start: int, stop: int) -> Reader:
        found = [runs[i].between(low, high) for i, low, high in overlaps(firsts, start, stop)]
        readers = [(read, len(needs)) for read, needs in found]
        return partial(_read, readers), tuple(key for _, needs in found for key in needs)

    return DecodedRows(
        runs[0].decoders,
        sorted(edges),
        between,
        lambda: [run.fingerprint() for run in runs],
        probe=every_probe(*(run.probe for run in runs)),
        max_cuts=min((run.max_cuts for run in runs if run.max_cuts), default=None),
        runs=runs,
    )


def _edges(run: DecodedRows) -> Sequence[int]:
    """A run that costs nothing to cut gets small chunks, as the others limit the cuts of each."""
    return run.edges if run.max_cuts else run.cuts(block_rows(len(run.decoders)))


def _read(
    readers: Sequence[tuple[Callable[..., Iterator[Array]], int]], *needs: Any
) -> Iterator[Array]:
    """Each reader comes with the number of the needs that are its own."""
    given = iter(needs)
    for read, count in readers:
        yield from read(*islice(given, count))
