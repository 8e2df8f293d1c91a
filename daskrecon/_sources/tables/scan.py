"""Decoding a table once, from start to end, on threads."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from daskrecon._errors import DataError
from daskrecon._sources.tables.decoder import Decoder
from daskrecon._sources.tables.rows import level_codes, with_levels
from daskrecon._sources.tables.table import Batch, Table, in_order
from daskrecon._types import Array


class DecodedBatches:
    """Yields the columns of each batch. New levels are numbered as they appear, until `finish`.

    With `tolerant`, text that is no category goes to `problems` and the others go on.
    """

    def __init__(self, table: Table, decoders: Sequence[Decoder], tolerant: bool = False) -> None:
        self._table, self._decoders, self._tolerant = table, decoders, tolerant
        self._levels = level_codes(decoders, table.label)
        self.problems: dict[str, str] = {}
        self.n_rows = 0

    def __iter__(self) -> Iterator[dict[str, Array]]:
        names = [decoder.name for decoder in self._decoders]
        marks = {d.name: d.decimal for d in self._decoders if d.kind == "number" and not d.boolean}
        batches = self._table.batches(names, marks)
        for count, decoded in in_order(partial(self._decode, read) for read in batches):
            for name in self._levels.keys() & decoded.keys():
                labels, places = decoded.pop(name)
                with self._noting(name):
                    decoded[name] = self._levels[name].add(labels)[places]
            self.n_rows += count
            if count:
                yield decoded

    def finish(self) -> tuple[list[Decoder], dict[str, Array]]:
        """The decoders with their levels, and for each new category the place of each code."""
        levels, places = {}, {}
        for name in [name for name in self._levels if name not in self.problems]:
            with self._noting(name):
                levels[name], places[name] = self._levels[name].finish(self.n_rows)
        usable = [decoder for decoder in self._decoders if decoder.name not in self.problems]
        return [with_levels(decoder, levels) for decoder in usable], places

    @contextmanager
    def _noting(self, name: str) -> Iterator[None]:
        try:
            yield
        except DataError as problem:
            if not self._tolerant:
                raise
            self.problems.setdefault(name, str(problem))

    def _decode(self, read: Callable[[], Batch]) -> tuple[int, dict[str, Any]]:
        batch = read()
        return len(batch), {
            d.name: d.labels(batch) if d.name in self._levels else d.decode(batch)
            for d in self._decoders
            if d.name not in self.problems
        }
