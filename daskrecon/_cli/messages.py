"""The library's errors and warnings as single lines that name flags, not Python arguments."""

import argparse
import re
import shlex
import sys
from contextlib import suppress

from daskrecon._errors import ClusterError, Option, worded
from daskrecon._storage import secrets

#: Set this environment variable to see tracebacks.
DEBUG = "DASKRECON_DEBUG"

_EXPECTED = (ValueError, OSError, ImportError, ClusterError)


def _flag(name: str) -> str:
    return "-m" if name == "m" else "--" + name.replace("_", "-")


def say(line: str) -> None:
    """Print one line on stderr, with nothing in it that a terminal would act on."""
    line = re.sub(r"\s*[\r\n]\s*", " ", secrets.public(line).strip())
    with suppress(OSError):
        print(f"daskrecon: {printable(line)}", file=sys.stderr, flush=True)


def printable(text: str) -> str:
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def as_flag(option: Option) -> str:
    """What to type for an option."""
    name, value = option.name, option.value
    if option.owner == "daskrecon":
        return f"daskrecon {name}" if name.islower() else _flag(name.lower())
    if name == "inputs" and isinstance(value, dict):
        return " ".join(["--exclude", *(shlex.quote(str(key)) for key in value)])
    if name == "inputs":
        return "a flag"
    if value is False:
        return "--header none" if name == "header" else _flag(f"no_{name}")
    if value is None or value is ... or value is True:
        return _flag(name)
    words = value if isinstance(value, list | tuple) else [value]
    return " ".join([_flag(name), *(shlex.quote(str(word)) for word in words)])


def as_flags(text: str) -> str:
    return worded(text, as_flag)


def for_shell(text: str, args: argparse.Namespace) -> str:
    """A message of the library's, with flags for arguments and without credentials."""
    text = as_flags(text)
    for name in ("data", "output"):
        url, options = getattr(args, name, ""), getattr(args, "storage_options", None)
        text = secrets.redact(text, url, options)
    return text


def of_error(error: Exception, args: argparse.Namespace) -> str:
    if isinstance(error, MemoryError):
        text = f"out of memory ({error})" if str(error) else "out of memory"
    elif isinstance(error, OSError) and error.strerror:
        text = f"{error.filename}: " + error.strerror if error.filename else error.strerror
    elif isinstance(error, _EXPECTED):
        text = str(error)
    else:
        text = f"unexpected {type(error).__name__}: {error}; set {DEBUG}=1 for the traceback"
    lists = (getattr(args, name, None) or () for name in ("target", "features", "categorical"))
    if any("," in name and repr(name) in text for names in lists for name in names):
        text += " (separate several names with spaces, not commas)"
    elif getattr(error, "role", "") == "target" and not getattr(args, "target", None):
        text += "; choose one with --target"
    return for_shell(text, args)
