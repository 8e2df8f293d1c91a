"""The compiled loops agree with NumPy, and load wherever a process can run."""

import os
import subprocess
import sys

import numpy as np
import pytest

from daskrecon._maths import compiled, correlation
from daskrecon._maths.exact.marginals import Marginals
from tests.cutting import partition_of

FIT = (
    "import daskrecon as d; X, y = d.datasets.borehole(99);"
    "kernel = d.Gaussian(0.1 / X.var(axis=0));"
    "print(d.fit(X, y, m=9, kernel=kernel, trend='constant', tune='none').gcv)"
)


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


def test_one_point_is_routed_as_among_many():
    points = np.random.default_rng(0).normal(size=(900, 3))
    partition = partition_of(points, np.eye(3), 100, 0.2)
    for point in 1.5 * points[:30, None]:
        alone = compiled.uncompiled(partition.route, point)
        expected = partition.route(point)
        np.testing.assert_array_equal(alone.ends, expected.ends)
        np.testing.assert_array_equal(alone.rows, expected.rows)
        np.testing.assert_allclose(alone.weights, expected.weights, atol=1e-12)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_the_marginals_of_one_point_are_those_among_many(nu):
    random = np.random.default_rng(0)
    marginals = Marginals(nu, *random.random((3, 4)), 0.7)
    points = random.normal(size=(9, 4))
    compiled.uncompiled(marginals.add, points[:1], points, alone := np.zeros((1, 9)))
    compiled.uncompiled(marginals.add, points, points, expected := np.zeros((9, 9)))
    np.testing.assert_allclose(alone, expected[:1], rtol=1e-12)


def test_kinds_of_processor_share_no_file_of_the_cache(tmp_path):
    code = (
        "import numpy as np; from daskrecon._maths.loops import distances;"
        "distances(np.ones((2, 3)), np.ones((3, 4)), np.empty((2, 4)))"
    )

    def files_after(**settings):
        settings["NUMBA_CACHE_DIR"] = str(tmp_path)
        subprocess.run([sys.executable, "-c", code], env=os.environ | settings, check=True)
        return {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.nb?")}

    first = files_after()
    both = files_after(NUMBA_CPU_NAME="generic")
    assert len(both) == 2 * len(first) > 0
    assert first.items() < both.items()
    assert files_after() == both
