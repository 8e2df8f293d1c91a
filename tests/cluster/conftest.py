import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import zarr

import daskrecon
from tests.cluster.farm import OPTIONS, Farm, Trap, many_tasks, until


@pytest.fixture(scope="session")
def write_store():
    def write(path, seed=0, n=60_000):
        random = np.random.default_rng(seed)
        X = random.random((n, 3))
        y = np.sin(5 * X[:, 0]) * X[:, 1] + seed * X[:, 2] + 0.1 * random.normal(size=n)
        group = zarr.open_group(path, mode="w")
        group.create_array("X", data=X, chunks=(3000, 3))
        group.create_array("y", data=y, chunks=(3000,))
        return path

    return write


@pytest.fixture(scope="session")
def data(tmp_path_factory, write_store):
    return write_store(tmp_path_factory.mktemp("cluster") / "data.zarr")


@pytest.fixture(scope="session")
def undisturbed(data):
    """The model on threads."""
    with pytest.MonkeyPatch.context() as patch:
        many_tasks(patch.setattr)
        return daskrecon.fit(data, **OPTIONS)


@pytest.fixture(scope="module")
def shared_farm(tmp_path_factory):
    with Farm(tmp_path_factory.mktemp("farm")) as started:
        yield started


@pytest.fixture
def farm(shared_farm, monkeypatch):
    """Two workers. However a test ends its work, nothing may be left on the cluster."""
    many_tasks(monkeypatch.setattr)
    shared_farm.staff(2)
    yield shared_farm
    until(shared_farm.is_clean, 20)


@pytest.fixture
def trap(farm, tmp_path):
    """Sets a `Trap`, in place of the one before."""
    numbers, traps = itertools.count(), []

    def set_trap(*args):
        traps.append(Trap(tmp_path / f"trap-{next(numbers)}", *args))
        farm.client.register_plugin(traps[-1])
        return traps[-1]

    yield set_trap
    for each in traps:
        each.open()
    if traps:
        farm.client.unregister_worker_plugin(Trap.name)


@pytest.fixture
def background():
    """Starts a call on another thread, and returns its future."""
    pool = ThreadPoolExecutor(2)
    yield pool.submit
    pool.shutdown(wait=False)
