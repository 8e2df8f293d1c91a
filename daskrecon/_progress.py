"""Progress of each stage: a bar on a terminal or in a notebook, plain lines in a log."""

import importlib.util
import logging
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, TypeAlias

from daskrecon._forks import process_lock
from daskrecon._imports import imported

ProgressOption: TypeAlias = bool | Literal["log"] | None

logger = logging.getLogger("daskrecon")

_LINE_SECONDS = 5.0
#: Left to itself, a bar appears only for a stage that makes the user wait.
_BAR_DELAY = 0.5
_TICK_SECONDS = 0.5

_displaying = process_lock()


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


def _interval(seconds: float) -> str:
    return _tqdm().format_interval(seconds)


def _bar(**options: Any) -> Any:
    kind = _tqdm()
    if _in_notebook() and importlib.util.find_spec("ipywidgets"):
        kind = importlib.import_module("tqdm.notebook").tqdm
    # With `miniters=0`, an update of nothing still moves the clock.
    return kind(miniters=0, smoothing=0, **options, **_width())


@dataclass(eq=False)
class _Stage:
    label: str
    total: int | None  #: None if the length is unknown
    unit: str
    started: float
    done: int = 0
    reused: int = 0  #: the part of `done` that an earlier run did
    bar: Any = None

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.started

    @property
    def rate(self) -> float:
        return (self.done - self.reused) / max(self.seconds, 1e-9)

    @property
    def speed(self) -> str:
        rate = self.rate
        return f"{rate:,.0f} {self.unit}/s" if rate >= 10 else f"{rate:.2g} {self.unit}/s"

    def status(self) -> str:
        if self.total is None or self.done >= self.total:
            return f"{self.label}: {_interval(self.seconds)} so far"
        share = f"{self.done / self.total:.0%}"
        if self.done == self.reused:
            return f"{self.label}: {share}, {_interval(self.seconds)} so far"
        left = (self.total - self.done) / self.rate
        return f"{self.label}: {share}, {self.speed}, {_interval(left)} left"

    def close_bar(self) -> None:
        if self.bar is not None:
            self.bar.close()
            self.bar = None


class Progress:
    """Where progress goes. Lines also go to the "daskrecon" logger, at level INFO.

    Stages nest, and the innermost is reported. While any is open a thread keeps the display
    current, since one task or one step of the driver's can take minutes.
    """

    def __init__(self, option: ProgressOption = None) -> None:
        if option not in (None, True, False, "log"):
            raise ValueError(f'progress must be None, True, False or "log", not {option!r}')
        watched = _in_notebook() or _on_terminal()
        self._bars = watched and option in (None, True)
        self._asked = bool(option)
        self._delay = _BAR_DELAY if option is None else 0.0
        self._stages: list[_Stage] = []
        self._last_line = time.monotonic()

    def say(self, message: str) -> None:
        """Report one line."""
        self._line(message, self._asked)

    @contextmanager
    def stage(self, label: str, total: int, unit: str = "rows") -> Iterator[Callable[..., None]]:
        """Yield `advance(count)`; `advance(count, reused=True)` counts without raising the rate."""
        stage = _Stage(label, total, unit, time.monotonic())
        with self._opened(stage):
            with _displaying:
                self._clear_steps()
                if self._bars:
                    scaled = total >= 1000
                    stage.bar = _bar(
                        desc=label,
                        total=total,
                        unit=f" {unit}",
                        unit_scale=scaled,
                        delay=self._delay,
                    )
                self._report(f"{label}: started, {total:,} {unit}")
            yield partial(self._advance, stage)
            if stage.bar is not None:
                stage.bar.total = stage.done  # a stage may converge before its budget is spent
        self._report(
            f"{label}: done, {stage.done:,} {unit} in {stage.seconds:.1f} s, {stage.speed}"
        )

    def step(self, label: str) -> AbstractContextManager[None]:
        """A stage of unknown length. It is shown only if it makes the user wait."""
        return self._opened(_Stage(label, None, "", time.monotonic()))

    @contextmanager
    def _opened(self, stage: _Stage) -> Iterator[None]:
        followed = self._bars or self._asked or logger.isEnabledFor(logging.INFO)
        with self._ticking() if followed and not self._stages else nullcontext():
            with _displaying:
                self._stages.append(stage)
            try:
                yield
            finally:
                with _displaying:
                    self._stages.remove(stage)
                    stage.close_bar()

    @contextmanager
    def _ticking(self) -> Iterator[None]:
        over = threading.Event()

        def keep_ticking() -> None:
            # A display that has gone away is no reason to print a traceback.
            with suppress(OSError, ValueError):
                while not over.wait(_TICK_SECONDS):
                    self._tick()

        thread = threading.Thread(target=keep_ticking, name="daskrecon-progress", daemon=True)
        thread.start()
        try:
            yield
        finally:
            over.set()
            thread.join()

    def _tick(self) -> None:
        with _displaying:
            lasting = [s for s in self._stages if s.total is not None or s.seconds >= _TICK_SECONDS]
            if not lasting:
                return
            stage = lasting[-1]
            self._clear_steps(but=stage)
            if self._bars and stage.total is None and stage.seconds >= self._delay:
                self._draw_step(stage)
            elif stage.bar is not None:
                stage.bar.update(0)
            self._report_if_due(stage)

    def _draw_step(self, step: _Stage) -> None:
        if step.bar is None:
            step.bar = _bar(desc=step.status(), bar_format="{desc}", leave=False)
        else:
            step.bar.set_description_str(step.status())

    def _clear_steps(self, but: _Stage | None = None) -> None:
        for stage in self._stages:
            if stage.total is None and stage is not but:
                stage.close_bar()

    def _advance(self, stage: _Stage, count: int, reused: bool = False) -> None:
        assert stage.total is not None
        with _displaying:
            stage.done += count
            stage.reused += count if reused else 0
            if stage.bar is not None:
                stage.bar.total = max(stage.total, stage.done)
                stage.bar.initial = stage.reused
                stage.bar.update(count)
            if stage.reused < stage.done < stage.total:
                self._report_if_due(stage)

    def _report_if_due(self, stage: _Stage) -> None:
        if time.monotonic() - self._last_line >= _LINE_SECONDS:
            self._report(stage.status())

    def _report(self, message: str) -> None:
        """A line that a bar takes the place of."""
        self._line(message, self._asked and not self._bars)

    def _line(self, message: str, shown: bool) -> None:
        with _displaying:
            self._last_line = time.monotonic()
            logger.info(message)
            if shown and sys.stderr is not None:
                # A log that has gone away is no reason to lose hours of work.
                with suppress(OSError, ValueError):
                    write = _tqdm().write if self._bars else print
                    write(f"daskrecon: {message}", file=sys.stderr)
                    sys.stderr.flush()
