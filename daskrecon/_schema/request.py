"""What is asked of a data set."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from daskrecon._schema.columns import Schema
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
    #: Whether a target may hold labels, which then come as codes.
    labels: bool = False
    #: What becomes of a level that `schema` lacks: an error, or a warning and the code -1.
    unseen: Literal["raise", "code"] = "raise"
    schema: Schema | None = None
    need_target: bool = True
    read: ReadOptions = field(default_factory=ReadOptions)
    storage_options: Mapping[str, Any] | None = field(default=None, repr=False)
    #: The `distributed.Client` that will read the rows, or None for this process's threads.
    client: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.read, ReadOptions):
            raise ValueError(f"read must be a daskrecon.ReadOptions, not {self.read!r}")


@dataclass(frozen=True)
class Output:
    """One result of a function of rows: an array of shape (rows, *axes)."""

    name: str
    #: The name and the labels of each axis after the first, such as ("target", ("u", "v")).
    axes: tuple[tuple[str, tuple[str, ...]], ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(labels) for _, labels in self.axes)
