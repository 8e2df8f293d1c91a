"""Finding a column by the name that a user typed."""

import unicodedata
from collections.abc import Iterable, Sequence

from daskrecon._errors import DataError, UnknownColumnError

_SHOWN = 30
#: The longest value that a message quotes.
_QUOTED = 60


def find(name: str, available: Sequence[str], what: str, label: str) -> str:
    """The entry of `available` that `name` means.

    An exact match wins. Failing that, letter case and stray spaces are ignored.

    Parameters
    ----------
    name : str
        What was asked for.
    available : sequence of str
        The names that the data has.
    what : str
        The column's role, for messages: "target", "feature" or "weights".
    label : str
        What to call the data in messages.

    Raises
    ------
    DataError
        If nothing matches, or several names match equally well.
    """
    found = matches(name, available)
    if len(found) == 1:
        return found[0]
    if found:
        raise DataError(
            f"the {what} {name!r} could be any of {listing(found)} in {label}; "
            "give the name exactly"
        )
    message = f"{label} has no {what} {name!r}; it has {listing(available)}"
    raise UnknownColumnError(message, name, what)


def matches(name: str, available: Sequence[str]) -> list[str]:
    """The entries of `available` that match `name` best; none if it is not there."""
    if name in available:
        return [name]
    wanted = _loose(name)
    return [other for other in available if _loose(other) == wanted]


def as_list(given: object) -> list[str]:
    """One name or several, as a list."""
    if isinstance(given, Iterable) and not isinstance(given, str):
        return [str(name) for name in given]
    return [str(given)]


def listing(names: Sequence[str]) -> str:
    """Names for a message, cut short if there are many."""
    shown = ", ".join(repr(name) for name in list(names)[:_SHOWN]) or "nothing"
    return shown if len(names) <= _SHOWN else f"{shown} and {len(names) - _SHOWN} more"


def quoted(text: str) -> str:
    return repr(text if len(text) <= _QUOTED else text[:_QUOTED] + "...")


def tidy(text: str) -> str:
    """Text without the differences that nobody can see."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).replace("\ufeff", "").replace("\u200b", "")
    return " ".join(text.replace("\0", "").split())


def _loose(name: str) -> str:
    return tidy(str(name)).casefold()
