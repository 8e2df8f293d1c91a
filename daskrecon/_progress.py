"""Progress of each stage: a bar on a terminal or in a notebook, plain lines in a log."""

import importlib.util
import logging
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, Literal, TypeAlias

from daskrecon._imports import imported

ProgressOption: TypeAlias = bool | Literal["log"] | None

logger = logging.getLogger("daskrecon")

_LINE_SECONDS = 5.0
#: Left to itself, a bar appears only for a stage that makes the user wait.
_BAR_DELAY = 0.5


def _tqdm() -> Any:
    return imported("tqdm").tqdm


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _on_terminal() -> bool:
    with suppress(AttributeError, ValueError):  # stderr may be absent, replaced or closed
        return sys.stderr.isatty()
    return False


def _width() -> dict[str, Any]:
    # Some terminals report a size of zero, and tqdm then finds no room for the bar.
    with suppress(AttributeError, OSError, ValueError):
        if not all(os.get_terminal_size(sys.stderr.fileno())):
            return {"ncols": 100, "nrows": 24}
    return {"dynamic_ncols": True}


class Progress:
    """Where progress goes. Lines also go to the "daskrecon" logger, at level INFO."""

    def __init__(self, option: ProgressOption = None) -> None:
        if option not in (None, True, False, "log"):
            raise ValueError(f'progress must be None, True, False or "log", not {option!r}')
        watched = _in_notebook() or _on_terminal()
        self._bars = watched and option in (None, True)
        self._asked = bool(option)
        self._delay = _BAR_DELAY if option is None else 0.0

    def say(self, message: str) -> None:
        """Report one line."""
        self._line(message, self._asked)

    def _line(self, message: str, shown: bool) -> None:
        logger.info(message)
        if shown and sys.stderr is not None:
            # A log that has gone away is no reason to lose hours of work.
            with suppress(OSError, ValueError):
                write = _tqdm().write if self._bars else print
                write(f"daskrecon: {message}", file=sys.stderr)
                sys.stderr.flush()

    @contextmanager
    def stage(self, label: str, total: int, unit: str = "rows") -> Iterator[Callable[..., None]]:
        """Yield `advance(count)`; `advance(count, reused=True)` counts without raising the rate."""
        bar = self._bar(label, total, unit) if self._bars else None
        started = spoke = time.monotonic()
        done = fresh = 0

        def say(message: str) -> None:
            self._line(message, self._asked and bar is None)

        def rate() -> float:
            return fresh / max(time.monotonic() - started, 1e-9)

        def advance(count: int, reused: bool = False) -> None:
            nonlocal done, fresh, spoke
            done += count
            fresh += 0 if reused else count
            if bar is not None:
                bar.total = max(total, done)
                bar.initial += count if reused else 0
                bar.update(count)
            if fresh and done < total and time.monotonic() - spoke >= _LINE_SECONDS:
                spoke = time.monotonic()
                left = _tqdm().format_interval((total - done) / rate())
                say(f"{label}: {done / total:.0%}, {rate():,.0f} {unit}/s, {left} left")

        say(f"{label}: started, {total:,} {unit}")
        try:
            yield advance
            if bar is not None:
                bar.total = done  # a stage may converge before its budget is spent
        finally:
            if bar is not None:
                bar.close()
        seconds = time.monotonic() - started
        say(f"{label}: done, {done:,} {unit} in {seconds:.1f} s, {rate():,.0f} {unit}/s")

    def _bar(self, label: str, total: int, unit: str) -> Any:
        kind = _tqdm()
        if _in_notebook() and importlib.util.find_spec("ipywidgets"):
            kind = importlib.import_module("tqdm.notebook").tqdm
        return kind(
            desc=label,
            total=total,
            unit=f" {unit}",
            unit_scale=total >= 1000,
            delay=self._delay,
            smoothing=0,
            **_width(),
        )
