"""Patches give the model of threads on any workers, whatever interrupts them, and fit in memory."""

import os
import signal
from collections import Counter
from types import SimpleNamespace

import dask
import numpy as np
import pytest
import zarr
from distributed import Client
from scipy.special import expit

import daskrecon
from daskrecon._engine import runner, workers
from daskrecon._fitting.local import learn, routing
from daskrecon._outputs import stream
from tests.cluster.farm import OPTIONS, TASKS, many_tasks, start, until

ROWS = 20_000
STAGES = ["local-kernel", "local-trial", "route", "count", "gather", "cut", "patches"]
#: Cutting is brief, and its results are temporary files, so a fit that resumes repeats it.
STORED = [stage for stage in STAGES if stage != "cut"]
POINTS = np.random.default_rng(1).random((200, 2))
PATCHES = {"m": 3200, "tune": "kernel", "budget": OPTIONS["budget"]}


def as_if_large(patch=setattr):
    """Many regions, whose rows go through a folder."""
    many_tasks(patch)
    patch(runner, "HELD_BYTES", 0)
    patch(routing, "_LEAST_BYTES", 1)
    patch(routing, "_PIECE_BYTES", 1 << 13)
    patch(learn, "_STEPS", 8)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """No rows are left there, once any fit with a checkpoint has finished."""
    as_if_large(monkeypatch.setattr)
    folder = tmp_path / "scratch"
    with dask.config.set({"daskrecon.scratch": str(folder)}):
        yield folder
    assert not list(folder.glob("*/rows-*"))
    assert not list(folder.glob("daskrecon-rows-*"))


def problem(folder, family):
    random = np.random.default_rng(0)
    X = random.random((ROWS, 2))
    y = 2 * np.sin(30 * X[:, 0]) * np.cos(25 * X[:, 1]) + random.logistic(size=ROWS)
    group = zarr.create_group(store := folder / "data.zarr")
    group.create_array("X", data=X, chunks=(ROWS // TASKS, 2))
    group.create_array("y", data=y if family == "gaussian" else 1.0 * (y > 0), chunks=(1000,))

    def fit(**more):
        return daskrecon.fit(store, family=family, **PATCHES, **more)

    with pytest.MonkeyPatch.context() as patch, dask.config.set({"daskrecon.scratch": folder}):
        as_if_large(patch.setattr)
        expected = fit()

    def check(model):
        assert (model.n_rows, len(model.knots)) == (ROWS, 3200)
        np.testing.assert_array_equal(model.knots, expected.knots)
        np.testing.assert_array_equal(model.predict(POINTS, True), expected.predict(POINTS, True))

    return SimpleNamespace(store=store, fit=fit, check=check, expected=expected)


@pytest.fixture(scope="module")
def heights(tmp_path_factory):
    return problem(tmp_path_factory.mktemp("heights"), "gaussian")


@pytest.fixture(scope="module")
def events(tmp_path_factory):
    return problem(tmp_path_factory.mktemp("events"), "binomial")


@pytest.mark.slow
def test_four_workers_share_every_stage(farm, trap, heights):
    farm.staff(4)
    log = trap()
    heights.check(heights.fit(client=farm.client))
    assert all(len(set(log.started(stage))) > 1 for stage in STAGES)


def test_a_worker_is_killed_and_another_joins_in_every_stage(farm, trap, background, events):
    truth = expit(2 * np.sin(30 * POINTS[:, 0]) * np.cos(25 * POINTS[:, 1]))
    assert np.corrcoef(events.expected.predict(POINTS), truth)[0, 1] > 0.9
    trap(" ".join(STAGES), 2, "kill")
    running = background(events.fit, client=farm.client)
    for _ in STAGES:
        until(farm.deaths)
        farm.staff(2)
    events.check(running.result(120))


def test_workers_that_see_no_scratch_get_their_rows_through_the_driver(farm, heights):
    farm.staff(1)
    with (
        dask.config.set({"daskrecon.scratch": "memory://of-the-driver"}),
        pytest.warns(daskrecon.DataWarning, match="through the driver.*daskrecon.scratch"),
    ):
        heights.check(heights.fit(client=farm.client))


def test_ctrl_c_in_each_stage_loses_nothing(farm, trap, heights, scratch, tmp_path):
    farm.staff(1)
    whole = trap()
    heights.check(heights.fit(client=farm.client))
    folder = tmp_path / "checkpoint"
    started = Counter()
    for stage in STAGES:
        stall = trap(stage, 2, "stall")
        driver = start(fit_until_interrupted, farm.address, heights.store, folder, str(scratch))
        try:
            until(lambda: len(stall.started(stage)) >= 2)  # noqa: B023
            if stage in STORED:
                until(lambda: list(folder.glob(f"*-{stage}-*.part-*.npz")))  # noqa: B023
            os.kill(driver.pid, signal.SIGINT)
            until(lambda: not driver.is_alive())  # noqa: B023
        finally:
            driver.kill()
        until(lambda: not farm.tasks())
        stall.open()
        until(farm.is_clean)
        started += Counter(stall.started())
        started[stage] -= 1  # the task that was held up
        assert not list(scratch.glob("*/rows-*"))
        has_rows = any(scratch.glob("daskrecon-rows-*/*"))
        assert has_rows == (stage in ("route", "count", "gather")), stage
    last = trap()
    heights.check(heights.fit(client=farm.client, checkpoint=folder))
    started += Counter(last.started())
    for stage in STORED:
        assert started[stage] == len(whole.started(stage)), stage


def fit_until_interrupted(address, store, checkpoint, scratch):
    signal.signal(signal.SIGINT, signal.default_int_handler)
    as_if_large()
    with Client(address), dask.config.set({"daskrecon.scratch": scratch}):
        try:
            daskrecon.fit(store, checkpoint=checkpoint, **PATCHES)
        except KeyboardInterrupt:
            return


def with_memory(monkeypatch, megabytes):
    """The limit that the farm's workers report."""
    tight = [workers.Worker("worker 0", 1, int(megabytes * 2**20))]
    monkeypatch.setattr(workers, "limited", lambda client: [] if client is None else tight)


def test_tight_workers_get_fewer_knots_and_the_model_says_so(farm, heights, monkeypatch):
    with_memory(monkeypatch, 371)
    model = daskrecon.fit(heights.store, m="auto", budget=OPTIONS["budget"], client=farm.client)
    assert 3000 < model.patches.n_knots < 6000
    assert model.stopped_by == "memory"
    assert any("20,000 knots need about" in note and "worker 0" in note for note in model.notes)


def test_a_size_that_cannot_fit_is_refused_before_any_task(farm, trap, heights, monkeypatch):
    with_memory(monkeypatch, 371)
    log = trap()
    with pytest.raises(daskrecon.DataError, match=r"20,000 knots need about 29\d.* at most m=5\d+"):
        daskrecon.fit(heights.store, m=ROWS, holdout=0.1, client=farm.client)
    assert not log.started()


def test_a_worker_gets_the_model_once_to_write_a_table(farm, trap, heights, tmp_path, monkeypatch):
    monkeypatch.setattr(stream, "_WINDOW_BYTES", 1 << 16)
    log = trap()
    heights.expected.predict_to(heights.store, tmp_path / "out.parquet", client=farm.client)
    assert len(log.started("predict")) >= TASKS
    assert len(log.started("predict-setup")) == 1


def test_a_model_that_a_worker_cannot_hold_is_refused(farm, heights, tmp_path, monkeypatch):
    with_memory(monkeypatch, 295)
    monkeypatch.setattr(workers, "_SMALL", 0)
    with pytest.raises(daskrecon.ClusterError, match=r"worker 0 needs about 280\.\d+ MiB"):
        heights.expected.predict_to(heights.store, tmp_path / "out.csv", client=farm.client)
    assert not (tmp_path / "out.csv").exists()
