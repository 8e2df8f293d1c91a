"""Time zones, by their IANA names or as offsets such as "+01:00"."""

import datetime
import functools
import zoneinfo

import numpy as np

from daskrecon._errors import DataError
from daskrecon._types import Array

_EPOCH = datetime.datetime(1970, 1, 1)
#: Clocks are changed at multiples of this many seconds.
_STEP = 900
#: The years 2 to 9998, which `datetime` can hold.
_RANGE = (-6.21e10, 2.533e11)


@functools.lru_cache
def _zone(name: str) -> datetime.tzinfo:
    try:
        if name.startswith(("+", "-")):
            return datetime.datetime.strptime(name, "%z").tzinfo or datetime.UTC
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise DataError(
            f"the time zone {name!r} is not known here; install tzdata, or give times with a zone"
        ) from None


def is_local(name: str | None) -> bool:
    """Whether it is a zone, and not UTC."""
    return bool(name) and str(name).upper() not in ("UTC", "ETC/UTC", "GMT", "ETC/GMT", "+00:00")


def name_of(time: datetime.datetime) -> str:
    """The zone of a time, by its name or else its offset; "" if it has none."""
    name = getattr(time.tzinfo, "key", None) or getattr(time.tzinfo, "zone", None)
    offset = time.strftime("%z")
    return str(name or (offset and f"{offset[:3]}:{offset[3:5]}"))


def aware(utc: datetime.datetime, name: str) -> datetime.datetime:
    """A time in UTC without a zone, as a time of this zone."""
    return utc.replace(tzinfo=datetime.UTC).astimezone(_zone(name))


def from_clock(seconds: Array, name: str) -> Array:
    """Seconds since 1970 UTC, from the seconds since 1970 that the zone's clocks show.

    An hour that occurs twice is the first of the two.
    """
    zone = _zone(name)
    if seconds.size == 1 and _RANGE[0] < (alone := seconds.item()) < _RANGE[1]:
        return seconds - _offset(zone, alone // _STEP)
    steps, places = np.unique(np.nan_to_num(seconds).clip(*_RANGE) // _STEP, return_inverse=True)
    offsets = np.array([_offset(zone, step) for step in steps.tolist()])
    return seconds - offsets[places].reshape(seconds.shape)


def _offset(zone: datetime.tzinfo, step: float) -> float:
    offset = zone.utcoffset(_EPOCH + datetime.timedelta(seconds=_STEP * step))
    return offset.total_seconds() if offset else 0.0


def has_summer_time(name: str, first: float, last: float) -> bool:
    """Whether the zone's clocks change between two times."""
    times = np.linspace(first, last, 200)
    return bool(np.ptp(from_clock(times, name) - times) > 1)
