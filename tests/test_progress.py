"""Progress on a terminal, in a notebook and in a log."""

import fcntl
import logging
import os
import pty
import re
import struct
import sys
import termios
import threading
from contextlib import suppress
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
        assert re.search(rf"^daskrecon: {stage}: done, .* [\d,]+ \w+/s$", err, re.M)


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

        cell("import sys; sys.modules['ipywidgets'] = None")
        text = "".join(said.get("text", "") for said in cell(FIT))
        assert all(f"\r{stage}: 100%" in text for stage in STAGES)
