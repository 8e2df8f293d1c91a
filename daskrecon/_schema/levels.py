"""Which level of a category a text or a number stands for."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from itertools import count

from daskrecon._schema.names import tidy

BOOLEANS = {"true": 1, "false": 0}

_WHOLE = re.compile(r"([-+]?\d{1,40})(?:\.0*)?", re.ASCII)
_FRACTION = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d{1,2})?", re.ASCII)
_FULL_STOP = re.compile(r"[.。](?!\d)")


def folded(text: str) -> str:
    """Text without its letter case, its full stops and the width of its characters."""
    return tidy(_FULL_STOP.sub("", unicodedata.normalize("NFKC", text))).casefold()


def number_of(text: str) -> int | float | None:
    """The number that a label spells. Whole numbers are exact at any size."""
    text = text.strip().lower()
    if whole := _WHOLE.fullmatch(text):
        return int(whole[1])
    return float(text) if _FRACTION.fullmatch(text) else BOOLEANS.get(text)


def alike(texts: Sequence[str], key: Callable[[str], Hashable]) -> list[list[str]]:
    """The groups of several texts that have one key."""
    groups = defaultdict(list)
    for text in texts:
        groups[key(text)].append(text)
    return [group for shared, group in groups.items() if shared is not None and len(group) > 1]


class Levels:
    """The places of the levels `names`. With `measured`, the levels were floats and not text."""

    def __init__(self, names: Sequence[str], measured: bool) -> None:
        self._names, self._measured = names, measured
        self._exact = {name: place for place, name in enumerate(names)}

    def place(self, text: str, is_number: bool = False) -> int | None:
        """The place of the one level that `text` spells, if there is one.

        Programs write the whole number 1 as "1", "01" or "1.0". "1.1" and "1.10" are two labels,
        unless the level was a float, or the text is that of a value that `is_number`.
        """
        for spelling in (text, tidy(text)):
            if spelling in self._exact:
                return self._exact[spelling]
        if (place := self._by_folded.get(folded(text))) is not None:
            return place
        number = number_of(folded(text))
        if number is None or not (is_number or self._measured or isinstance(number, int)):
            return None
        return self.by_number.get(number)

    @cached_property
    def by_number(self) -> dict[int | float, int]:
        """The place of each level that is the only one to spell its number."""
        return self._unique(number_of)

    @cached_property
    def numbers(self) -> list[int | float]:
        """The number for each level in a plain array: the one it spells, or the next free one."""
        spelt = {place: number for number, place in self.by_number.items()}
        free = count(int(max(self.by_number, default=-1)) + 1)
        return [spelt[place] if place in spelt else next(free) for place in range(len(self._names))]

    @cached_property
    def _by_folded(self) -> dict[str, int]:
        return self._unique(folded)

    def _unique(self, key: Callable[[str], Hashable]) -> dict:
        places: dict[Hashable, int | None] = {}
        for place, shared in enumerate(map(key, self._names)):
            places[shared] = None if shared in places else place
        return {shared: place for shared, place in places.items() if None not in (shared, place)}
