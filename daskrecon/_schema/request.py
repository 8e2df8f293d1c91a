"""What is asked of a data set."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np

from daskrecon._errors import option
from daskrecon._schema.columns import Schema
from daskrecon._schema.names import as_list
from daskrecon._schema.options import ReadOptions
from daskrecon._types import Array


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
    #: The known deviation of each row's error, as a name or an array; or of every row's.
    noise: Any = None
    common_noise: float | None = None
    #: Whether the data may lack the column that `noise` names.
    noise_is_optional: bool = False
    #: Names or positions of the columns by which rows are held out. They need not be inputs.
    places: Sequence[str | int] = ()
    #: Names of columns that are inputs only if `features` lists them.
    withheld: Sequence[str] = ()
    #: Whether a target may hold labels, which then come as codes.
    labels: bool = False
    #: What will become of rows with gaps.
    missing: str = "raise"
    schema: Schema | None = None
    need_target: bool = True
    #: Names of columns that are to be carried through as they are.
    keep: Sequence[str] = ()
    read: ReadOptions = field(default_factory=ReadOptions)
    storage_options: Mapping[str, Any] | None = field(default=None, repr=False)
    #: The `distributed.Client` that will read the rows, or None for this process's threads.
    client: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.read, ReadOptions):
            raise ValueError(f"read must be a daskrecon.ReadOptions, not {self.read!r}")
        if self.features is not None:
            object.__setattr__(self, "features", as_list(self.features))
        if isinstance(self.offset, Real):
            if not math.isfinite(self.offset):
                raise ValueError(option("offset") + f" must be finite, not {self.offset}")
            object.__setattr__(self, "common_offset", float(self.offset))
            object.__setattr__(self, "offset", None)
            object.__setattr__(
                self, "schema", self.schema and replace(self.schema, offset_key=None)
            )
        if isinstance(self.noise, Real):
            if not 0 <= float(self.noise) < math.inf:
                raise ValueError(
                    option("noise") + f" must be finite and not negative, not {self.noise}"
                )
            object.__setattr__(self, "common_noise", float(self.noise))
            object.__setattr__(self, "noise", None)
        if self.schema is not None and self.schema.na_values:
            values = tuple(dict.fromkeys([*self.schema.na_values, *self.read.na_values]))
            object.__setattr__(self, "read", replace(self.read, na_values=values))

    @property
    def arrays(self) -> dict[Any, Any]:
        """Whichever of these roles are passed as arrays, and not by name."""
        given = {"y": self.y, "weights": self.weights, "offset": self.offset, "noise": self.noise}
        return {role: v for role, v in given.items() if not isinstance(v, str | None)}

    @property
    def has_noise(self) -> bool:
        return self.noise is not None or self.common_noise is not None

    @property
    def offset_name(self) -> str | None:
        if self.offset is None and self.schema is not None:
            return self.schema.offset_key
        return self.offset if isinstance(self.offset, str) else None


@dataclass(frozen=True)
class Output:
    """One result of a function of rows: an array of shape (rows, *axes)."""

    name: str
    #: The name and the labels of each axis after the first, such as ("target", ("u", "v")).
    axes: tuple[tuple[str, tuple[Any, ...]], ...] = ()
    #: CF units, if they are known.
    units: str = ""
    #: The labels, if the function gives positions among them.
    classes: Array | None = field(default=None, compare=False)

    @property
    def attributes(self) -> dict[str, str]:
        return {"units": self.units} if self.units else {}

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(labels) for _, labels in self.axes)

    @property
    def columns(self) -> list[tuple[Any, ...]]:
        """The labels of each value of a row, in C order."""
        return list(itertools.product(*(labels for _, labels in self.axes)))

    def dims(self, taken: Sequence[str]) -> list[str]:
        """The names of its own axes, changed where the data has a dimension of that name."""
        return [f"{name}_" if name in taken else name for name, _ in self.axes]

    def labelled(self, values: Array) -> Array:
        """What the function gave, as users get it. A class that is NaN becomes None."""
        if (classes := self.classes) is None:
            return values
        if np.isnan(values).any():
            classes = np.array([*classes.tolist(), None], object)
        return classes[np.nan_to_num(values, nan=-1).astype(np.intp)]
