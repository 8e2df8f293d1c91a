"""Reading a source whole, and writing stores to read."""

import pickle

import dask.threaded
import numpy as np
import xarray as xr
import zarr
from dask.task_spec import Task, TaskRef

from daskrecon._maths.transform import Transform
from daskrecon._schema.request import Output, Request
from daskrecon._sources.open import open_source

OUTPUTS = [Output("prediction"), Output("pair", (("target", ("u", "v")),))]


def sum_and_ends(X):
    """A function of rows that gives `OUTPUTS`."""
    return X.sum(axis=1), X[:, [0, -1]]


def sample(n=500, d=3):
    rng = np.random.default_rng(0)
    return rng.normal(size=(n, d)), rng.normal(size=n)


def store(path, chunks=100, zarr_format=3, **arrays):
    """A group of the arrays, in chunks of this many whole rows."""
    group = zarr.open_group(path, mode="w", zarr_format=zarr_format)
    for name, values in arrays.items():
        group.create_array(name, data=values, chunks=(chunks, *values.shape[1:]))
    return path


def weather(shape=(6, 5, 4)):
    """A Dataset on a grid, one cell of which is masked."""
    times, rows, columns = shape
    values = np.random.default_rng(0).normal(280, 5, shape).round(2)
    values[1, 2, 3] = np.nan
    coordinates = {
        "time": np.datetime64("2024-02-27T03", "ns") + np.arange(times) * np.timedelta64(13, "h"),
        "latitude": ("latitude", np.linspace(60, 50, rows), {"units": "degrees_north"}),
        "longitude": np.linspace(-3, 3, columns),
    }
    return xr.Dataset({"t2m": (tuple(coordinates), values)}, coordinates)


def weather_rows(dataset):
    """The rows of `weather`, by pandas."""
    frame = dataset["t2m"].to_dataframe().reset_index()
    seconds = (frame["time"] - np.datetime64(0, "s")).dt.total_seconds()
    return np.column_stack([seconds, frame["latitude"], frame["longitude"]]), frame["t2m"].values


def _blocks(read, *needs):
    return list(read(*needs))


def blocks_of(source, rows=70, get=dask.threaded.get):
    """Every block, checking that pieces and blocks cover the rows in order."""
    pieces = source.pieces(rows)
    graph = dict(source.graph())
    for i, piece in enumerate(pieces):
        graph["read", i] = Task(("read", i), _blocks, piece.read, *map(TaskRef, piece.needs))
    at, blocks = 0, []
    for piece, own in zip(
        pieces, get(graph, [("read", i) for i in range(len(pieces))]), strict=True
    ):
        assert piece.start == at
        for block in own:
            assert block.start == at
            assert block.X.dtype == np.float64
            at += len(block.X)
        assert piece.stop == at
        blocks += own
    assert at == source.n_rows
    return blocks


def read(data, rows=70, **request):
    """(X, y, w, schema), where y and w may be None, and X has indicators in place of codes."""
    with open_source(data, Request(**request)) as source:
        blocks = blocks_of(source, rows)
    columns = [[getattr(block, name) for block in blocks] for name in "Xyw"]
    X, y, w = (None if c[0] is None else np.concatenate(c) for c in columns)
    return Transform.of_features(source.schema.indicators)(X), y, w, source.schema


def assert_reads(data, X, y, /, **request):
    got_X, got_y, _, schema = read(data, **request)
    np.testing.assert_array_equal(got_X, X)
    np.testing.assert_array_equal(got_y, np.reshape(y, (len(y), -1)))
    return schema


def fingerprint(data, **request):
    with open_source(data, Request(**request)) as source:
        return source.fingerprint()


def travelled(value):
    return pickle.loads(pickle.dumps(value))
