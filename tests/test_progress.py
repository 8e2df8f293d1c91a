"""Progress on a terminal, in a notebook and in a log."""

import fcntl
import logging
import os
import pkgutil
import pty
import re
import struct
import sys
import termios
import threading
import time
from contextlib import nullcontext, suppress
from types import SimpleNamespace

import numpy as np
import pytest

import daskrecon
from daskrecon import _progress
from daskrecon._progress import Progress

STAGES = ("scan", "knot search", "tuning", "Gram matrix")
SETUP = """
import numpy as np, daskrecon
X = np.random.default_rng(0).random((500, 2))
budget = daskrecon.Budget(subsets=10, iterations=2)
"""
FIT = "daskrecon.fit(X, X[:, 0] ** 2, m=6, kernel='gaussian', budget=budget, progress=True);"
SLOW_STEP = """
import time
progress = daskrecon._progress.Progress()
with progress.step("curves"):
    while progress._stages[0].bar is None:
        time.sleep(0.01)
"""


def fit(progress):
    X = np.random.default_rng(0).random((500, 2))
    budget = daskrecon.Budget(subsets=10, iterations=2)
    return daskrecon.fit(X, X[:, 0] ** 2, m=6, kernel="gaussian", budget=budget, progress=progress)


@pytest.mark.parametrize("option", [True, "log"])
def test_a_log_gets_plain_lines_for_every_stage(capsys, option):
    fit(option)
    out, err = capsys.readouterr()
    assert not out
    assert not set(err) & set("\r\x1b")
    for stage in STAGES:
        assert re.search(rf"^daskrecon: {stage}: done, .* [\d,.]+ \w+/s$", err, re.M)


@pytest.mark.parametrize("option", [None, False])
def test_unasked_it_goes_only_to_the_logger(capsys, caplog, option):
    with caplog.at_level(logging.INFO, "daskrecon"):
        fit(option)
    assert capsys.readouterr() == ("", "")
    assert all(f"{stage}: done" in caplog.text for stage in STAGES)


def test_rate_and_time_left_leave_out_what_was_reused(capsys, monkeypatch):
    now = [0.0]
    monkeypatch.setattr(_progress, "time", SimpleNamespace(monotonic=lambda: now[0]))
    with Progress("log").stage("pass", 100_000) as advance:
        advance(40_000, reused=True)
        for now[0] in (1.0, 10.0, 11.0):
            advance(10_000)
    assert capsys.readouterr().err.splitlines()[1:-1] == [
        "daskrecon: pass: 60%, 2,000 rows/s, 00:20 left"
    ]


@pytest.fixture
def clock(monkeypatch):
    """Sets the time of the stages, and lets the display catch up."""
    now = [0.0]
    monkeypatch.setattr(_progress, "time", SimpleNamespace(monotonic=lambda: now[0]))
    monkeypatch.setattr(Progress, "_ticking", lambda self: nullcontext())

    def wait_until(seconds, progress):
        now[0] = seconds
        progress._tick()

    return wait_until


def lines(capsys):
    return [line.removeprefix("daskrecon: ") for line in capsys.readouterr().err.splitlines()]


def test_lines_go_on_while_long_tasks_run(capsys, clock):
    progress = Progress("log")
    with progress.stage("kernel", 4, "tasks") as advance:
        clock(4, progress)
        clock(20, progress)
        advance(1)
        clock(25, progress)
        advance(3)
        clock(40, progress)
    assert lines(capsys) == [
        "kernel: started, 4 tasks",
        "kernel: 0%, 00:20 so far",
        "kernel: 25%, 0.04 tasks/s, 01:15 left",
        "kernel: 00:40 so far",
        "kernel: done, 4 tasks in 40.0 s, 0.1 tasks/s",
    ]


def test_the_innermost_step_that_lasts_is_named(capsys, clock):
    progress = Progress("log")
    with progress.step("outer"):
        with progress.step("brief"):
            clock(1, progress)
        with progress.step("inner"):
            clock(7, progress)
            with progress.stage("empty", 0):
                clock(12, progress)
        clock(16.9, progress)
        with progress.step("just begun"):
            clock(17, progress)
    assert lines(capsys) == [
        "inner: 00:06 so far",
        "empty: started, 0 rows",
        "empty: 00:05 so far",
        "empty: done, 0 rows in 5.0 s, 0 rows/s",
        "outer: 00:17 so far",
    ]


@pytest.fixture
def eager(monkeypatch):
    monkeypatch.setattr(_progress, "_TICK_SECONDS", 0.01)
    monkeypatch.setattr(_progress, "_LINE_SECONDS", 0)


def wait_for(text, caplog):
    deadline = time.monotonic() + 60
    while text not in caplog.text:
        assert time.monotonic() < deadline, f"{text!r} was never reported"
        time.sleep(0.01)


@pytest.mark.parametrize(
    ("function", "label"),
    [
        ("_fitting.job.open_source", "opening the data"),
        ("_fitting.fit.fit_call", "computing on the driver"),
        ("_fitting.inputs.Inputs.warped", "learning the inputs"),
        ("_fitting.candidates.FirstBasis.fit", "fitting the basis"),
    ],
)
def test_a_slow_step_of_a_fit_is_named(eager, caplog, monkeypatch, function, label):
    original = pkgutil.resolve_name(f"daskrecon.{function}")

    def slow(*arguments, **keywords):
        wait_for(f"{label}: 00:", caplog)
        return original(*arguments, **keywords)

    monkeypatch.setattr(f"daskrecon.{function}", slow)
    with caplog.at_level(logging.INFO, "daskrecon"):
        fit(False)


def threads():
    return [thread for thread in threading.enumerate() if thread.name == "daskrecon-progress"]


def test_one_thread_runs_while_progress_is_followed_and_ends_with_an_error():
    def interrupted(progress, count):
        with progress.step("outer"), progress.stage("inner", 1):
            assert len(threads()) == count
            raise KeyboardInterrupt

    for option, count in [("log", 1), (False, 0)]:
        with pytest.raises(KeyboardInterrupt):
            interrupted(Progress(option), count)
        assert not threads()


def test_a_log_that_has_gone_does_not_end_the_fit(monkeypatch):
    with open(os.devnull, "w") as closed:
        monkeypatch.setattr(sys, "stderr", closed)
    assert fit(True).n_rows == 500


def test_a_wrong_option():
    with pytest.raises(ValueError, match=r"progress must be .* not 'bar'"):
        fit("bar")


def on_terminal(call, size):
    ours, theirs = pty.openpty()
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("4H", *size, 0, 0))
    shown = []

    def read():
        with suppress(OSError), open(ours, "rb", buffering=0) as screen:
            while data := screen.read(4096):
                shown.append(data)

    (reader := threading.Thread(target=read)).start()
    with open(theirs, "w") as terminal, pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "stderr", terminal)
        call()
    reader.join()
    return b"".join(shown).decode()


@pytest.mark.parametrize("size", [(24, 110), (0, 0)])
def test_a_terminal_gets_bars_with_rate_and_time_left(size):
    shown = on_terminal(lambda: fit(True), size)
    for stage in STAGES:
        assert re.search(rf"\r{stage}: 100%\|.*\[\d\d:\d\d<00:00, .*(rows|subsets)", shown)
    assert "started" not in shown


def test_by_default_a_terminal_gets_bars_for_slow_stages_only(monkeypatch):
    monkeypatch.setattr(_progress, "_BAR_DELAY", 1000)
    assert on_terminal(lambda: fit(None), (24, 80)) == ""
    monkeypatch.setattr(_progress, "_BAR_DELAY", 0)
    assert "Gram matrix: 100%" in on_terminal(lambda: fit(None), (24, 80))
    assert on_terminal(lambda: fit(False), (24, 80)) == ""


def test_a_terminal_shows_a_slow_step_and_then_clears_it(clock):
    def call():
        progress = Progress()
        with progress.step("curves"):
            clock(3, progress)
            clock(4, progress)
            with progress.stage("pass", 1) as advance:
                advance(1)
            clock(9, progress)

    shown = on_terminal(call, (24, 80))
    assert re.findall(r"curves: (\S+) so far", shown) == ["00:03", "00:04", "00:09"]
    assert "\n" not in shown
    assert re.search(r"\r +\r$", shown)


def test_a_bar_appears_before_the_first_task_ends(clock, monkeypatch):
    def call():
        progress = Progress()
        with progress.stage("kernel", 2, "tasks"):
            time.sleep(0.2)  # past the delay, and past tqdm's least interval
            clock(1, progress)

    monkeypatch.setattr(_progress, "_BAR_DELAY", 0.1)
    assert re.search(r"\rkernel: +0%\|.* 0/2 ", on_terminal(call, (24, 80)))


def test_a_notebook_gets_widgets_or_else_text_bars(tmp_path, monkeypatch):
    pytest.importorskip("ipywidgets")
    pytest.importorskip("ipykernel")
    from jupyter_client.manager import run_kernel

    for name in ("IPYTHONDIR", "JUPYTER_RUNTIME_DIR", "JUPYTER_DATA_DIR"):
        monkeypatch.setenv(name, str(tmp_path))

    def cell(code):
        said = []
        reply = kernel.execute_interactive(code, output_hook=said.append, timeout=120)
        assert reply["content"]["status"] == "ok", reply["content"]
        return [message["content"] for message in said]

    with run_kernel(startup_timeout=120) as kernel:
        cell(SETUP)
        shown = [said["data"] for said in cell(FIT) if "text/plain" in said.get("data", ())]
        assert all("application/vnd.jupyter.widget-view+json" in data for data in shown)
        assert {data["text/plain"].partition(":")[0] for data in shown} >= set(STAGES)

        shown = [said["data"] for said in cell(SLOW_STEP) if "text/plain" in said.get("data", ())]
        assert shown[0]["text/plain"].startswith("curves: 00:")
        assert "application/vnd.jupyter.widget-view+json" in shown[0]

        cell("import sys; sys.modules['ipywidgets'] = None")
        text = "".join(said.get("text", "") for said in cell(FIT))
        assert all(f"\r{stage}: 100%" in text for stage in STAGES)
