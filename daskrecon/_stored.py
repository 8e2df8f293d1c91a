"""The stored form of a part of a model: entries of `model.json`, and arrays by name."""

from dataclasses import dataclass, field
from typing import Any

from daskrecon._types import Partial


@dataclass(frozen=True)
class Stored:
    """Each part spells out the names under which it is stored, and they never change."""

    header: dict[str, Any] = field(default_factory=dict)
    #: By "group/name". A number that may not be finite goes here too, since JSON has no NaN.
    arrays: Partial = field(default_factory=dict)

    def __or__(self, other: "Stored") -> "Stored":
        return Stored({**self.header, **other.header}, {**self.arrays, **other.arrays})

    def __getitem__(self, name: str) -> Any:
        """An array, or a Python number if it has no axes."""
        array = self.arrays[name]
        return array if array.ndim else array.item()

    def get(self, name: str) -> Any:
        return self[name] if name in self.arrays else None
