"""Reading a table whole, for comparison with what was written."""

import dask.threaded
import numpy as np
import pandas as pd
from dask.task_spec import Task, TaskRef

from daskrecon._engine.runner import Runner
from daskrecon._maths.transform import Transform
from daskrecon._outputs.batch import write_rows
from daskrecon._outputs.stream import Results
from daskrecon._schema.options import ReadOptions
from daskrecon._schema.request import Request
from daskrecon._sources.tables import open_table

SITES = ("Köln", "New York", "Paris")


def sample(n=60):
    """A frame with a column of each kind."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "when": pd.date_range("2024-01-01 06:30", periods=n, freq="37h"),
            "site": rng.choice(SITES, n),
            "open": rng.random(n) < 0.5,
            "count": rng.integers(0, 50_000, n),
            "temp": np.round(rng.normal(0, 2000, n), 2),
            "y": rng.normal(size=n),
        }
    )
    frame.loc[3, "temp"] = np.nan
    return frame


def encoded(frame):
    """The inputs of `sample` as numbers, by pandas alone."""
    seconds = (frame["when"] - pd.Timestamp(0)).dt.total_seconds()
    hot = [frame["site"] == site for site in SITES]
    return np.column_stack([seconds, *hot, frame["open"], frame["count"], frame["temp"]])


def blocks_of(source, rows=25, client=None):
    pieces = source.pieces(rows)
    assert [0, *(p.stop for p in pieces)] == [*(p.start for p in pieces), source.n_rows]
    tasks = {
        ("piece", i): Task(("piece", i), lambda read, *a: list(read(*a)), p.read, *needs)
        for i, p in enumerate(pieces)
        for needs in [map(TaskRef, p.needs)]
    }
    get = dask.threaded.get if client is None else client.get
    blocks = [b for some in get({**source.graph(), **tasks}, list(tasks)) for b in some]
    assert [b.start for b in blocks] == [0, *np.cumsum([len(b.X) for b in blocks])][:-1]
    assert all(b.X.dtype == np.float64 for b in blocks)
    return blocks


class Whole:
    def __init__(self, source, rows=25, client=None):
        blocks = blocks_of(source, rows, client)
        self.schema, self.n_rows = source.schema, source.n_rows
        self.names = list(source.schema.feature_names)
        for part in ("X", "y", "w"):
            found = [getattr(block, part) for block in blocks]
            setattr(self, part, np.concatenate(found) if found and found[0] is not None else None)
        if blocks:
            self.X = Transform.of_features(source.schema.indicators)(self.X)


def read(data, rows=25, **given):
    """Keywords go to the request, or else to the read options."""
    options = {key: given.pop(key) for key in list(given) if hasattr(ReadOptions, key)}
    with open_table(data, Request(read=ReadOptions(**options), **given)) as source:
        return Whole(source, rows, given.get("client"))


def assert_sample(found, frame):
    np.testing.assert_array_equal(found.X, encoded(frame))
    np.testing.assert_array_equal(found.y, frame[["y"]])
    assert [c.kind for c in found.schema.inputs] == ["time", "category", *["number"] * 3]
    assert found.schema.inputs[1].levels == SITES


def write_table(data, out, function, outputs, request=None, overwrite=False, client=None):
    """Write a function of the rows of any data, and count them."""
    request, results = request or Request(), Results(function, outputs)
    with Runner(client, False) as runner:
        return write_rows(data, out, request, results, overwrite=overwrite, runner=runner)
