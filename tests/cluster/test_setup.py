"""Clusters of each size, and clusters that cannot do the work."""

import os
import subprocess
import sys
import threading
from functools import partial

import dask
import numpy as np
import pytest
from distributed import Client

import daskrecon
from daskrecon import ClusterError
from tests.cluster.farm import OPTIONS, TASKS, Farm, Trap, assert_same, many_tasks, until

FIXED = {
    "knots": np.random.default_rng(0).random((8, 3)),
    "kernel": daskrecon.Gaussian(2.0),
    "trend": "linear",
    "tune": "none",
}


@pytest.mark.parametrize("workers", [1, 2, 4])
def test_the_same_model_as_on_threads(farm, trap, data, undisturbed, workers):
    farm.staff(workers)
    log = trap()
    assert_same(daskrecon.fit(data, client=farm.client, **OPTIONS), undisturbed)
    assert len(log.started("gram")) == TASKS
    assert len(set(log.started("gram"))) == workers
    assert len(set(log.started("tune-gradient"))) >= min(workers, 2)
    stages = {"scan", "search", "sample", "tune-trial", "tune-gram", "tune-gradient", "gram"}
    assert {name.removesuffix("-merge").removesuffix("-setup") for name in log.started()} == stages


def test_workers_in_the_drivers_own_process(data, undisturbed, monkeypatch):
    many_tasks(monkeypatch.setattr)
    where = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, n_workers=1, threads_per_worker=3, **where):
        assert_same(daskrecon.fit(data, **OPTIONS), undisturbed)


def test_few_tasks_that_share_a_large_setup_are_spread(farm, trap, data, monkeypatch):
    monkeypatch.setattr("daskrecon._engine.cluster._INLINE_BYTES", 0)
    monkeypatch.setattr("daskrecon._engine.runner.rows_per_task", lambda n, cost: n // 2)
    log = trap()
    assert_same(daskrecon.fit(data, client=farm.client, **FIXED), daskrecon.fit(data, **FIXED))
    assert len(log.started("gram-setup")) == 1
    assert len(set(log.started("gram"))) == len(log.started("gram")) == 2


def test_growing_and_tuning_on_all_rows_give_the_same_model(farm, data, monkeypatch):
    monkeypatch.setattr("daskrecon._engine.runner.rows_per_task", lambda n, cost: n // 2)
    grown = {"m": "auto", "budget": daskrecon.Budget(50, 5000, iterations=1, max_knots=40)}
    streamed = {"m": 8, "tune": "kernel", "budget": daskrecon.Budget(50, "all", iterations=3)}
    for options in (grown, streamed):
        fit = partial(daskrecon.fit, data, kernel="gaussian", trend="linear", **options)
        assert_same(fit(client=farm.client), fit())


def test_the_current_client_is_used_but_not_from_inside_its_tasks(farm, trap, data):
    def nested():
        from distributed import get_client

        get_client()
        return daskrecon.fit(data, **FIXED).n_rows

    farm.staff(1)
    log = trap()
    with Client(farm.address) as client:
        assert client.submit(nested).result(60) == 60_000
        assert not log.started("gram")
        daskrecon.fit(data, **FIXED)
    assert log.started("gram")
    farm.staff(0)


def test_a_relative_path_and_new_contents_at_the_same_path(
    farm, write_store, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    write_store(farm.folder / "here.zarr", seed=9, n=6000)  # what the path means to a worker
    models = []
    for seed in (1, 2):
        write_store(tmp_path / "here.zarr", seed, n=6000)
        models.append(daskrecon.fit("here.zarr", client=farm.client, **FIXED))
        assert_same(models[-1], daskrecon.fit(tmp_path / "here.zarr", **FIXED))
    assert not np.allclose(models[0].gamma, models[1].gamma)


def test_bad_data_on_a_worker_is_a_data_error(farm):
    X = np.random.default_rng(0).random((30_000, 3))
    X[20_123, 1] = np.nan
    with pytest.raises(daskrecon.DataError, match="row 20123, column 1"):
        daskrecon.fit(X, X[:, 0], client=farm.client, **FIXED)


def test_a_script_with_no_main_guard_starts_no_process_and_opens_no_port(tmp_path):
    (script := tmp_path / "script.py").write_text(
        "import sys, numpy as np, psutil, daskrecon\n"
        "used = []\n"
        "events = ('socket.bind', 'socket.connect', 'os.fork', 'os.posix_spawn', 'os.exec')\n"
        "sys.addaudithook(lambda event, args: event in events and used.append(event))\n"
        "X = np.random.default_rng(0).random((9000, 2))\n"
        "budget = daskrecon.Budget(subsets=10, iterations=2)\n"
        "model = daskrecon.fit(X, X[:, 0] ** 2, m=8, kernel='gaussian', budget=budget)\n"
        "print(model.n_rows, used, psutil.Process().children())\n"
    )
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True)
    assert (done.stdout, done.stderr) == ("9000 [] []\n", "")


def test_no_workers_is_said_and_then_an_error(farm, data):
    farm.staff(0)
    with (
        dask.config.set({"daskrecon.worker-timeout": "1s"}),
        pytest.warns(RuntimeWarning, match="no workers; waiting up to 1 s"),
        pytest.raises(ClusterError, match=r"no workers for 1 s.*daskrecon.worker-timeout"),
    ):
        daskrecon.fit(data, client=farm.client, **FIXED)


def uninstall():
    for name in [name for name in sys.modules if name.startswith("daskrecon")]:
        sys.modules[name] = None


def downgrade():
    for module in list(sys.modules.values()):
        if getattr(module, "__name__", "").startswith("daskrecon"):
            module.__version__ = "0.0.1"


def unmount(folder):
    def hidden(function, path, *args, **kwargs):
        return function(str(path).replace(str(folder), f"{folder}-absent"), *args, **kwargs)

    os.open = partial(hidden, os.open)


@pytest.fixture(params=["missing", "different", "blind"])
def unfit(request, data):
    """How to spoil a worker, and what must then be said of it."""
    return {
        "missing": (uninstall, "cannot import daskrecon"),
        "different": (downgrade, f"has daskrecon 0.0.1, and .* has {daskrecon.__version__}"),
        "blind": (partial(unmount, data), f"cannot see {data}"),
    }[request.param]


def last_worker(farm):
    pids = farm.client.run(os.getpid)
    return next(name for name, pid in pids.items() if pid == farm.workers[-1].pid)


def test_an_unfit_worker_is_named_before_any_work(farm, trap, data, unfit):
    log = trap()
    farm.staff(3, unfit[0])
    with pytest.raises(ClusterError, match=f"worker {last_worker(farm)} {unfit[1]}"):
        daskrecon.fit(data, client=farm.client, **FIXED)
    farm.staff(2)
    assert not log.started()


@pytest.mark.filterwarnings("ignore:the cluster has no workers")
def test_a_cluster_that_starts_workers_on_demand_is_checked_too(farm, background, data):
    farm.staff(0)
    running = background(daskrecon.fit, data, client=farm.client, **FIXED)
    until(farm.tasks)
    farm.staff(1, uninstall)
    with pytest.raises(ClusterError, match="cannot import daskrecon"):
        running.result(60)
    farm.staff(0)


def test_an_unfit_worker_that_joins_midway_adds_nothing_wrong(farm, trap, background, data, unfit):
    farm.staff(1)
    stall = trap("gram", 1, "stall")
    running = background(daskrecon.fit, data, client=farm.client, **FIXED)
    until(lambda: stall.started("gram"))
    farm.staff(2, unfit[0])
    until(lambda: len(stall.started("gram")) > 1 or farm.deaths() or running.done())
    stall.open()
    if running.exception(60) is None:  # without the package, Dask ends the worker itself
        assert unfit[0] is uninstall
        assert_same(running.result(), daskrecon.fit(data, **FIXED))
    else:
        with pytest.raises(ClusterError, match=f"worker tcp://127.0.0.1:\\d+ {unfit[1]}"):
            running.result()
    farm.staff(1)


def test_a_scheduler_without_the_package(tmp_path, data):
    with Farm(tmp_path) as farm:
        farm.staff(1)
        farm.client.run_on_scheduler(uninstall)
        with pytest.raises(ClusterError, match="the scheduler cannot import daskrecon"):
            daskrecon.fit(data, client=farm.client, **FIXED)


def test_a_task_that_kills_its_workers_and_then_a_lost_scheduler(
    tmp_path, background, data, monkeypatch
):
    many_tasks(monkeypatch.setattr)
    quick = {"distributed.comm.timeouts.connect": "3s"}
    with (
        dask.config.set(quick),
        Farm(tmp_path, {"distributed.scheduler.allowed-failures": 0}) as farm,
    ):
        farm.staff(2)
        farm.client.register_plugin(Trap(tmp_path / "kill", "gram", 1, "kill"))
        with pytest.raises(ClusterError, match=r"the task .*gram.* more memory"):
            daskrecon.fit(data, client=farm.client, **FIXED)

        farm.client.register_plugin(stall := Trap(tmp_path / "stall", "gram", 1, "stall"))
        running = background(daskrecon.fit, data, client=farm.client, **FIXED)
        until(lambda: stall.started("gram"))
        farm.scheduler.kill()
        with pytest.raises(ClusterError, match=r"scheduler was lost.*checkpoint="):
            running.result(60)
    with pytest.raises(ClusterError, match="the Dask client is closed"):
        daskrecon.fit(data, client=farm.client, **FIXED)


def test_what_is_not_a_client_or_cannot_be_sent(farm, data):
    with pytest.raises(ValueError, match=r"client must be a distributed\.Client, not str"):
        daskrecon.fit(data, client=farm.address)
    lock = threading.Lock()
    options = {**FIXED, "trend": lambda X: X[:, :1] + lock.locked()}
    with pytest.raises(ValueError, match="cannot be sent to the workers"):
        daskrecon.fit(data, client=farm.client, **options)
