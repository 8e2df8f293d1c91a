"""Each kind of fit gives the model of threads, on any workers and whatever interrupts it."""

import os
import signal
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import zarr
from distributed import Client
from scipy.special import expit

import daskrecon
from tests.cluster.farm import OPTIONS, TASKS, many_tasks, start, until

ROWS = 40_000
INTERRUPTED = 130
POINTS = np.random.default_rng(1).random((200, 2))


@dataclass(frozen=True)
class Case:
    """A fit, and the task at which it is disturbed."""

    target: Callable  #: of a random generator and the inputs
    options: dict
    stage: str
    nth: int  #: counted over all the passes of the stage
    earlier: int  #: the tasks before it in its own pass
    rtol: float = 0.0


def signal_at(X):
    return 2 * np.sin(7 * X[:, 0]) * np.cos(5 * X[:, 1])


def events(random, X):
    return (random.random(len(X)) < expit(signal_at(X))).astype(float)


def counts(random, X):
    return random.poisson(np.exp(signal_at(X))).astype(float)


def newton(target, family):
    """Disturbed in the second pass of Newton's method, so that one pass has ended."""
    options = OPTIONS | {"m": 40, "family": family, "tune": "none"}
    return Case(target, options, "gram-weighted", nth=TASKS + 8, earlier=7)


CASES = {"binomial": newton(events, "binomial"), "poisson": newton(counts, "poisson")}


@dataclass
class Fit:
    case: Case
    store: Path

    def __call__(self, **more):
        return daskrecon.fit(self.store, **self.case.options, **more)


@pytest.fixture(scope="module", params=CASES)
def fit(request, tmp_path_factory):
    case = CASES[request.param]
    store = tmp_path_factory.mktemp(request.param) / "data.zarr"
    random = np.random.default_rng(0)
    X = random.random((ROWS, 2))
    group = zarr.create_group(store)
    group.create_array("X", data=X, chunks=(ROWS // TASKS, 2))
    group.create_array("y", data=case.target(random, X), chunks=(ROWS // TASKS,))
    return Fit(case, store)


@pytest.fixture(scope="module")
def check(fit):
    """Holds a model to the one that threads give."""
    with pytest.MonkeyPatch.context() as patch:
        many_tasks(patch.setattr)
        expected = fit()

    def check_model(model):
        assert model.n_rows == ROWS
        results = [one.predict(POINTS, return_std=True) for one in (model, expected)]
        np.testing.assert_allclose(*results, rtol=fit.case.rtol)
        np.testing.assert_allclose(model.knots, expected.knots, rtol=fit.case.rtol)

    return check_model


@pytest.mark.parametrize("workers", [1, 4])
def test_the_number_of_workers_does_not_matter(farm, trap, fit, check, workers):
    """Two workers are in the test of Ctrl-C."""
    farm.staff(workers)
    log = trap()
    check(fit(client=farm.client))
    assert len(set(log.started(fit.case.stage))) == workers


def test_a_worker_is_killed(farm, trap, fit, check):
    trap(fit.case.stage, fit.case.nth, "kill")
    check(fit(client=farm.client))
    assert farm.deaths() == 1


def test_a_worker_joins(farm, trap, background, fit, check):
    stage = fit.case.stage
    farm.staff(1)
    stall = trap(stage, fit.case.nth, "stall")
    running = background(fit, client=farm.client)
    until(lambda: len(stall.started(stage)) == fit.case.nth)
    farm.staff(2)
    until(lambda: farm.workers[1].pid in stall.started(stage))
    stall.open()
    check(running.result(120))


def work(names):
    """The tasks by stage, without those that only carry a pass to the workers."""
    return Counter(name for name in names if not name.endswith("-setup"))


def test_ctrl_c_loses_no_finished_task(farm, trap, fit, check, tmp_path):
    case = fit.case
    whole = trap()
    check(fit(client=farm.client, checkpoint=tmp_path / "whole"))
    names = whole.started()
    positions = [i for i, name in enumerate(names) if name == case.stage]
    remaining = names[positions[case.nth - 1] :]

    folder = tmp_path / "checkpoint"
    stall = trap(case.stage, case.nth, "stall")
    driver = start(fit_until_interrupted, farm.address, fit.store, case.options, folder)
    try:
        until(lambda: len(stall.started(case.stage)) >= case.nth)
        until(lambda: len(list(folder.glob(f"*-{case.stage}-*.part-*.npz"))) == case.earlier)
        os.kill(driver.pid, signal.SIGINT)
        until(lambda: not driver.is_alive())
    finally:
        driver.kill()
    assert driver.exitcode == INTERRUPTED
    until(lambda: not farm.tasks())
    stall.open()
    until(farm.is_clean)

    resumed = trap()
    check(fit(client=farm.client, checkpoint=folder))
    assert work(resumed.started()) == work(remaining)


def fit_until_interrupted(address, store, options, checkpoint):
    signal.signal(signal.SIGINT, signal.default_int_handler)
    many_tasks()
    with Client(address):
        try:
            daskrecon.fit(store, checkpoint=checkpoint, **options)
        except KeyboardInterrupt:
            raise SystemExit(INTERRUPTED) from None
