"""The tree reduction, on threads and on workers."""

import resource
import threading
import time
from dataclasses import dataclass
from pathlib import Path

import dask
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from daskrecon._engine import heap
from daskrecon._engine.base import Pass
from daskrecon._engine.memory import Count, Excerpt, split
from daskrecon._engine.runner import Runner
from daskrecon._engine.tree import Setup, Tree, rows_per_task
from daskrecon._sources.source import Block, Piece
from tests.cluster.farm import until


@dataclass
class Brackets(Pass):
    """Spells out the order of its merges."""

    size: int = 0
    name = "brackets"

    def block(self, block):
        return {"text": np.array(str(block.start))}

    def merge(self, parts):
        return {"text": np.array(f"({' '.join(str(part['text']) for part in parts)})")}


def bracketed(count, fan_in):
    level = [str(i) for i in range(count)]
    while True:
        level = [f"({' '.join(level[i : i + fan_in])})" for i in range(0, len(level), fan_in)]
        if len(level) == 1:
            return level[0]


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.integers(1, 150), st.sampled_from([2, 3, 8]), st.integers(0, 200), st.randoms())
def test_the_order_of_merges_is_fixed_whoever_does_them_and_when(count, fan_in, most, random):
    op = Brackets((64 << 20) // fan_in)
    tree = Tree(op, Count(count, 1).pieces(1), most)
    graph = tree.tasks(lambda: Setup(op, lambda: None))

    def value(key):
        return graph[key]({below: value(below) for below in graph[key].dependencies})

    parts = random.sample(list(tree.parts), len(tree.parts))
    assert len(parts) <= max(most, fan_in)
    skipped = sum(tree.skip(key, value(key)) for key in parts[::2])
    assert skipped + sum(tree.leaves.values()) == count
    assert {key for key in tree.tasks(None) if "merge" not in key[0]} == set(tree.leaves)
    for key in parts[1::2]:
        tree.take(key, value(key))
    assert tree.total["text"] == bracketed(count, fan_in)


@pytest.mark.parametrize("label", [None, "stage"])
@pytest.mark.parametrize("count", [1, 9, 70])
def test_threads_and_workers_merge_in_that_order(client, count, label):
    for runner in (Runner(), Runner(client)):
        with runner:
            assert runner.run(Brackets(), Count(count, 1), label)["text"] == bracketed(count, 8)


@pytest.mark.parametrize("cost", [4e3, 1.5e4, 6e6])
def test_the_graph_of_a_billion_rows_is_small_and_can_be_spread(cost):
    assert 300 <= 10**9 / rows_per_task(10**9, cost) <= 4096


class Totals(Pass):
    name = "totals"

    def block(self, block):
        assert block.X.flags.aligned
        return {"sum": block.X.sum(axis=0), "rows": np.array(len(block.X))}


def test_held_rows_give_the_same_bits_on_workers_and_are_let_go(cluster, client):
    X = np.random.default_rng(0).normal(size=(40_001, 3))
    found = []
    for runner in (Runner(), Runner(client)):
        with runner, runner.hold(Block(0, X), 3) as source:
            found += [runner.run(Totals(), source) for _ in range(3)]
    assert all(np.array_equal(each["sum"], found[0]["sum"]) for each in found)
    assert found[-1]["rows"] == len(X)
    np.testing.assert_allclose(found[0]["sum"], X.sum(axis=0))
    until(lambda: not cluster.scheduler.tasks)


def test_split_and_excerpt():
    X = np.arange(20.0).reshape(10, 2)
    blocks = split(Block(5, X, X[:, :1], X[:, 1]), 3)
    assert [block.start for block in blocks] == [5, 8, 11]
    np.testing.assert_array_equal(np.vstack([block.X for block in blocks]), X)
    np.testing.assert_array_equal(np.hstack([block.w for block in blocks]), X[:, 1])
    assert [piece.start for piece in Excerpt(Count(100), 3).pieces(10)] == [0, 40, 90]


class Endless(Count):
    """One task reads blocks for a minute; once it has begun, the other fails."""

    def __init__(self, folder):
        super().__init__(2)
        self.folder = Path(folder)

    def pieces(self, rows):
        return [Piece(0, 1, self.forever), Piece(1, 2, self.fail)]

    def forever(self):
        (self.folder / "begun").touch()
        try:
            for _ in range(6000):
                yield Block(0, np.zeros((1, 1)))
                time.sleep(0.01)
        finally:
            (self.folder / "ended").touch()

    def fail(self):
        until((self.folder / "begun").exists)
        raise TimeoutError("the task's own")


@pytest.mark.parametrize("where", ["threads", "workers"])
def test_a_failure_stops_the_tasks_that_are_running(client, tmp_path, where):
    with (
        dask.config.set(num_workers=2),
        Runner(client if where == "workers" else None) as runner,
        pytest.raises(TimeoutError, match="the task's own"),
    ):
        runner.run(Totals(), Endless(tmp_path), "stage")
    until((tmp_path / "ended").exists, 20)


def page_faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(20):
        np.ones(1 << 18)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before


class Faults(Pass):
    name = "faults"

    def block(self, block):
        page_faults()
        return {"faults": np.array(page_faults())}


def test_a_worker_reuses_memory_during_passes_and_is_then_put_back(client):
    if not all(client.run(lambda: heap._glibc() is not None).values()):
        pytest.skip("this is about glibc")
    with Runner(client) as runner:
        assert runner.run(Faults(), Count(1))["faults"] < 512  # the pages of one array

    def restored():
        names = [thread.name for thread in threading.enumerate()]
        return "daskrecon-heap" not in names

    until(lambda: all(client.run(restored).values()))
