"""Inputs as they come: skewed, wild, cyclic, categorical, missing, and few."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import xarray as xr
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from sklearn.linear_model import RidgeCV

import daskrecon
from daskrecon import Budget, DataError, DataWarning, Periodic
from daskrecon._maths import compiled
from daskrecon._maths.exact.likelihood import Group
from daskrecon._maths.exact.posterior import LogPosterior, Structure
from daskrecon._maths.local.knots import Knots

QUICK = Budget(subsets=50, iterations=30)


@pytest.fixture
def random():
    return np.random.default_rng(0)


def rmse(a, b):
    return float(np.sqrt(np.mean(np.square(np.asarray(a) - np.asarray(b)))))


def check_gradient(model, frame, name, step):
    above, below = (model.predict(frame.assign(**{name: frame[name] + h})) for h in (step, -step))
    np.testing.assert_allclose(
        model.gradient(frame)[name], (above - below) / (2 * step), rtol=1e-3, atol=1e-6
    )


def check_saved(model, data, tmp_path):
    model.save(tmp_path / "model")
    loaded = daskrecon.load(tmp_path / "model")
    np.testing.assert_array_equal(loaded.predict(data, True), model.predict(data, True))
    np.testing.assert_allclose(loaded.predict(loaded.knots), model.gamma)


def test_a_skewed_input_is_warped_in_the_users_units(random, tmp_path):
    frame = pd.DataFrame({"a": random.lognormal(0, 2, 3000), "b": random.random(3000)})
    truth = np.log(frame["a"]) / 2 + np.sin(4 * frame["b"])
    y = truth + 0.1 * random.normal(size=3000)
    model = daskrecon.fit(frame, y, budget=QUICK)
    raw = daskrecon.fit(frame, y, inputs={"a": "raw"}, budget=QUICK)
    assert rmse(model.predict(frame), truth) < 0.03 < rmse(raw.predict(frame), truth)
    assert any("warped" in note for note in model.notes)
    for tune, warped in (("all", True), ("kernel", False)):
        named = daskrecon.fit(frame, y, kernel="matern32", tune=tune, budget=QUICK)
        assert any("warped" in note for note in named.notes) == warped
    check_gradient(model, frame[:20], "a", 1e-4)
    check_saved(model, frame, tmp_path)
    given = {"knots": model.knots, "kernel": model.kernel, "trend": model.trend, "tune": "none"}
    np.testing.assert_allclose(daskrecon.fit(frame, y, **given).gamma, model.gamma, atol=1e-5)


@pytest.mark.parametrize("wild", [-9999, 1e6, 1e20])
def test_a_wild_cell_does_not_flatten_its_column(wild, random):
    X, T = random.random((2, 2000, 2))
    y = np.sin(5 * X[:, 0]) + X[:, 1] + 0.1 * random.normal(size=2000)
    X[7, 0] = wild
    assert daskrecon.fit(X, y, budget=QUICK).score(T, np.sin(5 * T[:, 0]) + T[:, 1]).rmse < 0.03


def test_far_rows_stay_sane_and_are_reported_once(random, tmp_path, client):
    frame = pd.DataFrame({"id": np.arange(2000.0), "x": random.random(2000)})
    frame["y"] = 3 * frame["x"] ** 2 + 0.1 * random.normal(size=2000)
    model = daskrecon.fit(frame, budget=QUICK)
    assert any("'id' looks like a row number" in note for note in model.notes)
    later, far = frame.assign(id=frame["id"] + 1e6), frame[:5].assign(x=1e4)
    for call in (
        model.predict,
        model.score,
        lambda d: model.predict_to(d, tmp_path / "o.csv"),
        lambda d: model.predict_to(d, tmp_path / "o.zarr", client=client),
    ):
        with pytest.warns(DataWarning, match=r"'id' .*\(0 to 1999\) in 2,000 rows") as said:
            call(later)
        assert len(said) == 1
    with warnings.catch_warnings(action="ignore"):
        assert model.score(later).rmse < 0.11
        values, std = model.predict(far, True)
    assert np.abs(values).max() < 12
    assert std.min() > 1


@pytest.mark.parametrize("fill", [9.969209968386869e36, -9999, -999, 123456789])
def test_an_undeclared_fill_is_named_with_its_remedy(fill, random):
    X = random.random(300)
    y = np.where(np.arange(300) < 7, fill, 280 + 10 * X)
    with pytest.warns(DataWarning, match="in 7 rows.*na_values"):
        daskrecon.fit(X, y, budget=QUICK)
    read = daskrecon.ReadOptions(na_values=[fill])
    with warnings.catch_warnings(action="error"):
        assert daskrecon.fit(X, y, read=read, missing="drop", budget=QUICK).n_dropped == 7


def test_a_cycle_has_no_seam(random, tmp_path):
    frame = pd.DataFrame({"hour": random.uniform(0, 24, 1000)})
    y = np.exp(np.sin(frame["hour"] * np.pi / 12)) + 0.1 * random.normal(size=1000)
    model = daskrecon.fit(frame, y, inputs={"hour": Periodic(24)}, budget=QUICK)
    np.testing.assert_allclose(model.predict([0.0, 5]), model.predict([24.0, -43]))
    assert model.noise_std < 0.11
    check_gradient(model, frame[:20], "hour", 1e-2)
    check_saved(model, frame, tmp_path)


@pytest.mark.parametrize("m", [None, "auto"])
def test_three_years_forecast_the_fourth(m, random):
    frame = pd.DataFrame({"t": pd.date_range("2020", periods=1461)})
    days = np.arange(1461)
    frame["y"] = np.sin(2 * np.pi * days / 365.25) + days / 2000 + 0.1 * random.normal(size=1461)
    model = daskrecon.fit(frame[:1096], m=m, inputs={"t": Periodic("year")})
    with warnings.catch_warnings(action="ignore"):
        assert model.score(frame[1096:]).r2 > 0.95


@pytest.mark.parametrize("reach", [20, 180])
def test_the_sphere_takes_either_convention(reach, random, tmp_path):
    lon, lat = random.uniform(-reach, reach, 2000), random.uniform(-reach / 2, reach / 2, 2000)
    frame = pd.DataFrame({"lon": lon % 360, "lat": lat})
    truth = np.cos(np.radians(lat)) * np.sin(np.radians(lon)) * 5
    y = truth + 0.1 * random.normal(size=2000)
    model = daskrecon.fit(frame, y, inputs={"lon": "longitude", "lat": "latitude"}, budget=QUICK)
    with warnings.catch_warnings(action="error"):
        assert rmse(model.predict(frame.assign(lon=lon)), truth) < 0.02
    with warnings.catch_warnings(action="ignore"):
        assert np.ptp(model.predict([[0.0, 90], [77, 90], [200, 90]])) < 1e-9
    for name in frame:
        check_gradient(model, frame[:20], name, 1e-2)
    check_saved(model, frame, tmp_path)


@pytest.mark.parametrize("options", [{}, {"kernel": "matern32"}, {"tune": "kernel"}], ids=str)
def test_cf_coordinates_are_recognised(options):
    lon, lat = np.arange(0.0, 360, 10), np.arange(-80.0, 81, 10)
    values = np.outer(np.cos(np.radians(lat)), np.sin(np.radians(lon)))
    coords = {
        "lat": ("lat", lat, {"units": "degrees_north"}),
        "lon": ("lon", lon, {"units": "degrees_east"}),
    }
    field = xr.Dataset({"y": (("lat", "lon"), values)}, coords)
    with pytest.warns(DataWarning, match="this trend takes them as plain numbers"):
        daskrecon.fit(field, trend="linear", tune="none")
    model = daskrecon.fit(field, budget=QUICK, **options)
    assert any("sphere" in note for note in model.notes)
    assert model.predict({"lat": 0.0, "lon": -90.0}) == pytest.approx(-1, abs=0.01)


def test_many_levels_are_shrunk_and_do_not_leak(random, tmp_path):
    n, effects, slopes = 30_000, random.normal(size=3000), random.normal(size=40)
    shop, kind, x = (
        random.integers(3000, size=n),
        random.integers(40, size=n),
        random.normal(size=n),
    )
    frame = pd.DataFrame({"x": x, "shop": [f"s{i}" for i in shop], "kind": [f"k{i}" for i in kind]})
    frame["noise"] = [f"n{i}" for i in random.integers(6000, size=n)]
    frame["y"] = effects[shop] + 0.5 * slopes[kind] * x + random.normal(size=n)
    model, test = daskrecon.fit(frame[:25_000], budget=QUICK), frame[25_000:]
    assert len(model.knots) == 40
    with pytest.warns(DataWarning, match="'noise' has a level that the model has not seen"):
        found = model.score(test).rmse
    assert found == pytest.approx(model.noise_std, rel=0.03)
    assert found < 1.09
    with warnings.catch_warnings(action="ignore"):
        new, std = model.predict(test.assign(shop="new", x=0.0), True)
        assert np.abs(new).max() < 0.25
        assert std.min() > 0.8 > 2 * model.predict(test, True)[1].median()
        check_saved(model, test, tmp_path)


def test_gaps_are_kept_and_may_inform(random, tmp_path):
    frame = pd.DataFrame(
        {"a": random.random(3000), "b": random.random(3000), "c": random.choice(["p", "q"], 3000)}
    )
    gap = random.random(3000) < 0.2
    frame["y"] = np.where(gap, 3, frame["a"]) + frame["b"] + 0.1 * random.normal(size=3000)
    frame.loc[gap, "a"], frame.loc[:20, "c"], frame.loc[5, "y"] = np.nan, None, np.nan
    with pytest.raises(DataError, match='missing="impute"'):
        daskrecon.fit(frame[21:])
    model = daskrecon.fit(frame, missing="impute", budget=QUICK)
    assert (model.n_rows, model.n_dropped) == (2999, 1)
    assert model.score(frame).rmse < 0.11
    whole, (value, std) = (
        model.predict(frame[30:40], True),
        model.predict(frame[30:40].assign(b=np.nan), True),
    )
    assert np.isfinite(value).all()
    assert (std > whole[1]).all()
    check_saved(model, frame, tmp_path)
    assert daskrecon.plot.report(model, frame, tmp_path / "page.html").n_rows == 2999


def test_linear_inputs_alone_are_statsmodels(random):
    frame = pd.DataFrame(
        {
            "dose": random.lognormal(size=400),
            "rare": 1.0 * (random.random(400) < 0.02),
            "arm": random.choice(["a", "b", "c"], 400),
        }
    )
    frame["y"] = 2 * frame["dose"] + (frame["arm"] == "c") + random.normal(size=400)
    dense = smf.ols("y ~ dose + rare + arm", frame).fit()
    model = daskrecon.fit(frame, inputs=dict.fromkeys(["dose", "rare", "arm"], "linear"))
    names = {"dose": "dose", "rare": "rare", "arm=b": "arm[T.b]", "arm=c": "arm[T.c]"}
    assert model.coefficients.keys() == names.keys()
    for ours, theirs in names.items():
        assert model.coefficients[ours] == pytest.approx((dense.params[theirs], dense.bse[theirs]))


@pytest.mark.parametrize("m", [None, 2500])
def test_a_linear_input_beside_a_smooth_one_and_an_ignored_one(m, random, tmp_path):
    X = random.random((3000, 3))
    X[:, 2] += X[:, 1]
    y = np.sin(9 * X[:, 1]) + 1.5 * X[:, 2] + 0.1 * random.normal(size=3000)
    X[:, 0] = np.nan
    model = daskrecon.fit(X, y, m=m, inputs={0: "ignore", 2: "linear"}, budget=QUICK)
    estimate, error = model.coefficients["x2"]
    assert abs(estimate - 1.5) < 3 * error < 0.025
    np.testing.assert_allclose(model.gradient(X[:50])[:, 1], estimate)
    check_saved(model, X, tmp_path)


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"z": "raw"}, "'z', which is not an input"),
        ({"x": "cyclic"}, "must be a Periodic"),
        ({"x": "year"}, "number in its own units"),
        ({5: "raw"}, "position 5"),
        ({"z": "ignore"}, "no column 'z'"),
    ],
)
def test_a_bad_role_is_named(inputs, message):
    with pytest.raises(ValueError, match=message):
        daskrecon.fit({"x": np.arange(9.0), "y": np.arange(9.0)}, inputs=inputs)


@pytest.mark.parametrize("switch", ["1", "0"])
def test_the_posteriors_gradient_is_that_of_its_value(switch, random, monkeypatch):
    monkeypatch.setenv(compiled.SWITCH, switch)
    compiled.loaded.cache_clear()
    X = random.normal(size=(30, 3))
    knots = Knots.of_rows(np.r_[X, X[:4]], random.normal(size=(34, 2)), None).distinct()
    posterior = LogPosterior(
        Structure(1.5, 2.5),
        [Group(knots, np.full((30, 1), 30**-0.5))],
        {1: random.normal(size=(30, 3))},
    )
    x = 0.3 * random.normal(size=len(posterior.x))
    differences = [posterior(x + h)[0] - posterior(x - h)[0] for h in 1e-6 * np.eye(len(x))]
    gradient = posterior(x)[1]
    compiled.loaded.cache_clear()
    np.testing.assert_allclose(gradient, np.divide(differences, 2e-6), atol=1e-5)


@pytest.mark.parametrize(("n", "m"), [(30, None), (120, "auto")])
def test_a_designed_experiment_is_level_with_kriging(n, m, random, tmp_path):
    def f(X):
        return np.sin(3 * X[:, 0]) * np.exp(X[:, 1]) + X[:, 2] ** 2

    X, T = random.random((n, 3)), random.random((1000, 3))
    X = np.r_[X, X[:1]]
    model = daskrecon.fit(X, f(X), m=m)
    with warnings.catch_warnings(action="ignore"):
        kernel = kernels.ConstantKernel() * kernels.RBF(np.ones(3))
        peer = GaussianProcessRegressor(
            kernel, normalize_y=True, n_restarts_optimizer=3, random_state=0
        ).fit(X, f(X))
    assert len(model.knots) == n
    assert model.score(T, f(T)).rmse < 1.05 * rmse(peer.predict(T), f(T))
    lower, upper = model.predict_interval(T)
    assert np.mean((lower <= f(T)) & (f(T) <= upper)) > 0.85
    check_saved(model, T, tmp_path)
    assert daskrecon.plot.report(model, T, tmp_path / "page.html", y=f(T)).r2 > 0.99


@pytest.mark.parametrize(("n", "d"), [(100, 30), (300, 12)])
def test_almost_no_signal_is_level_with_ridge(n, d, random):
    X = random.normal(size=(n + 2000, d))
    y = 0.3 * X.sum(axis=1) / np.sqrt(d) + random.normal(size=len(X))
    peer = RidgeCV(np.logspace(-2, 4, 20)).fit(X[:n], y[:n])
    assert daskrecon.fit(X[:n], y[:n], m="auto").score(X[n:], y[n:]).rmse < 1.04 * rmse(
        peer.predict(X[n:]), y[n:]
    )


def test_one_row_says_nothing_of_the_rest():
    with warnings.catch_warnings(action="ignore"):
        assert daskrecon.fit([[0.2, 0.4]], [3.0]).predict([[50.0, -9]], True) == (3, np.inf)


def test_too_few_knots_are_pointed_out(random):
    x = random.random(3000)
    for frequency, said in ((80, True), (3, False)):
        model = daskrecon.fit(
            x, np.sin(frequency * x) + 0.1 * random.normal(size=3000), budget=QUICK
        )
        assert any('m="auto"' in note for note in model.notes) == said


def test_a_slope_in_time_has_its_units_and_its_limit_said():
    random = np.random.default_rng(0)
    days, site = random.integers(0, 1000, 400), random.random(400)
    y = np.sin(4 * site) + 0.01 * days + random.normal(0, 0.05, 400)
    rows = {"day": np.datetime64("2020-01-01") + days, "site": site, "y": y}
    model = daskrecon.fit(rows, m=8, inputs={"day": "linear"})
    assert model.coefficients["day"].estimate * 86_400 == pytest.approx(0.01, rel=0.01)
    assert "the slope of 'day' is per second" in model.notes
    assert any("too small if the noise is correlated" in note for note in model.notes)
