"""Digests of values that are the same in every process, and in every version.

Checkpoints are keyed by them. So a class of this package says what identifies it, in a method
`stored_key` that returns a `StoredKey`. Only users' objects are hashed by their attributes.
"""

import dataclasses
import dis
import functools
import hashlib
import inspect
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from types import CodeType, FunctionType
from typing import Any

import numpy as np


class StoredKey:
    """A kind and named values. The names are stored, so they stay when the code's names change."""

    def __init__(self, kind: str, /, **values: object) -> None:
        self.kind, self.values = kind, values


def digest(value: object) -> str:
    """Hash arrays, containers, stored keys, functions and objects."""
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
        kind, children = _described(value)
        yield f"{kind}/{len(children)}".encode()
        for child in children:
            yield from _parts(child, (*parents, id(value)))


def _described(value: Any) -> tuple[str, Sequence[object]]:
    if not _is_users(type(value)) and hasattr(value, "stored_key"):
        value = value.stored_key()
    if isinstance(value, StoredKey):
        return value.kind, sorted(value.values.items())
    return type(value).__qualname__, _children(value)


def _children(value: object) -> list[object]:
    if isinstance(value, Mapping):
        return [(key, value[key]) for key in sorted(value, key=repr)]
    if isinstance(value, list | tuple | np.ndarray):
        return list(value)
    if isinstance(value, set | frozenset):
        return [*sorted(map(digest, value))]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if inspect.ismethod(value):
        return [value.__func__, value.__self__]
    if inspect.isfunction(value):
        return [value.__code__, value.__defaults__, value.__kwdefaults__, _surroundings(value)]
    if inspect.iscode(value):
        return [value.co_code, value.co_consts, value.co_names]
    if inspect.ismodule(value) or inspect.isclass(value) or isinstance(value, np.ufunc):
        return [value.__name__]
    if not hasattr(value, "__dict__"):  # slots, dates, paths, dtypes, built-in functions
        with suppress(Exception):
            reduced = value.__reduce_ex__(4)
            return [reduced] if isinstance(reduced, str) else list(reduced[1:3])
        return []
    # A cached property comes and goes without changing what the object is, as does a field that
    # is not compared.
    fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
    ignored = {field.name for field in fields if not field.compare}
    attributes: list[object] = [
        item
        for item in sorted(vars(value).items())
        if item[0] not in ignored
        and not isinstance(getattr(type(value), item[0], None), functools.cached_property)
    ]
    call = inspect.getattr_static(type(value), "__call__", None)
    return [*attributes, call] if inspect.isfunction(call) and _is_users(call) else attributes


def _is_users(defined: FunctionType | type) -> bool:
    return (defined.__module__ or "").partition(".")[0] != "daskrecon"


def _surroundings(function: FunctionType) -> list[object]:
    """What a function closes over; for a user's, also the constants and helpers that it names."""
    found: list[object] = []
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # not assigned yet
            found.append(cell.cell_contents)
    for name in sorted(_globals(function.__code__)) if _is_users(function) else ():
        value = function.__globals__.get(name)
        helper = inspect.isfunction(value) and value.__module__ == function.__module__
        if helper or isinstance(value, str | int | float | tuple | np.generic | np.ndarray):
            found.append(value)
    return found


def _globals(code: CodeType) -> set[str]:
    names = {step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"}
    return names.union(*(_globals(inner) for inner in code.co_consts if inspect.iscode(inner)))
