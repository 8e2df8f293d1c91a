"""What the user says of single inputs, with `inputs=`."""

import datetime
import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np

from daskrecon._digest import StoredKey
from daskrecon._errors import DataError, UnknownColumnError, option, warn
from daskrecon._schema import names, zones
from daskrecon._schema.columns import Column, Schema
from daskrecon._schema.limits import MAX_INDICATORS
from daskrecon._types import Array

#: The roles of an input in which the function is monotone, and the sign of its slope.
DIRECTIONS = {"increasing": 1, "decreasing": -1}
_WORDS = ("longitude", "latitude", "linear", *DIRECTIONS, "raw", "ignore", "day", "year")
_WEEK = 7 * 86_400
_CF_UNITS = {
    f"degree{plural}{ending}": role
    for role, side in (("longitude", "east"), ("latitude", "north"))
    for plural in ("", "s")
    for ending in (f"_{side}", f"_{side[0]}", side[0])
}


@dataclass(frozen=True)
class Periodic:
    """Says, in `fit(inputs=...)`, that an input comes round again.

    Parameters
    ----------
    period : float, timedelta, "day" or "year"
        A number is in the input's own units. The others are for times, which keep their trend
        beside the cycle, and for durations.

    Examples
    --------
    >>> import daskrecon
    >>> rows = {"hour": [0, 4, 8, 12, 16, 20], "y": [5, 4, 9, 15, 14, 8]}
    >>> model = daskrecon.fit(rows, inputs={"hour": daskrecon.Periodic(24)})
    >>> print(abs(model.predict({"hour": 1}) - model.predict({"hour": 25})) < 1e-9)
    True
    """

    period: Any

    def __post_init__(self) -> None:
        if not 0 < self._length(1.0) < math.inf:
            raise ValueError(
                'the period must be a positive number, a timedelta, "day" or "year", '
                f"not {self.period!r}"
            )

    def _length(self, year: float) -> float:
        period = self.period
        if isinstance(period, str):
            return {"day": 86_400.0, "year": year}.get(period, 0.0)
        if isinstance(period, datetime.timedelta | np.timedelta64):
            return float(np.timedelta64(period).astype("m8[us]") / np.timedelta64(1, "s"))
        return float(period) if isinstance(period, Real) and not isinstance(period, bool) else 0.0

    def stored_key(self) -> StoredKey:
        return StoredKey("Periodic", length=self._length(-1.0))


Role: TypeAlias = str | Periodic
Roles: TypeAlias = Mapping[str | int, Role]


def checked(inputs: object) -> dict[str | int, Role]:
    if not isinstance(inputs, Mapping | None):
        raise ValueError(f'inputs must be a dict such as {{"dose": "linear"}}, not {inputs!r}')
    found: dict[str | int, Role] = {}
    for key, role in (inputs or {}).items():
        if isinstance(key, bool) or not isinstance(key, str | Integral):
            raise ValueError(f"the keys of inputs are names or positions, not {key!r}")
        if not isinstance(role, Periodic) and not (isinstance(role, str) and role in _WORDS):
            words = ", ".join(f'"{word}"' for word in _WORDS[:-2])
            raise ValueError(f"inputs[{key!r}] must be a Periodic or one of {words}, not {role!r}")
        found[key if isinstance(key, str) else int(key)] = (
            Periodic(role) if role in ("day", "year") else role
        )
    return found


def period_of(role: Periodic, column: Column) -> float:
    """In the numbers that stand for the column."""
    number = isinstance(role.period, Real) and not isinstance(role.period, np.timedelta64)
    if number != (column.kind == "number"):
        wanted = 'a timedelta, "day" or "year"' if number else "a number in its own units"
        raise DataError(
            f"{column.name!r} is a {column.kind}, so its period must be {wanted}, "
            f"not {role.period!r}"
        )
    return role._length(column.year)


def by_position(roles: Roles, schema: Schema) -> dict[int, Role]:
    """The roles of the inputs that were read, each checked against its column."""
    known, found = [column.name for column in schema.inputs], dict[int, Role]()
    for key, role in roles.items():
        if role == "ignore":
            continue
        if isinstance(key, int):
            count = len(known) + len(schema.excluded)
            if not -count <= key < count or key % count in schema.excluded:
                raise DataError(f"inputs has the position {key}, and the data has {count} inputs")
            j = key % count - sum(left < key % count for left in schema.excluded)
        elif len(matches := names.matches(key, known)) == 1:
            j = known.index(matches[0])
        else:
            raise UnknownColumnError(
                option("inputs")
                + f" names {key!r}, which is not an input; they are {names.listing(known)}",
                key,
                "input",
            )
        if found.setdefault(j, role) != role:
            raise ValueError(option("inputs") + f" gives {known[j]!r} two roles")
        _check(role, schema.inputs[j])
    for word in ("longitude", "latitude"):
        if [*found.values()].count(word) > 1:
            raise ValueError(f'only one input can be the "{word}"')
    return found


def _check(role: Role, column: Column) -> None:
    category = column.kind == "category"
    if isinstance(role, Periodic) and not category:
        period_of(role, column)
    elif role == "linear" and len(column.levels) > MAX_INDICATORS:
        raise DataError(
            f"{column.name!r} has {len(column.levels):,} levels, and a linear input may have "
            f"{MAX_INDICATORS}; without that role its levels get shrunken effects"
        )
    elif role in DIRECTIONS and not category:
        return
    elif role not in ("linear", "raw") and column.kind != "number":
        raise DataError(f"{column.name!r} is a {column.kind}, so it cannot be {role!r}")


def cycle_notes(roles: Roles, schema: Schema, low: Array, high: Array) -> list[str]:
    """A note for each cycle of times in a zone, and a warning if its clocks changed in the data."""
    notes = []
    for j, role in by_position(roles, schema).items():
        column = schema.inputs[j]
        if isinstance(role, Periodic) and column.zone and zones.is_local(column.zone):
            notes.append(
                f"the cycle of {column.name!r} follows UTC, and not summer time in {column.zone}; "
                "for a cycle of the local clock, give times without a zone"
            )
            short = period_of(role, column) <= _WEEK
            if short and zones.has_summer_time(column.zone, low[j], high[j]):
                warn(notes[-1])
    return notes


def from_units(schema: Schema) -> dict[int, Role]:
    """The longitude and the latitude, if the CF units show one of each."""
    found = {
        j: role
        for j, column in enumerate(schema.inputs)
        if (role := _CF_UNITS.get(column.units.strip().lower()))
    }
    return dict(found) if sorted(found.values()) == ["latitude", "longitude"] else {}
