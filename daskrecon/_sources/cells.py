"""What text means in a column of a known kind, where there is no table to survey."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

from daskrecon._errors import DataError
from daskrecon._schema.columns import Kind
from daskrecon._schema.levels import BOOLEANS
from daskrecon._schema.names import tidy
from daskrecon._sources.resolver import Use, declared_gaps
from daskrecon._sources.tables import spelling

_ZONE = re.compile(spelling.ZONE)


def is_gap(label: str, declared: frozenset[str]) -> bool:
    """Whether a label in memory is missing. Only in a file do the likes of "NA" say so."""
    return not label or label.lower() in declared


def read_texts(texts: Sequence[str], kind: Kind, use: Use) -> tuple[list[float], str | None]:
    """Numbers, times or durations from their text, with NaN for a gap, and the zone of times.

    If no time has a zone, all are left as their clocks show them.
    """
    cells = [tidy(text) for text in texts]
    declared = declared_gaps(use.read)
    sentinels = spelling.sentinels(declared) if kind == "number" else ()
    gaps = spelling.MISSING_VALUES | declared
    present = [text for text in cells if text.lower() not in gaps]
    boolean = kind == "number" and any(text.lower() in BOOLEANS for text in present)
    way = None if boolean else _way(present, kind, use)
    values = {}
    for text in present:
        value = spelling.value(text, kind, way, boolean)
        if value is None:
            raise DataError(f"{use.what} " + spelling.complaint(text, kind, way, boolean))
        if value not in sentinels:
            values[text] = value
    zone = _zone(present) if kind == "time" else None
    return [values.get(text, math.nan) for text in cells], zone


def _way(texts: Sequence[str], kind: Kind, use: Use) -> Any:
    """The decimal mark or the order of day and month; None if the usual one will do."""
    if kind not in spelling.WAYS:
        return None
    ways = spelling.WAYS[kind]
    votes: Counter[Any] = Counter()
    doubt = None
    for text in dict.fromkeys(texts):
        first, second = [spelling.value(text, kind, way) for way in ways]
        if (first is None) != (second is None):
            votes[ways[first is None]] += 1
        elif first != second:
            doubt = doubt or text
    way = use.way(kind, votes.most_common(1)[0][0] if votes else None)
    if way is None and doubt is not None and not spelling.is_usual(doubt, kind):
        raise DataError(spelling.ambiguity(kind, doubt, use.what))
    return way


def _zone(texts: Sequence[str]) -> str | None:
    ends = [found["zone"] for found in map(_ZONE.search, texts) if found]
    return spelling.widest_zone(ends) if texts else None
