"""suggest, average and --draws do what the library does."""

import io

import numpy as np
import pandas as pd
import pytest

import daskrecon


def test_suggest_prints_a_table_to_run(run, model):
    expected = model.suggest(2, "maximum", {"a": (0, 0.3)}, seed=1)
    command = "suggest a.model --count 2 --goal maximum --seed 1 --bounds a=0,0.3"
    assert run(f"{command} --json").json()["rows"] == {k: list(v) for k, v in expected.items()}
    pd.testing.assert_frame_equal(
        pd.read_csv(io.StringIO(run(command).out)), pd.DataFrame(expected)
    )
    assert "no input 'c'" in run("suggest a.model --bounds c=0,1").error()


def test_suggested_text_and_times_are_read_back(run, table, tmp_path):
    when = pd.Timestamp("2024-01-01", tz="Asia/Tokyo") + pd.to_timedelta(table.a, "h")
    data = table.assign(a=when, b=pd.to_timedelta(table.b, "min"), c=["x, y", "z"] * 150)
    model = daskrecon.fit(data, m=6, tune="none")
    model.save("b.model")
    (tmp_path / "next.csv").write_text(run("suggest b.model --count 2 --goal minimum").out)
    expected = model.predict(model.suggest(2, "minimum"))
    np.testing.assert_allclose(model.predict("next.csv"), expected)


def test_average(run, model, table):
    table.assign(w=table.b).to_csv("areas.csv", index=False)
    printed = run("average a.model areas.csv --weights w --json").json()
    assert (printed["mean"], printed["std"]) == pytest.approx(model.average(table, table.b))
    assert run("average a.model data.csv -q").out.split()[:3] == ["mean", "std", "y"]


def test_predict_writes_draws(run, model, table):
    assert run("predict a.model data.csv -o out.csv --draws 2 --seed 3").status == 0
    np.testing.assert_allclose(pd.read_csv("out.csv").iloc[:, 1:], model.sample(table, 2, 3))
