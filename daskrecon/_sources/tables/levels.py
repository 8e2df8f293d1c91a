"""Gathering the levels of a category while its rows go by."""

import re
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from daskrecon._errors import DataError, option
from daskrecon._schema.limits import MAX_LEVELS
from daskrecon._sources.tables import spelling
from daskrecon._sources.tables.decoder import Decoder, distinct, plain, quoted
from daskrecon._sources.tables.table import Batch
from daskrecon._types import Array

#: So few levels are a category however few rows there are.
_FEW_LEVELS = 20
_STAMP = re.compile(r"^(?=.*\d:\d\d)(?=.*\b(19|20)\d\d\b)")

#: A batch's own labels, None for missing, and the place of each row among them.
Labels: TypeAlias = tuple[list[str | None], Array]


def labels(decoder: Decoder, batch: Batch) -> Labels:
    """The labels in one batch."""
    texts, places = distinct(plain(batch.columns[decoder.name]))
    if len(texts) > 10 * MAX_LEVELS:  # not worth tidying
        raise _too_many(decoder.name, batch.label, len(texts), texts[0].as_py())
    tidied = map(spelling.tidy, texts.to_pylist())
    return [None if text.lower() in decoder.missing else text for text in tidied], places


class LevelCodes:
    """Numbers the labels of one column in the order in which they appear."""

    def __init__(self, decoder: Decoder, label: str) -> None:
        self._decoder, self._label = decoder, label
        self._codes: dict[str, int] = {}

    def add(self, texts: list[str | None]) -> Array:
        """The code of each text, NaN for None."""
        codes = self._codes
        found = [np.nan if text is None else codes.setdefault(text, len(codes)) for text in texts]
        if len(codes) > MAX_LEVELS:
            raise _too_many(self._decoder.name, self._label, len(codes), next(iter(codes)))
        return np.array(found, float)

    def finish(self, n_rows: int) -> tuple[Decoder, Array]:
        """The decoder with its sorted levels, and the place among them of each code."""
        levels = sorted(self._codes)
        if not self._decoder.declared:
            self._check(levels, n_rows)
        place = {text: i for i, text in enumerate(levels)}
        places = np.array([place[text] for text in self._codes], np.int32)
        return replace(self._decoder, levels=tuple(levels)), places

    def _check(self, levels: list[str], n_rows: int) -> None:
        column = f"column {self._decoder.name!r} of {self._label}"
        words = [text for text in levels if spelling.kind(text) not in ("number", "time")]
        if 0 < len(words) <= _FEW_LEVELS and 2 * len(words) < len(levels):
            raise DataError(
                f"{column} mixes numbers or dates with text such as {quoted(words[0])}; use "
                + option("ReadOptions.na_values")
                + " (if that means missing) or "
                + option("ReadOptions.categorical")
                + " (if all are labels)"
            )
        if levels and all(map(_STAMP.search, levels)):
            raise DataError(
                f"{column} holds times such as {quoted(levels[0])}, in a form that is not known; "
                "write them as 2024-01-31 13:45+01:00, or list it in "
                + option("ReadOptions.categorical")
            )
        if len(levels) > max(_FEW_LEVELS, n_rows / 2):
            raise DataError(
                f"{column} is text with {len(levels):,} different values in {n_rows:,} rows, "
                f"such as {quoted(levels[0])}; leave it out by naming the features, or list it "
                "in " + option("ReadOptions.categorical")
            )


def _too_many(name: str, label: str, count: int, example: str) -> DataError:
    return DataError(
        f"column {name!r} of {label} is text with at least {count:,} different values, such as "
        f"{quoted(example)}, and a category can have {MAX_LEVELS} levels; leave it out by naming "
        "the features"
    )
