"""How to read files that do not say everything about themselves."""

import codecs
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Literal

from daskrecon._errors import option

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", " ": "whitespace", "\\s+": "whitespace"}


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """Settings for data that is ambiguous, passed as `read=`. What is left as None is detected.

    Attributes
    ----------
    sep : str, optional
        The character between fields of a text table, "tab", or "whitespace" for runs of spaces.
    decimal : {".", ","}, optional
        The decimal mark of numbers that are written as text.
    encoding : str, optional
        The encoding of a text table, as Python names it.
    header : int or False, optional
        The line or row, counted from 1, that holds the names; False if there is none.
    sheet : str or int, optional
        The sheet of a workbook: its name, or its position counted from 1.
    dayfirst : bool, optional
        Whether 01/02/2024 is the first of February.
    categorical : sequence of str
        Columns to read as categories, whatever their values look like.
    na_values : sequence of str or float
        More values that mean "missing", such as -999. A model remembers them.
    absent_chunks : {"check", "fill"}
        "fill" reads chunks that a zarr store lacks as the fill value, without complaint.

    Examples
    --------
    >>> import daskrecon
    >>> rows = {"x": [0, 1, -999, 3, 4], "y": [0, 1, 4, 9, 16]}
    >>> read = daskrecon.ReadOptions(na_values=[-999])
    >>> daskrecon.fit(rows, missing="drop", read=read).n_dropped
    1
    """

    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: int | Literal[False] | None = None
    sheet: str | int | None = None
    dayfirst: bool | None = None
    categorical: Sequence[str] = ()
    na_values: Sequence[str | float] = ()
    absent_chunks: Literal["check", "fill"] = "check"

    def __post_init__(self) -> None:
        if isinstance(self.sep, str):
            object.__setattr__(self, "sep", _SEPARATOR_NAMES.get(self.sep, self.sep))
        for name in ("categorical", "na_values"):
            given = getattr(self, name)
            if isinstance(given, str) or not isinstance(given, Iterable):
                given = () if given is None else (given,)
            object.__setattr__(self, name, tuple(str(value) for value in given))

        sep, header, sheet = self.sep, self.header, self.sheet
        checks = {
            "sep": (
                sep in (None, "whitespace") or _is_separator(sep),
                'one ASCII character, "tab" or "whitespace"',
            ),
            "decimal": (self.decimal in (None, ".", ","), '"." or ","'),
            "encoding": (_is_encoding(self.encoding), 'a name that Python knows, like "cp1252"'),
            "header": (
                header is None or header is False or _is_position(header),
                "a line number counted from 1, or False",
            ),
            "sheet": (
                sheet is None or isinstance(sheet, str) or _is_position(sheet),
                "a name, or a position counted from 1",
            ),
            "dayfirst": (self.dayfirst in (None, True, False), "True or False"),
            "absent_chunks": (self.absent_chunks in ("check", "fill"), '"check" or "fill"'),
        }
        for name, (valid, wanted) in checks.items():
            if not valid:
                given = getattr(self, name)
                raise ValueError(
                    option(f"ReadOptions.{name}") + f" must be {wanted}, not {given!r}"
                )


def _is_separator(sep: object) -> bool:
    return isinstance(sep, str) and len(sep) == 1 and sep.isascii() and sep not in '"\r\n\0'


def _is_position(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 1


def _is_encoding(name: str | None) -> bool:
    try:
        return name is None or isinstance(codecs.lookup(name).decode(b"")[0], str)
    except (LookupError, TypeError):
        return False
