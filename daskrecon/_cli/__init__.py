"""The command line: results on stdout, and progress, warnings and errors on stderr."""

import argparse
import io
import logging
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NoReturn

from daskrecon._cli import messages
from daskrecon._cli.parser import UsageError, parse
from daskrecon._errors import DataWarning

#: As a shell reports a program that SIGINT, SIGPIPE or SIGTERM ended.
_INTERRUPTED, _BROKEN_PIPE, _TERMINATED = 130, 141, 143


class _Terminated(KeyboardInterrupt):
    """SIGTERM, which is cleaned up after as Ctrl-C is."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return the exit status."""
    if argv is None and not os.environ.get(messages.DEBUG):
        # Dask logs tracebacks for failures that we report in a line, some only as Python exits.
        # A caller that passes `argv` is another program, whose logging is left alone.
        logging.disable()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # λ must not fail in an ASCII locale
    try:
        status = _run(argv)
        sys.stdout.flush()
        return status
    except BrokenPipeError:
        _discard_output()
        return _BROKEN_PIPE
    except KeyboardInterrupt as interruption:
        messages.say("interrupted")
        return _TERMINATED if isinstance(interruption, _Terminated) else _INTERRUPTED
    except OSError as error:  # stdout is on a full disk
        _discard_output()
        messages.say(f"error: cannot print the result: {error.strerror}")
        return 1


def _run(argv: Sequence[str] | None) -> int:
    try:
        args = parse(argv)
    except SystemExit:  # after --help or --version
        return 0
    except UsageError as error:
        messages.say(f"error: {error}")
        return 2
    try:
        with _warnings_as_lines(args), _termination_as_interrupt():
            result = args.run(args)
    except Exception as error:
        if os.environ.get(messages.DEBUG):
            raise
        messages.say(f"error: {messages.of_error(error, args)}")
        return 1
    if result is not None:
        print(result.json() if args.json else result.text)
    return 0


@contextmanager
def _warnings_as_lines(args: argparse.Namespace) -> Iterator[None]:
    said = set()

    def show(message: Warning | str, *where: Any, **more: Any) -> None:
        if (
            line := messages.for_shell(getattr(message, "worded", None) or str(message), args)
        ) not in said:
            said.add(line)
            messages.say(f"warning: {line}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", DataWarning)
        warnings.showwarning = show
        yield


@contextmanager
def _termination_as_interrupt() -> Iterator[None]:
    def interrupt(*_: object) -> NoReturn:
        raise _Terminated

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


def _discard_output() -> None:
    """Python flushes stdout again as it exits, and would complain."""
    with suppress(OSError, ValueError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
