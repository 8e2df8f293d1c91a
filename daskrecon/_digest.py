"""Digests of values that are the same in every process."""

import functools
import hashlib
import inspect
from collections.abc import Iterator, Mapping

import numpy as np


def digest(value: object) -> str:
    """Hash arrays, containers, functions, and objects by their attributes."""
    hashed = hashlib.sha256()
    for part in _parts(value, ()):
        hashed.update(len(part).to_bytes(8, "little") + part)
    return hashed.hexdigest()[:32]


def _parts(value: object, parents: tuple[int, ...]) -> Iterator[bytes]:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, np.ndarray) and value.dtype != object:
        yield f"{value.dtype.str}{value.shape}".encode()
        yield value.tobytes()
    elif value is None or isinstance(value, str | bytes | int | float):
        yield repr(value).encode()
    elif id(value) not in parents:
        children = _children(value)
        yield f"{type(value).__qualname__}/{len(children)}".encode()
        for child in children:
            yield from _parts(child, (*parents, id(value)))


def _children(value: object) -> list[object]:
    if isinstance(value, Mapping):
        return sorted(value.items(), key=lambda item: repr(item[0]))
    if isinstance(value, list | tuple | np.ndarray):
        return list(value)
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if inspect.isfunction(value):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return [value.__code__, value.__defaults__, cells]
    if inspect.iscode(value):
        return [value.co_code, value.co_consts, value.co_names]
    if inspect.ismodule(value) or inspect.isclass(value) or isinstance(value, np.ufunc):
        return [value.__name__]
    # A cached property comes and goes without changing what the object is.
    return [
        item
        for item in sorted(getattr(value, "__dict__", {}).items())
        if not isinstance(getattr(type(value), item[0], None), functools.cached_property)
    ]
