"""Whatever happens to the workers or the store, the result is that of an undisturbed run."""

import errno
import itertools
import os
from collections import defaultdict
from functools import partial

import numpy as np
import pytest
import zarr

import daskrecon
from daskrecon._engine.tree import Tree
from tests.cluster.farm import OPTIONS, TASKS, assert_same, many_tasks, until


def predictions(path):
    group = zarr.open_group(path, mode="r")
    return group["prediction"][:], group["std"][:]


@pytest.fixture(scope="module")
def written(data, undisturbed, tmp_path_factory):
    out = tmp_path_factory.mktemp("written") / "out.zarr"
    with pytest.MonkeyPatch.context() as patch:
        many_tasks(patch.setattr)
        undisturbed.predict_to(data, out, return_std=True)
    return predictions(out)


@pytest.fixture(params=["fit", "predict_to"])
def job(request, farm, data, undisturbed, written, tmp_path):
    """The name of a call's long pass, and a function that makes the call and checks its result."""

    def fit():
        assert_same(daskrecon.fit(data, client=farm.client, **OPTIONS), undisturbed)

    def predict_to():
        undisturbed.predict_to(data, tmp_path / "out.zarr", return_std=True, client=farm.client)
        np.testing.assert_array_equal(predictions(tmp_path / "out.zarr"), written)

    return ("gram", fit) if request.param == "fit" else ("predict", predict_to)


@pytest.mark.parametrize(
    ("stage", "nth"),
    [
        ("scan", 9),
        ("search", 9),
        ("tune-trial", 1),
        ("sample", 2),
        ("tune-gram", 5),
        ("tune-gradient", 3),
        ("gram", 12),
        ("gram-merge", 2),
    ],
)
def test_a_worker_is_killed_during_a_fit(farm, trap, data, undisturbed, stage, nth):
    trap(stage, nth, "kill")
    assert_same(daskrecon.fit(data, client=farm.client, **OPTIONS), undisturbed)
    assert farm.deaths() == 1


@pytest.mark.parametrize(("rule", "stage"), [("residual", "residuals"), ("gain", "border")])
def test_a_worker_is_killed_while_knots_are_added(
    farm, trap, data, undisturbed, monkeypatch, rule, stage
):
    monkeypatch.setattr("daskrecon._fitting.grow._SPARE_CANDIDATES", 50)
    trap(stage, 15, "kill")
    add = partial(undisturbed.add_knots, data, count=2)
    assert_same(add(rule=rule, client=farm.client), add(rule=rule))
    assert farm.deaths() == 1


@pytest.mark.parametrize("job", ["predict_to"], indirect=True)
def test_a_worker_is_killed_while_predictions_are_written(farm, trap, job):
    trap("predict", 2, "kill")
    job[1]()
    assert farm.deaths() == 1


def test_arrays_in_the_drivers_memory_outlive_a_worker(farm, trap, data):
    X, y = (zarr.open_group(data)[name][:] for name in "Xy")
    trap("gram", 5, "kill")
    model = daskrecon.fit(X, y, client=farm.client, **OPTIONS)
    assert_same(model, daskrecon.fit(X, y, **OPTIONS))
    assert farm.deaths() == 1


@pytest.mark.filterwarnings("ignore:the cluster has no workers")
def test_all_workers_are_replaced(farm, trap, background, job):
    stage, call = job
    stall = trap(stage, 2, "stall")
    running = background(call)
    until(lambda: len(stall.started(stage)) >= 3)
    farm.staff(0)
    stall.open()
    farm.staff(2)
    running.result(120)
    assert len(set(stall.started(stage))) >= 3


@pytest.mark.filterwarnings("ignore:the cluster has no workers")
def test_what_has_reached_the_driver_is_not_lost_with_the_workers(
    farm, trap, background, data, undisturbed, monkeypatch
):
    taken, take = [], Tree.take
    monkeypatch.setattr(Tree, "take", lambda *args: (taken.append(args[1]), take(*args)))
    farm.staff(1)
    stall = trap("gram", TASKS - 1, "stall")
    running = background(daskrecon.fit, data, client=farm.client, **OPTIONS)
    until(lambda: len(stall.started("gram")) == TASKS - 1)
    until(lambda: any(name.startswith("gram") for name, _ in taken))
    farm.staff(0)
    stall.open()
    farm.staff(1)
    assert_same(running.result(120), undisturbed)
    assert stall.started("gram").count(farm.workers[0].pid) <= TASKS - 4


def test_a_worker_joins_midway(farm, trap, background, job):
    stage, call = job
    farm.staff(1)
    stall = trap(stage, 2, "stall")
    running = background(call)
    until(lambda: len(stall.started(stage)) == 2)
    farm.staff(2)
    until(lambda: farm.workers[1].pid in stall.started(stage))
    stall.open()
    running.result(120)


def fail_now_and_then(log, every):
    """Make this process's file system fail on some of its reads and writes of chunks."""
    calls = defaultdict(lambda: itertools.count(1))

    def flaky(function, *args, **kwargs):
        if "/c/" in str(args) and next(calls[function]) % every == 0:
            with open(log, "a") as file:
                file.write(f"{function.__name__}\n")
            raise OSError(errno.EIO, "Input/output error")
        return function(*args, **kwargs)

    os.open, os.replace = partial(flaky, os.open), partial(flaky, os.replace)


def test_the_store_fails_now_and_then(farm, job, tmp_path):
    farm.staff(0)
    farm.staff(2, partial(fail_now_and_then, tmp_path / "failures", 2))
    job[1]()
    farm.staff(0)
    failures = set((tmp_path / "failures").read_text().split())
    assert failures == ({"open"} if job[0] == "gram" else {"open", "replace"})


def test_a_store_that_keeps_failing_is_blamed_and_not_the_cluster(farm, data, tmp_path):
    farm.staff(0)
    farm.staff(1, partial(fail_now_and_then, tmp_path / "failures", 1))
    with pytest.raises(OSError, match=r"could not read ./c/\S+ of .* in 6 tries .*Input/output"):
        daskrecon.fit(data, client=farm.client, **OPTIONS)
    farm.staff(0)
