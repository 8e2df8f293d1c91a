import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr

from daskrecon._errors import DataError
from daskrecon._schema.request import Request
from daskrecon._sources.mapping import map_rows
from tests.data.sources import OUTPUTS, read, sample, store, sum_and_ends, weather, weather_rows

X, y = sample()
BY_POSITION = read(X, y=y)[3]


def mapped(data, schema=BY_POSITION, function=sum_and_ends):
    return map_rows(data, Request(schema=schema), function, OUTPUTS)


def assert_results(results, X):
    for result, expected in zip(results, sum_and_ends(X), strict=True):
        assert result.shape == expected.shape
        np.testing.assert_allclose(result, expected)


def never(*args, **kwargs):
    raise AssertionError("something was computed")


@pytest.mark.parametrize("n", [0, 1, 100_000])
def test_numpy_in_numpy_out(n):
    values = sample(n)[0]
    results = mapped(values)
    assert all(type(result) is np.ndarray for result in results)
    assert_results(results, values)


def test_an_empty_list_and_a_single_number():
    assert_results(mapped([]), X[:0])
    total, pair = mapped(2.5, read(y, y=y)[3])
    assert (total, pair.tolist()) == (2.5, [2.5, 2.5])


@pytest.mark.parametrize("chunks", [(130, 3), (130, 1), ((200, 0, 300), (3,))])
def test_dask_stays_lazy_and_keeps_its_chunks(chunks):
    lazy = da.from_array(X, chunks)
    with dask.config.set(scheduler=never):
        results = mapped(lazy)
    assert results[0].chunks == lazy.chunks[:1]
    assert_results(dask.compute(*results), X)
    assert_results([result[150:160].compute() for result in results], X[150:160])


def test_unknown_chunk_sizes_and_one_column():
    lazy = da.from_array(X, (130, 3))
    with dask.config.set(scheduler=never):
        results = mapped(lazy[lazy[:, 0] > 0])
    assert_results(dask.compute(*results), X[X[:, 0] > 0])
    assert_results(dask.compute(*mapped(lazy[:, 0], read(y, y=y)[3])), X[:, :1])


@pytest.mark.parametrize("n", [0, 500])
def test_zarr_gives_dask(tmp_path, n):
    store(tmp_path, X=X[:n])
    for data in (tmp_path, tmp_path / "X", zarr.open_group(tmp_path)["X"]):
        results = mapped(data)
        assert all(isinstance(result, da.Array) for result in results)
        assert_results(dask.compute(*results), X[:n])


def test_the_function_runs_once_for_all_outputs_and_keys_are_unique(tmp_path):
    for data in (store(tmp_path, X=X), da.from_array(X, (100, 3))):
        rows = []

        def counting(X, rows=rows):
            rows.append(len(X))
            return sum_and_ends(X)

        results = mapped(data, function=counting)
        dask.compute(*results)
        assert sum(rows) == len(X)
        assert results[0].name != mapped(data, function=counting)[0].name


def test_a_wrong_width_is_refused_before_anything_is_computed(tmp_path):
    for data in (X[:, :2], da.from_array(X[:, :2]), store(tmp_path, X=X[:, :2])):
        with pytest.raises(DataError, match="has 2 columns, but the model has 3"):
            mapped(data)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_grid_comes_back_as_a_grid(lazy):
    dataset = weather().assign_coords(run=7, side=[0, 1])
    schema = read(dataset, target="t2m")[3]
    data = dataset.chunk(time=2) if lazy else dataset
    for given in (data, data["t2m"]):
        total, pair = mapped(given, schema)
        assert (total.chunks is not None) == lazy
        xr.testing.assert_identical(total.coords.to_dataset(), dataset["t2m"].coords.to_dataset())
        assert pair.dims == (*dataset["t2m"].dims, "target")
        assert pair["target"].values.tolist() == ["u", "v"]
        assert_results([total.values.ravel(), pair.values.reshape(-1, 2)], weather_rows(dataset)[0])
    assert mapped(dataset.transpose(), schema)[0].dims == dataset["t2m"].dims[::-1]


def test_coordinates_alone_and_scalar_coordinates():
    dataset = weather()
    schema = read(dataset, target="t2m")[3]
    whole = mapped(dataset, schema)[0]
    xr.testing.assert_identical(mapped(dataset.drop_vars("t2m"), schema)[0], whole)
    xr.testing.assert_identical(mapped(dataset.isel(time=2), schema)[0], whole.isel(time=2))
    point = {"time": 2, "latitude": 1, "longitude": 3}
    xr.testing.assert_identical(mapped(dataset.isel(point), schema)[0], whole.isel(point))


def test_a_matrix_keeps_its_row_labels():
    matrix = xr.DataArray(X, {"row": np.arange(500) * 2}, ("row", "input"))
    total, pair = mapped(matrix)
    xr.testing.assert_identical(total["row"], matrix["row"])
    assert_results([total, pair], X)


def test_on_a_cluster(tmp_path, client):
    for data in (store(tmp_path, X=X), da.from_array(X, (100, 3))):
        assert_results(client.compute(mapped(data), sync=True), X)
