"""Type aliases shared by every layer."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

#: What a pass hands up the tree. Plain arrays, so that a checkpoint can hold it without pickle.
Partial: TypeAlias = dict[str, Array]


def prefixed(group: str, arrays: Partial) -> Partial:
    return {f"{group}/{name}": array for name, array in arrays.items()}


def concatenated(parts: Sequence[Partial]) -> Partial:
    """Each array of the first part, followed by its namesakes in the others."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def summed(parts: Sequence[Partial]) -> Partial:
    """Each array of the first part, plus its namesakes in the others, added in their order."""
    return {name: sum((part[name] for part in parts[1:]), parts[0][name]) for name in parts[0]}


def under(group: str, arrays: Partial) -> Partial:
    """The inverse of `prefixed`. Other arrays are left out."""
    start = f"{group}/"
    return {name.removeprefix(start): v for name, v in arrays.items() if name.startswith(start)}
