"""`noise=`: each row's error has a known deviation, and any further noise is estimated."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF

import daskrecon
from daskrecon import DataError
from daskrecon.sklearn import ReconstructionRegressor
from tests.data.sources import store

QUICK = {"m": 8, "budget": daskrecon.Budget(subsets=10, iterations=3)}


def truth(rows):
    return np.sin(5 * rows.a) * np.cos(3 * rows.b)


def measured(n, further=0.0, seed=0):
    """Half the rows come from a precise instrument, and half from a rough one."""
    random = np.random.default_rng(seed)
    rows = pd.DataFrame(random.random((n, 2)), columns=["a", "b"])
    sigma = random.choice([0.02, 0.5], n)
    return rows.assign(sigma=sigma, y=truth(rows) + random.normal(0, np.hypot(sigma, further)))


@pytest.fixture(scope="module")
def model():
    return daskrecon.fit(measured(400), noise="sigma", **QUICK)


@pytest.mark.parametrize(
    ("n", "m", "further"), [(3000, 30, 0.0), (3000, 30, 0.1), (500, "auto", 0.05)]
)
def test_intervals_cover_the_precise_and_the_rough_rows(n, m, further):
    model = daskrecon.fit(measured(n, further), m=m, noise="sigma")
    new = measured(10_000, further, seed=1)
    lower, upper = model.predict_interval(new)
    coverage = ((lower <= new.y) & (new.y <= upper)).groupby(new.sigma).mean()
    assert coverage.between(0.92, 0.98).all()
    assert model.noise_std == pytest.approx(further, abs=0.012)
    assert model.feature_names == ("a", "b")
    assert model.score(new).coverage == pytest.approx(coverage.mean(), abs=0.01)
    assert "further noise std" in model.summary()


def test_it_is_as_accurate_as_the_gaussian_process_that_is_told_the_noise():
    rows, new = measured(200), measured(2000, seed=1)
    oracle = GaussianProcessRegressor(1.0 * RBF([0.3, 0.3]), alpha=np.square(rows.sigma.to_numpy()))
    oracle.fit(rows[["a", "b"]], rows.y)
    ours = daskrecon.fit(rows, m="auto", noise="sigma").predict(new)
    errors = [
        np.sqrt(np.mean(np.square(f - truth(new)))) for f in (ours, oracle.predict(new[["a", "b"]]))
    ]
    assert errors[0] < 1.2 * errors[1]


def test_an_interval_has_the_deviation_that_is_asked_for(model, tmp_path):
    new = measured(50, seed=1)
    bare = new[["a", "b"]]
    std = model.predict(bare, return_std=True)[1]
    variance = np.square(std) + np.square(new.sigma) + model.noise_std**2
    lower, upper = model.predict_interval(new)
    np.testing.assert_allclose(upper - lower, 2 * 1.966 * np.sqrt(variance), rtol=1e-3)

    model.save(tmp_path / "a.model")
    loaded = daskrecon.load(tmp_path / "a.model")
    model.predict_to(new, tmp_path / "out.csv", interval=0.95)
    sigma = new.sigma.to_numpy()
    frame = dd.from_pandas(new, npartitions=2)
    for own in (
        loaded.predict_interval(new)[1],
        pd.read_csv(tmp_path / "out.csv").upper,
        model.predict_interval(bare, noise=sigma)[1],
        model.predict_interval(da.from_array(bare.to_numpy(), (20, 2)), noise=sigma)[1],
        model.predict_interval(frame[["a", "b"]], noise=frame.sigma)[1].compute(),
        [model.predict_interval(row)[1] for row in new.to_dict("records")],
        [model.predict_interval(bare, noise=own)[1][i] for i, own in enumerate(sigma)],
    ):
        np.testing.assert_allclose(np.asarray(own), upper, rtol=1e-9)
    with pytest.raises(DataError, match="no noise column 'sigma'"):
        model.predict_interval(bare)
    assert model.score(new.drop(columns="sigma")).rmse == model.score(new).rmse


def test_a_name_an_array_a_store_and_an_estimator_give_one_model(model, tmp_path, client):
    rows = measured(400)
    zarr = store(tmp_path / "a.zarr", **{name: own.to_numpy() for name, own in rows.items()})
    expected = model.predict(rows)
    for other in (
        daskrecon.fit(rows[["a", "b"]].to_numpy(), rows.y, noise=rows.sigma.to_numpy(), **QUICK),
        daskrecon.fit(zarr, noise="sigma", client=client, **QUICK),
    ):
        np.testing.assert_allclose(other.predict(rows[["a", "b"]].to_numpy()), expected, atol=1e-6)
    X = rows.drop(columns="y")
    estimator = ReconstructionRegressor(noise="sigma", **QUICK).fit(X, rows.y)
    np.testing.assert_allclose(estimator.predict(X), expected, atol=1e-6)


def test_an_update_weighs_new_rows_by_their_deviations(model):
    wild = measured(400, seed=1).assign(y=100.0, sigma=1e6)
    np.testing.assert_allclose(model.update(wild).predict(wild), model.predict(wild), atol=0.02)
    with pytest.raises(DataError, match="no noise column 'sigma'"):
        model.update(wild.drop(columns="sigma"))


def test_one_deviation_for_all_rows_leaves_the_rest_to_be_estimated():
    rows = measured(3000, further=0.3).query("sigma < 0.1").drop(columns="sigma")
    assert daskrecon.fit(rows, m=20, noise=0.2).noise_std == pytest.approx(0.224, abs=0.04)


def test_exact_rows_can_stand_among_noisy_ones():
    rows = measured(200)
    exact = rows.sigma < 0.1
    rows = rows.assign(sigma=rows.sigma.mask(exact, 0), y=rows.y.mask(exact, truth(rows)))
    model = daskrecon.fit(rows, m="auto", noise="sigma")
    assert np.abs(model.predict(rows) - truth(rows)).mean() < 0.002


def test_a_holdouts_figure_is_that_of_any_row():
    model = daskrecon.fit(measured(3000), m=20, noise="sigma", holdout=0.3)
    assert model.validation.rmse == pytest.approx(0.5 / np.sqrt(2), rel=0.1)
    assert 0.92 < model.validation.coverage < 0.98


@pytest.mark.parametrize(
    ("sigma", "options", "words"),
    [
        (-1.0, {}, "the noise in row 7 .* cannot be negative"),
        (np.nan, {}, "row 7, the noise"),
        (1.0, {"family": "student"}, "has a variance of its own"),
        (1.0, {"weights": "a"}, "sets the weights"),
        (1.0, {"target": ["y", "b"]}, "one target"),
        (1.0, {"noise": -1}, "not negative"),
    ],
)
def test_noise_that_cannot_be_used_is_refused(sigma, options, words):
    rows = measured(50)
    rows.loc[7, "sigma"] = sigma
    with pytest.raises(ValueError, match=words):
        daskrecon.fit(rows, **{"noise": "sigma", **QUICK, **options})


def test_a_model_without_known_noise_takes_none():
    rows = measured(50)
    with pytest.raises(ValueError, match="fitted with it"):
        daskrecon.fit(rows, **QUICK).predict_interval(rows, noise=0.1)
