"""What a program can see of daskrecon: its names, signatures and flags, as plain data."""

import argparse
import dataclasses
import importlib
import inspect

from daskrecon._cli.parser import build


def resolve(name):
    """The object behind a name such as `daskrecon.plot:effects` or `daskrecon:Model.predict`."""
    module, _, path = name.partition(":")
    found = importlib.import_module(module)
    for part in path.split("."):
        fields = dataclasses.fields(found) if dataclasses.is_dataclass(found) else ()
        if part in {field.name for field in fields}:
            return None
        found = getattr(found, part)
    return found


def signature(function):
    """Each parameter as "kind name" or "kind name=default", in order."""
    return [
        f"{p.kind.name.lower()} {p.name}" + ("" if p.default is p.empty else f"={p.default!r}")
        for p in inspect.signature(function).parameters.values()
    ]


def commands():
    """For each command, its positional arguments in order and its flags."""
    (action,) = (a for a in build()._actions if isinstance(a, argparse._SubParsersAction))
    return {name: _arguments(parser) for name, parser in action.choices.items()}


def _arguments(parser):
    return {
        "positional": [a.dest for a in parser._actions if not a.option_strings],
        "flags": {
            flag: {
                "words": action.nargs,
                "default": action.default,
                "required": action.required,
                "choices": action.choices and list(action.choices),
            }
            for action in parser._actions
            for flag in action.option_strings
        },
    }
