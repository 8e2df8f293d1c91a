"""Drivers that are killed, interrupted, or share a cluster."""

import os
import signal
import time

import numpy as np
import pytest
import zarr
from distributed import Client

import daskrecon
from tests.cluster.farm import OPTIONS, TASKS, assert_same, many_tasks, start, until


def fit(address, data, checkpoint):
    many_tasks()
    with Client(address):
        daskrecon.fit(data, checkpoint=checkpoint, **OPTIONS)


def predict_to(address, model, data, out):
    many_tasks()
    with Client(address):
        daskrecon.load(model).predict_to(data, out)


def fit_and_stay(address, data, interrupted):
    """As in a notebook, the client and the traceback both outlive the interruption."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    many_tasks()
    with Client(address):
        try:
            daskrecon.fit(data, **OPTIONS)
        except KeyboardInterrupt:
            interrupted.touch()
            time.sleep(300)


def kill(driver, farm, stall):
    driver.kill()
    until(lambda: not farm.tasks())
    stall.open()
    until(farm.is_clean)


def test_a_driver_killed_in_the_gram_pass_resumes_there(farm, trap, data, undisturbed, tmp_path):
    stall, folder = trap("gram", 13, "stall"), tmp_path / "checkpoint"
    driver = start(fit, farm.address, data, folder)
    until(lambda: len(list(folder.glob("*-gram-*.part-*.npz"))) == 12)
    kill(driver, farm, stall)

    log = trap()
    assert_same(daskrecon.fit(data, checkpoint=folder, client=farm.client, **OPTIONS), undisturbed)
    assert log.started() == ["gram"] * (TASKS - 12)


def test_a_driver_killed_while_tuning_resumes_on_threads(
    farm, trap, data, undisturbed, tmp_path, capsys
):
    stall, folder = trap("tune-gradient", 3, "stall"), tmp_path / "checkpoint"
    driver = start(fit, farm.address, data, folder)
    until(lambda: len(stall.started("tune-gradient")) >= 3)
    kill(driver, farm, stall)

    assert_same(daskrecon.fit(data, checkpoint=folder, progress="log", **OPTIONS), undisturbed)
    said = capsys.readouterr().err
    assert "scan: taken from the checkpoint" in said
    assert "knot search: taken from the checkpoint" in said
    assert "tuning: started" in said


def test_a_driver_killed_while_writing_resumes(farm, trap, data, undisturbed, tmp_path):
    undisturbed.save(tmp_path / "model")
    whole = trap()
    undisturbed.predict_to(data, tmp_path / "whole.zarr", client=farm.client)

    stall = trap("predict", 3, "stall")
    driver = start(predict_to, farm.address, tmp_path / "model", data, tmp_path / "out.zarr")
    until(lambda: len(stall.started("predict")) == 4)
    kill(driver, farm, stall)

    log = trap()
    undisturbed.predict_to(data, tmp_path / "out.zarr", client=farm.client)
    assert 0 < len(log.started("predict")) <= len(whole.started("predict")) - 2
    np.testing.assert_array_equal(
        *(zarr.open_group(tmp_path / name)["prediction"][:] for name in ("out.zarr", "whole.zarr"))
    )


@pytest.mark.parametrize("stage", ["tune-gram", "gram"])
def test_ctrl_c_cancels_the_work(farm, trap, data, tmp_path, stage):
    stall = trap(stage, 3, "stall")
    driver = start(fit_and_stay, farm.address, data, tmp_path / "interrupted")
    try:
        until(lambda: len(stall.started(stage)) >= 3)
        os.kill(driver.pid, signal.SIGINT)
        until((tmp_path / "interrupted").exists)
        until(lambda: not farm.tasks())
        stall.open()
        until(farm.is_clean)
        assert driver.is_alive()
        assert len(stall.started(stage)) <= 6  # each worker had one running and one at hand
    finally:
        driver.kill()


def test_two_clients_at_once_get_their_own_models(
    farm, trap, background, data, undisturbed, write_store, tmp_path
):
    other = write_store(tmp_path / "other.zarr", seed=1)
    stall = trap("scan", 1, "stall")
    with Client(farm.address, set_as_default=False) as second:
        ours = background(daskrecon.fit, data, client=farm.client, **OPTIONS)
        theirs = background(daskrecon.fit, other, client=second, **OPTIONS)
        until(lambda: farm.tasks() >= 2 * TASKS)
        stall.open()
        assert_same(ours.result(120), undisturbed)
        assert_same(theirs.result(120), daskrecon.fit(other, **OPTIONS))
    assert not np.allclose(ours.result().gamma, theirs.result().gamma)
