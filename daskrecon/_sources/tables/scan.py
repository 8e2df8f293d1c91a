"""Decoding a table once, from start to end, on threads."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

from daskrecon._errors import DataError
from daskrecon._sources.tables.decoder import Decoder
from daskrecon._sources.tables.levels import LevelCodes, labels
from daskrecon._sources.tables.rows import lacking_levels
from daskrecon._sources.tables.table import Batch, Table, in_order
from daskrecon._types import Array


class DecodedBatches:
    """Yields the columns of each batch. New levels are numbered as they appear, until `finish`.

    With `tolerant`, text that is no category goes to `problems` and the others go on.
    """

    def __init__(self, table: Table, decoders: Sequence[Decoder], tolerant: bool = False) -> None:
        self._table, self._decoders, self._tolerant = table, decoders, tolerant
        self._levels = {d.name: LevelCodes(d, table.label) for d in lacking_levels(decoders)}
        self.problems: dict[str, str] = {}
        self.n_rows = 0

    def __iter__(self) -> Iterator[dict[str, Array]]:
        names = [decoder.name for decoder in self._decoders]
        marks = {d.name: d.decimal for d in self._decoders if d.kind == "number" and not d.boolean}
        batches = self._table.batches(names, marks)
        for count, decoded in in_order(partial(self._decode, read) for read in batches):
            columns = {}
            for name, values in decoded.items():
                try:
                    if isinstance(values, DataError):
                        raise values
                    if name in self._levels:
                        values = self._levels[name].add(values[0])[values[1]]
                except DataError as problem:
                    self._note(name, problem)
                if name not in self.problems:
                    columns[name] = values
            self.n_rows += count
            if count:
                yield columns

    def finish(self) -> tuple[list[Decoder], dict[str, Array]]:
        """The decoders with their levels, and for each new category the place of each code."""
        decoders, places = [], {}
        for decoder in self._decoders:
            if decoder.name in self._levels and decoder.name not in self.problems:
                try:
                    decoder, places[decoder.name] = self._levels[decoder.name].finish(self.n_rows)
                except DataError as problem:
                    self._note(decoder.name, problem)
            if decoder.name not in self.problems:
                decoders.append(decoder)
        return decoders, places

    def _note(self, name: str, problem: DataError) -> None:
        if not self._tolerant:
            raise problem
        self.problems.setdefault(name, str(problem))

    def _decode(self, read: Callable[[], Batch]) -> tuple[int, dict[str, Any]]:
        batch, decoded = read(), dict[str, Any]()
        for decoder in self._decoders:
            name = decoder.name
            if name not in self._levels:
                decoded[name] = decoder.decode(batch)
            elif name not in self.problems:
                try:
                    decoded[name] = labels(decoder, batch)
                except DataError as problem:
                    decoded[name] = problem
        return len(batch), decoded
