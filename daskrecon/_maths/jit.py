"""How loops are compiled: once, for one signature, without the GIL, and cached where possible."""

import functools
import threading
from collections.abc import Callable
from typing import Any

import numba
from numba import types
from numba.extending import intrinsic

#: Sums may be reordered and fused, but NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
}
_compiling = threading.Lock()

#: For a function that only loops call. Its arithmetic is done in the order written.
inlined: Any = numba.njit(**{**_OPTIONS, "fastmath": {"contract"}}, forceinline=True)
real, whole, position, flag = types.float64, types.int64, types.int32, types.boolean


def given(axes: int, dtype: Any = real) -> Any:
    """The type of a C-contiguous array that a loop only reads."""
    return types.Array(dtype, axes, "C", readonly=True)


def written(axes: int, dtype: Any = real) -> Any:
    return types.Array(dtype, axes, "C")


def loop(*signature: Any) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Compile at the first call.

    With one signature there is one cache entry, so processes that start at once cannot mix up
    each other's files.
    """

    def decorate(function: Callable[..., None]) -> Callable[..., None]:
        ready: list[Any] = []

        @functools.wraps(function)
        def call(*arguments: Any) -> None:
            if not ready:
                with _compiling:
                    ready[:] = ready or [_compile(function, types.void(*signature))]
            ready[0](*arguments)

        return call

    return decorate


def _compile(function: Callable[..., None], signature: Any) -> Any:
    try:
        return numba.njit(signature, cache=True, **_OPTIONS)(function)
    except Exception:  # no folder can be written, or the cache is damaged
        return numba.njit(signature, **_OPTIONS)(function)


def _bits(source: Any, target: Any) -> Any:
    def typed(context: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.bitcast(arguments[0], context.get_value_type(target))

        return target(source), generate

    return intrinsic(typed)


#: The same bits as another type.
bits_of_double, double_of_bits = _bits(real, whole), _bits(whole, real)
bits_of_single, single_of_bits = (
    _bits(types.float32, types.int32),
    _bits(types.int32, types.float32),
)
