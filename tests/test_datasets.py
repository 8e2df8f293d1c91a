import math

import numpy as np
import pytest
import xarray as xr
import zarr
from scipy import stats

from daskrecon import datasets
from daskrecon._errors import DataError


def test_borehole_function_is_the_printed_formula():
    X, _ = datasets.borehole(5)
    for row, value in zip(X, datasets.borehole_function(X), strict=True):
        r_w, r, T_u, H_u, T_l, H_l, L, K_w = row
        log = math.log(r / r_w)
        bracket = 1 + 2 * L * T_u / (log * r_w**2 * K_w) + T_u / T_l
        assert value == pytest.approx(2 * math.pi * T_u * (H_u - H_l) / (log * bracket))


def test_damped_cosine():
    assert datasets.damped_cosine([0, 1 / 7, 2 / 7]) == pytest.approx([1, 0, -math.exp(-0.4)])


def test_inputs_are_uniform_and_noise_is_normal_and_independent():
    X, y = datasets.borehole(20_000, noise=2.0, seed=3)
    errors = y - datasets.borehole_function(X)
    assert stats.kstest(errors, "norm", args=(0, 2)).pvalue > 0.01
    assert stats.kstest(X[:, 7], "uniform", args=(1500, 13_500)).pvalue > 0.01
    assert np.abs(np.corrcoef(X.T, errors) - np.eye(9)).max() < 0.03
    assert not np.isin(datasets.borehole(100, seed=4)[0], X).any()


@pytest.mark.parametrize("chunk_rows", [37, 100, 1000])
def test_every_form_has_the_same_rows(chunk_rows, tmp_path):
    X, y = (part[:100] for part in datasets.borehole(150, seed=1))
    lazy = datasets.lazy_borehole(100, seed=1, chunk_rows=chunk_rows)
    datasets.write_borehole(tmp_path / "b.zarr", 100, seed=1, chunk_rows=chunk_rows)
    stored = xr.open_zarr(tmp_path / "b.zarr", consolidated=False)
    for X_other, y_other in (lazy, (stored.X, stored.y)):
        np.testing.assert_array_equal(X_other, X)
        np.testing.assert_allclose(y_other, y, rtol=1e-14)


def test_a_billion_lazy_rows_have_a_small_graph():
    X, y = datasets.lazy_borehole(10**9, noise=0)
    assert X.shape == (10**9, 8)
    assert X.npartitions < 4000
    np.testing.assert_allclose(y[-3:], datasets.borehole_function(X[-3:]))


def test_writing_runs_on_the_current_client(client, tmp_path, monkeypatch):
    import dask
    from distributed import get_task_stream

    monkeypatch.chdir(tmp_path)
    with dask.config.set(scheduler=client), get_task_stream(client) as stream:
        datasets.write_borehole("b.zarr", 300_000)
    assert len(stream.data) >= 2
    np.testing.assert_allclose(zarr.open_group("b.zarr")["y"][:], datasets.borehole(300_000)[1])


def test_only_a_store_is_replaced_and_only_on_request(tmp_path):
    path = tmp_path / "b.zarr"
    datasets.write_borehole(path, 10)
    with pytest.raises(DataError, match="overwrite=True"):
        datasets.write_borehole(path, 20)
    with pytest.raises(DataError, match="not a zarr store"):
        datasets.write_borehole(tmp_path, 20, overwrite=True)
    datasets.write_borehole(path, 30, overwrite=True)
    assert zarr.open_group(path)["y"].shape == (30,)
    assert list(tmp_path.iterdir()) == [path]


def test_a_failed_write_keeps_the_old_store(tmp_path, monkeypatch):
    def full_disk(*_):
        raise OSError("no space left")

    path = tmp_path / "b.zarr"
    datasets.write_borehole(path, 10)
    monkeypatch.setattr(datasets, "_rows", full_disk)
    with pytest.raises(OSError, match="no space"):
        datasets.write_borehole(path, 20, overwrite=True)
    assert zarr.open_group(path)["y"].shape == (10,)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: datasets.borehole(0), "n must"),
        (lambda: datasets.borehole(2.5), "n must"),
        (lambda: datasets.borehole(5, noise=-1), "noise must"),
        (lambda: datasets.borehole(5, seed=None), "seed must"),
        (lambda: datasets.lazy_borehole(5, chunk_rows=0), "chunk_rows must"),
        (lambda: datasets.write_borehole("memory://b.zarr", 5), "not the URL"),
        (lambda: datasets.borehole_function(np.ones((3, 7))), "8 columns"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
