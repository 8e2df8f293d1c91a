"""A scheduler and workers as real processes, and traps that spring on a chosen task."""

import asyncio
import logging
import math
import multiprocessing
import os
import signal
import time
from pathlib import Path

import dask
import numpy as np
from dask.utils import key_split
from distributed import Client, Scheduler, Worker, WorkerPlugin

import daskrecon
from daskrecon._engine import runner
from daskrecon._fitting.tuning import sample
from daskrecon._outputs import write

#: How many tasks a pass over the data has under `many_tasks`.
TASKS = 20
OPTIONS = {
    "m": 12,
    "kernel": "gaussian",
    "budget": daskrecon.Budget(subsets=100, sample_rows=8000, iterations=3),
}

# Forked from a process that has done the imports, a worker starts in a fraction of a second.
_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    ["distributed", "daskrecon._api.fit", "daskrecon._maths.loops", "pytest", "zarr"]
)


def many_tasks(patch=setattr):
    """Give small data the graph of large data: many leaves, and merges on the workers."""
    patch(runner, "rows_per_task", lambda n_rows, cost: math.ceil(n_rows / TASKS))
    patch(runner, "_FROM_CLUSTER", (8, 1 << 24))
    patch(runner, "BRIEF_WORK", 0)
    patch(sample, "is_brief", lambda rows, m: rows < 4096)
    patch(write, "rows_per_task", runner.rows_per_task)
    patch(write, "_CHUNK_ROWS", (1, 1 << 19))


def assert_same(model, expected):
    """To the last bit, so no row was lost or counted twice."""
    np.testing.assert_array_equal(model.knots, expected.knots)
    np.testing.assert_array_equal(model.gamma, expected.gamma)
    assert (model.n_rows, model.gcv, model.penalty) == (
        expected.n_rows,
        expected.gcv,
        expected.penalty,
    )


def until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "what was waited for did not happen"
        time.sleep(0.01)
    return result


def start(function, *args):
    process = _CONTEXT.Process(target=function, args=args, daemon=True)
    process.start()
    return process


def _scheduler(pipe, config):
    async def serve():
        where = {"host": "127.0.0.1", "port": 0, "dashboard_address": "127.0.0.1:0"}
        async with Scheduler(**where, dashboard=False) as scheduler:
            pipe.send(scheduler.address)
            await scheduler.finished()

    logging.getLogger("distributed").setLevel(logging.WARNING)
    dask.config.set(config)
    asyncio.run(serve())


def _worker(address, folder, prepare):
    async def serve():
        where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        async with Worker(address, nthreads=1, name=os.getpid(), **where) as worker:
            await worker.finished()

    logging.getLogger("distributed").setLevel(logging.WARNING)
    os.chdir(folder)
    dask.config.set({"temporary-directory": str(folder), "daskrecon.retry-delay": "1ms"})
    if prepare is not None:
        prepare()
    asyncio.run(serve())


class Farm:
    """Workers have one thread and no nanny, so one that dies stays dead."""

    def __init__(self, folder, config=None):
        self.folder, self.workers = folder, []
        ours, theirs = _CONTEXT.Pipe()
        self.scheduler = start(_scheduler, theirs, config or {})
        theirs.close()
        self.address = ours.recv()
        self.client = Client(self.address, set_as_default=False)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.client.close()
        for process in [*self.workers, self.scheduler]:
            process.kill()
            process.join()

    def staff(self, count, prepare=None):
        """Kill or start workers until there are this many. New ones call `prepare` first."""
        self.workers = [worker for worker in self.workers if worker.is_alive()]
        while len(self.workers) > count:
            (worker := self.workers.pop()).kill()
            worker.join()
        while len(self.workers) < count:
            self.workers.append(start(_worker, self.address, self.folder, prepare))
        until(lambda: self._running() == {w.pid for w in self.workers if w.is_alive()})

    def _running(self):
        return self.client.run_on_scheduler(
            lambda dask_scheduler: {worker.name for worker in dask_scheduler.running}
        )

    def deaths(self):
        return sum(not worker.is_alive() for worker in self.workers)

    def tasks(self):
        return self.client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))

    def is_clean(self):
        kept = self.client.run(lambda dask_worker: len(dask_worker.state.tasks))
        return not self.tasks() and not any(kept.values())


class Trap(WorkerPlugin):
    """Records each task as it starts, and acts on the nth of a stage, over all the workers.

    "kill" ends that task's worker. "stall" holds up that task and the stage's later ones.
    `stage` may be several names with spaces between, each of which is counted apart.
    """

    name = "trap"

    def __init__(self, folder, stage=None, nth=0, action=None):
        self.folder, self.stage, self.nth, self.action = Path(folder), stage, nth, action
        self.folder.mkdir()
        (self.folder / "log").touch()

    def setup(self, worker):
        self.worker = worker

    def transition(self, key, start, finish, **kwargs):
        if finish != "executing":
            return
        with open(self.folder / "log", "a") as log:
            log.write(f"{key_split(key)} {os.getpid()}\n")
        if key_split(key) not in (self.stage or "").split():
            return
        with open(self.folder / f"tickets-{key_split(key)}", "ab", buffering=0) as tickets:
            tickets.write(b".")
            ticket = tickets.tell()
        if self.action == "kill" and ticket == self.nth:
            os.kill(os.getpid(), signal.SIGKILL)
        if self.action == "stall" and ticket >= self.nth:
            # This takes the worker's one thread just before the task does.
            self.worker.executor.submit(until, (self.folder / "open").exists, 300)

    def open(self):
        (self.folder / "open").touch()

    def started(self, stage=None):
        """The process of each task of a stage that has started; with no stage, their names."""
        lines = [line.split() for line in (self.folder / "log").read_text().splitlines()]
        if stage is None:
            return [name for name, _ in lines]
        return [int(pid) for name, pid in lines if name == stage]
