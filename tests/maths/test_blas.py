"""Tasks run on one BLAS thread, and the threads come back whichever task ends last."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from types import SimpleNamespace

import numpy as np
import pytest
from threadpoolctl import ThreadpoolController, threadpool_limits

import daskrecon
from daskrecon._maths import blas


class Library:
    """As threadpoolctl shows MKL or an OpenMP build. `state` is shared or local to each thread."""

    def __init__(self, state):
        self._state = state

    @property
    def num_threads(self):
        return getattr(self._state, "count", 2)

    def set_num_threads(self, count):
        self._state.count = count


@pytest.fixture(params=["installed", "shared", "local to each thread"])
def count(request, monkeypatch):
    """Reads the calling thread's number of BLAS threads, which starts at 2."""
    if request.param == "installed":
        libraries = ThreadpoolController().select(user_api="blas").lib_controllers
        with threadpool_limits(2, "blas"):
            if {library.num_threads for library in libraries} != {2}:
                pytest.skip("this BLAS cannot use two threads")
            yield lambda: max(library.num_threads for library in libraries)
    else:
        library = Library(SimpleNamespace() if request.param == "shared" else threading.local())
        limits = blas._Limits([library])
        monkeypatch.setattr(blas, "_limits", lambda: limits)
        yield lambda: library.num_threads


@pytest.mark.parametrize("last", [0, 1])
def test_tasks_that_overlap(count, last):
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        threads = [first, second]
        tasks = [ExitStack(), ExitStack()]
        before = [thread.submit(count).result() for thread in threads]
        for thread, task in zip(threads, tasks, strict=True):
            thread.submit(task.enter_context, blas.one_thread()).result()
            assert thread.submit(count).result() == 1
        threads[1 - last].submit(tasks[1 - last].close).result()
        assert threads[last].submit(count).result() == 1
        threads[last].submit(tasks[last].close).result()
        assert [thread.submit(count).result() for thread in threads] == before
    assert count() == 2


def test_the_threads_of_predict_are_limited_after_a_fit(count, monkeypatch):
    seen = set()

    def trend(X):
        if threading.current_thread() is not threading.main_thread():
            seen.add(count())
        return np.ones((len(X), 1))

    monkeypatch.setattr("daskrecon._sources.mapping._threads", lambda: 2)
    x = np.linspace(0, 1, 200)
    model = daskrecon.fit({"x": x, "y": np.sin(x)}, m=5, tune="none", trend=trend)
    model.predict({"x": np.linspace(0, 1, 200_000)})
    assert seen == {1}
    assert count() == 2


def test_another_thread_can_still_set_its_own_limit():
    def limited():
        with threadpool_limits(1, "blas"):
            libraries = ThreadpoolController().select(user_api="blas").lib_controllers
            return {library.num_threads for library in libraries}

    with blas.one_thread():
        pass
    with ThreadPoolExecutor(1) as thread:
        assert thread.submit(limited).result() <= {1}
