"""Whatever goes wrong, there is one line that says what to type, and nothing is lost."""

import os
import signal
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
import zarr

import daskrecon

QUICK = "-m 4 --subsets 5 --tune none -q"
PROGRAM = [sys.executable, "-m", "daskrecon"]


@pytest.fixture
def no_work(monkeypatch):
    monkeypatch.setattr(daskrecon, "fit", lambda *_, **__: pytest.fail("the fit was started"))


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("", "COMMAND"),
        ("train", "invalid choice"),
        ("fit data.csv", "-o"),
        ("fit data.csv -o m --targ y", "does not take --targ"),
        ("fit data.csv -o m -m 0", "at least 1 or auto or all, not '0'"),
        ("fit data.csv -o m -m 2.5", "whole number"),
        ("fit data.csv -o m -m nan", "whole number"),
        ("fit data.csv -o m --penalty nan", "gcv or a number"),
        ("fit data.csv -o m --header 0", "or none"),
        ("fit data.csv -o m --storage-options []", "JSON object"),
        ("score a.model data.csv --tls-cert c.pem", "--scheduler"),
    ],
)
def test_usage(run, line, expected):
    assert expected in run(line).error(status=2)


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("fit absent.zarr -o m", "absent.zarr"),
        ("fit data.csv -o m --target z", "it has 'a', 'b', 'y'"),
        ("fit data.csv -o m --features a,b", "spaces, not commas"),
        ("fit data.csv -o m --interpolator spline", "--features, or use --interpolator gp"),
        ("fit data.csv -o m --sep ab", "--sep must be"),
        ("info data.csv", "not a daskrecon model"),
        ("score absent.model data.csv", "does not exist"),
        ("score a.model data.csv --scheduler nonsense", "tcp://"),
        ("demo --dir data.csv", "--dir must be a folder"),
    ],
)
def test_bad_input(run, line, expected):
    assert expected in run(line).error()


@pytest.mark.parametrize(
    ("content", "remedy", "flags"),
    [
        ("x,z\n1,1\n2,4\n3,9\n", "choose one with --target", "--target z"),
        ("x,y\n1,1\n2,\n3,9\n4,16\n", "with --missing drop", "--missing drop"),
        ("x,y\n01/02/2024,1\n02/03/2024,4\n", "--dayfirst or --no-dayfirst", "--dayfirst"),
        ("x;y\n1,000;1\n2,500;4\n3,250;9\n", "--decimal to", "--decimal ,"),
        (
            "x,y\n" + "".join(f"{i},{i}\n" for i in range(200)) + "lost,1\n",
            "use --na-values (if",
            "--na-values lost --missing drop",
        ),
    ],
    ids=["target", "missing", "dayfirst", "decimal", "na-values"],
)
def test_the_remedy_is_a_flag_that_works(run, content, remedy, flags):
    Path("odd.csv").write_text(content)
    message = run(f"fit odd.csv -o m {QUICK}").error()
    assert remedy in message
    assert "read option" not in message
    assert run(f"fit odd.csv -o m {QUICK} {flags}").status == 0


IDS = "x,z,y\n" + "".join(f"n{i}x,{i},{i}\n" for i in range(3000))


@pytest.mark.parametrize(
    ("content", "flags", "expected"),
    [
        ("x,y\n1,2\n", "--encoding klingon", "--encoding must be"),
        ("x,y\n1,2\n", "--header 9", "--header 9 is set"),
        ("1,2\n3,4\n", "--target z", "no header was found; --header gives its line"),
        ("x,y\n1,2\n", "--checkpoint memory://c", "--checkpoint must be a folder"),
        (
            "x,y\n1,2\n",
            "--interpolator spline --kernel gaussian --trend none",
            "--kernel or --trend",
        ),
        ("x,y\n" + "1,2\n" * 10_001, "-m all", "use -m auto, or a number such as -m 1000"),
        (IDS, "", "list it in --categorical"),
    ],
    ids=["encoding", "header", "no header", "checkpoint", "interpolator", "m", "ids"],
)
def test_an_error_names_flags(run, content, flags, expected):
    Path("odd.csv").write_text(content)
    assert expected in run(f"fit odd.csv -o m -q {flags}").error()


def test_a_converted_table_keeps_the_flags_of_a_column_that_it_left_out(run):
    Path("odd.csv").write_text(IDS)
    assert "in --categorical" in run("convert odd.csv odd.zarr -q").err
    assert "in --categorical" in run("fit odd.zarr -o m -q --features x").error()


def test_absent_chunks(run):
    group = zarr.open_group("holes.zarr")
    group.create_array("X", data=np.arange(1.0, 41)[:, None])
    group.create_array("y", data=np.arange(40.0) // 10, chunks=(10,))
    assert run(f"fit holes.zarr -o m {QUICK}").error().endswith("pass --absent-chunks fill")
    assert run(f"fit holes.zarr -o m {QUICK} --absent-chunks fill").status == 0


def test_a_warning_is_one_line_even_when_quiet(run):
    Path("ids.csv").write_text("id,x\n" + "".join(f"n{i}x,{i}\n" for i in range(3000)))
    done = run("convert ids.csv ids.zarr -q")
    (line,) = done.err.splitlines()
    assert done.status == 0
    assert line.startswith("daskrecon: warning: ")
    assert "'id'" in line


@pytest.mark.usefixtures("no_work")
@pytest.mark.parametrize(
    ("out", "expected"),
    [
        ("absent/m", "does not exist"),
        (".", "a folder"),
        ("new/", "a folder"),
        ("''", "a folder"),
        ("-", "not an ordinary file"),
        ("pipe --overwrite", "not an ordinary file"),
        ("memory://m", "local file"),
        ("a.model", "pass --overwrite"),
        ("data.csv --overwrite", "would change the input"),
        ("link --overwrite", "would change the input"),
        ("m" * 300, "too long"),
    ],
)
def test_the_output_is_checked_before_the_fit(run, out, expected):
    os.symlink("data.csv", "link")
    os.mkfifo("pipe")
    assert expected in run(f"fit data.csv -o {out}").error()


@pytest.mark.usefixtures("no_work")
@pytest.mark.skipif(os.geteuid() == 0, reason="root may write anywhere")
def test_a_read_only_folder(run):
    Path("locked").mkdir(0o555)
    assert "Permission denied" in run("fit data.csv -o locked/m").error()


@pytest.mark.parametrize(
    "line",
    [
        "fit '*.csv' -o data.csv",
        "fit data.zarr -o data.zarr/zarr.json",
        "predict a.model data.csv -o data.csv",
        "predict a.model data.zarr -o data.zarr",
        "predict old.zarr/kept.model data.csv -o old.zarr",
        "report a.model data.csv -o a.model",
        "report a.model data.csv -o data.csv",
        "convert data.csv data.csv",
    ],
)
def test_no_input_is_replaced(run, model, line):
    daskrecon.convert("data.csv", "data.zarr")
    zarr.open_group("old.zarr")
    model.save("old.zarr/kept.model")

    def contents():
        return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}

    before = contents()
    assert "input" in run(f"{line} --overwrite -q").error()
    assert contents() == before


@pytest.mark.parametrize(
    "line",
    [
        f"fit data.csv -o m {QUICK}",
        "predict a.model data.csv -o p.zarr -q",
        "predict a.model data.csv -o p.csv -q",
        "convert data.csv data.zarr -q",
    ],
)
def test_replacing_needs_the_flag(run, line):
    assert run(line).status == 0
    assert "pass --overwrite" in run(line).error()
    assert run(f"{line} --overwrite").status == 0


def test_a_failed_fit_keeps_the_old_model(run):
    before = Path("a.model").read_bytes()
    run("fit data.csv -o a.model --overwrite --target z").error()
    assert Path("a.model").read_bytes() == before


def test_an_empty_file_from_mktemp_may_be_replaced(run):
    Path("m").touch()
    assert run(f"fit data.csv -o m {QUICK}").status == 0


def test_unreachable_scheduler(run, monkeypatch):
    monkeypatch.setattr("daskrecon._engine.connect._SECONDS", 0.2)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        assert address in run(f"score a.model data.csv --scheduler {address}").error()


def test_a_bug_is_one_line_without_credentials(run, monkeypatch):
    def broken(data, **_):
        raise KeyError(f"dummy-secret\nin {data} \x1b[2J")

    monkeypatch.setattr(daskrecon, "fit", broken)
    line = """fit memory://me:dummy-word@x -o m --storage-options '{"secret": "dummy-secret"}'"""
    message = run(line).error()
    assert "KeyError" in message
    assert "dummy" not in message
    assert "dummy" not in run(line.replace("}", "")).error(status=2)
    assert "dummy" not in run(line.replace("options", "option")).error(status=2)
    monkeypatch.setenv("DASKRECON_DEBUG", "1")
    with pytest.raises(KeyError):
        run(line)


@pytest.fixture(params=[signal.SIGINT, signal.SIGTERM], ids=["SIGINT", "SIGTERM"])
def number(request):
    # A shell starts background jobs with SIGINT ignored, and children inherit that.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield request.param
    signal.signal(signal.SIGINT, previous)


def test_a_signal_ends_the_demo_and_leaves_nothing(run, monkeypatch, tmp_path, number):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    monkeypatch.setattr(daskrecon, "fit", lambda *_, **__: signal.raise_signal(number))
    done = run("demo --rows 100 -q")
    assert (done.status, done.out, done.err) == (128 + number, "", "daskrecon: interrupted\n")
    assert not list(scratch.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("remote", [False, True], ids=["threads", "cluster"])
def test_a_signal_ends_a_real_fit(tmp_path, number, cluster, remote):
    scheduler = ["--scheduler", cluster.scheduler_address] * remote
    with subprocess.Popen(
        [*PROGRAM, "demo", "--rows", "50000", *scheduler],
        env={**os.environ, "TMPDIR": str(tmp_path)},
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        assert any("tuning: started" in line for line in process.stderr)
        process.send_signal(number)
        rest = process.stderr.read()
    assert process.returncode == 128 + number
    assert rest.endswith("daskrecon: interrupted\n")
    assert "Traceback" not in rest
    assert not list(tmp_path.iterdir())


def test_a_closed_pipe_in_an_ascii_locale(run):
    reading, writing = os.pipe()
    os.close(reading)
    with os.fdopen(writing, "w") as closed:
        done = subprocess.run(
            [*PROGRAM, "info", "a.model"],
            env={**os.environ, "PYTHONIOENCODING": "ascii"},
            stdout=closed,
            stderr=subprocess.PIPE,
        )
    assert (done.returncode, done.stderr) == (141, b"")
