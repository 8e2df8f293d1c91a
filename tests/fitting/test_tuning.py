import dask.array as da
import numpy as np
import pytest

import daskrecon
from daskrecon import Budget, datasets
from daskrecon._fitting.tuning import descent
from tests.oracle import QUICK, Dense, close, gaussian, gp_basis, problem, surface

TEST_X, TEST_Y = datasets.borehole(4000, noise=0, seed=99)


def mse(model, X=TEST_X, y=TEST_Y):
    return model.score(X, y).rmse ** 2


def rows_of(knots, X):
    return all((knot == X).all(axis=1).any() for knot in knots)


def ridge(n, seed=0):
    """A function of one oblique direction, which only a full metric can follow."""
    random = np.random.default_rng(seed)
    X = random.normal(size=(n, 4))
    truth = np.sin(X @ [1.0, -1.0, 0.7, 0.5])
    return X, truth + 0.05 * random.normal(size=n), truth


@pytest.mark.parametrize("tune", ["kernel", "gcv"])
def test_the_papers_method_is_ten_times_below_its_borehole_error(tune):
    X, y = datasets.borehole(5000)
    options = {"kernel": "gaussian", "trend": "linear", "budget": Budget(subsets=500)}
    model = daskrecon.fit(X, y, m=80, tune=tune, **options)
    assert mse(model) < 1.2475 / 10
    assert rows_of(model.knots, X)
    assert model.kernel.theta.shape == (8,)


def test_defaults_on_the_borehole_function():
    assert mse(daskrecon.fit(*datasets.borehole(10_000), m=80)) < 0.03


def test_the_papers_method_on_the_power_plant(shared_data):
    table = np.loadtxt(shared_data / "ccpp.csv.gz", delimiter=",", skiprows=1)
    X, y = table[:9000, :-1], table[:9000, -1]
    model = daskrecon.fit(X, y, m=40, kernel="gaussian", trend="linear", tune="kernel")
    assert mse(model, table[9000:, :-1], table[9000:, -1]) <= 16.5
    gain, residual = (model.add_knots(X, y, 15, rule).gcv for rule in ("gain", "residual"))
    assert gain < residual < model.gcv


def test_a_learned_metric_and_knots_are_still_the_papers_interpolator():
    X, y, _ = ridge(1500)
    new, _, truth = ridge(500, seed=1)
    options = {"m": 12, "kernel": "gaussian", "budget": Budget(subsets=200, iterations=80)}
    model = daskrecon.fit(X, y, **options)
    assert model.kernel.theta.shape == (4, 4)
    assert not rows_of(model.knots, X)
    assert (
        mse(model, new, truth) < mse(daskrecon.fit(X, y, tune="kernel", **options), new, truth) / 20
    )
    basis = gp_basis(model.knots, gaussian(model.kernel.theta), model.trend)
    close(model.predict(new), Dense(*basis, X, y, model.penalty).predict(new), 1e-4)


@pytest.mark.parametrize("n", [100, 300])
def test_defaults_are_not_materially_worse_than_tuning_the_kernel_on_few_rows(n):
    new, ratios = problem(1000, seed=50)[0], []
    for seed in range(3):
        X, y = problem(n, noise=0.2, seed=seed)
        fits = (daskrecon.fit(X, y, tune=tune, budget=QUICK) for tune in ("all", "kernel"))
        ratios.append(np.divide(*(mse(model, new, surface(new)) for model in fits)))
    assert np.exp(np.log(ratios).mean()) < 1.1


def test_pure_noise_is_not_fitted():
    random = np.random.default_rng(0)
    model = daskrecon.fit(random.normal(size=(800, 3)), random.normal(size=800), budget=QUICK)
    assert np.std(model.predict(random.normal(size=(500, 3)))) < 0.2
    assert "the knots were not moved" in model.summary()


def test_auto_tells_a_smooth_function_from_one_with_kinks():
    X = problem(1500, d=2)[0]
    noise = 1e-3 * np.random.default_rng(1).normal(size=1500)
    tips = problem(12, d=2, seed=4)[0]
    cones = np.exp(-8 * np.linalg.norm(X[:, None] - tips, axis=2)).sum(axis=1)
    smooth = daskrecon.fit(X, np.sin(5 * X[:, 0]) * X[:, 1] + noise, m=40, budget=QUICK)
    kinked = daskrecon.fit(X, cones + noise, m=40, budget=QUICK)
    assert isinstance(smooth.kernel, daskrecon.Gaussian)
    assert isinstance(kinked.kernel, daskrecon.Matern)


def test_a_cycle_in_one_input_is_found():
    X = problem(3000)[0]
    truth = np.sin(24 * np.pi * X[:, 0]) + 2 * X[:, 1] * X[:, 2]
    y = truth + 0.2 * np.random.default_rng(1).normal(size=len(X))
    assert mse(daskrecon.fit(X, y, m=60, budget=QUICK), X, truth) < 0.05  # the cycle alone is 0.5


def test_the_product_matern_has_its_range_and_smoothness_estimated():
    X, y = problem(400, d=2, noise=0.01)
    start = daskrecon.Matern(0.6, 0.05)
    options = {"m": 20, "trend": "constant", "budget": QUICK}
    model = daskrecon.fit(X, y, kernel=start, tune="kernel", **options)
    assert model.kernel.nu > 1.5
    assert not model.kernel.radial
    assert model.gcv < daskrecon.fit(X, y, kernel=start, tune="none", **options).gcv / 100
    kept = daskrecon.Matern(0.6, 0.05, fixed_nu=True)
    assert daskrecon.fit(X, y, kernel=kept, tune="kernel", **options).kernel.nu == 0.6


def test_tuning_by_gcv_ends_at_a_minimum_of_gcv():
    X, y = problem(300, d=2)
    y += np.sin(6 * X[:, 0]) * np.cos(5 * X[:, 1])
    given = {"knots": X[:15], "trend": "constant"}
    model = daskrecon.fit(X, y, kernel="gaussian", tune="gcv", **given)
    for factor in ([1.3, 1], [0.7, 1], [1, 1.3], [1, 0.7]):
        kernel = daskrecon.Gaussian(model.kernel.theta * factor)
        assert daskrecon.fit(X, y, kernel=kernel, tune="none", **given).gcv > model.gcv * 0.9995


def test_the_seed_and_not_the_chunking_decides_the_model():
    X, y = problem(9000)
    options = {"m": 12, "budget": Budget(subsets=300, sample_rows=5000, iterations=12)}
    model = daskrecon.fit(X, y, **options)
    chunked = daskrecon.fit(da.from_array(X, (777, 2)), da.from_array(y, 1000), **options)
    np.testing.assert_array_equal(chunked.knots, model.knots)
    close(chunked.gamma, model.gamma)
    assert not np.array_equal(daskrecon.fit(X, y, seed=1, **options).knots, model.knots)


def test_the_units_of_the_data_do_not_matter():
    X, y = problem(500)
    scale = np.array([2.0**20, 1, 2.0**-12])
    model = daskrecon.fit(X, y, m=15, tune="kernel", budget=QUICK)
    scaled = daskrecon.fit(X * scale, y * 1024, m=15, tune="kernel", budget=QUICK)
    close(scaled.predict(X * scale) / 1024, model.predict(X), 1e-4)


@pytest.mark.parametrize("tune", ["kernel", "all"])
def test_a_budget_of_all_rows_tunes_on_rows_that_the_sample_lacks(tune, monkeypatch, caplog):
    monkeypatch.setattr("daskrecon._fitting.fit.sample_size", lambda m, columns: 300)
    X, y = problem(6000)
    budget = Budget(subsets=50, sample_rows="all", iterations=12)
    with caplog.at_level("INFO", "daskrecon"):
        model = daskrecon.fit(X, y, m=12, tune=tune, budget=budget)
    done = [r.message for r in caplog.records if r.message.startswith("tuning: done")]
    assert int(done[0].split()[2].replace(",", "")) % 6000 == 0
    assert mse(model, X, surface(X)) < 1e-3


def test_tuning_ends_soon_on_noise_and_goes_on_while_it_gains(monkeypatch):
    kinds = []
    evaluate = descent.Problem.evaluate

    def counted(self, kind, *arguments):
        kinds.append(kind)
        return evaluate(self, kind, *arguments)

    monkeypatch.setattr(descent.Problem, "evaluate", counted)
    X, y, truth = ridge(3000)
    daskrecon.fit(X, y - truth, m=30, kernel="gaussian", trend="constant")
    on_noise = kinds.count("squares")
    kinds.clear()
    daskrecon.fit(X, np.cos(X).prod(axis=1), m=30, kernel="gaussian", trend="constant")
    assert on_noise < 180 < kinds.count("squares")
