"""What a model remembers about the columns that it was fitted to."""

from dataclasses import asdict, dataclass
from typing import Any, Literal, Self

Kind = Literal["number", "time", "duration", "category"]


@dataclass(frozen=True)
class Column:
    """One input as the user has it.

    A time becomes seconds since 1970-01-01 UTC, a duration seconds, and a Boolean the number
    0 or 1. A category becomes one indicator for each of its sorted `levels`.
    """

    name: str
    kind: Kind = "number"
    levels: tuple[str, ...] = ()

    @property
    def feature_names(self) -> tuple[str, ...]:
        """Names of the numeric columns that this input turns into."""
        if self.kind == "category":
            return tuple(f"{self.name}={level}" for level in self.levels)
        return (self.name,)


@dataclass(frozen=True)
class Schema:
    """The inputs and targets of a data set. It is stored in model files."""

    inputs: tuple[Column, ...]
    #: One name for each column of the target; empty where only inputs are read.
    targets: tuple[str, ...] = ()
    #: Whether the input names are the user's. Made-up names (x0, x1, ...) match by position.
    named: bool = True
    #: Whether predictions have a target axis: the user gave a list of names or a 2-D y.
    multi: bool = False
    #: The names under which the targets and the weights were found, to find them again.
    target_keys: tuple[str, ...] = ()
    weights_key: str | None = None

    @property
    def feature_names(self) -> tuple[str, ...]:
        """Names of the d numeric columns of a block."""
        return tuple(name for column in self.inputs for name in column.feature_names)

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> Self:
        return cls(
            inputs=tuple(
                Column(c["name"], c["kind"], tuple(c["levels"])) for c in fields["inputs"]
            ),
            targets=tuple(fields["targets"]),
            named=fields["named"],
            multi=fields["multi"],
            target_keys=tuple(fields["target_keys"]),
            weights_key=fields["weights_key"],
        )
