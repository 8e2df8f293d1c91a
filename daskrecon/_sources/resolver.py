"""What a column is to a model, whatever holds it.

A container says what it found, as a `Column`. A `Use` says what is asked of that column, and
decides whether the two agree, and how labels and clock times are read.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

from daskrecon._errors import DataError, labels_remedy, warn
from daskrecon._schema import names, zones
from daskrecon._schema.columns import Column, Kind
from daskrecon._schema.limits import FEW_LEVELS
from daskrecon._schema.options import ReadOptions
from daskrecon._schema.request import Request

Role = Literal["X", "y", "weights", "offset", "noise", "aside"]

_KINDS = {"number": "numbers", "time": "times", "duration": "durations", "category": "text"}


def declared_gaps(read: ReadOptions) -> frozenset[str]:
    """The texts that the user says mean "missing", tidy and in lower case."""
    return frozenset(names.tidy(str(value)).lower() for value in read.na_values)


@dataclass(frozen=True)
class Use:
    """One column of the data `label`, and what is asked of it."""

    name: str
    role: Role
    label: str
    read: ReadOptions
    #: The model's column, which dictates the kind and the levels.
    known: Column | None = None
    #: Whether it is a target of classes.
    classes: bool = False
    #: Whether a level that the model lacks becomes the code -1, and not an error.
    lenient: bool = False

    @classmethod
    def of(
        cls, request: Request, name: str, role: Role, label: str, known: Column | None = None
    ) -> Self:
        """`known` is for an input. A target's follows from the request."""
        schema = request.schema
        if role == "y" and schema is not None and schema.classes:
            return cls(name, role, label, request.read, schema.responses[0], classes=True)
        # Among a few levels, a new one is likely a slip.
        lenient = known is not None and (
            len(known.levels) > FEW_LEVELS or request.missing == "impute"
        )
        return cls(name, role, label, request.read, known, role == "y" and request.labels, lenient)

    @property
    def what(self) -> str:
        return f"column {self.name!r} of {self.label}"

    @property
    def declared(self) -> bool:
        """Whether the user says that its values are labels."""
        return any(names.matches(name, [self.name]) for name in self.read.categorical)

    @property
    def takes_any_labels(self) -> bool:
        """Whether its text is labels even if that looks like a slip, as ids do."""
        return self.classes or self.role == "aside"

    @property
    def kind(self) -> Kind | None:
        """What the model or the user says that it is, if either does."""
        if self.known is not None:
            return self.known.kind
        return "category" if self.declared else None

    def way(self, kind: Kind | None, shown: Any) -> Any:
        """Its decimal mark or day order: as given, as the data has `shown`, or as it was fitted."""
        given = self.read.dayfirst if kind == "time" else self.read.decimal
        fitted = self.known and (self.known.dayfirst if kind == "time" else self.known.decimal)
        return next((way for way in (given, shown, fitted) if way is not None), None)

    def resolve(self, found: Column, labels: Sequence[str]) -> Column:
        """The column as blocks hold it. Raises or warns if `found` means something else.

        `labels` are some of its values, for a message.
        """
        if found.kind == "category" and not (self.role in ("X", "aside") or self.classes):
            raise DataError(
                f"{self.what} holds labels such as {names.listing(labels[:2])}, where real "
                "numbers are needed" + labels_remedy(len(labels) or None, self.role == "y")
            )
        if self.known is None:
            return found
        if found.kind != self.known.kind:
            raise DataError(
                f"{self.what} holds {_KINDS[found.kind]}, but the model was fitted to "
                f"{_KINDS[self.known.kind]} there"
            )
        self.known.check(found, self.label)
        return self.known if self.known.name == self.name else replace(self.known, name=self.name)

    def clock_zone(self, theirs: str | None, is_utc: bool = False) -> str:
        """The zone in which its times that have none are read; "" for UTC.

        `theirs` is the zone that was found, as `Column.zone`. `is_utc` is for data whose
        conventions make them UTC. Warns if either the model's times or these have a zone, and the
        others have none.
        """
        ours = theirs if self.known is None else self.known.zone
        zone = str(ours) if zones.is_local(ours) and not is_utc else ""
        if zones.is_local(ours) and theirs == "":
            warn(
                f"{self.what} has times without a zone, and the model was fitted to times in "
                f"{ours}; they were read as {zone or 'UTC'}. Give them a zone to settle it"
            )
        elif ours == "" and zones.is_local(theirs):
            warn(
                f"{self.what} has times in {theirs}, and the model was fitted to times without a "
                "zone; they were converted to UTC. If those were local, remove the zone from these"
            )
        return zone
