"""Networks that fail, and stores far larger than the workers' memory. Run with -s for figures."""

import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import dask
import psutil
import pytest
from distributed import Client, LocalCluster

import daskrecon
from tests.cluster.farm import OPTIONS, TASKS, Trap, assert_same, many_tasks, until

pytestmark = [pytest.mark.slow, pytest.mark.timeout(1800)]

ROOT = Path(__file__).resolve().parents[2]
#: Reserved for documentation, and here known only inside the namespaces.
SCHEDULER = "192.0.2.1"


def ip(*words):
    subprocess.run(["ip", *words], check=True, capture_output=True)


@contextmanager
def hosts(workers):
    """The names of new network namespaces: a hub with a bridge, and workers with a link each."""
    hub, *spokes = names = [f"daskrecon-{os.getpid()}-{i}" for i in range(workers + 1)]
    with ExitStack() as stack:
        try:
            for name in names:
                ip("netns", "add", name)
                stack.callback(ip, "netns", "delete", name)
                ip("-n", name, "link", "set", "lo", "up")
            ip("-n", hub, "link", "add", "hub", "up", "type", "bridge")
        except (FileNotFoundError, subprocess.CalledProcessError) as error:
            pytest.skip(f"this needs iproute2 and the right to make namespaces: {error}")
        ip("-n", hub, "address", "add", f"{SCHEDULER}/24", "dev", "hub")
        for i, name in enumerate(spokes):
            ip("-n", hub, "link", "add", f"to{i}", "type", "veth", "peer", "eth", "netns", name)
            ip("-n", hub, "link", "set", f"to{i}", "master", "hub", "up")
            ip("-n", name, "address", "add", f"192.0.2.{i + 2}/24", "dev", "eth")
            ip("-n", name, "link", "set", "eth", "up")
        yield names


def drive(data, folder):
    """Runs in the hub, and cuts the first worker's link in the Gram pass of each of two fits."""
    many_tasks()
    folder = Path(folder)
    with Client(f"{SCHEDULER}:8786") as client:
        client.wait_for_workers(2, 120)
        for name in ("brief", "long"):
            client.register_plugin(stall := Trap(folder / name, "gram", 5, "stall"))
            with ThreadPoolExecutor(1) as pool:
                running = pool.submit(daskrecon.fit, data, client=client, **OPTIONS)
                until(lambda stall=stall: len(stall.started("gram")) >= 6, 300)
                ip("link", "set", "to0", "down")
                cut = time.monotonic()
                stall.open()
                if name == "brief":
                    time.sleep(3)
                    assert not running.done()
                else:
                    until(lambda: len(client.nthreads()) == 1, 120)
                ip("link", "set", "to0", "up")
                restored = time.monotonic()
                running.result().save(folder / f"{name}.model")
            print(
                f"{name} cut of {restored - cut:.0f} s: {len(stall.started('gram'))} Gram tasks "
                f"started for {TASKS}; done {time.monotonic() - restored:.0f} s after it ended"
            )
        client.wait_for_workers(2, 120)


def test_a_link_is_cut_and_restored(data, undisturbed, tmp_path):
    environment = os.environ | {
        "PYTHONPATH": str(ROOT),
        "DASK_TEMPORARY_DIRECTORY": str(tmp_path),
        "DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": "15s",
    }
    with hosts(2) as (hub, *spokes), ExitStack() as stack:

        def run(host, *words):
            command = ["ip", "netns", "exec", host, *map(str, words)]
            process = subprocess.Popen(command, env=environment, start_new_session=True)
            stack.callback(end, process)
            return process

        dask_command = sys.executable, "-m", "dask"
        run(hub, *dask_command, "scheduler", "--host", SCHEDULER, "--no-dashboard")
        for host in spokes:  # started again when they exit, as compose and Kubernetes do
            worker = "worker", f"{SCHEDULER}:8786", "--nthreads", 1, "--no-dashboard"
            run(host, "sh", "-c", 'while :; do "$@"; done', "sh", *dask_command, *worker)
        code = (
            f"from tests.cluster.test_large import drive; drive({str(data)!r}, {str(tmp_path)!r})"
        )
        assert run(hub, sys.executable, "-c", code).wait(900) == 0
    for name in ("brief", "long"):
        assert_same(daskrecon.load(tmp_path / f"{name}.model"), undisturbed)


def end(process):
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()


def memory_story(dask_worker):
    status = Path("/proc/self/status").read_text()
    return {
        "pid": os.getpid(),
        "peak": int(status.split("VmHWM:")[1].split()[0]) * 1024,
        "spills": [key for key in dask_worker.data.cumulative_metrics if "disk-write" in key],
        "pauses": [line for _, line in dask_worker.get_logs() if "Pausing" in line],
    }


@pytest.fixture
def large_store(tmp_path):
    if shutil.disk_usage(tmp_path).free < 8e9:
        pytest.skip("this needs 8 GB of free disk")
    try:
        with dask.config.set(scheduler="threads"):
            daskrecon.datasets.write_borehole(tmp_path / "large.zarr", 76_000_000)
        yield tmp_path / "large.zarr"
    finally:
        shutil.rmtree(tmp_path / "large.zarr", ignore_errors=True)


@pytest.mark.skipif(not psutil.LINUX, reason="peak memory is read from /proc")
def test_workers_of_500_mb_fit_a_store_of_5_gb(large_store):
    size = sum(path.stat().st_size for path in large_store.rglob("*") if path.is_file())
    assert size >= 5e9
    where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, memory_limit="500MB", **where) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        pids, started = client.run(os.getpid), time.monotonic()
        model = daskrecon.fit(large_store, m=80, client=client, progress="log")
        seconds, stories = time.monotonic() - started, client.run(memory_story)
    X, truth = daskrecon.datasets.borehole(10_000, noise=0, seed=1)
    mse = ((model.predict(X) - truth) ** 2).mean()
    peaks = [round(story["peak"] / 1e6) for story in stories.values()]
    print(f"{size / 1e9:.2f} GB in {seconds:.0f} s, MSE {mse:.2g}; workers' peaks {peaks} MB")
    assert model.n_rows == 76_000_000
    assert mse < 0.03
    assert {worker: story["pid"] for worker, story in stories.items()} == pids
    assert not any(story["spills"] or story["pauses"] for story in stories.values())
    assert max(peaks) < 500
