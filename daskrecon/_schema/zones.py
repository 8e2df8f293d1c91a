"""Time zones, by their IANA names or as offsets such as "+01:00"."""

import datetime
import zoneinfo

import numpy as np

from daskrecon._errors import DataError
from daskrecon._types import Array

_EPOCH = datetime.datetime(1970, 1, 1)
#: Clocks are changed at multiples of this many seconds.
_STEP = 900
#: The years 2 to 9998, which `datetime` can hold.
_RANGE = (-6.21e10, 2.533e11)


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


def from_clock(seconds: Array, name: str) -> Array:
    """Seconds since 1970 UTC, from the seconds since 1970 that the zone's clocks show.

    An hour that occurs twice is the first of the two.
    """
    zone = _zone(name)
    steps, places = np.unique(np.nan_to_num(seconds).clip(*_RANGE) // _STEP, return_inverse=True)
    clocks = (_EPOCH + datetime.timedelta(seconds=_STEP * step) for step in steps.tolist())
    offsets = np.array([zone.utcoffset(clock) for clock in clocks], "m8[s]").astype(float)
    return seconds - offsets[places].reshape(seconds.shape)


def has_summer_time(name: str, first: float, last: float) -> bool:
    """Whether the zone's clocks change between two times."""
    times = np.linspace(first, last, 200)
    return bool(np.ptp(from_clock(times, name) - times) > 1)
