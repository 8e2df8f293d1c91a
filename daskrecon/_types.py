"""Type aliases shared by every layer."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

#: What a pass hands up the tree. Plain arrays, so that a checkpoint can hold it without pickle.
Partial: TypeAlias = dict[str, Array]


def prefixed(group: str, arrays: Partial) -> Partial:
    return {f"{group}/{name}": array for name, array in arrays.items()}


def under(group: str, arrays: Partial) -> Partial:
    """The inverse of `prefixed`. Other arrays are left out."""
    start = f"{group}/"
    return {name.removeprefix(start): v for name, v in arrays.items() if name.startswith(start)}
