"""How a default fit of a billion rows would scale past this machine. The result is a projection.

Run `python -m benchmarks.scaling [--quick] [--json]`. It takes three steps:

1. A real fit on one thread gives the driver's serial time, and the work and bytes of each pass.
2. The real graphs of the scan and the Gram pass, for a store of a billion rows, run on a real
   scheduler and 64 workers. Each task waits for as long as step 1 says its rows would take.
3. Those figures go into `seconds_on`, which is checked against step 2 and then extrapolated.

It takes the store's bandwidth and the network to be no limit. The workers share this machine's
cores, so their own overhead makes step 2 and the round trips slower than separate machines would.
"""

import argparse
import asyncio
import json
import logging
import math
import multiprocessing
import os
import pickle
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AsyncExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import dask
import numpy as np
import zarr
from dask.system import CPU_COUNT
from distributed import Client, Scheduler, Worker

import daskrecon
from daskrecon._engine.base import Pass
from daskrecon._engine.memory import Count
from daskrecon._engine.runner import Runner
from daskrecon._engine.tree import Setup, rows_per_task
from daskrecon._schema.request import Request
from daskrecon._sources.open import open_source
from daskrecon._sources.source import Block, Piece, Source
from daskrecon._types import Partial

CHUNK_ROWS = 65_536
CORES = (10, 100, 1000)
#: The passes that read all the rows. The others do the same work for any number of rows.
LONG = ("scan", "gram")
#: The workers share a few processes, where Dask's self-monitoring would be most of the work.
QUIET = {
    "distributed.worker.profile.enabled": False,
    "distributed.worker.memory.monitor-interval": "60s",
    "distributed.admin.system-monitor.interval": "60s",
    "distributed.admin.tick.interval": "1s",
}


@dataclass
class Record:
    """One pass."""

    op: Pass
    tasks: int
    work: float  #: core-seconds
    sent: int  #: bytes of the setup
    returned: int  #: bytes of all the tasks' results


def profile_fit(store: Path, m: int) -> tuple[list[Record], float]:
    """Each pass of a default fit, and the CPU seconds that the driver spends outside them."""
    records, leaves, inside = [], [], 0.0
    run, leaf = Runner.run, Setup.leaf

    def timed_leaf(*args: Any) -> Partial:
        started = time.thread_time()
        result = leaf(*args)
        leaves.append((time.thread_time() - started, sum(v.nbytes for v in result.values())))
        return result

    def timed_run(runner: Runner, op: Pass, *args: Any, **more: Any) -> Partial:
        nonlocal inside
        started = time.thread_time()
        result = run(runner, op, *args, **more)
        seconds, sizes = zip(*leaves, strict=True)
        records.append(Record(op, len(leaves), sum(seconds), len(pickle.dumps(op)), sum(sizes)))
        leaves.clear()
        inside += time.thread_time() - started
        return result

    with (
        mock.patch.object(Runner, "run", timed_run),
        mock.patch.object(Setup, "leaf", timed_leaf),
        dask.config.set(num_workers=1),
    ):
        started = time.thread_time()
        daskrecon.fit(store, m=m, progress=False)
        return records, time.thread_time() - started - inside


def lengthen(store: Path, rows: int) -> None:
    """Make the store this long with links to its own chunks, so that it takes no more disk."""
    for name, array in zarr.open_group(store, mode="r+").arrays():
        have, rest = array.shape[0] // CHUNK_ROWS, ["0"] * (array.ndim - 1)
        array.resize((rows, *array.shape[1:]))
        for i in range(have, math.ceil(rows / CHUNK_ROWS)):
            (link := store.joinpath(name, "c", str(i), *rest)).parent.mkdir(exist_ok=True)
            os.link(store.joinpath(name, "c", str(i % have), *rest), link)


def unread(read: Callable[..., Iterator[Block]], start: int, stop: int) -> Iterator[Block]:
    yield Block(start, np.empty((stop - start, 0)))


class Unread(Count):
    """A source's own pieces, whose readers travel to the workers but are not called."""

    def __init__(self, source: Source) -> None:
        super().__init__(source.n_rows)
        self.source, self.probe = source, source.probe  # type: ignore[method-assign]

    def pieces(self, rows: int) -> list[Piece]:
        pieces = self.source.pieces(rows)
        return [replace(p, read=partial(unread, p.read, p.start, p.stop)) for p in pieces]


class Wait(Pass):
    """Carries a real pass, takes as long, and returns as many bytes."""

    def __init__(self, record: Record, rows: int) -> None:
        self.op = op = record.op
        self.name, self.cost, self.size = op.name, op.cost, op.size
        self.seconds, self.numbers = record.work / rows, record.returned // record.tasks // 8

    def block(self, block: Block) -> Partial:
        time.sleep(self.seconds * len(block.X))
        return {"values": np.zeros(self.numbers)}

    def merge(self, parts: Sequence[Partial]) -> Partial:
        if self.name == "scan":  # its results are joined, not summed
            return {"values": np.concatenate([part["values"] for part in parts])}
        return super().merge(parts)


def serve(pipe: Any, folder: str, address: str | None, workers: int) -> None:
    async def start() -> None:
        where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "dashboard": False}
        if address is None:
            async with Scheduler(port=0, **where) as scheduler:
                pipe.send(scheduler.address)
                await scheduler.finished()
            return
        async with AsyncExitStack() as stack:
            for _ in range(workers):
                await stack.enter_async_context(Worker(address, nthreads=1, **where))
            pipe.send(None)
            await asyncio.Event().wait()

    logging.getLogger("distributed").setLevel(logging.ERROR)
    dask.config.set({"temporary-directory": folder} | ({} if address is None else QUIET))
    asyncio.run(start())


@contextmanager
def local_cluster(folder: str, workers: int) -> Iterator[Client]:
    """The scheduler has a process to itself, so that its CPU time can be told apart."""
    context, processes, address = multiprocessing.get_context("spawn"), [], None
    try:
        for count in (0, *map(len, np.array_split(range(workers), min(CPU_COUNT, 8)))):
            ours, theirs = context.Pipe()
            processes.append(context.Process(target=serve, args=(theirs, folder, address, count)))
            processes[-1].start()
            theirs.close()
            address = ours.recv() or address
        with Client(address, set_as_default=False) as client:
            yield client
    finally:
        for process in reversed(processes):
            process.kill()
            process.join()


def round_trip(client: Client, record: Record) -> float:
    """The seconds that a short pass takes when its tasks have nothing to do."""
    seconds, op = [], Wait(replace(record, work=0), 1)
    block = Block(0, np.zeros((record.tasks, 1)))
    with Runner(client) as runner, runner.hold(block, record.tasks) as source:
        for _ in range(40):
            started = time.perf_counter()
            runner.run(op, source)
            seconds.append(time.perf_counter() - started)
    return statistics.median(seconds)


def replay(client: Client, record: Record, source: Source) -> dict[str, float]:
    """Run a long pass with waits in place of its work."""

    def meters(dask_scheduler: Any) -> tuple[float, int]:
        return time.process_time(), dask_scheduler.n_tasks

    def moved(dask_worker: Any) -> int:
        return dask_worker.transfer_outgoing_bytes_total

    def read() -> np.ndarray:
        return np.array([*client.run_on_scheduler(meters), sum(client.run(moved).values())])

    with Runner(client, progress=False) as runner:
        runner.run(Wait(replace(record, work=0), 1), Count(1))  # the checks, and the imports
        before, started, driver = read(), time.perf_counter(), time.thread_time()
        runner.run(Wait(record, source.n_rows), Unread(source), record.op.name)
        seconds, driver = time.perf_counter() - started, time.thread_time() - driver
        scheduler, tasks, outgoing = (read() - before).tolist()
    return {
        "tasks": tasks,
        "seconds": seconds,
        "speed_up": record.work / seconds,
        "driver_seconds": driver,
        "scheduler_seconds": scheduler,
        "bytes_from_workers": outgoing,
        "bytes_of_setup": record.sent,
    }


def seconds_on(cores: int, record: Record, trip: float, long: dict[str, float] | None) -> float:
    """A pass's time: whole waves of tasks, unless the scheduler cannot hand them out so fast."""
    task = record.work / record.tasks
    waves = math.ceil(record.tasks / cores) * task
    if long is None:
        return trip + waves
    return trip + long["driver_seconds"] + max(waves, long["scheduler_seconds"] + task)


def measure(rows: int, m: int, workers: int, sample_chunks: int) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        store, few = Path(folder) / "borehole.zarr", sample_chunks * CHUNK_ROWS
        daskrecon.datasets.write_borehole(store, few, chunk_rows=CHUNK_ROWS)
        records, serial = profile_fit(store, m)
        short = [r for r in records if r.op.name not in LONG]
        lengthen(store, rows)
        started = time.thread_time()
        with open_source(store, Request()) as source:
            opening, long = time.thread_time() - started, []
            for r in (r for r in records if r.op.name in LONG):
                tasks = len(source.pieces(rows_per_task(rows, r.op.cost)))
                returned = r.returned if r.op.name == "scan" else r.returned // r.tasks * tasks
                long.append(Record(r.op, tasks, r.work * rows / few, r.sent, returned))
            with local_cluster(folder, workers) as client:
                trip = round_trip(client, next(r for r in short[::-1] if r.op.name == "tune-gram"))
                replays = [replay(client, record, source) for record in long]

    def parts(cores: int) -> dict[str, float]:
        return {
            "driver": serial + opening,
            "search_and_tuning": sum(seconds_on(cores, r, trip, None) for r in short),
            "scan_and_gram": sum(
                seconds_on(cores, r, trip, found) for r, found in zip(long, replays, strict=True)
            ),
        }

    total = serial + opening + sum(r.work for r in short + long)
    return {
        "rows": rows,
        "m": m,
        "one_core_seconds": total,
        "serial_seconds": serial + opening,
        "opening_seconds": opening,
        "serial_share": (serial + opening) / total,
        "short_passes": len(short),
        "short_pass_work_seconds": sum(r.work for r in short),
        "short_pass_round_trip_seconds": trip,
        "short_pass_bytes": sum(r.sent * r.tasks + r.returned for r in short),
        "scheduler_seconds_per_task": sum(found["scheduler_seconds"] for found in replays)
        / sum(found["tasks"] for found in replays),
        "workers": workers,
        "waiting_passes": [
            {"name": r.op.name, **found, "modelled_seconds": seconds_on(workers, r, trip, found)}
            for r, found in zip(long, replays, strict=True)
        ],
        "projection": [
            {
                "cores": c,
                "seconds": (s := sum(parts(c).values())),
                "speed_up": total / s,
                **parts(c),
            }
            for c in CORES
        ],
    }


def show(found: dict[str, Any]) -> None:
    print(
        "A default fit of {rows:,} rows at m={m} is {one_core_seconds:,.0f} s of work.\n"
        "serial on the driver  {serial_seconds:.1f} s ({serial_share:.2%}), "
        "{opening_seconds:.1f} s of it to open the store\n"
        "search and tuning     {short_passes} passes, {short_pass_work_seconds:.1f} s of work, "
        "{0:.0f} MB moved, {1:.0f} ms a round trip\n"
        "scheduler             {2:.2f} ms of CPU a task\n\n"
        "Measured on {workers} local workers, with timed waits in place of the work:".format(
            found["short_pass_bytes"] / 1e6,
            found["short_pass_round_trip_seconds"] * 1e3,
            found["scheduler_seconds_per_task"] * 1e3,
            **found,
        )
    )
    print("pass   tasks  seconds  modelled  speed-up  driver s  setup MB  sent by workers MB")
    for p in found["waiting_passes"]:
        print(
            f"{p['name']:5}{p['tasks']:7.0f}{p['seconds']:9.1f}{p['modelled_seconds']:10.1f}"
            f"{p['speed_up']:10.1f}{p['driver_seconds']:10.2f}{p['bytes_of_setup'] / 1e6:10.2f}"
            f"{p['bytes_from_workers'] / 1e6:20.0f}"
        )
    print("\nPROJECTION, not a measurement, for the whole fit:")
    print("cores  speed-up  seconds  = driver  + search and tuning  + scan and Gram")
    for p in found["projection"]:
        print(
            f"{p['cores']:5}{p['speed_up']:10.1f}{p['seconds']:9.1f}{p['driver']:10.1f}"
            f"{p['search_and_tuning']:21.1f}{p['scan_and_gram']:17.1f}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=float, default=1e9)
    parser.add_argument("-m", type=int, default=80)
    parser.add_argument("--workers", type=int, default=64)
    parser.add_argument("--quick", action="store_true", help="1e7 rows, m=20 and 8 workers")
    parser.add_argument("--json", action="store_true")
    args = parser.parse_args()
    size = (10**7, 20, 8, 4) if args.quick else (int(args.rows), args.m, args.workers, 32)
    if size[0] < size[3] * CHUNK_ROWS:
        parser.error(f"--rows must be at least {size[3] * CHUNK_ROWS:,}")
    found = measure(*size)
    print(json.dumps(found, indent=1)) if args.json else show(found)


if __name__ == "__main__":
    main()
