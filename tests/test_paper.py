"""The reproduction in its quick mode, and its comparators against dense formulas."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import make_smoothing_spline
from scipy.optimize import approx_fprime

from benchmarks.paper import all_knots, borehole, comparators
from benchmarks.paper.__main__ import main
from daskrecon.datasets import damped_cosine


def saved(folder, part):
    return json.loads((folder / f"{part}.json").read_text())


@pytest.mark.slow
def test_quick_mode(tmp_path, capsys):
    main(["--quick", "--out", str(tmp_path)])
    report, log = capsys.readouterr()
    assert "ccpp: skipped" in log
    assert report == (tmp_path / "report.md").read_text(encoding="utf-8")
    for name in ("interpolation", "designs", "differences"):
        assert (tmp_path / f"paper-{name}.png").read_bytes().startswith(b"\x89PNG")

    assert np.max(list(saved(tmp_path, "1d")["designs"]["mise"].values())) < 0.2
    # Two repetitions say little about one cell, but much about the twelve together.
    ratios = [
        np.mean(result["errors"], axis=0) / all_knots.PUBLISHED[tuple(result["cell"])]
        for result in saved(tmp_path, "all-knots")
    ]
    assert len(ratios) == 12
    assert_allclose(np.mean(ratios, axis=0), 1, atol=0.25)
    (result,) = saved(tmp_path, "borehole")
    assert np.max(result["errors"]) < borehole.PUBLISHED[5000, 80][-1] / 10

    main(["--only", "--out", str(tmp_path)])
    assert capsys.readouterr().out == report


def test_power_plant(tmp_path, shared_data):
    main(["--quick", "--only", "ccpp", "--data", str(shared_data), "--out", str(tmp_path)])
    results = saved(tmp_path, "ccpp")
    assert np.max(list(results["errors"].values())) <= 16.5
    residual, gain = (np.array(results["paths"][rule]) for rule in ("residual", "gain"))
    assert residual[:, 0].tolist() == gain[:, 0].tolist() == [40, 41, 42, 43]
    assert gain[-1, 1] < residual[-1, 1] < residual[0, 1]
    assert (tmp_path / "paper-sequential.png").exists()


def test_a_wrong_data_folder_is_refused_before_any_work(tmp_path, capsys):
    with pytest.raises(SystemExit):
        main(["--data", str(tmp_path), "--out", str(tmp_path / "out")])
    assert "has no ccpp.csv" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_gpr_by_gcv_is_gprr_with_every_row_a_knot():
    rng = np.random.default_rng(0)
    X, test = rng.random((150, 2)), rng.random((50, 2))
    y = all_knots.ackley(X) + rng.normal(size=150)
    gprr = all_knots.reconstruct(X, y, "linear")(test)
    assert_allclose(comparators.gpr(X, y, all_knots.THETA)(test), gprr, atol=0.02)


@pytest.mark.parametrize("diagonal", [False, True])
def test_sparse_likelihood_and_its_gradient_match_the_dense_one(diagonal):
    rng = np.random.default_rng(1)
    X, A, y = rng.normal(size=(40, 2)), rng.normal(size=(6, 2)), rng.normal(size=40)
    G = np.column_stack([np.ones(40), X])

    def dense(p):
        theta, ridge, knots = np.exp(p[:2]), np.exp(p[2]), p[3:].reshape(6, 2)
        R_XA, R_A = (np.exp(-((B[:, None] - knots) ** 2) @ theta) for B in (X, knots))
        Q = R_XA @ np.linalg.solve(R_A, R_XA.T)
        inverse = np.linalg.inv(Q + np.diag(ridge + diagonal * (1 - np.diag(Q))))
        beta = np.linalg.solve(G.T @ inverse @ G, G.T @ inverse @ y)
        r = y - G @ beta
        loss = (np.log(r @ inverse @ r / 40) - np.linalg.slogdet(inverse)[1] / 40) / 2
        return loss, beta, np.linalg.solve(R_A, R_XA.T @ inverse @ r)

    p = np.r_[np.log([0.7, 0.3, 0.2]), A.ravel()]
    got = comparators.evidence(X, y, A, np.array([0.7, 0.3]), 0.2, diagonal)
    assert_allclose(np.r_[got.loss, got.beta, got.alpha], np.r_[dense(p)], rtol=1e-6, atol=1e-7)
    gradient = np.r_[got.d_log_theta, got.d_log_ridge, got.d_A.ravel()]
    assert_allclose(gradient, approx_fprime(p, lambda p: dense(p)[0]), atol=1e-6)


def test_one_dimensional_comparators():
    x = np.linspace(0, 1, 49)
    y = damped_cosine(x) + np.random.default_rng(2).normal(0, 0.2, 49)
    assert_allclose(comparators.local_linear(x, 2 - 3 * x)(x[:-1] + 0.01), 1.97 - 3 * x[:-1])
    assert np.mean((comparators.local_linear(x, y)(x) - damped_cosine(x)) ** 2) < 0.02
    scipys_own_gcv = make_smoothing_spline(48 * x, y)(48 * x)
    assert_allclose(comparators.smoothing_spline(x, y)(x), scipys_own_gcv, atol=0.02)
