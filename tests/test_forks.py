"""A forked child can do what its parent could, whatever the parent's threads were doing."""

import io
import multiprocessing
import os
import re
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import SimpleNamespace

import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from threadpoolctl import threadpool_info, threadpool_limits

import daskrecon
from daskrecon import _forks
from daskrecon._engine import heap
from daskrecon._maths.blas import one_thread
from daskrecon._predictors.predictor import Predictor
from daskrecon._storage.web import Web

pytestmark = [
    pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork"),
    pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning"),
]

X, y = daskrecon.datasets.borehole(300)


def in_child(function):
    """The function's result in a forked child."""
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()
    child = context.Process(target=lambda: theirs.send(function()))
    child.start()
    theirs.close()
    try:
        assert ours.poll(60), "the child hangs"
        return ours.recv()
    finally:
        child.kill()
        child.join()


@contextmanager
def held_by_another_thread(manager):
    with ThreadPoolExecutor(1) as thread:
        stack = ExitStack()
        thread.submit(stack.enter_context, manager).result()
        try:
            yield
        finally:
            thread.submit(stack.close).result()


def fit(*data, **options):
    return daskrecon.fit(*data, m=10, tune="none", **options)


@pytest.mark.parametrize("settings", [{}, {"num_workers": 2}])
def test_a_child_repeats_its_parents_calls(settings, tmp_path):
    daskrecon.datasets.write_borehole(tmp_path / "data.zarr", 300)

    def calls():
        model = fit(tmp_path / "data.zarr")
        model.predict_to(tmp_path / "data.zarr", tmp_path / "out.zarr", overwrite=True)
        written = zarr.open_group(tmp_path / "out.zarr")["prediction"][:]
        lazy = model.predict(da.from_array(X, (100, -1))).compute()
        return [model.score(X, y).rmse, *written, *lazy]

    with dask.config.set(settings):
        expected = calls()
        np.testing.assert_array_equal(in_child(calls), expected)


def test_a_fork_waits_for_locks_that_a_thread_takes_in_any_order(monkeypatch):
    monkeypatch.setattr(_forks, "_locks", [])
    locks = [_forks.process_lock(), _forks.process_lock()]
    inside, forking, finished = threading.Event(), threading.Event(), []
    first_busy = _forks._first_busy

    def announced():
        busy = first_busy()
        forking.set()
        return busy

    def work():
        with locks[1]:
            inside.set()
            forking.wait()
            with locks[0]:
                finished.append(True)

    def state():
        with ThreadPoolExecutor(1) as thread:
            free = [thread.submit(lock.acquire, blocking=False).result() for lock in locks]
        return finished, free

    monkeypatch.setattr(_forks, "_first_busy", announced)
    threading.Thread(target=work, daemon=True).start()
    inside.wait()
    assert in_child(state) == ([True], [True, True])
    assert state() == ([True], [True, True])


def test_no_module_has_a_lock_that_a_fork_would_not_wait_for():
    plain = re.compile(r"^\w.* = (threading\.)?(R?Lock|Condition|Semaphore)\(", re.M)
    paths = Path(daskrecon.__file__).parent.rglob("*.py")
    assert [path.name for path in paths if plain.search(path.read_text("utf-8"))] == []


def test_a_child_computes_a_cached_property_that_a_thread_was_computing():
    model = fit(X, y)
    with ExitStack() as stack:
        for member in vars(Predictor).values():
            if hasattr(member, "lock"):
                stack.enter_context(held_by_another_thread(member.lock))
        assert in_child(lambda: fit(X, y).gcv) == model.gcv


def test_a_child_gets_back_the_blas_threads_of_tasks_that_it_lacks():
    def counts():
        return {one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        original = counts()
        with held_by_another_thread(one_thread()):
            assert in_child(counts) == original
            with one_thread():
                assert in_child(counts) <= {1}


def test_a_child_does_not_count_on_its_parents_timer(monkeypatch):
    monkeypatch.setattr(heap, "_until", 1.0)
    assert in_child(lambda: heap._until) is None


def test_a_child_does_not_use_its_parents_client(client):
    def passed():
        with pytest.raises(ValueError, match="forked") as caught:
            fit(X, y, client=client)
        return str(caught.value)

    with client.as_current():
        expected = fit(X, y).gcv
        assert in_child(lambda: fit(X, y).gcv) == expected
    assert "connect a new one" in in_child(passed)


def test_a_child_leaves_its_parents_copy_of_a_netcdf_file():
    netcdf_file = pytest.importorskip("daskrecon._sources.arrays.netcdf_file")
    remote = SimpleNamespace(file=SimpleNamespace(open=io.BytesIO))
    copies = [netcdf_file._Copy(remote)]
    path = Path(copies[0].path)
    in_child(copies.clear)
    assert path.exists()
    copies.clear()
    assert not path.exists()


def test_a_child_does_not_move_the_position_in_its_parents_download():
    pytest.importorskip("aiohttp")
    web = Web("http://127.0.0.1/never-requested.csv", None)
    descriptor = web._kept("").file.fileno()
    in_child(lambda: os.lseek(web._kept("").file.fileno(), 5, os.SEEK_SET))
    assert os.lseek(descriptor, 0, os.SEEK_CUR) == 0
