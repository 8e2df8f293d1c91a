"""How to read files that do not say everything about themselves."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """Settings for data that is ambiguous. Whatever is left as None is detected.

    Attributes
    ----------
    sep : str, optional
        The character between fields of a text table, or "whitespace" for runs of spaces.
    decimal : {".", ","}, optional
        The decimal mark of a text table.
    encoding : str, optional
        The encoding of a text table, as Python names it.
    header : int or False, optional
        The line or row, counted from 1, that holds the names; False if there is none.
    sheet : str or int, optional
        The sheet of a workbook: its name, or its position counted from 1.
    dayfirst : bool, optional
        Whether 01/02/2024 is the first of February.
    absent_chunks : {"check", "fill"}
        "fill" reads chunks that a zarr store lacks as the fill value, without complaint.
    """

    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: int | Literal[False] | None = None
    sheet: str | int | None = None
    dayfirst: bool | None = None
    absent_chunks: Literal["check", "fill"] = "check"
