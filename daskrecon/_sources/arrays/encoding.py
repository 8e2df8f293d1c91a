"""From stored values to float64: masks, packing and times, as the CF conventions define them."""

import base64
import datetime
import math
import re
import struct
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskrecon._digest import StoredKey
from daskrecon._errors import DataError
from daskrecon._schema.columns import Kind, calendar_name
from daskrecon._types import Array

_DAY = 86_400
_EPOCH = datetime.datetime(1970, 1, 1)
_SECONDS = {
    **dict.fromkeys(("nanosecond", "ns"), 1e-9),
    **dict.fromkeys(("microsecond", "us"), 1e-6),
    **dict.fromkeys(("millisecond", "msec", "ms"), 1e-3),
    **dict.fromkeys(("second", "sec", "s"), 1.0),
    **dict.fromkeys(("minute", "min"), 60.0),
    **dict.fromkeys(("hour", "hr", "h"), 3600.0),
    **dict.fromkeys(("day", "d"), float(_DAY)),
    "week": 7.0 * _DAY,
}
_SINCE = re.compile(
    r"(?P<unit>\w+) +since +(?P<year>-?\d+)(?:-(?P<month>\d+)(?:-(?P<day>\d+))?)?"
    r"(?:[ t]+(?P<hour>\d+)(?::(?P<minute>\d+)(?::(?P<second>\d+\.?\d*))?)?)?"
    r" *(?:z|utc|gmt|(?P<sign>[+-])(?P<zone_hour>\d\d?):?(?P<zone_minute>\d\d)?)?"
)
_DAYS_IN = {
    ("month", "360_day"): 30,
    ("year", "360_day"): 360,
    ("year", "noleap"): 365,
    ("common_year", "noleap"): 365,
    ("year", "all_leap"): 366,
}
_MONTHS = (31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31)
_NOT_A_TIME = np.iinfo(np.int64).min
#: What the netCDF library puts in cells that were never written. Every byte counts as data.
_DEFAULT_FILLS = {
    **{"i2": 1 - 2**15, "i4": 1 - 2**31, "i8": 2 - 2**63},
    **{"u2": 2**16 - 1, "u4": 2**32 - 1, "u8": 2**64 - 2},
    **dict.fromkeys(("f4", "f8"), 9.969209968386869e36),
}
UNBOUNDED = (-math.inf, math.inf)
GAP_ATTRIBUTES = {"_FillValue", "missing_value", "valid_range", "valid_min", "valid_max"}
PACKING_ATTRIBUTES = {"scale_factor", "add_offset", "_Unsigned"}


@dataclass(frozen=True)
class Encoding:
    """A number is `(stored * scale + offset) * unit + origin`, or NaN if `stored` is a gap."""

    masks: tuple[Any, ...] = ()
    scale: float = 1.0
    offset: float = 0.0
    unit: float = 1.0
    origin: float = 0.0
    #: "u" or "i" if integers are stored with the other signedness.
    signedness: str = ""
    #: The least and the greatest stored value that is data.
    valid: tuple[float, float] = UNBOUNDED

    def stored_key(self) -> StoredKey:
        bounds = {} if self.valid == UNBOUNDED else {"valid": self.valid}
        return StoredKey(
            "Encoding", masks=self.masks, scale=self.scale, offset=self.offset, unit=self.unit,
            origin=self.origin, signedness=self.signedness, **bounds,
        )  # fmt: skip

    def decode(self, stored: Array) -> Array:
        """Native float64, which is `stored` itself where that needs no change."""
        if np.ma.isMaskedArray(stored):
            return np.where(np.ma.getmaskarray(stored), np.nan, self.decode(np.ma.getdata(stored)))
        if stored.dtype.kind in "Mm":
            return _seconds(stored)
        if stored.dtype.kind not in "biuf":
            raise DataError(f"a chunk holds {stored.dtype} values, where numbers were promised")
        if self == _PLAIN:
            return np.asarray(stored, dtype=np.float64)
        values = np.array(self.signed(stored), dtype=np.float64)
        if (self.scale, self.offset) != (1, 0):
            values *= self.scale
            values += self.offset
        if (self.unit, self.origin) != (1, 0):
            # 1e9 is exact, where 1e-9 is not.
            values *= max(self.unit, 1)
            values /= max(round(1 / self.unit), 1)
            values += self.origin
        values[self.gaps(stored)] = np.nan
        return values

    def gaps(self, stored: Array) -> Array:
        """Whether each stored value is a mask, or lies outside the valid range."""
        signed = self.signed(stored)
        found = np.zeros(stored.shape, bool)
        if self.valid != UNBOUNDED:
            found |= (signed < self.valid[0]) | (signed > self.valid[1])
        for mask in self.masks:
            found |= (stored == mask) | (signed == mask)
        return found

    def fill(self, dtype: np.dtype[Any]) -> Any:
        """A stored value that is a gap, the first mask if it can be; None if there is none."""
        if dtype.kind == "f":
            return dtype.type(self.masks[0] if self.masks else np.nan)
        held = np.iinfo(dtype)
        masks = [int(mask) for mask in self.masks if abs(mask) < 2**held.bits]
        bits = [value % 2**held.bits for value in (*masks, held.min, held.max, -1, 0)]
        candidates = np.array(bits, f"u{dtype.itemsize}").astype(dtype)
        return next(iter(candidates[self.gaps(candidates)]), None)

    def filled(self, fill: Any, stored: Any) -> Array:
        """The stored values with `fill` for every kind of gap."""
        stored = np.asarray(stored)
        return np.where(self.gaps(stored), fill, stored)

    def signed(self, stored: Array) -> Array:
        """The stored values with the signedness that they are meant to have."""
        if self.signedness and stored.dtype.kind in "iu":
            return stored.astype(f"{self.signedness}{stored.dtype.itemsize}")
        return stored


_PLAIN = Encoding()


def _seconds(times: Array) -> Array:
    unit, _ = np.datetime_data(times.dtype)
    if unit in ("Y", "M", "generic"):
        times = times.astype(f"{times.dtype.kind}8[s]")
    if times.dtype.kind == "M":
        times = times - np.datetime64(0, "s")
    # In two parts, since a count of nanoseconds is too long for a float64.
    whole, second = times.astype("m8[s]"), np.timedelta64(1, "s")
    return np.asarray(whole / second + (times - whole) / second)


def kind_of(dtype: np.dtype[Any]) -> Kind:
    return "time" if dtype.kind == "M" else "duration" if dtype.kind == "m" else "number"


def from_attributes(
    name: str, dtype: np.dtype[Any], attributes: Mapping[str, Any]
) -> tuple[Kind, Encoding]:
    """What the CF attributes of an array say about its values."""
    if dtype.kind not in "iuf":
        return kind_of(dtype), _PLAIN
    masks = _numbers(attributes, "_FillValue", dtype) + _numbers(attributes, "missing_value", dtype)
    try:
        scale = float(np.ravel(attributes.get("scale_factor", 1.0))[0])
        offset = float(np.ravel(attributes.get("add_offset", 0.0))[0])
    except (TypeError, ValueError, IndexError) as error:
        raise DataError(
            f"the scale_factor or add_offset of {name} is not a number ({error})"
        ) from None
    kind, unit, origin = _time_axis(attributes)
    if kind != "number" and dtype.kind == "i" and dtype.itemsize == 8:
        masks.append(_NOT_A_TIME)
    signedness = {"true": "u", "false": "i"}.get(str(attributes.get("_Unsigned")).lower(), "")
    kept = tuple(mask for mask in masks if mask == mask)  # NaN masks itself
    valid = _valid_range(attributes, dtype, Encoding((), scale, offset, signedness=signedness))
    return kind, Encoding(kept, scale, offset, unit, origin, signedness, valid)


def fill_value(attributes: Mapping[str, Any], dtype: np.dtype[Any]) -> Any:
    """That of a netCDF variable, which has one even if it names none. None for bytes."""
    return attributes.get("_FillValue", _DEFAULT_FILLS.get(dtype.str[1:]))


def _numbers(attributes: Mapping[str, Any], key: str, dtype: np.dtype[Any]) -> list[Any]:
    """The values of an attribute; none if it is absent, or holds words such as "N/A"."""
    if attributes.get(key) is not None:
        with suppress(TypeError, ValueError, struct.error):
            return [mask_of(value, dtype) for value in np.ravel(attributes[key]).tolist()]
    return []


def _valid_range(
    attributes: Mapping[str, Any], dtype: np.dtype[Any], packing: Encoding
) -> tuple[float, float]:
    """The least and the greatest stored value that is data."""
    both = _numbers(attributes, "valid_range", dtype)
    if len(both) == 2 and (valid := _as_stored(both, dtype, packing)) != UNBOUNDED:
        return valid
    least = next(iter(_numbers(attributes, "valid_min", dtype)), -math.inf)
    most = next(iter(_numbers(attributes, "valid_max", dtype)), math.inf)
    return _as_stored([least, most], dtype, packing)


def _as_stored(limits: list[Any], dtype: np.dtype[Any], packing: Encoding) -> tuple[float, float]:
    """As in netCDF4, limits that the stored integers cannot hold are ignored."""
    if dtype.kind == "f":
        return limits[0], limits[1]
    held = np.iinfo(f"{packing.signedness or dtype.kind}{dtype.itemsize}")
    least, most = sorted(end * packing.scale + packing.offset for end in (held.min, held.max))
    # Some writers give the limits of packed values as floats in unpacked units, against CF.
    if packing.scale not in (0, 1) and all(
        isinstance(limit, float) and (math.isinf(limit) or least <= limit <= most)
        for limit in limits
    ):
        low, high = sorted((limit - packing.offset) / packing.scale for limit in limits)
        return low - 0.5, high + 0.5
    if packing.signedness == "u":
        limits = [limit + 2**held.bits if limit < 0 else limit for limit in limits]
    if all(math.isinf(n) or (held.min <= n <= held.max and n == int(n)) for n in limits):
        return limits[0], limits[1]
    return UNBOUNDED


def mask_of(value: Any, dtype: np.dtype[Any]) -> Any:
    if isinstance(value, str):
        try:
            value = float(value)
        except ValueError:  # xarray writes the floats of zarr v3 as base64
            (value,) = struct.unpack("<d", base64.standard_b64decode(value))
    with np.errstate(over="ignore"):
        return dtype.type(value).item() if dtype.kind == "f" else value + 0


def _time_axis(attributes: Mapping[str, Any]) -> tuple[Kind, float, float]:
    """The kind of the values, their unit in seconds, and their zero in seconds since 1970."""
    units = str(attributes.get("units", "")).strip().lower()
    if str(attributes.get("dtype", "")).startswith("timedelta") and (unit := seconds_in(units)):
        return "duration", unit, 0.0
    match = _SINCE.fullmatch(units)
    calendar = str(attributes.get("calendar", "standard")).lower()
    if match is None or not (unit := seconds_in(match["unit"], calendar)):
        return "number", 1.0, 0.0
    date = int(match["year"]), int(match["month"] or 1), int(match["day"] or 1)
    zone = int(match["zone_hour"] or 0) * 3600 + int(match["zone_minute"] or 0) * 60
    clock = int(match["hour"] or 0) * 3600 + int(match["minute"] or 0) * 60
    days = _day_number(*date, calendar) - _day_number(1970, 1, 1, calendar)
    origin = days * _DAY + clock - (zone if match["sign"] == "+" else -zone)
    return "time", unit, origin + float(match["second"] or 0)


def seconds_in(unit: str, calendar: str = "") -> float | None:
    """A month or a year has a fixed length in some calendars only."""
    word = unit.removesuffix("s")
    fixed = _DAYS_IN.get((word, calendar_name(calendar)), 0) * float(_DAY)
    return _SECONDS.get(unit) or _SECONDS.get(word) or fixed or None


def _day_number(year: int, month: int, day: int, calendar: str) -> int:
    """Days since a fixed day of the calendar."""
    if calendar == "360_day":
        return 360 * year + 30 * month + day
    days = 365 * year + sum(_MONTHS[: month - 1]) + day
    leaps = year - (month <= 2)  # the last year whose February is over
    if calendar in ("noleap", "365_day"):
        return days
    if calendar in ("all_leap", "366_day"):
        return days + leaps
    reformed = calendar == "proleptic_gregorian" or (year, month, day) >= (1582, 10, 15)
    if calendar == "julian" or not reformed:
        return days + leaps // 4 - 2
    return days + leaps // 4 - leaps // 100 + leaps // 400


def from_objects(objects: Array) -> tuple[Kind, Array, str, str] | None:
    """Python objects as float64, if they are all numbers, all times or all durations.

    Last come the calendar of times, and whether numbers were "bool", "int" or "float".
    """
    flat = objects.ravel().tolist()
    present = [v for v in flat if not is_missing(v)]
    kind: Kind = "number"
    if any(isinstance(v, str | bytes | complex) for v in present):
        return None
    if present and hasattr(present[0], "timetuple"):
        kind = "time"
    elif present and isinstance(present[0], datetime.timedelta):
        kind = "duration"
    convert = {"number": float, "time": since_1970, "duration": lambda v: v.total_seconds()}[kind]
    try:
        values = [np.nan if is_missing(v) else convert(v) for v in flat]
    except (TypeError, ValueError, AttributeError):
        return None
    first = present[0] if present else 0.0
    held_as = {"b": "bool", "i": "int", "u": "int"}.get(np.asarray(first).dtype.kind, "float")
    array = np.array(values, dtype=np.float64).reshape(objects.shape)
    return kind, array, getattr(first, "calendar", ""), held_as


def is_missing(value: Any) -> bool:
    if value is None or type(value).__name__ in ("NAType", "NaTType", "MaskedConstant"):
        return True
    return isinstance(value, float | np.floating) and bool(np.isnan(value))


def text_of(value: Any) -> str:
    """Any value as text; "" for a gap."""
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return "" if is_missing(value) else str(value)


def since_1970(time: Any) -> float:
    """The seconds of a date or a time of any type. One without a zone counts as UTC."""
    if getattr(time, "tzinfo", None) is not None:
        return float(time.timestamp())
    if isinstance(time, np.datetime64):
        return float(_seconds(np.array(time)))
    if isinstance(time, datetime.datetime):
        elapsed = datetime.datetime.__sub__(time, _EPOCH)  # in microseconds, also for a Timestamp
        return elapsed.days * _DAY + elapsed.seconds + elapsed.microseconds / 1e6
    if isinstance(time, datetime.date):
        return float(_DAY * (time.toordinal() - _EPOCH.toordinal()))
    # A cftime date, which counts in its own calendar.
    start = time.replace(year=1970, month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
    return float((time - start).total_seconds())
