"""The flags for holdouts and known noise do what the library does."""

import numpy as np
import pandas as pd
import pytest

import daskrecon
from daskrecon import Blocks, Groups, Latest

FIT = "fit more.csv -o b.model -m 6 --tune none --subsets 5 --features a b"
QUICK = {"m": 6, "tune": "none", "budget": daskrecon.Budget(subsets=5), "features": ["a", "b"]}


@pytest.fixture
def more(run, table):
    rows = table.assign(site=[f"s{i % 30}" for i in table.index], sigma=0.01 + table.a / 10)
    rows.to_csv("more.csv", index=False)
    return rows


@pytest.mark.parametrize(
    ("flags", "holdout"),
    [
        ("--blocks a b", Blocks(["a", "b"])),
        ("--blocks a b --block-size 0.2 0.1 --holdout 0.3", Blocks(["a", "b"], [0.2, 0.1], 0.3)),
        ("--groups site", Groups("site")),
        ("--latest b --holdout 0.1", Latest("b", 0.1)),
    ],
)
def test_a_scheme_as_flags(run, more, flags, holdout):
    expected = daskrecon.fit(more, holdout=holdout, **QUICK).validation
    printed = run(f"{FIT} {flags} --json").json()["validation"]
    assert (printed["n_rows"], printed["rmse"]) == pytest.approx((expected.n_rows, expected.rmse))


def test_flags_that_do_not_go_together(run):
    assert "needs --blocks" in run(f"{FIT} --block-size 3").error(2)
    assert "not allowed with" in run(f"{FIT} --groups site --latest b").error(2)


def test_the_advice_names_flags(run, table):
    table.sort_values("a").to_csv("more.csv", index=False)
    assert "use --latest or --blocks" in " ".join(run(FIT).out.split())


def test_known_noise(run, more):
    model = daskrecon.fit(more, noise="sigma", **QUICK)
    assert run(f"{FIT} --noise sigma").status == 0
    for name, flag, noise in (("own", "", None), ("given", "--noise 2", 2)):
        assert run(f"predict b.model more.csv -o {name}.csv --interval 0.95 {flag}").status == 0
        upper = model.predict_interval(more, noise=noise)[1]
        np.testing.assert_allclose(pd.read_csv(f"{name}.csv").upper, upper, rtol=1e-6)
