"""Type aliases shared by every layer."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

#: What a pass hands up the tree. Plain arrays, so that a checkpoint can hold it without pickle.
Partial: TypeAlias = dict[str, Array]
