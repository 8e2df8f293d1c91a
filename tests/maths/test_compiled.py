"""The compiled loops agree with NumPy, and load wherever a process can run."""

import os
import subprocess
import sys

import numpy as np
import pytest

from daskrecon._maths import compiled, correlation

FIT = "import daskrecon as d; print(d.fit(*d.datasets.borehole(99), m=9, tune='none').gcv)"


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("nu", correlation.ORDERS)
def test_each_profile_and_slope_is_numpys(nu, dtype, monkeypatch):
    squares = np.r_[0, np.geomspace(1e-12, 1e4, 999)].astype(dtype)
    found = []
    for loops in (compiled.loops, lambda: None):
        monkeypatch.setattr(correlation, "loops", loops)
        slopes = correlation.profile(nu, values := squares.copy(), with_slope=True)
        found.append([values, slopes])
    np.testing.assert_allclose(*found, rtol=100 * np.finfo(dtype).eps)


def test_processes_that_start_at_once_share_an_empty_cache_or_do_without(tmp_path):
    (tmp_path / "file").touch()
    settings = [
        *[{"NUMBA_CACHE_DIR": str(tmp_path / "cache")}] * 2,
        {"NUMBA_CACHE_DIR": str(tmp_path / "file" / "unwritable")},
        {compiled.SWITCH: "0"},
    ]
    started = [
        subprocess.Popen([sys.executable, "-c", FIT], env=os.environ | own, stdout=subprocess.PIPE)
        for own in settings
    ]
    results = [float(process.communicate()[0]) for process in started]
    assert results == pytest.approx([results[-1]] * 4, rel=1e-6)
    assert list((tmp_path / "cache").rglob("*.nbc"))
