"""Each command does what the same call of the library does."""

import re
import tempfile
from dataclasses import fields
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import daskrecon
from daskrecon._cli.parser import build
from tests.conftest import ROOT

QUICK = "-m 8 --subsets 10 --iterations 3 -q"


def test_fit_saves_the_model_of_the_library(run, model):
    done = run("fit data.csv -o new.model -m 8 --subsets 10 --iterations 3")
    assert done.status == 0
    np.testing.assert_allclose(daskrecon.load("new.model").gamma, model.gamma, rtol=1e-6)
    assert "300 rows" in done.out
    assert "rows/s" in done.err
    assert "rows/s" not in done.out


def test_every_flag_of_fit_arrives(run, model, monkeypatch):
    calls = []
    monkeypatch.setattr(daskrecon, "fit", lambda data, **given: calls.append(given) or model)
    done = run(
        "fit data.csv -o new.model -m auto --target u v --features a --features 'b c' --weights w "
        "--kernel matern32 --trend linear --penalty 1e-3 --tune gcv --interpolator spline "
        "--missing drop --seed 7 --checkpoint here --subsets 1e3 --sample-rows all --iterations 0 "
        "--max-knots 2_000 --sep tab --decimal , --encoding cp1252 --header none --sheet 2 "
        "--no-dayfirst --categorical k --na-values -999 n.d. --absent-chunks fill --quiet "
        """--storage-options '{"anon": true}'"""
    )
    assert (done.status, done.err) == (0, "")
    read = daskrecon.ReadOptions(
        sep="\t", decimal=",", encoding="cp1252", header=False, sheet="2", dayfirst=False,
        categorical=["k"], na_values=["-999", "n.d."], absent_chunks="fill",
    )  # fmt: skip
    assert all(getattr(read, field.name) != field.default for field in fields(read))
    assert calls == [
        {
            "m": "auto", "target": ["u", "v"], "features": ["a", "b c"], "weights": "w",
            "kernel": "matern32", "trend": "linear", "penalty": 1e-3, "tune": "gcv",
            "interpolator": "spline", "missing": "drop", "seed": 7, "checkpoint": "here",
            "budget": daskrecon.Budget(1000, "all", 0, 2000), "read": read, "progress": False,
            "storage_options": {"anon": True}, "client": None,
        }
    ]  # fmt: skip


def test_sheet_is_a_name_or_a_position(run, table):
    with pd.ExcelWriter("book.xlsx") as book:
        for name, rows in (("first", 20), ("2024", 30)):
            table[:rows].to_excel(book, sheet_name=name, index=False)
    found = [run(f"score a.model book.xlsx --json --sheet {s}").json() for s in (1, 2, 2024)]
    assert [one["n_rows"] for one in found] == [20, 30, 30]


@pytest.mark.parametrize(
    ("name", "read"),
    [("p.zarr", zarr.open_group), ("p.csv", pd.read_csv), ("p.parquet", pd.read_parquet)],
)
def test_predict(run, model, table, name, read):
    printed = run(f"predict a.model data.csv -o {name} --std --json").json()
    assert printed == {"n_rows": 300, "output": name}
    for column, expected in zip(("prediction", "std"), model.predict(table, True), strict=True):
        np.testing.assert_allclose(read(name)[column][:], expected, rtol=1e-7)


def test_score(run, model, table):
    rmse = np.sqrt(np.mean((model.predict(table) - table.y) ** 2))
    assert run("score a.model data.csv --json").json()["rmse"] == pytest.approx(rmse)
    assert f"{rmse:.6g}" in run("score a.model data.csv").out


def test_several_targets_give_lists(run):
    fitted = run(f"fit data.csv -o two.model --target y b {QUICK} --json").json()
    assert (fitted["target_names"], fitted["feature_names"]) == (["y", "b"], ["a"])
    assert len(run("score two.model data.csv --json").json()["r2"]) == 2


def test_info(run, model):
    assert run("info a.model").out == model.summary().replace('m="auto"', "-m auto") + "\n"
    found = run("info a.model --json").json()
    assert (found["m"], found["n_rows"], found["gcv"]) == (8, 300, model.gcv)


def test_json_has_null_for_what_is_undefined(run, table):
    table[:5].to_csv("five.csv", index=False)
    found = run("fit five.csv -o five.model -m all --penalty 0 --tune none --json").json()
    assert found["gcv"] is None


def test_convert_then_score(run):
    assert run("convert data.csv data.zarr --json").json()["n_rows"] == 300
    stored, text = (run(f"score a.model data.{kind} --json").json() for kind in ("zarr", "csv"))
    assert stored["rmse"] == pytest.approx(text["rmse"])


def test_report(run):
    found = run("report a.model data.csv -o page.html --json").json()
    assert f"{found['rmse']:.4g}" in Path(found["output"]).read_text(encoding="utf-8")


def test_scheduler(run, cluster):
    on_threads = run("score a.model data.csv --json").json()
    before = cluster.scheduler.n_tasks
    found = run(f"score a.model data.csv --json --scheduler {cluster.scheduler_address}").json()
    assert found["rmse"] == pytest.approx(on_threads["rmse"])
    assert cluster.scheduler.n_tasks > before


@pytest.fixture
def short_tuning(monkeypatch):
    fit, budget = daskrecon.fit, daskrecon.Budget(subsets=10, iterations=5)
    quick = {"budget": budget, "kernel": "gaussian", "trend": "linear"}
    monkeypatch.setattr(daskrecon, "fit", lambda *given, **more: fit(*given, **more, **quick))


@pytest.mark.usefixtures("short_tuning")
def test_demo_leaves_nothing(run, monkeypatch, tmp_path):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    done = run("demo --rows 1000")
    variance = daskrecon.datasets.borehole(1000)[1].var()
    assert float(re.search(r" MSE (\S+)", done.out)[1]) < 0.01 * variance
    assert "rows/s" in done.out
    assert not list(scratch.iterdir())


@pytest.mark.usefixtures("short_tuning")
def test_demo_can_run_twice_in_a_folder(run, cluster):
    assert run("demo --rows 300 --dir out/demo").status == 0
    scheduler = cluster.scheduler_address
    kept = run(f"demo --rows 400 --dir out/demo --json --scheduler {scheduler}").json()["kept"]
    written = xr.open_zarr(kept["predictions"], consolidated=False)["prediction"]
    X = zarr.open_group(kept["data"])["X"][:]
    assert len(X) == 400
    np.testing.assert_allclose(written, daskrecon.load(kept["model"]).predict(X), rtol=1e-6)


def test_version_and_help(run):
    assert run("--version").out == f"daskrecon {daskrecon.__version__}\n"
    assert "--max-knots" in run("fit --help").out


def test_every_flag_is_documented():
    page = (ROOT / "docs" / "cli.md").read_text(encoding="utf-8")
    documented = set(re.findall(r"(?<![\w-])--[a-z][a-z-]+", page))
    (commands,) = (action.choices for action in build()._actions if action.dest == "command")
    helps = " ".join(parser.format_usage() for parser in (build(), *commands.values()))
    assert set(re.findall(r"--[a-z-]+", helps)) | {"--output", "--quiet", "--help"} == documented


def test_terms_and_monotone_inputs_are_flags(run):
    x = np.random.default_rng(0).random((300, 2))
    frame = pd.DataFrame({"up": x[:, 0], "down": x[:, 1], "y": np.sin(5 * x[:, 0]) - x[:, 1]})
    frame.to_csv("wave.csv", index=False)
    done = run("fit wave.csv --terms additive --increasing up --decreasing down -o wave.model")
    assert done.status == 0
    path = pd.DataFrame({"up": np.linspace(0, 1, 50), "down": 0.5})
    assert np.diff(daskrecon.load("wave.model").predict(path)).min() > -1e-9
    assert "leave -m out" in run("fit wave.csv --terms pairs -m 5 -o other.model").err
