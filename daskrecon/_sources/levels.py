"""Gathering the levels of a category while its rows go by."""

import re
from collections.abc import Sequence

import numpy as np

from daskrecon._errors import EXCLUDING_REMEDY, DataError, option
from daskrecon._schema.limits import MAX_LEVELS
from daskrecon._schema.names import quoted
from daskrecon._sources.tables import spelling
from daskrecon._types import Array

#: So few levels are a category however few rows there are.
_FEW_LEVELS = 20
_STAMP = re.compile(r"^(?=.*\d:\d\d)(?=.*\b(19|20)\d\d\b)")


class LevelCodes:
    """Numbers the labels of the column `what` in the order in which they appear.

    Unless it is `declared` a category, text that looks like something else is refused.
    """

    def __init__(self, what: str, declared: bool) -> None:
        self._what, self._declared = what, declared
        self._codes: dict[str, int] = {}

    def add(self, texts: Sequence[str | None]) -> Array:
        """The code of each text, NaN for None."""
        codes = self._codes
        found = [np.nan if text is None else codes.setdefault(text, len(codes)) for text in texts]
        if len(codes) > MAX_LEVELS:
            raise DataError(
                f"{self._what} is text with at least {len(codes):,} different values, such as "
                f"{quoted(next(iter(codes)))}, and a category can have {MAX_LEVELS} levels; "
                + EXCLUDING_REMEDY
            )
        return np.array(found, float)

    def finish(self, n_rows: int) -> tuple[tuple[str, ...], Array]:
        """The sorted levels, and the place among them of each code."""
        levels = sorted(self._codes)
        if not self._declared:
            self._check(levels, n_rows)
        place = {text: i for i, text in enumerate(levels)}
        return tuple(levels), np.array([place[text] for text in self._codes], np.int32)

    def _check(self, levels: list[str], n_rows: int) -> None:
        words = [text for text in levels if spelling.kind(text) not in ("number", "time")]
        if 0 < len(words) <= _FEW_LEVELS and 2 * len(words) < len(levels):
            raise DataError(
                f"{self._what} mixes numbers or dates with text such as {quoted(words[0])}; use "
                + option("ReadOptions.na_values")
                + " (if that means missing) or "
                + option("ReadOptions.categorical")
                + " (if all are labels)"
            )
        if levels and all(map(_STAMP.search, levels)):
            raise DataError(
                f"{self._what} holds times such as {quoted(levels[0])}, in a form that is not "
                "known; write them as 2024-01-31 13:45+01:00, or list it in "
                + option("ReadOptions.categorical")
            )
        if len(levels) > max(_FEW_LEVELS, n_rows / 2):
            raise DataError(
                f"{self._what} is text with {len(levels):,} different values in {n_rows:,} rows, "
                f"such as {quoted(levels[0])}; if it is an input, list it in "
                + option("ReadOptions.categorical")
                + ", or else "
                + EXCLUDING_REMEDY
            )
