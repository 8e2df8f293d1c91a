"""`sample` and `average`, against dense Gaussian processes and in every container."""

import pickle
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskrecon
from daskrecon._maths.error import kriging
from daskrecon._predictors import errors
from tests.oracle import QUICK, TRENDS, close, fixed, gaussian, matern, problem

FIXTURES = Path(__file__).parents[1] / "fixtures"
FILES = sorted(FIXTURES.glob("model-*/*.model"))


def dense_covariance(kernel, trend, X, nugget, T):
    """That of universal kriging at T, from its bordered system."""
    G = TRENDS[trend](X)
    K = kernel(X, X) + nugget * np.eye(len(X))
    system = np.block([[K, G], [G.T, np.zeros((G.shape[1],) * 2)]])
    right = np.vstack([kernel(X, T), TRENDS[trend](T).T])
    return kernel(T, T) - right.T @ np.linalg.solve(system, right)


def check_against(model, T, covariance, exactly=1e-6, roughly=0.1):
    w = np.random.default_rng(1).random(len(T))
    w /= w.sum()
    mean, std = model.average(T, 7 * w)
    assert mean == pytest.approx(w @ model.predict(T))
    assert std == pytest.approx(np.sqrt(w @ covariance @ w), rel=exactly)
    draws = model.sample(T, 1000)
    deviations = np.sqrt(covariance.diagonal())
    assert np.abs((draws.mean(axis=1) - model.predict(T)) / deviations).max() < 0.12
    np.testing.assert_allclose(draws.std(axis=1), deviations, rtol=roughly)
    correlations = covariance / np.outer(deviations, deviations)
    np.testing.assert_allclose(np.corrcoef(draws), correlations, atol=1.5 * roughly)


@pytest.mark.parametrize(
    ("given", "kernel", "trend"),
    [
        (daskrecon.Gaussian(6.0), gaussian(6.0), "linear"),
        (daskrecon.Matern(0.5, 0.7, radial=True), matern(0.5, 0.7, radial=True), "constant"),
        (daskrecon.Matern(1.5, 0.7), matern(1.5, 0.7), "none"),
    ],
)
def test_a_knot_at_every_row_is_the_dense_process(given, kernel, trend):
    X, y = problem(30, 2)
    model = daskrecon.fit(X, y, knots=X, kernel=given, trend=trend, tune="none", penalty=1e-4)
    T = 0.2 + 0.5 * problem(15, 2, seed=1)[0]
    nugget = len(X) * 1e-4
    covariance = model.noise_std**2 / nugget * dense_covariance(kernel, trend, X, nugget, T)
    check_against(model, T, covariance)
    marginal = errors.of_rows(model._state)[0].at(T)
    close(marginal.covariance(marginal), covariance, 1e-6)


def dense_of_patches(model, X, T):
    """The correlations of one process of all rows, with the model's own deviations."""
    nugget = model._state.predictor.patches.prior.noise[0]
    covariance = dense_covariance(model.patches.kernel, "none", X, nugget, T)
    scale = model.predict(T, return_std=True)[1] / np.sqrt(covariance.diagonal())
    return covariance * np.outer(scale, scale)


def test_the_exact_process_without_noise():
    X, y = problem(25, 2, noise=0)
    model = daskrecon.fit(X, np.sin(3 * y), m="auto")
    assert "exact Gaussian process" in model.summary()
    T = 0.1 + 0.8 * problem(15, 2, seed=1)[0]
    check_against(model, T, dense_of_patches(model, X, T), exactly=1e-4, roughly=0.15)


def test_patches_agree_across_their_borders_in_a_gap(patched):
    model, X = patched
    T = np.random.default_rng(0).uniform(0.38, 0.62, (25, 2))
    assert model.patches.count > 8
    check_against(model, T, dense_of_patches(model, X, T), exactly=0.05)
    assert np.isfinite(model.sample([[np.nan, 0], [0.5, 0.5]])).tolist() == [[False], [True]]


def test_a_draw_of_patches_is_one_function(patched, monkeypatch):
    model, _ = patched
    T = np.random.default_rng(0).uniform(0.1, 0.2, (60, 2))
    whole = model.sample(T, 3, seed=5)
    monkeypatch.setattr(kriging, "_KEPT_VALUES", 1)
    close(model.sample(T[59:9:-1], 2, seed=5), whole[59:9:-1, :2])
    assert np.abs(model.sample(T[:5], 3, seed=6) - whole[:5]).min() > 1e-6


def test_an_average_of_many_rows_is_near_the_exact_one_however_it_is_chunked(patched, monkeypatch):
    model, _ = patched
    T = np.random.default_rng(0).uniform(0.3, 0.7, (300, 2))
    exact = model.average(T)
    monkeypatch.setattr(kriging, "EXACT_POINTS", 100)
    by_waves = model.average(T)
    assert by_waves == pytest.approx(exact, rel=0.07)
    (error,) = errors.of_rows(model._state)
    parts = [
        error.summed(rows, np.ones((len(rows), 1)) / 300) for rows in np.split(T, [0, 70, 140])
    ]
    total = error.merged([error.merged(parts[:3]), parts[3]])
    assert np.sqrt(error.variance(total)) == pytest.approx(by_waves[1])


@pytest.mark.filterwarnings("ignore::daskrecon.DataWarning")
@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_every_kind_of_model_agrees_with_its_std(path):
    model = daskrecon.load(path)
    row = model.knots[:1]
    offset = {"offset": 0.5} if model._state.schema.offset_key else {}
    values, std = (result[0] for result in model.predict(row, True, **offset))
    average = model.average(np.vstack([row, row]), **offset)
    np.testing.assert_allclose(average, [values, std], rtol=1e-5, atol=1e-9)
    draws = model.sample(row, 128, **offset)[0]
    assert draws.shape == (*np.shape(values), 128)
    if model.classes is None:
        np.testing.assert_allclose(draws.std(axis=-1), std, rtol=0.25)
    elif draws.ndim == 1:  # the link is far from linear, but it keeps quantiles
        lower, upper = model.predict_interval(row, 0.5)
        assert np.mean((lower < draws) & (draws < upper)) == pytest.approx(0.5, abs=0.12)
    else:
        np.testing.assert_allclose(draws.sum(axis=0), 1)


def test_a_heteroscedastic_model_draws_its_mean():
    X, y = problem(300, 2)
    model = daskrecon.fit(X, y, family="heteroscedastic", **fixed(X, 8))
    std = model.predict(X[:5], return_std=True)[1]
    np.testing.assert_allclose(model.sample(X[:5], 1000).std(axis=1), std, rtol=0.1)
    assert model.average(X[:1])[1] == pytest.approx(std[0])


@pytest.fixture(scope="module")
def climate():
    random = np.random.default_rng(0)
    table = {"lat": random.uniform(0, 70, 200), "lon": random.uniform(0, 40, 200)}
    table["y"] = np.sin(table["lat"] / 20) + table["lon"] / 40 + random.normal(0, 0.1, 200)
    grid = xr.Dataset(coords={"lat": np.linspace(5, 65, 6), "lon": np.linspace(5, 35, 4)})
    grid["y"] = (("lat", "lon"), np.zeros((6, 4)))
    cells = grid.to_dataframe().reset_index()
    return daskrecon.fit(table, m=8, budget=QUICK), grid, cells


def test_draws_are_lazy_and_keep_their_labels(climate):
    model, grid, cells = climate
    expected = model.sample(cells, 3, seed=2)
    assert list(expected.columns) == [0, 1, 2]
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("it was computed")):
        on_grid = model.sample(grid.chunk(lat=2), 3, seed=2)
        on_rows = model.sample(da.from_array(cells[["lat", "lon"]].to_numpy(), (5, 2)), 3, seed=2)
    assert on_grid.dims == ("lat", "lon", "draw")
    close(on_grid.to_numpy().reshape(-1, 3), expected)
    close(pickle.loads(pickle.dumps(on_rows)).compute(), expected)
    close(model.sample(cells.iloc[7].to_dict(), 3, seed=2), expected.iloc[7])


def test_draws_are_written(climate, tmp_path):
    model, grid, cells = climate
    expected = model.sample(cells, 2, seed=2)
    for name in ("out.zarr", "out.nc"):
        model.predict_to(grid, tmp_path / name, True, draws=2, seed=2)
        with xr.open_dataset(tmp_path / name) as written:
            close(written["sample"].to_numpy().reshape(-1, 2), expected)
            close(written["std"].to_numpy().ravel(), model.predict(cells, True)[1])
    model.predict_to(cells, tmp_path / "out.csv", draws=2, seed=2)
    table = pd.read_csv(tmp_path / "out.csv")
    assert list(table) == ["prediction", "sample_0", "sample_1"]
    close(table.iloc[:, 1:], expected)


def test_weights_are_a_name_or_an_array_along_some_dimensions(climate):
    model, grid, cells = climate
    expected = model.average(cells, np.cos(np.radians(cells.lat)))
    area = np.cos(np.radians(grid.lat))
    assert expected[0] == pytest.approx(float(model.predict(grid).weighted(area).mean()))
    assert model.average(grid, area) == pytest.approx(expected)
    assert model.average(grid.assign(area=area).chunk(lat=2), "area") == pytest.approx(expected)


def test_bad_arguments_are_named(climate):
    model, _, cells = climate
    with pytest.raises(ValueError, match="draws must be an integer of at least 1"):
        model.sample(cells, 0)
    with pytest.raises(ValueError, match="seed must be an integer"):
        model.sample(cells, seed=None)
    with pytest.raises(daskrecon.DataError, match="weights must be finite and not negative"):
        model.average(cells, -np.ones(24))
    with pytest.raises(daskrecon.DataError, match="24 have weight 0"):
        model.average(cells, np.zeros(24))
    gappy = cells.assign(lon=cells.lon.where(cells.index > 0))
    with pytest.raises(daskrecon.DataError, match="row 0"):
        model.average(gappy)
    assert model.average(gappy, missing="drop") == pytest.approx(model.average(cells[1:]))
    with pytest.raises(ValueError, match="one row"):
        daskrecon.fit([[0.5]], [1.0]).sample([[0.2]])
