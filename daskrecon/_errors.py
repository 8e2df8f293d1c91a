"""The exceptions and warnings that users see, and messages that name options.

A message names an option with `option`, joined to its text by `+`::

    raise DataError(f"{path} exists; pass " + option("overwrite", True) + " to replace it")

The result is a string in Python's words. It also keeps the option as fields, from which the command
line says `--overwrite`. Any exception, warning or note can hold one.
"""

import importlib
import inspect
import math
import warnings
from collections.abc import Callable
from numbers import Integral, Real
from types import ModuleType
from typing import Any, NamedTuple, Self


class Option(NamedTuple):
    """An argument that a message names, and the value that it suggests."""

    name: str
    #: None if there is no suggestion, and `...` for any value.
    value: Any = None
    #: "Budget" or "ReadOptions" for a field of those, and "daskrecon" for a function or class.
    owner: str = ""

    def __str__(self) -> str:
        value = f'"{self.value}"' if isinstance(self.value, str) else self.value
        text = self.name if value is None else f"{self.name}={'' if value is ... else value}"
        if self.owner == "ReadOptions":
            return f"the read option {text}"
        return f"{self.owner}.{text}" if self.owner else text


class Message(str):
    """Text whose `parts` are strings and options. Formatting it in an f-string drops the parts."""

    parts: tuple[str | Option, ...]

    def __new__(cls, *parts: str | Option) -> Self:
        self = super().__new__(cls, "".join(map(str, parts)))
        self.parts = tuple(p for part in parts for p in getattr(part, "parts", (part,)))
        return self

    def __add__(self, other: str) -> "Message":
        return Message(self, other)

    def __radd__(self, other: str) -> "Message":
        return Message(other, self)

    def __str__(self) -> str:
        return self  # so that `str(error)` keeps the parts

    def __reduce__(self) -> tuple[Any, ...]:
        return Message, self.parts


def option(name: str, value: Any = None) -> Message:
    """The mention of an option such as "m", "Budget.iterations" or "ReadOptions.sep"."""
    owner, _, name = name.rpartition(".")
    return Message(Option(name, value, owner))


#: For a column that cannot be an input.
EXCLUDING_REMEDY = "leave it out by listing the other inputs in " + option("features")


def missing_remedy(of_input: bool) -> Message:
    text = "correct it, or leave such rows out with " + option("missing", "drop")
    return text + ", or keep them with " + option("missing", "impute") if of_input else text


def labels_remedy(count: int | None, of_target: bool = True) -> str:
    """For a target of `count` labels, if that is known."""
    if not of_target:
        return ""
    if count is None:
        return (
            "; for classes use "
            + option("family", "binomial")
            + " or "
            + option("family", "multinomial")
        )
    return "; for classes use " + option("family", "binomial" if count <= 2 else "multinomial")


def worded(text: str, word: Callable[[Option], str]) -> str:
    """`text` with each option that it names in another front end's words."""
    parts = getattr(text, "parts", (text,))
    return "".join(word(part) if isinstance(part, Option) else part for part in parts)


def note_to_json(note: str) -> object:
    """A string if the note names no option, and else the list of its parts."""
    parts = getattr(note, "parts", (note,))
    if not any(isinstance(part, Option) for part in parts):
        return "".join(parts)
    return [_option_to_json(part) if isinstance(part, Option) else part for part in parts]


def note_from_json(stored: object) -> str:
    """The inverse of `note_to_json`. Anything else raises a ValueError or a TypeError."""
    if isinstance(stored, str):
        return stored
    if not isinstance(stored, list):
        raise TypeError(f"a note is a string or a list, not a {type(stored).__name__}")
    return Message(*(part if isinstance(part, str) else _option_from_json(part) for part in stored))


def _option_to_json(part: Option) -> object:
    return {"option": part.name, "owner": part.owner, "value": _value_to_json(part.value)}


def _option_from_json(stored: object) -> Option:
    match stored:
        case {"option": str(name), "owner": str(owner), "value": value}:
            return Option(name, _value_from_json(value), owner)
    raise ValueError(f"a part of a note is text or an option, not {stored!r:.80}")


def _value_to_json(value: object) -> object:
    """What JSON lacks, or would change, becomes an object whose one key is its type."""
    match value:
        case None | bool() | str():
            return value
        case Integral():
            return int(value)
        case Real():
            return float(value) if math.isfinite(value) else {"float": str(value)}
        case list():
            return [_value_to_json(item) for item in value]
        case tuple():
            return {"tuple": _value_to_json(list(value))}
        case dict():
            return {"dict": [_value_to_json(list(pair)) for pair in value.items()]}
    if value is ...:
        return {"ellipsis": None}
    raise TypeError(f"a note cannot store an option's value of type {type(value).__name__}")


def _value_from_json(stored: object) -> Any:
    match stored:
        case None | int() | float() | str():
            return stored
        case list():
            return [_value_from_json(item) for item in stored]
        case {"float": str(text)}:
            return float(text)
        case {"tuple": list(items)}:
            return tuple(_value_from_json(items))
        case {"dict": list(pairs)}:
            return dict(_value_from_json(pairs))
        case {"ellipsis": None}:
            return ...
    raise ValueError(f"{stored!r:.80} is not the stored value of an option")


class DataError(ValueError):
    """The data or a stored file cannot be used as it is. It is a `ValueError`.

    The message names the cause, and what to do about it.

    Examples
    --------
    >>> import daskrecon
    >>> try:
    ...     daskrecon.fit({"x": [1, 2, 3]}, target="price")
    ... except daskrecon.DataError as error:
    ...     print("price" in str(error))
    True
    """


class UnknownColumnError(DataError):
    """The data lacks the column `name`, which was wanted as a `role` such as "target"."""

    def __init__(self, message: str, name: str = "", role: str = "") -> None:
        super().__init__(message)
        self.name, self.role = name, role


class MissingValueError(DataError):
    """A row has a gap. `where` is how the message names the row, whose number is `row`."""

    def __init__(self, message: str, row: int = 0, where: str = "") -> None:
        super().__init__(message)
        self.row, self.where = row, where

    def at(self, where: str) -> "MissingValueError":
        """The same error, with the row named as its source knows it."""
        parts = getattr(self.args[0], "parts", self.args)
        text = (p.replace(self.where, where) if isinstance(p, str) else p for p in parts)
        return MissingValueError(Message(*text), self.row, where)


class OutputExistsError(DataError, FileExistsError):
    """Something is in the way of the output."""


class DataWarning(UserWarning):
    """The data was used, but something about it deserves a look.

    A program that nobody watches can make these warnings errors, as in the example.

    Examples
    --------
    >>> import daskrecon
    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=daskrecon.DataWarning):
    ...     model = daskrecon.fit({"x": [0, 1, 2, 3], "y": [0, 1, 4, 9]})
    """

    #: The message with the options that it names, if it has any.
    worded: str | None = None


class ClusterError(RuntimeError):
    """The Dask cluster cannot do the work: it is unreachable, empty or set up differently.

    A fit that has a `checkpoint` goes on from where it stopped when it is called again.

    Examples
    --------
    >>> import daskrecon
    >>> try:
    ...     model = daskrecon.fit({"x": [0, 1, 2, 3], "y": [0, 1, 4, 9]}, checkpoint="progress")
    ... except daskrecon.ClusterError as error:
    ...     print(f"mend the cluster, and run this again: {error}")
    """


def warn(message: str) -> None:
    """Give a `DataWarning` at the line of the user's code that led here."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith(("daskrecon.", "contextlib")):
        level, frame = level + 1, frame.f_back
    # Whoever passes warnings between processes expects plain text in them.
    warning = DataWarning("".join(message))
    warning.worded = message
    warnings.warn(warning, stacklevel=level)


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]}, which comes with the {extra!r} extra: "
            f'run pip install ".[{extra}]" in your daskrecon checkout'
        ) from error
