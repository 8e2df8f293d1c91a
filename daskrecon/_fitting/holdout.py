"""The option `holdout`: which rows a fit leaves out, to be scored on."""

import datetime
import math
from collections.abc import Container, Iterable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np

from daskrecon._digest import StoredKey
from daskrecon._errors import option

_DURATIONS = datetime.timedelta | np.timedelta64


@dataclass(frozen=True)
class Blocks:
    """A `holdout` of whole cells of a grid. It tells how good a model is away from its rows.

    Parameters
    ----------
    columns : list of str or int
        The coordinates, by name or position. They need not be inputs.
    size : float, timedelta or list of them, optional
        The side of a block, for all columns or for each. Make it as wide as the gaps that you will
        fill. By default the rows' range is cut into about 250 blocks.
    share : float
        About so many of the rows are left out.

    Examples
    --------
    >>> import daskrecon
    >>> X, y = daskrecon.datasets.borehole(500)
    >>> model = daskrecon.fit(X, y, m=10, holdout=daskrecon.Blocks([3, 5], size=20))
    >>> model.n_rows + model.validation.n_rows
    500
    """

    columns: Any
    size: Any = None
    share: float = 0.2

    def __post_init__(self) -> None:
        columns = tuple(map(_column, _listed(self.columns)))
        if not columns or len(set(columns)) < len(columns):
            raise ValueError(f"blocks need one or more different columns, not {self.columns!r}")
        object.__setattr__(self, "columns", columns)
        object.__setattr__(self, "share", checked_share(self.share))
        if self.size is None:
            return
        sizes = tuple(map(_length, _listed(self.size)))
        if len(sizes) not in (1, len(columns)) or not all(0 < one < math.inf for one in sizes):
            raise ValueError(
                "the size of a block must be a positive number or a timedelta, or one for each "
                f"column, not {self.size!r}"
            )
        object.__setattr__(self, "size", sizes * (len(columns) // len(sizes)))

    def stored_key(self) -> StoredKey:
        return StoredKey("Blocks", columns=self.columns, size=self.size, share=self.share)


@dataclass(frozen=True)
class _ByColumn:
    column: Any
    share: float = 0.2

    def __post_init__(self) -> None:
        object.__setattr__(self, "column", _column(self.column))
        object.__setattr__(self, "share", checked_share(self.share))

    @property
    def columns(self) -> tuple[str | int, ...]:
        return (self.column,)

    def stored_key(self) -> StoredKey:
        return StoredKey(type(self).__name__, column=self.column, share=self.share)


class Groups(_ByColumn):
    """A `holdout` of whole groups. It tells how good a model is for a new station or customer.

    Parameters
    ----------
    column : str or int
        Each row's group, by name or position. A named one is an input only if `features` or
        `inputs` lists it, since a new group's label tells the model nothing.
    share : float
        About so many of the rows are left out.

    Examples
    --------
    >>> import daskrecon
    >>> rows = {"x": [i % 7 for i in range(100)], "station": [i // 10 for i in range(100)]}
    >>> rows["y"] = [x * x for x in rows["x"]]
    >>> model = daskrecon.fit(rows, m=5, holdout=daskrecon.Groups("station"))
    >>> model.validation.n_rows  # two whole stations
    20
    """


class Latest(_ByColumn):
    """A `holdout` of the latest rows. It tells how good a model is at forecasting.

    Parameters
    ----------
    column : str or int
        A time or a number, by name or position. It need not be an input.
    share : float
        About so many of the rows are left out.

    Examples
    --------
    >>> import daskrecon
    >>> rows = {"time": list(range(100)), "y": [t**0.5 for t in range(100)]}
    >>> model = daskrecon.fit(rows, m=5, holdout=daskrecon.Latest("time", share=0.1))
    >>> model.validation.n_rows
    10
    """


Placed: TypeAlias = Blocks | Groups | Latest
HoldoutOption: TypeAlias = float | Placed | None


def withheld(holdout: object, with_roles: Container[object]) -> list[str]:
    """The name of a column of groups that is to be no input."""
    if not isinstance(holdout, Groups) or holdout.column in with_roles:
        return []
    return [holdout.column] if isinstance(holdout.column, str) else []


def checked_share(share: object) -> float:
    if not isinstance(share, Real) or not 0 < float(share) < 1:
        raise ValueError(
            option("holdout") + f" must be a share between 0 and 1, such as 0.2, not {share!r}"
        )
    return float(share)


def _listed(given: object) -> Iterable[object]:
    return given if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _column(key: object) -> str | int:
    if isinstance(key, bool) or not isinstance(key, str | Integral):
        raise ValueError(
            f"a holdout's column is given by its name or position, not by a {type(key).__name__}"
        )
    return key if isinstance(key, str) else int(key)


def _length(size: object) -> float:
    """A duration in seconds, as times are read; NaN for what is no length."""
    if isinstance(size, _DURATIONS):
        return float(np.timedelta64(size).astype("m8[us]") / np.timedelta64(1, "s"))
    return float(size) if isinstance(size, Real) else math.nan
