import os
import subprocess
import sys
import threading
import weakref

import dask
import dask.array as da
import numpy as np
import pandas as pd
import psutil
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from daskrecon import datasets
from daskrecon._errors import DataError
from daskrecon._schema.request import Request
from daskrecon._sources.arrays import grid
from daskrecon._sources.open import open_source
from tests.data.sources import assert_reads, blocks_of, fingerprint, read, sample

X, y = sample()
quick = settings(max_examples=25, deadline=None, derandomize=True, database=None)


@quick
@given(st.lists(st.integers(1, 5), min_size=1, max_size=4), st.data())
def test_boxes_are_the_rows_in_order(shape, data):
    cells = np.arange(np.prod(shape)).reshape(shape)
    start = data.draw(st.integers(0, cells.size - 1))
    stop = data.draw(st.integers(start + 1, cells.size))
    rows = data.draw(st.integers(1, 30))
    found = [
        cells[box].ravel()
        for span in grid.divide(shape, start, stop, rows)
        for _, box in grid.boxes(shape, *span)
    ]
    assert np.concatenate(found).tolist() == list(range(start, stop))
    assert set(range(start, stop)) <= set(cells[grid.hull(shape, start, stop)].ravel())


@pytest.mark.parametrize("dtype", ["f2", "f4", ">f8", "i1", ">i4", "u8", "?", "O"])
def test_any_numeric_dtype(dtype):
    values = np.abs(10 * X).astype(dtype)
    assert_reads(values, values.astype(float), y, y=y)


def test_lists_one_column_and_memory_maps(tmp_path):
    assert_reads(X.tolist(), X, y, y=y.tolist())
    assert_reads(X[:, 0], X[:, :1], y, y=y)
    np.save(tmp_path / "X.npy", np.asfortranarray(X))
    assert_reads(np.load(tmp_path / "X.npy", mmap_mode="r"), X, y, y=y)


def test_plain_float64_is_not_copied():
    with open_source(X, Request(y=y)) as source:
        assert all(np.shares_memory(block.X, X) for block in blocks_of(source))


@pytest.mark.parametrize("wrap", [np.asanyarray, lambda a: da.from_array(a, 130, asarray=False)])
def test_masked_values_are_missing(wrap):
    masked = np.ma.masked_greater(X, 1)
    assert_reads(wrap(masked), masked.filled(np.nan), y, y=y)


def test_none_and_pandas_na_are_missing():
    target = pd.Series([1, None, 3], dtype="Int64", name="price")
    schema = assert_reads([1.5, None, 2], [[1.5], [np.nan], [2]], [1, np.nan, 3], y=target)
    assert schema.targets == ("price",)


@pytest.mark.parametrize("unit", ["D", "s", "ns"])
def test_times_are_seconds_since_1970(unit):
    times = np.array(["1970-01-02", "NaT", "2100-01-01"], f"M8[{unit}]")
    schema = assert_reads(times, [[86_400], [np.nan], [4_102_444_800]], y[:3], y=y[:3])
    assert schema.inputs[0].kind == "time"


def test_weights_and_several_targets():
    both = pd.DataFrame({"u": y, "v": -y})
    _, got, w, schema = read(X, y=both, weights=da.from_array(y**2, 77))
    np.testing.assert_array_equal(got, both)
    np.testing.assert_array_equal(w, y**2)
    assert (schema.targets, schema.multi, schema.named) == (("u", "v"), True, False)
    assert_reads(X, X, both.values, y=both[["v", "u"]], schema=schema)
    assert read(X, y=y[:, None])[3].multi
    assert not read(X, y=y)[3].multi


def test_named_columns_are_matched_by_name_and_others_by_position():
    columns = {"a": X[:, 0], "y": y, "b": X[:, 1], "w": y**2, "c": X[:, 2]}
    schema = assert_reads(columns, X, y, weights="w")
    assert (schema.feature_names, schema.weights_key) == (("a", "b", "c"), "w")
    shuffled = np.rec.fromarrays([X[:, 2], y, X[:, 0], X[:, 1]], names="C,y,a,b")
    assert_reads(shuffled, X, y, schema=schema, target=None)
    assert_reads(X, X, y, y=y, schema=schema)
    assert_reads({"X": X, "y": y}, X, y, schema=schema, target=None)
    with pytest.raises(DataError, match="no feature 'b'; it has 'a', 'y'"):
        read({"a": y, "y": y}, schema=schema)


def test_features_name_the_columns_of_a_plain_array():
    assert read(X, y=y, features=["a", "b", "c"])[3].feature_names == ("a", "b", "c")


def test_text_is_one_hot_and_mapped_by_name():
    site = np.array(["b", "a", "", "c"])
    hot = [[0, 1, 0], [1, 0, 0], [np.nan] * 3, [0, 0, 1]]
    schema = assert_reads({"site": site, "y": y[:4]}, hot, y[:4])
    assert schema.feature_names == ("site=a", "site=b", "site=c")
    assert_reads({"site": site[3:], "y": y[:1]}, hot[3:], y[:1], schema=schema)
    with pytest.raises(DataError, match="'z', a level that the model has not seen"):
        read({"site": ["a", "z"], "y": y[:2]}, schema=schema)


@pytest.mark.parametrize(
    ("data", "asked", "message"),
    [
        (X, {}, "pass the target as y"),
        (X, {"y": y[1:]}, "'y' has 499 rows, but 'X' .*has 500"),
        (X, {"y": y, "weights": y[:7]}, "'weights' has 7 rows"),
        (X, {"y": y, "weights": X}, "'weights' has the shape"),
        (X, {"y": 1.0}, "'y' has the shape"),
        (X, {"y": np.where(y > 0, "up", "down")}, "holds labels such as .down., .up."),
        (X[:0], {"y": y[:0]}, "has no rows"),
        (X[:, :0], {"y": y}, "no input columns"),
        (X[:, :, None], {"y": y}, r"shape \(500, 3, 1\)"),
        (X + 1j, {"y": y}, "complex"),
        (np.char.add("#", X.astype(str)), {"y": y}, "'x0' .* 500 different values"),
        ([[1, 2], [3]], {"y": y[:2]}, "different lengths"),
        (None, {"y": y}, "X is a NoneType"),
        (np.ones((2, 2001)), {"y": y[:2]}, "2,001 input columns, and the limit is 2,000"),
        (X, {"y": y, "features": ["a"]}, "no names to choose by"),
        ({"a": y, "y": y}, {"features": ["a", "y"]}, "both a feature and a target"),
        ({"a": y, "y": y}, {"features": ["a", "A"]}, "more than once"),
        ({"id": np.char.add("#", y.astype(str)), "y": y}, {}, "'id' .* 500 different values"),
    ],
)
def test_bad_input_is_named(data, asked, message):
    with pytest.raises(DataError, match=message):
        read(data, **asked)


def test_wrong_number_of_columns():
    schema = read(X, y=y)[3]
    with pytest.raises(DataError, match="X has 2 columns, but the model has 3"):
        read(X[:, :2], schema=schema, need_target=False)
    with pytest.raises(DataError, match=r"for a single row, pass \[row\]"):
        read(X[0], schema=schema, need_target=False)
    with pytest.raises(DataError, match="the target has 3 columns, but the model has 1"):
        read(X, y=X, schema=schema)


@quick
@given(st.integers(20, 600), st.integers(1, 3), st.integers(20, 600), st.integers(10, 600))
def test_dask_arrays_in_any_chunks(x_rows, x_columns, y_rows, rows):
    lazy = da.from_array(X, (x_rows, x_columns))
    assert_reads(lazy, X, y, y=da.from_array(y, y_rows), rows=rows)


def test_dask_arrays_with_unknown_and_empty_chunks_or_shared_reductions():
    lazy, target = da.from_array(X, (100, 3)), da.from_array(y, 100)
    keep = (np.arange(500) // 100 != 1) & (y > 0)
    chosen = lazy[da.from_array(keep, 100)]
    assert_reads(chosen, X[keep], y[keep], y=target[da.from_array(keep, 100)])
    assert np.isnan(chosen.shape[0]), "the user's array was changed"
    np.testing.assert_allclose(read(lazy - lazy.mean(axis=0), y=target)[0], X - X.mean(axis=0))


def test_a_dask_array_that_misreports_its_chunks():
    lying = da.from_array(X, (100, 3)).map_blocks(lambda chunk: chunk[1:])
    with pytest.raises(DataError, match=r"has the shape \(99, 3\), but the array says"):
        read(lying, y=y)


def test_dask_chunks_are_made_once_and_dropped_as_they_are_read():
    made, alive, lock = [], weakref.WeakValueDictionary(), threading.Lock()

    def chunk(block_id):
        values = np.zeros((60_000, 9))
        with lock:
            alive[block_id] = values
            made.append(len(alive))
        return values

    table = da.map_blocks(chunk, chunks=((60_000,) * 40, (9,)), meta=np.empty((0, 0)))
    with open_source(table[:, :8], Request(y=table[:, 8])) as source:
        pieces = source.pieces(20 * 60_000)
        assert not source.graph()
        for piece in pieces:
            assert sum(len(block.X) for block in piece.read()) == piece.stop - piece.start
    assert len(made) == 40
    assert max(made) <= 3


def test_a_billion_lazy_rows_make_a_small_graph():
    lazy, target = datasets.lazy_borehole(10**9)
    with open_source(lazy, Request(y=target)) as source:
        pieces = source.pieces(10**7)
        assert len(pieces) + len(source.graph()) <= 110
        np.testing.assert_array_equal(next(pieces[0].read()).X[:5], datasets.borehole(5)[0])


def test_fingerprints_follow_the_contents():
    changed = X.copy()
    changed[250, 1] += 1
    for wrap in (np.asarray, lambda a: da.from_array(a, (10, 3))):
        assert fingerprint(wrap(X), y=y) == fingerprint(wrap(X.copy()), y=y)
        assert fingerprint(wrap(X), y=y) != fingerprint(wrap(changed), y=y)
        assert fingerprint(wrap(X), y=y) != fingerprint(wrap(X), y=-y)
    delayed = [da.from_delayed(dask.delayed(np.copy)(a), X.shape, float) for a in (X, X, changed)]
    first, again, other = (fingerprint(array, y=y) for array in delayed)
    assert first == again != other


def test_fingerprints_are_the_same_in_another_process(tmp_path, capsys):
    datasets.write_borehole(tmp_path / "data.zarr", 100)
    script = f"""
import dask.array as da, numpy as np
from daskrecon import datasets
from daskrecon._sources.open import open_source, Request
X, y = datasets.lazy_borehole(100, chunk_rows=10)
path = {str(tmp_path / "data.zarr")!r}
for data in (X, 2 * X, np.ones(100), da.from_zarr(path, "X"), path):
    with open_source(data, Request(y=y)) as source:
        print(source.fingerprint())
"""
    exec(script, {})
    there = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert there.stdout == capsys.readouterr().out


def test_numpy_goes_to_a_cluster_once_and_survives_its_loss(client):
    big, target = sample(300_000, 3)
    with open_source(big, Request(y=target, client=client)) as source:
        assert all(piece.needs for piece in source.pieces(50_000))
        for lose in (False, True):
            if lose:
                holder = next(worker for worker, keys in client.has_what().items() if keys)
                psutil.Process(client.run(os.getpid)[holder]).kill()
            blocks = blocks_of(source, 50_000, client.get)
            np.testing.assert_array_equal(np.concatenate([block.X for block in blocks]), big)
    client.wait_for_workers(2)


def test_persisted_dask_arrays(client):
    lazy = client.persist(da.from_array(X, (100, 3)) + 1)
    with open_source(2 * lazy, Request(y=lazy[:, 0], client=client)) as source:
        blocks = blocks_of(source, 200, client.get)
        assert source.fingerprint()
    np.testing.assert_array_equal(np.concatenate([block.X for block in blocks]), 2 * (X + 1))


def test_lazy_and_shuffled_dask_arrays_on_a_cluster(client):
    lazy, target = datasets.lazy_borehole(500, chunk_rows=50)
    shuffled = da.from_array(datasets.borehole(500)[0], (500, 1)).rechunk((50, 8), method="p2p")
    for data in (lazy, shuffled):
        with open_source(data, Request(y=target, client=client)) as source:
            blocks = blocks_of(source, 200, client.get)
        got = np.concatenate([block.X for block in blocks])
        np.testing.assert_array_equal(got, datasets.borehole(500)[0])
