"""What the text of one cell means."""

import datetime
import functools
import re
from collections.abc import Iterable
from typing import Any

from daskrecon._errors import option
from daskrecon._schema.columns import Kind
from daskrecon._schema.levels import BOOLEANS
from daskrecon._schema.names import quoted

#: The decimal marks of a number, and whether a date has its day first.
WAYS: dict[Kind, tuple[Any, Any]] = {"number": (".", ","), "time": (True, False)}
_ERRORS = ("#n/a", "#na", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!")
#: In lower case. "None" and "-" are ordinary labels, so they are not among these.
MISSING_LABELS = frozenset(("", "na", "n/a", "nan", "null", "<na>", "\\n", "?", *_ERRORS))
MISSING_VALUES = MISSING_LABELS | {
    *("none", "nat", "-nan", "n.a.", "nil", "missing", "1.#ind", "-1.#ind", "1.#qnan"),
    *("-", "--", "---", "–", "—", "."),
}

_ASCII = {0x2212: "-", 0x2013: "-", 0x2019: "'"} | {0xFF01 + i: chr(0x21 + i) for i in range(94)}
_DECORATED = re.compile(
    r"(?P<open>\()?(?P<sign>[-+]?)(?:[$€£¥] ?(?P<inner>-?))?(?P<digits>[\d.,' ]*\d[.,]?)"
    r"(?P<exponent>[ed][-+]?\d+)? ?(?:(?P<percent>%)|[$€£¥])?(?P<after>-?)(?(open)\))",
    re.ASCII | re.IGNORECASE,
)
_DIGITS = {
    mark: re.compile(rf"(\d*|[1-9]\d{{0,2}}([{other}' ])\d{{3}}(?:\2\d{{3}})*)(?:[{mark}](\d*))?")
    for mark, other in (".,", ",.")
}
_INFINITY = re.compile(r"[-+]?inf(inity)?", re.IGNORECASE)

_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_DATES = tuple(
    re.compile(pattern, re.ASCII | re.IGNORECASE)
    for pattern in (
        r"(?P<y>\d{4})([-/.])(?P<m>\d\d?)\2(?P<d>\d\d?)",
        r"(?P<y>(?:19|20)\d\d)-(?P<m>\d\d)",
        r"(?P<d>\d\d?)\.(?P<m>\d\d?)\.(?P<y>\d{4})",
        r"(?P<d>\d\d)\.(?P<m>\d\d)\.(?P<y>\d\d)",
        r"(?P<a>\d\d?)([-/])(?P<b>\d\d?)\2(?P<y>\d{4})",
        r"(?P<a>\d\d?)/(?P<b>\d\d?)/(?P<y>\d\d)",
        r"(?:[a-z]{3,9},? )?(?P<d>\d\d?)\.?[- ]?(?P<m>[a-z]{3,9})\.?[- ]?(?P<y>\d{4}|\d\d)",
        r"(?P<m>[a-z]{3,9})\.?[- ](?P<y>\d{4})",
        r"(?:[a-z]{3,9},? )?(?P<m>[a-z]{3,9})\.? (?P<d>\d\d?),? (?P<y>\d{4})",
    )
)
#: Splits a time stamp. Arrow's regular expressions read it too.
STAMP = r"^(?P<date>.*?)(?:[T ,_]+(?P<clock>\d\d?:\d\d.*))?$"
#: The zone at the end of a time stamp, for Arrow.
ZONE = r"(?i):\d\d(?:[.,]\d+)? ?(?:[ap]m)? ?(?P<zone>z|(?:utc|gmt)?[-+]\d\d:?(?:\d\d)?|utc|gmt)\s*$"
_STAMP = re.compile(STAMP, re.DOTALL)
_SECONDS = r"(?P<h>\d+):(?P<m>[0-5]\d)(?::(?P<s>[0-5]\d|60)(?:[.,](?P<f>\d+))?)? ?(?P<half>[ap]m)?"
_CLOCK = re.compile(
    _SECONDS + r" ?(?:z|utc|gmt)?(?:(?P<sign>[-+])(?P<zh>\d\d):?(?P<zm>\d\d)?)?", re.IGNORECASE
)
_DURATION = re.compile(rf"(?:(?P<days>-?\d+) days?,? ?\+?)?(?:{_SECONDS})?", re.IGNORECASE)
_EPOCH = datetime.date(1970, 1, 1).toordinal()


def number(text: str, decimal: str) -> float | None:
    """The number that tidy text spells with this decimal mark, if it is one."""
    found = _DECORATED.fullmatch(text if text.isascii() else text.translate(_ASCII))
    if found is None:
        return float(text) if _INFINITY.fullmatch(text) else None
    if found["exponent"]:  # nobody groups thousands before an exponent
        decimal = "," if "," in found["digits"] else "."
    digits = _DIGITS[decimal].fullmatch(found["digits"])
    signs = [found[part] for part in ("open", "sign", "inner", "after") if found[part]]
    if digits is None or len(signs) > 1:
        return None
    whole = digits[1].replace(digits[2], "") if digits[2] else digits[1]
    exponent = int((found["exponent"] or "e0")[1:12]) - (2 if found["percent"] else 0)
    value = float(f"{whole}.{digits[3] or 0}e{exponent}")
    return -value if signs and signs != ["+"] else value


def sentinels(gaps: Iterable[str]) -> tuple[float, ...]:
    """The numbers among some texts that mean "missing"."""
    values = (number(text, ".") for text in gaps)
    return tuple(sorted(value for value in values if value is not None))


@functools.lru_cache(maxsize=1 << 14)
def date(text: str, dayfirst: bool) -> float | None:
    """The seconds from 1970 to the start of the day that the text names, if it names one."""
    found = next(filter(None, (pattern.fullmatch(text) for pattern in _DATES)), None)
    if found is None:
        return None
    parts = found.groupdict()
    if "a" in parts:
        parts["d"], parts["m"] = (parts["a"], parts["b"])[:: 1 if dayfirst else -1]
    year, month = int(parts["y"]), parts["m"].lower()
    if len(parts["y"]) == 2:
        year += 2000 if year < 69 else 1900
    named = (i for i, name in enumerate(_MONTHS, 1) if name.startswith(month))
    try:
        day = datetime.date(
            year, int(month) if month.isdigit() else next(named, 0), int(parts.get("d", 1))
        )
    except ValueError:
        return None
    return 86400.0 * (day.toordinal() - _EPOCH)


@functools.lru_cache(maxsize=1 << 17)
def clock(text: str) -> tuple[float, float] | None:
    """The whole seconds since midnight UTC, and their fraction."""
    found = _CLOCK.fullmatch(text or "0:00")
    if found is None or int(found["h"]) > 24:
        return None
    offset = 3600 * int(found["zh"] or 0) + 60 * int(found["zm"] or 0)
    whole, fraction = _seconds(found)
    return whole - (-offset if found["sign"] == "-" else offset), fraction


def zone(text: str) -> str:
    """The offset, such as "+01:00", of what `ZONE` found."""
    minutes = -round((clock("0:00" + text) or (0, 0))[0] / 60)
    return f"{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"


def widest_zone(ends: Iterable[str], so_far: str = "") -> str:
    """The offset furthest from UTC among what `ZONE` found, which stands for the column's zone."""
    return max([so_far, *map(zone, ends)], key=lambda offset: offset[1:])


def time(text: str, dayfirst: bool) -> float | None:
    """Seconds since 1970 UTC. A time without a zone is taken as UTC."""
    found = _STAMP.match(text)
    assert found is not None
    day = date(found["date"], dayfirst)
    if day is None or (within := clock(found["clock"] or "")) is None:
        return None
    return day + within[0] + within[1]


def duration(text: str) -> float | None:
    """The seconds in "13:45", "1:02:03.5" or "2 days 06:00:00"."""
    found = _DURATION.fullmatch(text)
    if found is None or not text:
        return None
    whole, fraction = _seconds(found)
    return 86400.0 * int(found["days"] or 0) + whole + fraction


def value(text: str, kind: Kind, way: Any, boolean: bool = False) -> float | None:
    """What tidy text spells in a column of this kind, which is written in one of `WAYS`."""
    if kind == "time":
        return time(text, bool(way))
    if kind == "duration":
        return duration(text)
    if boolean:
        return (BOOLEANS | {"1": 1, "0": 0}).get(text.lower())
    return number(text, way or ".")


def is_usual(text: str, kind: Kind) -> bool:
    """Whether text that fits both `WAYS` may be read in the default one with no evidence for it."""
    return kind == "number" and "," not in text


def complaint(text: str, wanted: Kind, way: Any, boolean: bool) -> str:
    """The end of the message for text that has no `value`."""
    start = f"holds {quoted(text)}, "
    looks = kind(text)
    if looks == wanted == "number" and not boolean:
        decimal = way or "."
        return (
            f"{start}but {decimal!r} was taken as the decimal mark; correct it, or set "
            + option("ReadOptions.decimal", "," if decimal == "." else ".")
        )
    if looks == wanted == "time":
        return (
            f"{start}but dates were taken to have the {'day' if way else 'month'} first; "
            "correct it, or set " + option("ReadOptions.dayfirst", not way)
        )
    what = "true or false" if boolean else f"a {wanted.replace('time', 'date')}"
    return (
        f"{start}which is not {what}; correct it, or use "
        + option("ReadOptions.na_values")
        + " (if it means missing) or "
        + option("ReadOptions.categorical")
        + " (if the column holds labels)"
    )


def ambiguity(kind: Kind, text: str, where: str) -> str:
    """The message for text that can be read in both `WAYS`."""
    if kind == "time":
        return (
            f"{where} holds {quoted(text)}, and no date shows whether the day or the month comes "
            "first; set "
            + option("ReadOptions.dayfirst", True)
            + " or "
            + option("ReadOptions.dayfirst", False)
        )
    return (
        f"{where} holds {quoted(text)}, and no number shows whether that mark is decimal or "
        "groups thousands; set " + option("ReadOptions.decimal") + " to '.' or ','"
    )


def kind(text: str) -> str:
    """What tidy text looks like: missing, number, boolean, time, duration or word."""
    lower = text.lower()
    if lower in MISSING_VALUES:
        return "missing"
    if lower in BOOLEANS:
        return "boolean"
    if number(text, ".") is not None or number(text, ",") is not None:
        return "number"
    if time(text, True) is not None or time(text, False) is not None:
        return "time"
    return "word" if duration(text) is None else "duration"


def _seconds(found: re.Match[str]) -> tuple[float, float]:
    hours = int(found["h"] or 0)
    if found["half"]:
        hours = hours % 12 + (12 if found["half"].lower() == "pm" else 0)
    whole = 3600.0 * hours + 60 * int(found["m"] or 0) + int(found["s"] or 0)
    return whole, float(f"0.{found['f'] or 0}")
