"""How loops are compiled: once, for one signature, without the GIL, and cached where possible."""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba import types
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from daskrecon._forks import process_lock

#: Sums may be reordered and fused, but NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
}
#: Without reference counts an array cannot be made, and code compiles in half the time.
_UNCOUNTED = {**_OPTIONS, "_nrt": False}
INNER_OPTIONS: Any = {**_UNCOUNTED, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_compiling = process_lock()

#: For a function that only loops call. Its arithmetic is done in the order written.
inlined: Any = numba.njit(**{**_OPTIONS, "fastmath": {"contract"}}, forceinline=True)
#: For a larger function that only loops call.
inner: Any = numba.njit(**INNER_OPTIONS)
HAS_AVX512 = "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2]
real, whole, position, flag = types.float64, types.int64, types.int32, types.boolean


def given(axes: int, dtype: Any = real) -> Any:
    """The type of a C-contiguous array that a loop only reads."""
    return types.Array(dtype, axes, "C", readonly=True)


def written(axes: int, dtype: Any = real) -> Any:
    return types.Array(dtype, axes, "C")


def loop(
    *signature: Any, allocates: bool = True
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Compile at the first call."""
    options = _OPTIONS if allocates else _UNCOUNTED

    def decorate(function: Callable[..., None]) -> Callable[..., None]:
        ready: list[Any] = []

        @functools.wraps(function)
        def call(*arguments: Any) -> None:
            if not ready:
                with _compiling:
                    ready[:] = ready or [_compile(function, types.void(*signature), options)]
            ready[0](*arguments)

        return call

    return decorate


def _compile(function: Callable[..., None], signature: Any, options: dict[str, Any]) -> Any:
    try:
        # Numba numbers the entries under one name without a lock, so processes that start at once
        # can swap their code. With a name for each signature and target there is one entry.
        function.__qualname__ = f"{function.__name__}_{_target(signature)}"
        return numba.njit(signature, cache=True, **options)(function)
    except Exception:  # no folder can be written, or the cache is damaged
        return numba.njit(signature, **options)(function)


def _target(signature: Any) -> str:
    """A digest of it, of Numba's version, and of the system, processor and features.

    Numba sees a change only in a loop's own file, so the files that loops call are in it too.
    """
    machine = cpu_target.target_context.codegen().magic_tuple()
    target = (signature, numba.__version__, machine, _called())
    return hashlib.sha256(repr(target).encode()).hexdigest()[:12]


@functools.cache
def _called() -> list[bytes]:
    return [Path(__file__).with_name(name).read_bytes() for name in ("blocks.py", "loops.py")]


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
