"""Recorded tasks, replayed on any number of cores and extrapolated to more rows.

The model of a cluster:

- A submission of the driver's starts when all tasks of the one before have ended.
- Time in which no task ran is serial, and takes as long on any number of cores.
- A task is ready when the tasks that it needs have ended. The scheduler spends a fixed time on
  each ready task, one task at a time. The task then takes the first core that is free.
- A task takes as long as it did when recorded. Storage and the network are no limit.
"""

import heapq
import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

#: The stage of the serial time after the last task.
END = "(after the last task)"


@dataclass(frozen=True)
class Recorded:
    """One run of a task. Times are seconds since the start of the call."""

    stage: str
    submission: int
    start: float
    stop: float
    needs: Sequence[int] = ()  #: positions in the record, all before this one


@dataclass(frozen=True)
class Task:
    stage: str
    seconds: float
    needs: Sequence[int] = ()  #: positions in the submission, all before this one


@dataclass(frozen=True)
class Submission:
    """The tasks of one graph, and the serial seconds before and between them."""

    tasks: Sequence[Task]
    serial: float = 0.0
    repeats: float = 1.0  #: how many such submissions follow each other

    @property
    def stage(self) -> str:
        """The stage that has most of the work."""
        work: dict[str, float] = defaultdict(float)
        for task in self.tasks:
            work[task.stage] += task.seconds
        return max(work, key=work.__getitem__, default=END)


@dataclass
class Stage:
    """Totals of the tasks of one name, and of the submissions in which they are the main work."""

    submissions: float = 0.0
    tasks: float = 0.0
    work: float = 0.0
    longest: float = 0.0
    serial: float = 0.0


def submissions_of(record: Sequence[Recorded], seconds: float) -> list[Submission]:
    """Group the tasks of a call of `seconds`. An idle time belongs to the task that ends it."""
    serial: dict[int, float] = defaultdict(float)
    busy_until = 0.0
    for run in sorted(record, key=lambda run: run.start):
        serial[run.submission] += max(run.start - busy_until, 0.0)
        busy_until = max(busy_until, run.stop)

    tasks: dict[int, list[Task]] = defaultdict(list)
    positions = []
    for run in record:
        needs = [positions[i] for i in run.needs if record[i].submission == run.submission]
        positions.append(len(tasks[run.submission]))
        tasks[run.submission].append(Task(run.stage, run.stop - run.start, needs))
    end = Submission([], max(seconds - busy_until, 0.0))
    return [*(Submission(tasks[number], serial[number]) for number in sorted(tasks)), end]


def stages_of(submissions: Sequence[Submission]) -> dict[str, Stage]:
    """The stages, in the order of their first tasks."""
    stages: dict[str, Stage] = defaultdict(Stage)
    for submission in submissions:
        for task in submission.tasks:
            stage = stages[task.stage]
            stage.tasks += submission.repeats
            stage.work += submission.repeats * task.seconds
            stage.longest = max(stage.longest, task.seconds)
        main = stages[submission.stage]
        main.submissions += submission.repeats
        main.serial += submission.repeats * submission.serial
    return dict(stages)


def makespan(tasks: Sequence[Task], cores: int, scheduling: float) -> float:
    """Seconds until all the tasks have ended, if the scheduler spends `scheduling` on each."""
    dependents = defaultdict(list)
    for position, task in enumerate(tasks):
        for need in task.needs:
            dependents[need].append(position)
    unmet = [len(task.needs) for task in tasks]
    ready = [(0.0, position) for position, task in enumerate(tasks) if not task.needs]
    ends = [0.0] * len(tasks)
    cores_free = [0.0] * min(cores, len(tasks))
    scheduler_free = 0.0
    while ready:
        ready_at, position = heapq.heappop(ready)
        scheduler_free = max(scheduler_free, ready_at) + scheduling
        ends[position] = max(scheduler_free, cores_free[0]) + tasks[position].seconds
        heapq.heapreplace(cores_free, ends[position])
        for dependent in dependents[position]:
            unmet[dependent] -= 1
            if not unmet[dependent]:
                last_need = max(ends[need] for need in tasks[dependent].needs)
                heapq.heappush(ready, (last_need, dependent))
    return max(ends, default=0.0)


def replay(
    submissions: Sequence[Submission], cores: int, scheduling: float
) -> dict[tuple[str, str], float]:
    """Seconds by stage and by what limits it. Their sum is the time of the whole call."""
    seconds: dict[tuple[str, str], float] = defaultdict(float)
    for submission in submissions:
        stage = submission.stage
        seconds[stage, "no task runs"] += submission.repeats * submission.serial
        if submission.tasks:
            limit = _limit(submission.tasks, cores, scheduling)
            span = makespan(submission.tasks, cores, scheduling)
            seconds[stage, limit] += submission.repeats * span
    return dict(seconds)


def _limit(tasks: Sequence[Task], cores: int, scheduling: float) -> str:
    """The largest of three lower bounds on the makespan."""
    bounds = {
        "all cores are busy": sum(task.seconds for task in tasks) / cores,
        "its longest chain of tasks": makespan(tasks, len(tasks), 0.0),
        "the scheduler": len(tasks) * scheduling,
    }
    return max(bounds, key=bounds.__getitem__)


def extrapolate(
    small: Sequence[Submission], large: Sequence[Submission], rows: tuple[int, int, int]
) -> list[Submission]:
    """The submissions for `rows[2]` rows, from those for `rows[0]` and `rows[1]`.

    A stage's numbers of submissions and of tasks, and its work, each follow a power of the rows
    between 0 and 1. Its serial time follows a straight line in its work, or in the rows if it has
    no tasks. That line does not fall, and a part that grows is not hidden by one that is fixed.
    """
    before = defaultdict(Stage, stages_of(small))
    factors = {name: _factors(before[name], now, rows) for name, now in stages_of(large).items()}
    return [_grown(submission, factors) for submission in large]


def _factors(small: Stage, large: Stage, rows: tuple[int, int, int]) -> Stage:
    """What each total of the large record is multiplied by."""

    def power(first: float, second: float) -> float:
        found = math.log(second / first, rows[1] / rows[0]) if first and second else 1.0
        return min(max(found, 0.0), 1.0)

    def by_power(first: float, second: float) -> float:
        return (rows[2] / rows[1]) ** power(first, second)

    sizes = [count ** (power(small.work, large.work) or 1.0) for count in rows]
    slope = max(large.serial - small.serial, 0.0) / (sizes[1] - sizes[0])
    serial = large.serial + slope * (sizes[2] - sizes[1])
    return Stage(
        # A stage that only the large record has is taken to keep its number of submissions.
        submissions=by_power(small.submissions or large.submissions, large.submissions),
        tasks=by_power(small.tasks, large.tasks),
        work=by_power(small.work, large.work),
        serial=serial / large.serial if large.serial else 1.0,
    )


def _grown(submission: Submission, factors: dict[str, Stage]) -> Submission:
    """Each task becomes several copies, which divide the copies of its needs among them."""
    main = factors[submission.stage]
    repeats = main.submissions
    counts = Counter(task.stage for task in submission.tasks)
    grown_counts = {
        stage: max(round(count * factors[stage].tasks / repeats), count)
        for stage, count in counts.items()
    }
    tasks: list[Task] = []
    copies: list[range] = []
    seen: Counter[str] = Counter()
    for task in submission.tasks:
        count, grown_count = counts[task.stage], grown_counts[task.stage]
        rank = seen[task.stage]
        seen[task.stage] += 1
        number = (rank + 1) * grown_count // count - rank * grown_count // count
        seconds = task.seconds * factors[task.stage].work / repeats * count / grown_count
        copies.append(range(len(tasks), len(tasks) + number))
        for copy in range(number):
            needs = [i for need in task.needs for i in _share(copies[need], copy, number)]
            tasks.append(Task(task.stage, seconds, needs))
    return Submission(tasks, submission.serial * main.serial / repeats, repeats)


def _share(positions: range, part: int, parts: int) -> range:
    """One of `parts` slices that cover the positions. None is empty."""
    return positions[
        part * len(positions) // parts : math.ceil((part + 1) * len(positions) / parts)
    ]
