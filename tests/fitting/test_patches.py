"""The local level, against dense formulas and through all that a model offers."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import zarr
from scipy.spatial.distance import cdist

import daskrecon
from daskrecon import Budget
from daskrecon._maths import compiled
from daskrecon._maths.local import patch
from daskrecon._maths.local.kernel import RadialSum
from daskrecon._predictors import patches
from tests.cutting import partition_of

QUICK = Budget(subsets=20, iterations=10)


def rough(X):
    random = np.random.default_rng(5)
    waves = random.normal(size=(2, 60)) * np.geomspace(3, 50, 60)
    return np.cos(X[:, :2] @ waves + random.uniform(0, 7, 60)) @ np.geomspace(0.5, 0.08, 60)


def field(n, seed=0):
    random = np.random.default_rng(seed)
    X = random.uniform(size=(n, 2))
    X = X[np.hypot(*(X - 0.5).T) > 0.12]  # a gap
    return X, rough(X) + 0.05 * random.normal(size=len(X))


@pytest.fixture(scope="module")
def model():
    return daskrecon.fit(*field(8000), m=4000, budget=QUICK)


def test_a_patch_is_the_dense_process_and_its_left_out_residuals_are_exact():
    random = np.random.default_rng(0)
    X, y, nuggets = random.normal(size=(40, 3)), random.normal(size=(40, 1)), random.random((40, 1))
    roots = random.normal(size=(2, 3, 3))
    kernel = RadialSum(roots, np.array([0.5, np.inf]), np.array([0.3, 0.7]))
    first, second = (cdist(X @ root.T, X @ root.T) for root in roots)
    K = 0.3 * np.exp(-np.sqrt(2) * first) + 0.7 * np.exp(-(second**2)) + np.diag(nuggets[:, 0])
    found = patch.solve(kernel, X, y, nuggets, 5)
    np.testing.assert_allclose(found.alpha, np.linalg.solve(K, y), atol=1e-8)
    for i in range(35, 40):
        others = np.arange(40) != i
        weights = np.linalg.solve(K[others][:, others], K[others, i])
        assert found.left_out[i - 35] == pytest.approx(y[i] - weights @ y[others])
        assert found.variance[i - 35] == pytest.approx(K[i, i] - weights @ K[others, i])


@pytest.mark.parametrize("inputs", [1, 2, 6])
def test_each_knot_has_one_cell_and_the_weights_of_any_point_add_up(inputs):
    random = np.random.default_rng(inputs)
    partition = partition_of(random.normal(size=(3000, inputs)), np.eye(inputs), 200, 0.2)
    own = [row[-count:] for row, count in zip(partition.members, partition.owned, strict=True)]
    assert sorted(np.concatenate(own)) == list(range(3000))
    points = random.normal(size=(500, inputs)) * 10.0 ** random.integers(-1, 4, (500, 1))
    fast, (slow, _) = partition.route(points), partition.sloped(points)
    np.testing.assert_allclose(np.bincount(fast.rows, fast.weights), 1)
    np.testing.assert_allclose(fast.weights, slow.weights, atol=1e-9)


def test_patches_beat_one_basis_and_their_intervals_cover(model):
    X, y = field(3000, 1)
    dense = daskrecon.fit(*field(8000), m=80, budget=QUICK)
    assert model.score(X, rough(X)).rmse < min(0.05, dense.score(X, rough(X)).rmse / 4)
    lower, upper = model.predict_interval(X)
    assert 0.93 < np.mean((lower < y) & (y < upper)) < 0.97
    assert len(model.knots) == 4000 > model.patches.n_knots > model.patches.size
    assert "patches" in model.summary()
    np.testing.assert_allclose(model.gamma, model.predict(model.knots))


def test_intervals_widen_in_a_gap(model):
    std = model.predict([[0.2, 0.2], [0.5, 0.41], [0.5, 0.5]], return_std=True)[1]
    assert 8 * std[0] < 2 * std[1] < 2 * std[2]


def test_there_are_no_seams_and_the_gradient_is_that_of_predict(model):
    line = np.linspace([0.01, 0.1], [0.99, 0.3], 40_001)
    values, step = model.predict(line), line[1] - line[0]
    # A rough kernel's slope turns within one step past a knot, so the mean value theorem judges.
    slopes = model.gradient(line) @ step
    lowest, highest = np.sort([slopes[:-1], slopes[1:]], axis=0)
    rises = np.diff(values)
    np.testing.assert_allclose(rises, rises.clip(lowest, highest), atol=0.01 * np.abs(slopes).max())


def test_the_file_is_small_and_gives_the_same_numbers(model, tmp_path):
    model.save(path := tmp_path / "model")
    X = field(200, 2)[0]
    np.testing.assert_array_equal(daskrecon.load(path).predict(X, True), model.predict(X, True))
    assert path.stat().st_size < 1000 * 4000


def test_numpy_alone_gives_the_same_predictions(model, monkeypatch):
    X = field(200, 2)[0]
    expected = model.predict(X, True)
    monkeypatch.setenv(compiled.SWITCH, "0")
    compiled.loaded.cache_clear()
    try:
        np.testing.assert_allclose(model.predict(X, True), expected, atol=1e-7)
    finally:
        compiled.loaded.cache_clear()


def test_update_fills_a_gap_and_add_knots_adds(model):
    random = np.random.default_rng(3)
    X, T = random.uniform(0.38, 0.62, (2, 600, 2))
    updated = model.update(X, rough(X) + 0.05 * random.normal(size=600))
    assert updated.n_rows == model.n_rows + 600
    assert updated.score(T, rough(T)).rmse < 0.05 < model.score(T, rough(T)).rmse
    grown, T = model.add_knots(*field(8000), count=2000), field(2000, 4)[0]
    assert len(grown.knots) == 6000
    assert grown.score(T, rough(T)).rmse < 1.02 * model.score(T, rough(T)).rmse


def test_knots_can_be_passed_back(model):
    again = daskrecon.fit(*field(8000), knots=model.knots, tune="kernel", budget=QUICK)
    np.testing.assert_allclose(again.knots, model.knots, atol=1e-12)
    T = field(2000, 4)[0]
    assert again.score(T, rough(T)).rmse < 0.05


def test_weights_several_targets_and_a_category():
    X, y = field(6000)
    random = np.random.default_rng(1)
    kind, spoilt = random.integers(2, size=len(y)), random.random(len(y)) < 0.1
    frame = pd.DataFrame(X, columns=["a", "b"]).assign(kind=np.array(["p", "q"])[kind])
    truth = np.c_[rough(X) + kind, 100 * rough(X)]
    frame = frame.assign(u=y + kind + 5 * spoilt, v=100 * y, w=np.where(spoilt, 1e-6, 1))
    model = daskrecon.fit(frame, target=["u", "v"], weights="w", m=6000, budget=QUICK)
    errors = (model.predict(frame).to_numpy() - truth).std(axis=0)
    assert (errors < [0.08, 8]).all()


def test_auto_takes_patches_only_where_they_pay():
    X, y = field(6000)
    assert daskrecon.fit(X, y, m="auto", budget=QUICK).patches is not None
    smooth = np.sin(3 * X[:, 0]) + X[:, 1] + y - rough(X)
    assert daskrecon.fit(X, smooth, m="auto", budget=QUICK).patches is None


def test_a_checkpoint_gives_the_same_model_without_the_work(model, tmp_path, monkeypatch):
    given = {"m": 4000, "budget": QUICK, "checkpoint": tmp_path}
    daskrecon.fit(*field(8000), **given)
    monkeypatch.delattr(patch, "solve")
    np.testing.assert_array_equal(daskrecon.fit(*field(8000), **given).gamma, model.gamma)


def test_worker_processes_give_the_model_of_threads(model, client):
    other = daskrecon.fit(*field(8000), m=4000, budget=QUICK, client=client)
    np.testing.assert_allclose(other.gamma, model.gamma, atol=1e-7)


def awkward_points(shape, random):
    n = 12_000
    u, v = random.random((2, n))
    if shape == "layers":
        return np.c_[u, v, random.choice([0, 3.0], n), random.choice([0, 2.0, 5.0], n)]
    if shape == "tracks":
        return np.c_[u, random.integers(12, size=n) / 12 + 0.03 * np.sin(9 * u)]
    if shape == "clusters":
        sizes = np.geomspace(1e-3, 0.05, 15)[which := random.integers(15, size=n), None]
        return random.random((15, 2))[which] + sizes * random.normal(size=(n, 2))
    if shape == "line":
        return np.c_[u, 2 * u, np.sin(3 * u)]
    return np.c_[(0.8 + 0.2 * u) * np.cos(7 * v), (0.8 + 0.2 * u) * np.sin(7 * v)]


@pytest.mark.parametrize("shape", ["layers", "tracks", "clusters", "line", "hole"])
def test_a_patch_has_weight_only_near_its_own_knots(shape):
    points = awkward_points(shape, np.random.default_rng(0))
    knots, new = points[:11_000], points[11_000:]
    partition = partition_of(knots, np.eye(knots.shape[1]), 480, 0.25)
    at_knots, at_new = partition.route(knots), partition.route(new)
    for cell, pairs in at_knots.tiles(len(knots)):
        assert np.isin(at_knots.rows[pairs], partition.members[cell]).all()
    nearest = cdist(new, knots).min(axis=1)
    for cell, pairs in at_new.tiles(len(new)):
        rows = at_new.rows[pairs]
        own = cdist(new[rows], knots[partition.members[cell]]).min(axis=1)
        assert (at_new.weights[pairs] * (own > 3 * nearest[rows])).max() < 0.1


def test_repeats_of_one_place_do_not_use_up_the_knots():
    random = np.random.default_rng(0)
    X = random.random((30_000, 2))
    X[:27_000] = 0.5
    budget = Budget(iterations=2, subsets=10, sample_rows=3000)
    model = daskrecon.fit(X, rough(X) + 0.1 * random.normal(size=30_000), m=2100, budget=budget)
    assert len(model.knots) == 2100


@pytest.mark.parametrize("out", [None, "out.zarr", "out.parquet"])
def test_rows_in_any_order_share_their_patches_factors(model, monkeypatch, tmp_path, out):
    X = np.random.default_rng(0).random((12_000, 2))
    X[7] = np.nan
    expected = np.hstack([model.predict(some, True)[1] for some in np.split(X[:30], 30)])
    made = []
    factors = patch.factors
    monkeypatch.setattr(patches, "_KEPT_BYTES", 1)
    monkeypatch.setattr(patches, "factors", lambda *given: made.append(1) or factors(*given))
    model.save(tmp_path / "model")
    fresh = daskrecon.load(tmp_path / "model")
    if out is None:
        std = fresh.predict(X, True)[1]
    else:
        rows = da.from_array(X, chunks=(500, 2))
        fresh.predict_to(rows, tmp_path / out, return_std=True)
        read = zarr.open_group if out.endswith("zarr") else pd.read_parquet
        std = read(tmp_path / out)["std"][:]
    np.testing.assert_allclose(std[:30], expected, rtol=1e-6)
    # Each of 24 blocks by itself would factorise every patch.
    assert len(made) < 5 * model.patches.count
