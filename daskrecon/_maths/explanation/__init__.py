"""What any function of rows owes to each input. It needs only NumPy and SciPy."""

from collections.abc import Callable
from typing import TypeAlias

from daskrecon._types import Array

#: From rows (k, d) to values (k, t).
Function: TypeAlias = Callable[[Array], Array]

#: The most inputs, over all rows, that one call of a function is given.
VALUES_AT_ONCE = 1 << 21
#: A change in a function of less than this share of its size is rounding.
ROUNDING = 1e-13
