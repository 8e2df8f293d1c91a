"""explain, effect, sensitivity and --power do what the library does."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskrecon


def test_explain_writes_contributions_beside_kept_columns(run, model, table):
    assert run("explain a.model data.csv -o why.csv --keep y --json").json()["n_rows"] == 300
    written, expected = pd.read_csv("why.csv"), model.explain(table)
    assert list(written) == ["y", "prediction", "base", "contribution_a", "contribution_b"]
    np.testing.assert_allclose(written.y, table.y)
    np.testing.assert_allclose(written.iloc[:, 3:], expected.values, atol=1e-10)
    np.testing.assert_allclose(written.iloc[:, 2:].sum(axis=1), written.prediction)
    assert "--overwrite" in run("explain a.model data.csv -o why.csv -q").error()
    assert run("explain a.model data.csv -o why.zarr").status == 0
    stored = xr.open_zarr("why.zarr").contribution.sel(input="b")
    np.testing.assert_allclose(stored, expected.values[:, 1], atol=1e-10)


def test_effect(run, model):
    printed, expected = run("effect a.model b --json").json(), model.effect("b")
    for key in ("x", "value", "std"):
        np.testing.assert_allclose(printed[key], getattr(expected, key))
    lines = run("effect a.model b").out.splitlines()
    assert (lines[0].split(), len(lines)) == (["b", "value", "std"], 1 + len(expected.x))
    assert "no input 'c'" in run("effect a.model c").error()


def test_sensitivity(run, model):
    printed = run("sensitivity a.model --bounds a=0,0.5 --json").json()
    expected = model.sensitivity({"a": (0, 0.5)})
    assert printed["first"] == pytest.approx(expected.first)
    assert printed["pairs"][0]["index"] == pytest.approx(expected.pairs["a", "b"])
    assert "a × b" in run("sensitivity a.model").out
    assert "age=18,65" in run("sensitivity a.model --bounds a=1").error(2)
    assert "'a' must be" in run("sensitivity a.model --bounds a=1,x").error()


def test_tweedie(run):
    fit = "fit data.csv -o new.model --target a --features b -m 4 --tune none --json -q"
    assert run(f"{fit} --family tweedie --power 1.3").json()["power"] == 1.3
    assert daskrecon.load("new.model").family == daskrecon.Tweedie(1.3)
    assert "needs --family tweedie" in run(f"{fit} --power 1.3").error(2)
