"""Decoding a table once, from start to end, and finding the levels of its categories."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from daskrecon._errors import DataError
from daskrecon._sources.levels import LevelCodes
from daskrecon._sources.tables.decoder import Decoder
from daskrecon._sources.tables.table import Batch, Table, in_order
from daskrecon._types import Array


class Scan:
    """New levels are numbered as they appear, until `finish`.

    With `tolerant`, text that is no category goes to `problems` and the others go on.
    """

    def __init__(self, table: Table, decoders: Sequence[Decoder], tolerant: bool = False) -> None:
        self._table, self._decoders, self._tolerant = table, decoders, tolerant
        #: The categories that have no levels yet.
        self.open = [d for d in decoders if d.kind == "category" and not d.column.levels]
        self._levels = {
            d.name: LevelCodes(f"column {d.name!r} of {table.label}", d.declared) for d in self.open
        }
        self.problems: dict[str, str] = {}
        self.n_rows = 0

    def columns(self, decoders: Sequence[Decoder]) -> Iterator[dict[str, Array]]:
        """Some of the decoders' columns for each batch. They are decoded on threads."""
        marks = {d.name: d.decimal for d in decoders if d.kind == "number" and not d.boolean}
        batches = self._table.batches([decoder.name for decoder in decoders], marks)
        for count, decoded in in_order(partial(self._decode, decoders, read) for read in batches):
            found = {name: decoded.pop(name) for name in self._levels.keys() & decoded.keys()}
            codes = self.count(count, {name: labels for name, (labels, _) in found.items()})
            if count:
                yield decoded | {name: own[found[name][1]] for name, own in codes.items()}

    def count(self, rows: int, labels: Mapping[str, Sequence[str | None]]) -> dict[str, Array]:
        """Take note of some rows. Returns the code of each label that they have."""
        self.n_rows += rows
        codes = {}
        for name, own in labels.items():
            with self._noting(name):
                codes[name] = self._levels[name].add(own)
        return codes

    def finish(self) -> tuple[list[Decoder], dict[str, Array]]:
        """The decoders with their levels, and for each new category the place of each code."""
        levels, places = {}, {}
        for name in [name for name in self._levels if name not in self.problems]:
            with self._noting(name):
                levels[name], places[name] = self._levels[name].finish(self.n_rows)
        usable = [decoder for decoder in self._decoders if decoder.name not in self.problems]
        columns = [replace(d.column, levels=levels.get(d.name, d.column.levels)) for d in usable]
        return [replace(d, column=own) for d, own in zip(usable, columns, strict=True)], places

    @contextmanager
    def _noting(self, name: str) -> Iterator[None]:
        try:
            yield
        except DataError as problem:
            if not self._tolerant:
                raise
            self.problems.setdefault(name, str(problem))

    def _decode(
        self, decoders: Sequence[Decoder], read: Callable[[], Batch]
    ) -> tuple[int, dict[str, Any]]:
        batch = read()
        return len(batch), {
            d.name: d.labels(batch) if d.name in self._levels else d.decode(batch)
            for d in decoders
            if d.name not in self.problems
        }


def with_levels(table: Table, decoders: Sequence[Decoder]) -> list[Decoder]:
    """Read the categories that have no levels yet, to find them."""
    scan = Scan(table, decoders)
    for _ in scan.columns(scan.open) if scan.open else ():
        pass
    return scan.finish()[0]
