"""Rows by region, knots by region, and a tree that is cut in parts."""

from dataclasses import replace

import dask
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import daskrecon
from daskrecon._engine import runner
from daskrecon._engine.rows import Screen
from daskrecon._fitting import limits, policy
from daskrecon._fitting.local import learn, routing
from daskrecon._fitting.tuning import tuner
from daskrecon._fitting.tuning.flattening import flattened
from daskrecon._maths.local.cutting import Cutter, Layout, Node
from daskrecon._maths.local.ranks import random_ranks
from daskrecon._maths.local.regions import Regions, shares
from daskrecon._types import concatenated
from tests.cutting import in_order, partition_of

QUICK = daskrecon.Budget(subsets=20, iterations=5, sample_rows=4000)


def waves(X):
    return np.sin(30 * X[:, 0]) * np.cos(25 * X[:, 1])


@pytest.fixture
def small_scale(monkeypatch):
    """Data of some ten thousand rows takes the path of many millions."""
    monkeypatch.setattr(routing, "_LEAST_BYTES", 1)
    monkeypatch.setattr(routing, "_PIECE_BYTES", 1 << 12)
    monkeypatch.setattr(policy, "PILOT_KNOTS", 4096)
    monkeypatch.setattr(policy, "PILOT_PLACES", 2)
    monkeypatch.setattr(policy, "FEW_LOCAL", 4000)
    monkeypatch.setattr(policy, "MOST_HALVINGS", 2)
    monkeypatch.setattr(learn, "_STEPS", 60)


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 10**9), min_size=1, max_size=20), st.integers(20, 10**10))
def test_shares_add_up_and_leave_no_region_with_rows_empty(sizes, count):
    sizes = np.array(sizes)
    found = shares(count, sizes)
    assert found.sum() == min(count, sizes.sum())
    assert (np.minimum(sizes, 1) <= found).all()
    assert (found <= sizes).all()


def test_regions_hold_equal_numbers_of_other_points_too():
    random = np.random.default_rng(0)
    sample, points = random.exponential(size=(2, 40_000, 3)) ** 2
    regions = Regions.of(sample, np.eye(3), 4, 0)
    assert np.bincount(regions(sample)).tolist() == [2500] * 16
    np.testing.assert_allclose(np.bincount(regions(points)), 2500, rtol=0.1)


@pytest.mark.parametrize("most", [1, 7, 40])
def test_a_tree_that_is_cut_in_parts_is_the_tree_that_is_cut_whole(most):
    points = np.random.default_rng(0).normal(size=(3000, 3))
    layout = Layout.of(3000, 200, 0.2, 0)
    root = Node.root(3000)
    ranks = random_ranks(3000, 0)
    parts = []
    for node in Cutter(layout, points, np.eye(3), ranks).parts(root, most):
        own = Node(node.number, np.arange(len(node.knots)), *list(vars(node).values())[2:])
        part = Cutter(layout, points[node.knots], np.eye(3), ranks[node.knots]).cells_of(own)
        parts.append(part | {"members": node.knots[part["members"]]})
    assert len(parts) == layout.parts(most)
    whole = partition_of(points, np.eye(3), 200, 0.2).arrays()
    for name, array in in_order(concatenated(parts)).arrays().items():
        np.testing.assert_allclose(array, whole[name], rtol=1e-12)


def test_a_knot_has_the_weighted_mean_of_the_rows_at_its_point(small_scale):
    random = np.random.default_rng(0)
    X = random.random((3100, 2))[random.integers(3100, size=30_000)]
    frame = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "w": random.uniform(1, 3, len(X))})
    frame["y"] = waves(X) + 0.1 * random.normal(size=len(X))
    model = daskrecon.fit(frame, weights="w", m=3200, inputs={"a": "raw", "b": "raw"}, budget=QUICK)
    sums = frame.assign(y=frame.w * frame.y, rows=1).groupby(["a", "b"]).sum()
    knots = model._state.predictor.patches.local
    knots = knots[np.lexsort(knots.points.T[::-1])]
    np.testing.assert_array_equal(knots.points, sums.index.tolist())
    np.testing.assert_array_equal(knots.counts, sums.rows)
    np.testing.assert_allclose(knots.targets[:, 0], sums.y / sums.w, atol=1e-9)
    np.testing.assert_allclose(knots.weights[:, 0], sums.w / frame.w.mean())


@pytest.mark.parametrize(
    ("noise", "first", "stop"),
    [(1.0, 24_000, "noise"), pytest.param(0.0, 8000, "rows", marks=pytest.mark.slow)],
)
def test_the_knots_are_halved_or_doubled_from_the_first_number(
    small_scale, monkeypatch, noise, first, stop
):
    monkeypatch.setattr(policy, "FIRST_LOCAL", first)
    # So small a pilot puts the cost of halving the noisy rows anywhere from 2% to 7%.
    monkeypatch.setattr(policy, "HARMLESS_THINNING", policy.HARMFUL_THINNING)
    random = np.random.default_rng(0)
    X, new = random.random((24_000, 2)), random.uniform(0.05, 0.95, (2000, 2))
    model = daskrecon.fit(X, waves(X) + noise * random.normal(size=len(X)), m="auto", budget=QUICK)
    assert model.stopped_by == stop
    assert (model.patches.n_knots <= len(X) / 2) == bool(noise)
    assert model.score(new, waves(new)).rmse < (0.16 if noise else 1e-3)
    assert model.noise_std == pytest.approx(noise, abs=0.03)


def test_all_rows_are_read_five_times_however_many_sizes_are_tried(small_scale, monkeypatch):
    monkeypatch.setattr(policy, "ADDITIVE_ROWS", 0)
    read = []
    screen = Screen.__call__
    monkeypatch.setattr(
        Screen, "__call__", lambda self, block: read.append(len(block.X)) or screen(self, block)
    )
    random = np.random.default_rng(0)
    X = random.random((20_000, 2))
    model = daskrecon.fit(X, waves(X) + 0.3 * random.normal(size=len(X)), m="auto", budget=QUICK)
    assert model.patches is not None
    assert sum(read) == 5 * len(X)


def test_the_sums_of_a_fold_and_of_the_rest_are_those_of_all_rows():
    X, y = daskrecon.datasets.borehole(30_000)
    budget = daskrecon.Budget(subsets=20, iterations=20, sample_rows=4000, max_knots=80)
    model = daskrecon.fit(X, y, m="auto", budget=budget)
    basis = model._state.predictor.terms[-1].basis
    points = model._state.transform(X)
    residuals = y - basis.mean.values(points)[:, 0]
    assert basis.moments.rows == len(X)
    assert basis.statistics.loss[0] == pytest.approx(np.mean(residuals**2), rel=1e-7)


def test_a_full_disk_is_named_before_any_work(monkeypatch, tmp_path):
    monkeypatch.setattr(limits, "HELD_BYTES", 0)
    monkeypatch.setattr("shutil.disk_usage", lambda path: type("Usage", (), {"free": 1000}))
    X = np.random.default_rng(0).random((5000, 2))
    with pytest.raises(daskrecon.DataError, match=r"156.* of disk.*daskrecon.scratch"):
        daskrecon.fit(X, waves(X), m=4000)


def test_a_file_that_was_cut_short_is_an_error(tmp_path):
    with dask.config.set({"daskrecon.scratch": tmp_path}), runner.Runner() as running:
        scratch = running.scratch(1 << 30)
        name = scratch.write(np.arange(12.0).reshape(6, 2))
        pieces = [name, name], np.array([4, 1]), np.array([6, 2])
        assert scratch.read(*pieces, 2).tolist() == [[8, 9], [10, 11], [2, 3]]
        scratch.files.pipe_file(f"{scratch.folder}/{name}", b"")
        with pytest.raises(daskrecon.ClusterError, match="shorter"):
            scratch.read(*pieces, 2)
    assert not list(tmp_path.glob("*/rows-*"))


@pytest.mark.slow
def test_a_given_number_of_knots_is_delivered_though_fewer_were_judged(small_scale):
    random = np.random.default_rng(0)
    X, new = random.random((16_000, 2)), random.random((4000, 2))
    model = daskrecon.fit(X, waves(X) + random.normal(size=len(X)), m=12_000, budget=QUICK)
    assert len(model.knots) == 12_000
    score = model.score(new, waves(new) + random.normal(size=len(new)))
    assert model._state.assessment.errors[0, 0] == pytest.approx(score.rmse, rel=0.1)
    assert 0.93 < score.coverage < 0.97


@pytest.mark.parametrize(("narrowing", "flattening"), [(8.0, 0.25), (1 / 64, 1.0)])
def test_the_kernel_gets_flatter_only_if_further_rows_say_so(monkeypatch, narrowing, flattening):
    factors = []

    def from_another_scale(sample, tuned, total):
        point = replace(tuned.point, shape=tuned.point.shape.scaled(narrowing))
        result = flattened(sample, replace(tuned, point=point), total)
        factors.append(result.point.shape.rates[0] / point.shape.rates[0])
        return result

    monkeypatch.setattr(tuner, "flattened", from_another_scale)
    monkeypatch.setattr(policy, "ADDITIVE_ROWS", 60_000)
    random = np.random.default_rng(0)
    X = random.random((70_000, 2))
    y = waves(X / 4) + 0.1 * random.normal(size=len(X))
    budget = daskrecon.Budget(subsets=20, iterations=5, max_knots=40)
    daskrecon.fit(X, y, m="auto", budget=budget)
    assert factors == [pytest.approx(flattening)]
