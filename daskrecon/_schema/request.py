"""What is asked of a data set."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

from daskrecon._errors import DataError, option
from daskrecon._schema import names
from daskrecon._schema.columns import Column, Schema
from daskrecon._schema.limits import FEW_LEVELS
from daskrecon._schema.options import ReadOptions


@dataclass(frozen=True, kw_only=True)
class Request:
    """Which columns to read, and how.

    With no `schema` the columns are discovered, as in a first fit. With one, the data must
    provide that model's inputs: they are matched by name and encoded as it says, and a `target`
    of None means the one that it remembers. `weights` is read only if it is given.
    """

    y: Any = None
    target: str | Sequence[str] | None = "y"
    features: Sequence[str] | None = None
    #: Names or positions of columns that are not inputs. They are never parsed.
    exclude: Sequence[str | int] = ()
    weights: Any = None
    #: A name or an array. With a `schema`, None means the name that it remembers.
    offset: Any = None
    #: The offset of every row. A number that is given as `offset` is moved here.
    common_offset: float | None = None
    #: Whether a target may hold labels, which then come as codes.
    labels: bool = False
    #: What will become of rows with gaps.
    missing: str = "raise"
    schema: Schema | None = None
    need_target: bool = True
    read: ReadOptions = field(default_factory=ReadOptions)
    storage_options: Mapping[str, Any] | None = field(default=None, repr=False)
    #: The `distributed.Client` that will read the rows, or None for this process's threads.
    client: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.read, ReadOptions):
            raise ValueError(f"read must be a daskrecon.ReadOptions, not {self.read!r}")
        if isinstance(self.offset, Real):
            if not math.isfinite(self.offset):
                raise ValueError(option("offset") + f" must be finite, not {self.offset}")
            object.__setattr__(self, "common_offset", float(self.offset))
            object.__setattr__(self, "offset", None)
            object.__setattr__(
                self, "schema", self.schema and replace(self.schema, offset_key=None)
            )
        if self.schema is not None and self.schema.na_values:
            values = tuple(dict.fromkeys([*self.schema.na_values, *self.read.na_values]))
            object.__setattr__(self, "read", replace(self.read, na_values=values))

    @property
    def offset_name(self) -> str | None:
        if self.offset is None and self.schema is not None:
            return self.schema.offset_key
        return self.offset if isinstance(self.offset, str) else None

    def takes_new_levels(self, column: Column) -> bool:
        """Whether an input's unseen level becomes the code -1. Among a few it is likely a slip."""
        return len(column.levels) > FEW_LEVELS or self.missing == "impute"

    def excluded(self, found: Sequence[str], others: Sequence[str], label: str) -> tuple[int, ...]:
        """The positions, among the inputs `found`, of those to leave out.

        `others` are the data's remaining columns, which it does no harm to exclude.
        """
        if self.schema is not None:
            whole = len(found) == len(self.schema.inputs) + len(self.schema.excluded)
            return self.schema.excluded if whole else ()
        positions = set()
        for key in self.exclude:
            if isinstance(key, str):
                name = names.find(key, [*dict.fromkeys([*found, *others])], "column", label)
                positions |= {j for j, own in enumerate(found) if own == name}
            elif -len(found) <= key < len(found):
                positions.add(key % len(found))
            else:
                raise DataError(
                    f"inputs has the position {key}, and {label} has {len(found)} inputs"
                )
        return tuple(sorted(positions))


@dataclass(frozen=True)
class Output:
    """One result of a function of rows: an array of shape (rows, *axes)."""

    name: str
    #: The name and the labels of each axis after the first, such as ("target", ("u", "v")).
    axes: tuple[tuple[str, tuple[Any, ...]], ...] = ()
    #: CF units, if they are known.
    units: str = ""

    @property
    def attributes(self) -> dict[str, str]:
        return {"units": self.units} if self.units else {}

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(labels) for _, labels in self.axes)
