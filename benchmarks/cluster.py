"""A fit with m="auto" on two worker processes, and its time on more cores as a projection.

    python -m benchmarks.cluster fit terrain --rows 1e7 [--knots 2e7] [--checkpoint DIR]
    python -m benchmarks.cluster project RECORD.json [LARGER.json] [--rows 1e9]

`fit` keeps the zarr store in the folder for the next run, and saves every task beside it as JSON.
`project` replays such a record as `benchmarks.replay` describes; with two, it extrapolates them
first. A stage is the tasks that share a name on Dask's dashboard. The scheduler runs in the
driver's process, so the driver's memory includes it. A fit that resumes from a checkpoint records
only the tasks that were left.
"""

import argparse
import json
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from distributed import Client, LocalCluster, Scheduler, SchedulerPlugin
from distributed.metrics import time

import daskrecon
from benchmarks import stores
from benchmarks.measure import ROOT, fresh, peak_megabytes, timed
from benchmarks.replay import Recorded, Submission, extrapolate, replay, stages_of, submissions_of
from daskrecon._api.inspection import Inspection

WORKERS = 2
CORES = (1, 100, 1000)
#: Dask's documentation gives about 1 ms of overhead a task.
SCHEDULING_SECONDS = 1e-3
LIMITS_SHOWN = 6


class Recorder(SchedulerPlugin):
    """Notes each task that ends, and each worker that is lost."""

    name = "recorder"

    def __init__(self, scheduler: Scheduler) -> None:
        self.tasks: list[Recorded] = []
        self.workers_lost = 0
        self.started = time()
        self._scheduler = scheduler
        self._submissions = 0
        self._submission_of: dict[Any, int] = {}
        self._position_of: dict[Any, int] = {}

    def update_graph(self, scheduler: Scheduler, *, tasks: Sequence[Any], **more: Any) -> None:
        self._submissions += 1
        for key in tasks:
            self._submission_of.setdefault(key, self._submissions)

    def transition(self, key: Any, start: str, finish: str, *args: Any, **more: Any) -> None:
        runs = [span for span in more.get("startstops", ()) if span["action"] == "compute"]
        if (start, finish) != ("processing", "memory") or not runs:
            return
        task = self._scheduler.tasks[key]
        # Scattered data is a dependency that never ran.
        needed = (need.key for need in task.dependencies if need.key in self._position_of)
        run = Recorded(
            stage=task.prefix.name,
            submission=self._submission_of.pop(key, self._submissions),
            start=runs[-1]["start"] - self.started,
            stop=runs[-1]["stop"] - self.started,
            needs=sorted(self._position_of[need] for need in needed),
        )
        self._position_of[key] = len(self.tasks)
        self.tasks.append(run)

    def remove_worker(self, scheduler: Scheduler, worker: str, **more: Any) -> None:
        self.workers_lost += 1


def load_package() -> None:
    daskrecon.fit  # noqa: B018 (this imports the package's modules, which is not timed)


def rmse(model: daskrecon.Model, problem: str) -> float:
    X, truth = stores.test_rows(problem)
    return float(np.sqrt(np.mean((model.predict(X) - truth) ** 2)))


def measure(
    problem: str, store: Path, m: int | str, checkpoint: Path | None, memory: str
) -> dict[str, Any]:
    """Fit the store on a new cluster, and return the record."""
    cluster = LocalCluster(
        n_workers=WORKERS,
        threads_per_worker=1,
        memory_limit=memory,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    )
    with cluster, Client(cluster) as client:
        load_package()
        client.run(load_package)
        recorder = Recorder(cluster.scheduler)
        cluster.scheduler.add_plugin(recorder)
        model = daskrecon.fit(store, m=m, checkpoint=checkpoint, progress="log")
        seconds = time() - recorder.started
        cluster.scheduler.remove_plugin(recorder.name)
        record = {
            "problem": problem,
            "seconds": seconds,
            "driver_megabytes": peak_megabytes(),
            "worker_megabytes": list(client.run(peak_megabytes).values()),
            "workers_lost": recorder.workers_lost,
            "knots": Inspection(model).n_knots,
            "stopped_by": model.stopped_by,
            "tasks": [asdict(task) for task in recorder.tasks],
        }
        if problem == "borehole":
            record["seconds_of_80"], small = timed(lambda: daskrecon.fit(store, m=80))
            record["rmse_of_80"] = rmse(small, problem)
    return record | {"rmse": rmse(model, problem)}


def submissions_in(record: dict[str, Any]) -> list[Submission]:
    return submissions_of([Recorded(**task) for task in record["tasks"]], record["seconds"])


def show_fit(record: dict[str, Any]) -> None:
    workers = " and ".join(f"{megabytes:,.0f}" for megabytes in record["worker_megabytes"])
    print(f"\n{record['problem']}, {record['rows']:,} rows, on {WORKERS} workers of one thread")
    print(f"RMSE         {record['rmse']:.4f}")
    print(f"seconds      {record['seconds']:.1f}")
    print(f"knots        {record['knots']:,}, stopped by {record['stopped_by']}")
    print(f"peak memory  driver {record['driver_megabytes']:,.0f} MB, workers {workers} MB")
    print(f"workers lost {record['workers_lost']}")
    if "seconds_of_80" in record:
        ratio = record["seconds"] / record["seconds_of_80"]
        print(f"m=80         RMSE {record['rmse_of_80']:.4f} in {record['seconds_of_80']:.1f} s")
        print(f'm="auto"     {ratio:.1f} times as long')


def show_stages(submissions: Sequence[Submission]) -> None:
    print("\n| stage | submissions | tasks | their seconds | longest | seconds with no task |")
    print("|---" * 6 + "|")
    for name, stage in stages_of(submissions).items():
        counts = f"{stage.submissions:,.0f} | {stage.tasks:,.0f}"
        print(
            f"| {name} | {counts} | {stage.work:,.1f} | {stage.longest:.2f} | {stage.serial:.1f} |"
        )


def show_projection(submissions: Sequence[Submission], scheduling: float) -> None:
    shares = {cores: replay(submissions, cores, scheduling) for cores in sorted({WORKERS, *CORES})}
    seconds = {cores: sum(share.values()) for cores, share in shares.items()}
    print(f"\nA projection, with {scheduling * 1e3:g} ms of the scheduler's time for each task:")
    print("\n| cores | seconds | speed-up |\n|---|---|---|")
    for cores, total in seconds.items():
        print(f"| {cores:,} | {total:,.1f} | {seconds[1] / total:.1f} |")
    for cores in CORES[1:]:
        print(f"\nWhat limits {cores:,} cores:")
        largest = sorted(shares[cores].items(), key=lambda item: -item[1])[:LIMITS_SHOWN]
        for (stage, limit), part in largest:
            print(f"{part:9.1f} s {part / seconds[cores]:4.0%}  {stage}: {limit}")


def show(record: dict[str, Any], scheduling: float) -> None:
    submissions = submissions_in(record)
    show_fit(record)
    show_stages(submissions)
    show_projection(submissions, scheduling)


def fit(given: argparse.Namespace) -> None:
    rows = int(given.rows)
    folder = given.folder.resolve()
    folder.mkdir(parents=True, exist_ok=True)
    store = folder / f"{given.problem}-{rows}.zarr"
    if not store.exists():
        fresh(stores.write, given.problem, rows, store)
    m = int(given.knots) if given.knots else "auto"
    record = {"rows": rows} | measure(given.problem, store, m, given.checkpoint, given.memory_limit)
    path = given.json or store.with_suffix(".json")
    path.write_text(json.dumps(record))
    show(record, given.scheduling)
    print(f"\nThe record is {path}")


def project(given: argparse.Namespace) -> None:
    records = [json.loads(path.read_text()) for path in given.records]
    records.sort(key=lambda record: record["rows"])
    for record in records:
        show(record, given.scheduling)
    if len(records) == 1:
        return
    small, large = records[-2:]
    if small["rows"] == large["rows"] or small["problem"] != large["problem"]:
        raise SystemExit("extrapolating needs records of one problem at two numbers of rows")
    rows = (small["rows"], large["rows"], int(given.rows))
    submissions = extrapolate(submissions_in(small), submissions_in(large), rows)
    print(f"\n{rows[2]:,} rows, extrapolated from {rows[0]:,} and {rows[1]:,}")
    show_stages(submissions)
    show_projection(submissions, given.scheduling)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    commands = parser.add_subparsers(required=True)

    fitting = commands.add_parser("fit", help="fit a store, and record the tasks")
    fitting.set_defaults(command=fit)
    fitting.add_argument("problem", choices=stores.PROBLEMS)
    fitting.add_argument("--rows", type=float, default=1e7)
    fitting.add_argument("--knots", type=float, help='in place of m="auto"')
    fitting.add_argument("--folder", type=Path, default=ROOT / "build" / "cluster")
    fitting.add_argument("--checkpoint", type=Path)
    fitting.add_argument("--memory-limit", default="auto", help="of each worker, such as 1GB")
    fitting.add_argument("--json", type=Path, help="where to save the record")

    projecting = commands.add_parser("project", help="replay records")
    projecting.set_defaults(command=project)
    projecting.add_argument("records", nargs="+", type=Path)
    projecting.add_argument("--rows", type=float, default=1e9, help="to extrapolate to")

    for command in (fitting, projecting):
        command.add_argument(
            "--scheduling", type=float, default=SCHEDULING_SECONDS, help="seconds a task"
        )
    given = parser.parse_args()
    given.command(given)


if __name__ == "__main__":
    main()
