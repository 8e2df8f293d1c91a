"""What a model remembers about the columns that it was fitted to."""

import re
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, Self, TypeAlias

import numpy as np

from daskrecon._digest import StoredKey
from daskrecon._errors import DataError, warn
from daskrecon._schema.levels import Levels
from daskrecon._schema.limits import MAX_INDICATORS
from daskrecon._schema.names import listing, quoted
from daskrecon._types import Array

Kind = Literal["number", "time", "duration", "category"]
Label: TypeAlias = str | bool | int | float

_DAYS_IN_YEAR = {"360_day": 360, "noleap": 365, "all_leap": 366, "julian": 365.25}


def calendar_name(name: str) -> str:
    """One name for each CF calendar."""
    same = {
        "gregorian": "standard",
        "proleptic_gregorian": "standard",
        "365_day": "noleap",
        "366_day": "all_leap",
    }
    return same.get(name.lower(), name.lower())


def _spelt(units: str) -> str:
    return re.sub(r"[\s_*^]|(?<=degree)s|(?<=_e)ast|(?<=_n)orth", "", units.lower())


@dataclass(frozen=True)
class Column:
    """One input or target as the user has it, and how it becomes one column of a block.

    A time becomes seconds since 1970-01-01 UTC, a duration seconds, and a Boolean the number
    0 or 1. A category becomes the place of each label in `levels`.
    """

    name: str
    kind: Kind = "number"
    levels: tuple[str, ...] = ()
    #: The CF units of a number, if the data gave them.
    units: str = ""
    #: The CF calendar of a time; "" in a model from before calendars were kept.
    calendar: str = ""
    #: How its text was written, where the text or the user showed that. It settles later doubts.
    decimal: str | None = field(default=None, compare=False)
    dayfirst: bool | None = field(default=None, compare=False)
    #: What its values were: "bool", "int", "float", or "" for text. Classes come back as such.
    held_as: str = field(default="", compare=False)
    #: The time zone of its times; "" if they had none, and None if that is not known.
    zone: str | None = field(default=None, compare=False)

    @property
    def indicators(self) -> int:
        """How many features stand for its levels; 0 if it is one feature as it is."""
        return len(self.levels) if len(self.levels) <= MAX_INDICATORS else 0

    @property
    def feature_names(self) -> tuple[str, ...]:
        """Its name, or for a category the name of each level's indicator."""
        if self.indicators:
            return tuple(f"{self.name}={level}" for level in self.levels)
        return (self.name,)

    @property
    def year(self) -> float:
        """The seconds in an average year of its calendar."""
        return 86_400 * _DAYS_IN_YEAR.get(self.calendar, 365.2425)

    def lookup(self) -> Levels:
        return Levels(self.levels, measured=self.held_as == "float")

    def unseen(self, where: str, text: str) -> DataError:
        """The error for a label that is none of its levels."""
        return DataError(
            f"{where} holds {quoted(text)}, a level that the model has not seen; it knows "
            f"{listing(self.levels)}. Correct the label, or fit again with rows that have it"
        )

    def check(self, found: "Column", where: str) -> None:
        """Raise or warn if the values of the column `found` mean something else than ours."""
        ours, theirs = self.calendar, found.calendar
        if ours and theirs and ours != theirs:
            raise DataError(
                f"{found.name!r} in {where} has dates of the {theirs} calendar, and the model was "
                f"fitted to the {ours} calendar; convert them, as xarray's convert_calendar does"
            )
        if self.units and found.units and _spelt(self.units) != _spelt(found.units):
            text = (
                f"{found.name!r} in {where} is in {found.units!r}, but was fitted in "
                f"{self.units!r}; convert it to those units"
            )
            if " since " in self.units:
                raise DataError(f"{text}; convert it")
            warn(text)

    def show(self, value: float) -> str:
        """One of its numbers in a block, as the user knows it."""
        if self.kind == "time" and self.calendar not in _DAYS_IN_YEAR:
            return str(np.datetime64(round(value), "s"))
        return f"the year {1970 + value / self.year:.1f}" if self.kind == "time" else f"{value:.6g}"

    def stored_key(self) -> StoredKey:
        return StoredKey("Column", name=self.name, kind=self.kind, levels=self.levels)

    def to_json(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "kind": self.kind,
            "levels": self.levels,
            "units": self.units,
            "calendar": self.calendar,
            "decimal": self.decimal,
            "dayfirst": self.dayfirst,
            **({"held_as": self.held_as} if self.levels else {}),
            **({} if self.zone is None else {"zone": self.zone}),
        }

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> Self:
        """Levels of which a file does not say what they were may have been floats."""
        return cls(
            name=fields["name"],
            kind=fields["kind"],
            levels=tuple(fields["levels"]),
            units=fields.get("units", ""),
            calendar=fields.get("calendar", ""),
            decimal=fields.get("decimal"),
            dayfirst=fields.get("dayfirst"),
            held_as=fields.get("held_as", "float"),
            zone=fields.get("zone"),
        )


@dataclass(frozen=True)
class Schema:
    """The inputs and targets of a data set. It is stored in model files."""

    inputs: tuple[Column, ...]
    #: The columns of the target; none where only inputs are read.
    responses: tuple[Column, ...] = ()
    #: Whether the input names are the user's. Made-up names (x0, x1, ...) match by position.
    named: bool = True
    #: Whether predictions have a target axis: the user gave a list of names or a 2-D y.
    multi: bool = False
    #: The names under which the targets, the weights, the offset and the noise were found.
    target_keys: tuple[str, ...] = ()
    weights_key: str | None = None
    offset_key: str | None = None
    noise_key: str | None = None
    #: For a target of labels, its levels as the user gave them.
    classes: tuple[Label, ...] | None = None
    #: The values that the user declared to mean "missing".
    na_values: tuple[str, ...] = ()
    #: The positions of the columns that were left out, where inputs match by position.
    excluded: tuple[int, ...] = ()
    #: The columns that are read only to hold rows out by, and the positions of all that serve for
    #: that among the inputs and these. Neither is stored.
    aside: tuple[Column, ...] = field(default=(), compare=False)
    places: tuple[int, ...] = field(default=(), compare=False)

    @cached_property
    def feature_names(self) -> tuple[str, ...]:
        """The names of the columns of knots and gradients, which have an indicator for a level."""
        return tuple(name for column in self.inputs for name in column.feature_names)

    @cached_property
    def features(self) -> tuple[Column, ...]:
        """The columns of knots and gradients. An indicator is a number."""
        return tuple(
            Column(name) if column.indicators else column
            for column in self.inputs
            for name in column.feature_names
        )

    @cached_property
    def numeric(self) -> bool:
        return all(column.kind == "number" for column in self.inputs)

    @cached_property
    def indicators(self) -> tuple[int, ...]:
        return tuple(column.indicators for column in self.inputs)

    @cached_property
    def feature_slices(self) -> tuple[slice, ...]:
        """Where each input is among the features."""
        ends = np.cumsum([count or 1 for count in self.indicators]).tolist()
        return tuple(map(slice, [0, *ends], ends))

    def by_input(self, X: Array) -> Array:
        """Rows with one column for each input. Indicators become the code of the largest."""
        if X.shape[1] == len(self.inputs):
            return X
        parts = zip((X[:, own] for own in self.feature_slices), self.indicators, strict=True)
        return np.column_stack(
            [x.argmax(axis=1) + 0 * x.sum(axis=1) if count else x for x, count in parts]
        )

    def with_numbers(self, X: Array) -> Array:
        """Rows of features, with each code of a level as the number that users give for it."""
        X = X.copy()
        for j, column in enumerate(self.features):
            if column.levels:
                X[:, j] = np.array(column.lookup().numbers, float)[X[:, j].astype(np.intp)]
        return X

    def with_codes(self, X: Array) -> Array:
        """The inverse of `with_numbers`. A number that stands for no level becomes -1."""
        X = X.copy()
        for j, column in enumerate(self.features):
            if column.levels:
                codes = {float(number): i for i, number in enumerate(column.lookup().numbers)}
                X[:, j] = [codes.get(number, -1) for number in X[:, j].tolist()]
        return X

    @property
    def output_keys(self) -> tuple[str, ...]:
        """The names under which data may have the targets, the weights and the noise."""
        return (*self.target_keys, *self.targets, *filter(None, [self.weights_key, self.noise_key]))

    @property
    def targets(self) -> tuple[str, ...]:
        return tuple(column.name for column in self.responses)

    @property
    def target_units(self) -> tuple[str, ...]:
        """The CF units of each target; "" where there are none."""
        return tuple(column.units for column in self.responses)

    def to_json(self) -> dict[str, Any]:
        return {
            "inputs": [column.to_json() for column in self.inputs],
            "targets": self.targets,
            "responses": [column.to_json() for column in self.responses],
            "named": self.named,
            "multi": self.multi,
            "target_keys": self.target_keys,
            "weights_key": self.weights_key,
            "offset_key": self.offset_key,
            **({} if self.noise_key is None else {"noise_key": self.noise_key}),
            "classes": self.classes,
            "na_values": self.na_values,
            "excluded": self.excluded,
        }

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> Self:
        """Format 1 has only the names of the targets, and nothing after `weights_key`."""
        responses = map(Column.from_json, fields.get("responses", ()))
        classes = fields.get("classes")
        return cls(
            inputs=tuple(map(Column.from_json, fields["inputs"])),
            responses=tuple(responses) or tuple(map(Column, fields["targets"])),
            named=fields["named"],
            multi=fields["multi"],
            target_keys=tuple(fields["target_keys"]),
            weights_key=fields["weights_key"],
            offset_key=fields.get("offset_key"),
            noise_key=fields.get("noise_key"),
            classes=None if classes is None else tuple(classes),
            na_values=tuple(fields.get("na_values", ())),
            excluded=tuple(fields.get("excluded", ())),
        )
