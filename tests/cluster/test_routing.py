"""With a checkpoint, sorted rows outlast an interruption, and are used only if they are intact."""

import shutil
from contextlib import contextmanager, suppress
from types import SimpleNamespace

import dask
import numpy as np
import pytest

import daskrecon
from daskrecon._engine import runner, scratch
from daskrecon._engine.checkpoint import Checkpoint
from daskrecon._fitting.job import open_job
from daskrecon._fitting.local import routing
from daskrecon._maths.local.regions import Regions
from daskrecon._schema.request import Request

TASKS = 4
X = np.random.default_rng(0).random((2000, 2))
REGIONS = Regions.of(X, np.eye(2), 2, 0)
EXPECTED = np.c_[X, X[:, 0]][np.argsort(REGIONS(X), kind="stable")]


@pytest.fixture(autouse=True)
def place(tmp_path, monkeypatch):
    monkeypatch.setattr(runner, "rows_per_task", lambda n_rows, cost: n_rows // TASKS)
    monkeypatch.setattr(runner, "HELD_BYTES", 0)
    with dask.config.set({"daskrecon.scratch": str(tmp_path / "scratch")}):
        yield


@pytest.fixture
def route(tmp_path):
    """Sorts the rows and checks them. Returns the names of their tables."""

    def call(interrupted=False, client=None, folder="checkpoint"):
        with suppress(KeyboardInterrupt), routed(tmp_path / folder, client) as rows:
            tables = [table for region in rows.rows(range(4)) for table in region.tables()]
            np.testing.assert_array_equal(np.vstack(tables), EXPECTED)
            names = set(rows._tables["names"])
            if interrupted:
                raise KeyboardInterrupt
        return names

    return call


@contextmanager
def routed(folder, client=None):
    with open_job(X, Request(y=X[:, 0], client=client), runner.Runner(client), "raise") as job:
        job.runner.checkpoint = folder and Checkpoint(folder, "data", {})
        with routing.Routed(job, REGIONS, routing.Columns(2, 1, None)) as rows:
            yield rows


def kept(folder):
    return [*folder.glob("scratch/daskrecon-rows-*/*"), *folder.glob("checkpoint/*-rows/*")]


@pytest.mark.parametrize("held", [0, 1 << 20], ids=["large", "small"])
def test_sorted_rows_are_kept_until_they_have_been_used(route, tmp_path, monkeypatch, held):
    monkeypatch.setattr(runner, "HELD_BYTES", held)
    names = route(interrupted=True)
    assert not route(folder="another") & names
    assert {path.name for path in kept(tmp_path)} == names
    folder = kept(tmp_path)[0].parent
    assert route() == names
    assert not folder.exists()


def test_without_a_checkpoint_nothing_is_kept(tmp_path):
    with suppress(KeyboardInterrupt), routed(None) as rows:
        rows.rows([0])
        raise KeyboardInterrupt
    assert not list(tmp_path.glob("scratch/*/rows-*"))
    assert not kept(tmp_path)


DAMAGE = {
    "no folder": lambda table: shutil.rmtree(table.parent),
    "no table": lambda table: table.unlink(),
    "cut short": lambda table: table.write_bytes(table.read_bytes()[:-8]),
    "other bytes": lambda table: table.write_bytes(table.read_bytes()[::-1]),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_damaged_rows_are_sorted_again(route, tmp_path, damage):
    route(interrupted=True)
    DAMAGE[damage](kept(tmp_path)[0])
    names = route(interrupted=True)
    assert {path.name for path in kept(tmp_path)} == names


def test_workers_redo_only_the_damaged_part_of_a_pass(route, tmp_path, monkeypatch, client):
    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "finish", lambda *stored: None)
        names = route(interrupted=True)
    DAMAGE["other bytes"](kept(tmp_path)[0])
    assert len(route(client=client) & names) == TASKS - 1


def test_workers_that_do_not_see_the_kept_rows_get_them_from_the_driver(route, client):
    with dask.config.set({"daskrecon.scratch": "memory://of-the-driver"}):
        with pytest.warns(match="through the driver"):
            names = route(interrupted=True, client=client)
        with pytest.warns(match="through the driver"):
            assert route(client=client) == names


def test_kept_rows_do_not_count_against_the_room_for_them(route, monkeypatch):
    monkeypatch.setattr("shutil.disk_usage", lambda path: SimpleNamespace(free=0))
    route(interrupted=True)
    assert scratch.free_bytes() == EXPECTED.nbytes


@pytest.mark.parametrize("damage", DAMAGE)
def test_damaged_arrays_in_a_folder_are_an_error_that_names_it(tmp_path, damage):
    with scratch.folder_at(str(tmp_path)) as folder:
        name = folder.save({"points": X})
        np.testing.assert_array_equal(folder.load(name)["points"], X)
        DAMAGE[damage](tmp_path / folder.folder / name)
        with pytest.raises(daskrecon.ClusterError, match=r"temporary folder .* cannot be used"):
            folder.load(name)


def test_arrays_pass_through_a_folder_in_an_object_store(s3):
    folder = scratch.Scratch(s3.fs, s3.url.removeprefix("s3://"))
    np.testing.assert_array_equal(folder.load(folder.save({"points": X}))["points"], X)
