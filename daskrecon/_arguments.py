"""Checks of plain numeric arguments."""

from numbers import Integral

from daskrecon._errors import option


def whole_number(name: str, value: object, *, least: int) -> int:
    """`value` as an int, or a ValueError that names the argument."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(option(name) + f" must be an integer of at least {least}, not {value!r}")
    return int(value)
