"""The replay behind the projections of `benchmarks.cluster`, against schedules worked by hand."""

import pytest

from benchmarks.replay import (
    END,
    Recorded,
    Stage,
    Submission,
    Task,
    extrapolate,
    makespan,
    replay,
    stages_of,
    submissions_of,
)

FAN_IN = [Task("read", 4), Task("read", 2), Task("read", 3), Task("join", 1, [0, 1, 2])]


@pytest.mark.parametrize(
    ("cores", "scheduling", "seconds"),
    [
        (1, 0, 10),
        (2, 0, 6),  # the third read follows the second, and ends at 5
        (100, 0, 5),
        (1, 1, 12),  # the reads run from 1 to 10, and the join from 11
        (100, 1, 8),  # the reads end at 5, 4 and 6, and the join starts at 7
    ],
)
def test_the_makespan_of_a_fan_in(cores, scheduling, seconds):
    assert makespan(FAN_IN, cores, scheduling) == seconds


def test_a_task_that_waits_holds_no_core():
    tasks = [Task("a", 5), Task("b", 1, [0]), Task("c", 3), Task("d", 3, [2])]
    assert makespan(tasks, 2, 0) == 6


def test_idle_time_is_serial_and_submissions_do_not_overlap():
    record = [
        Recorded("read", 1, 2, 4),
        Recorded("read", 1, 1, 5),
        Recorded("join", 1, 6, 7, [0, 1]),
        Recorded("solve", 2, 10, 13, [2]),
    ]
    submissions = submissions_of(record, 15)
    assert stages_of(submissions) == {
        "read": Stage(submissions=1, tasks=2, work=6, longest=4, serial=2),
        "join": Stage(tasks=1, work=1, longest=1),
        "solve": Stage(submissions=1, tasks=1, work=3, longest=3, serial=3),
        END: Stage(submissions=1, serial=2),
    }
    assert sum(replay(submissions, 1, 0).values()) == 17
    assert sum(replay(submissions, 100, 0).values()) == 15


@pytest.mark.parametrize(
    ("cores", "scheduling", "limit", "seconds"),
    [
        (2, 0, "all cores are busy", 5),
        (100, 0, "its longest chain of tasks", 1),
        (100, 2, "the scheduler", 21),
    ],
)
def test_the_limit_is_named(cores, scheduling, limit, seconds):
    submission = Submission([Task("read", 1)] * 10, serial=3)
    assert replay([submission], cores, scheduling) == {
        ("read", "no task runs"): 3,
        ("read", limit): seconds,
    }


def reduction(reads, join_seconds, serial):
    join = Task("join", join_seconds, range(reads))
    return Submission([*[Task("read", 2)] * reads, join], serial)


def test_each_stage_is_extrapolated_at_its_own_rate():
    step = Submission([Task("tune", 1)], serial=1)
    small = [reduction(2, 0.1, serial=5), *[step] * 2]
    large = [reduction(20, 1, serial=6), *[step] * 4]
    grown = extrapolate(small, large, (10, 100, 1000))
    stages = stages_of(grown)
    assert vars(stages["read"]) == pytest.approx(vars(Stage(1, 200, 400, 2, serial=16)))
    assert vars(stages["join"]) == pytest.approx(vars(Stage(0, 1, 10, 10)))
    assert vars(stages["tune"]) == pytest.approx(vars(Stage(8, 8, 8, 1, serial=8)))
    # Two waves of reads, the join, eight steps, and the serial time.
    assert sum(replay(grown, 100, 0).values()) == pytest.approx(4 + 10 + 8 + 16 + 8)


def test_a_new_stage_grows_with_the_rows_and_none_shrinks():
    small = [Submission([Task("tune", 4)], serial=2)]
    large = [Submission([Task("tune", 3)], serial=1), Submission([Task("route", 1)] * 3)]
    stages = stages_of(extrapolate(small, large, (10, 100, 1000)))
    assert stages == {"tune": Stage(1, 1, 3, 3, serial=1), "route": Stage(1, 30, 30, 1)}
