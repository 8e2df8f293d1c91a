"""Stores as zarr writes them, with zarr itself as the oracle, and stores that are damaged."""

import json
import os
import shutil
import warnings
import zipfile

import dask
import fsspec
import numcodecs
import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from zarr.codecs import BloscCodec, BytesCodec, Crc32cCodec, GzipCodec, TransposeCodec

from daskrecon._errors import DataError, DataWarning
from daskrecon._schema.options import ReadOptions
from daskrecon._schema.request import Request
from daskrecon._sources.open import open_source
from tests.data.sources import (
    assert_reads,
    blocks_of,
    fingerprint,
    read,
    sample,
    store,
    travelled,
)

X, y = sample()
FILL = ReadOptions(absent_chunks="fill")
pytestmark = pytest.mark.filterwarnings("error::daskrecon._errors.DataWarning")

LAYOUTS = {
    "zstd": (3, {}),
    "raw": (3, {"compressors": None}),
    "blosc and checksum": (3, {"compressors": [BloscCodec(), Crc32cCodec()]}),
    "gzip": (3, {"compressors": GzipCodec()}),
    "big-endian": (3, {"serializer": BytesCodec(endian="big")}),
    "transposed": (3, {"filters": [TransposeCodec(order=(1, 0))]}),
    "transposed twice": (3, {"filters": [TransposeCodec(order=(1, 0))] * 2}),
    "dotted keys": (3, {"chunk_key_encoding": {"name": "v2", "separator": "."}}),
    "sharded": (3, {"shards": (210, 2)}),
    "index first": (3, {"shards": {"shape": (140, 4), "index_location": "start"}}),
    "sharded, unusual": (3, {"shards": (140, 2), "filters": [TransposeCodec(order=(1, 0))] * 2}),
    "v2": (2, {}),
    "v2 Fortran": (2, {"order": "F", "compressors": numcodecs.Zlib()}),
    "v2 nested": (2, {"chunk_key_encoding": {"name": "v2", "separator": "/"}}),
    "v2 filtered": (2, {"filters": [numcodecs.Quantize(2, "f8")], "compressors": numcodecs.LZ4()}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_codecs_and_layouts_read_as_zarr_reads_them(tmp_path, layout):
    version, options = LAYOUTS[layout]
    group = zarr.open_group(tmp_path, mode="w", zarr_format=version)
    array = group.create_array("X", shape=X.shape, dtype="f8", chunks=(70, 2), **options)
    array[:] = X
    group.create_array("y", data=y, chunks=(130,))
    assert_reads(tmp_path, array[:], y)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("dtype", ["f2", ">f4", "i1", ">i8", "u2", "?"])
def test_any_numeric_dtype_or_byte_order(tmp_path, version, dtype):
    values = np.abs(10 * X).astype(dtype)
    assert_reads(store(tmp_path, 500, version, X=values, y=y), values.astype(float), y)


@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(st.integers(40, 600), st.integers(1, 3), st.integers(40, 600), st.integers(10, 600))
def test_arrays_chunked_differently_or_by_column(x_rows, x_columns, y_rows, rows):
    group = zarr.group()
    group.create_array("X", data=X, chunks=(x_rows, x_columns))
    group.create_array("y", data=y, chunks=(y_rows,))
    assert_reads(group, X, y, rows=rows)


def test_every_way_to_name_a_store(tmp_path):
    path = store(tmp_path / "a b.zarr", X=X, y=y)
    group = zarr.open_group(path, mode="r")
    mapper = fsspec.get_mapper(str(path))
    for data in (path, str(path), f"{path}/", path.as_uri(), group, group.store, mapper):
        assert_reads(data, X, y)
    assert_reads(group["X"], X, y, y=group["y"])
    assert_reads(path / "X", X, y, y=path / "y")
    assert_reads(path, X, -y, y=-y)


@pytest.mark.parametrize("method", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2])
@pytest.mark.parametrize("top", ["", "data.zarr/"])
def test_zip_files(tmp_path, method, top):
    group = zarr.open_group(store(tmp_path / "data.zarr", y=y))
    group.create_array("X", data=X, chunks=(50, 3), shards=(200, 3))
    with zipfile.ZipFile(tmp_path / "data.zip", "w", method) as archive:
        for file in (tmp_path / "data.zarr").rglob("*"):
            archive.write(file, top + file.relative_to(tmp_path / "data.zarr").as_posix())
    assert_reads(tmp_path / "data.zip", X, y)
    with zarr.storage.ZipStore(tmp_path / "data.zip") as opened:
        assert_reads(zarr.open_group(opened, path=top, mode="r"), X, y)


def test_a_cut_zip_file(tmp_path):
    zipped = shutil.make_archive(tmp_path / "data", "zip", store(tmp_path / "s", X=X, y=y))
    os.truncate(zipped, 5000)
    with pytest.raises(DataError, match="not a whole zip file"):
        read(zipped)


def test_one_array_for_each_column(tmp_path):
    store(tmp_path, x10=X[:, 2], x2=X[:, 1], x1=X[:, 0], y=y, w=y**2)
    assert assert_reads(tmp_path, X, y, weights="w").feature_names == ("x1", "x2", "x10")
    schema = assert_reads(tmp_path, X[:, 2:], X[:, :2], features=["x10"], target=["x1", "x2"])
    assert (schema.multi, schema.target_keys) == (True, ("x1", "x2"))
    assert_reads(tmp_path, X[:, 2:], X[:, :2], schema=schema, target=None)


def test_arrays_of_several_columns_beside_others(tmp_path):
    store(tmp_path, wind=X[:, :2], height=X[:, 2], y=y)
    schema = assert_reads(tmp_path, X, y, features=["wind", "height"])
    assert schema.feature_names == ("wind[0]", "wind[1]", "height")
    assert_reads(tmp_path, X, y, schema=schema)
    assert_reads(tmp_path, X[:, ::-1], y, features=["height", "wind[1]", "wind[0]"])


def test_what_is_there_is_listed(tmp_path):
    store(tmp_path / "data.zarr", X=X, z=y)
    zarr.open_group(tmp_path / "outer.zarr").create_group("train")
    for data, message in [
        (tmp_path / "date.zarr", r"date.zarr does not exist; .* holds 'data.zarr', 'outer.zarr'"),
        (tmp_path / "data.zarr", "has no target 'y'; it has 'X', 'z'"),
        (tmp_path / "outer.zarr", "name one of its groups, 'train'"),
        (tmp_path / "data.zarr" / "X" / "c", "is not a zarr store; it holds '0', '1'"),
    ]:
        with pytest.raises(DataError, match=message):
            read(data)


def test_tiny_chunks_are_grouped_and_huge_ones_split(tmp_path):
    with open_source(store(tmp_path / "tiny", 5, X=X, y=y), Request()) as source:
        assert [len(block.X) for block in blocks_of(source, 250)] == [250, 250]
    big = np.arange(2_000_000.0).reshape(-1, 4)
    with open_source(store(tmp_path / "huge", len(big), X=big, y=big[:, 0]), Request()) as source:
        assert len(source.pieces(50_000)) == 4
        blocks = blocks_of(source, len(big))
    assert max(block.X.nbytes for block in blocks) <= 6 << 20
    np.testing.assert_array_equal(np.concatenate([block.X for block in blocks]), big)


@pytest.mark.parametrize(
    ("chunks", "message"),
    [((10**8, 1), r"decoding 6.0 GiB .* limit is 1.0 GiB"), ((1, 8), "100,000,000 chunks")],
)
def test_chunks_past_the_limits_are_refused_at_once(tmp_path, chunks, message):
    group = zarr.open_group(tmp_path)
    group.create_array("X", shape=(10**8, 8), chunks=chunks, dtype="f8")
    group.create_array("y", shape=(10**8,), chunks=(10**5,), dtype="f8")
    with pytest.raises(DataError, match=message):
        read(tmp_path)


def test_a_relative_path_is_made_absolute(tmp_path, monkeypatch):
    monkeypatch.chdir(store(tmp_path / "data.zarr", X=X, y=y).parent)
    with open_source("data.zarr", Request()) as source:
        read_first, probe = travelled((source.pieces(100)[0].read, source.probe()))
    monkeypatch.chdir("/")
    probe()
    np.testing.assert_array_equal(next(read_first()).X, X[:100])
    shutil.rmtree(tmp_path / "data.zarr")
    with pytest.raises(FileNotFoundError, match=str(tmp_path)):
        probe()
    with pytest.raises(DataError, match=r"X/c/0/0 .* was there when the store was opened"):
        next(read_first())


def test_new_contents_at_the_same_path(tmp_path):
    before = fingerprint(store(tmp_path, X=X, y=y))
    assert fingerprint(tmp_path) == before
    zarr.open_group(tmp_path)["X"][250, 1] = 7
    assert fingerprint(tmp_path) != before
    assert read(tmp_path)[0][250, 1] == 7


@pytest.mark.parametrize("version", [2, 3])
def test_stale_consolidated_metadata(tmp_path, version):
    group = zarr.open_group(store(tmp_path, 100, version, X=X[:200], y=y[:200]))
    with warnings.catch_warnings(action="ignore"):
        zarr.consolidate_metadata(tmp_path)
    stale = zarr.open_group(tmp_path, mode="r")
    group["X"].append(X[200:])
    group["y"].append(y[200:])
    assert stale["X"].shape == (200, 3)
    assert_reads(tmp_path, X, y)
    assert_reads(stale, X, y)


def test_an_absent_chunk_of_the_target_is_an_error_with_an_override(tmp_path):
    (store(tmp_path, X=X, y=y) / "y/c/2").unlink()
    with pytest.raises(DataError, match=r"1 of the 5 chunks of 'y' .* \(y/c/2\).*absent_chunks"):
        read(tmp_path)
    assert_reads(tmp_path, X, zarr.open_group(tmp_path)["y"][:], read=FILL)


def test_a_column_of_zeros_is_read_with_a_warning(tmp_path):
    values = np.where([True, False, True], X, 0)
    zarr.open_group(store(tmp_path, y=y)).create_array("X", data=values, chunks=(100, 1))
    with pytest.warns(DataWarning, match=r"5 of the 15 chunks of 'X' .*X/c/0/1.* read as 0.0"):
        schema = assert_reads(tmp_path, values, y)
    with pytest.warns(DataWarning):
        read(tmp_path, schema=schema, need_target=False)
    assert_reads(tmp_path, values, y, read=FILL)


def test_rows_absent_from_every_array(tmp_path):
    group = zarr.open_group(store(tmp_path, a=X[:, 0], y=y))
    group.create_array("b", data=X[:, 1], chunks=(150,))
    schema = read(tmp_path)[3]
    for key in ("a/c/1", "b/c/1"):
        (tmp_path / key).unlink()
    with pytest.raises(DataError, match="row 150 is absent from every array"):
        read(tmp_path, schema=schema, need_target=False)
    with pytest.raises(DataError, match="row 100 is absent from every array"):
        read(tmp_path / "a", y=y)


def test_chunks_absent_inside_a_shard(tmp_path):
    target = np.where(np.arange(500) // 50 == 3, 0, y)
    zarr.open_group(store(tmp_path, X=X)).create_array(
        "y", data=target, chunks=(50,), shards=(250,)
    )
    with pytest.raises(DataError, match=r"1 of the 10 chunks of 'y' .* \(in y/c/0\)"):
        read(tmp_path)
    assert_reads(tmp_path, X, target, read=FILL)


@pytest.mark.parametrize(
    "layout", ["zstd", "raw", "blosc and checksum", "sharded", "v2", "v2 filtered"]
)
@pytest.mark.parametrize("keep", [0, 0.5])
def test_a_corrupt_chunk_is_named_and_not_retried(tmp_path, monkeypatch, layout, keep):
    version, options = LAYOUTS[layout]
    group = zarr.open_group(store(tmp_path, 100, version, y=y))
    group.create_array("X", data=X, chunks=(70, 2), **options)
    key = "X/c/1/0" if version == 3 else "X/1.0"
    os.truncate(tmp_path / key, int(keep * (tmp_path / key).stat().st_size))
    monkeypatch.setattr("daskrecon._storage.base.time", None)
    with pytest.raises(DataError, match=f"{key} of .* is corrupt"):
        read(tmp_path)


@pytest.mark.parametrize("text", ["{", "[]", '{"zarr_format": 3, "node_type": "array"}'])
def test_damaged_metadata_is_named(tmp_path, text):
    (store(tmp_path, X=X, y=y) / "X/zarr.json").write_text(text)
    with pytest.raises(DataError, match=r"X/zarr\.json in"):
        read(tmp_path)


def test_pickled_chunks_are_never_loaded(tmp_path):
    file = store(tmp_path, 100, 2, X=X, y=y) / "X/.zarray"
    file.write_text(json.dumps(json.loads(file.read_text()) | {"filters": [{"id": "pickle"}]}))
    with pytest.raises(DataError, match="stored with pickle"):
        read(tmp_path)


class Flaky(zarr.storage.WrapperStore):
    """Fails `failures` times for one chunk."""

    failures = calls = 0

    async def getsize(self, key):
        return await self._store.getsize(key)

    async def get(self, key, prototype, byte_range=None):
        if key == "X/c/3/0":
            self.calls += 1
            if self.calls <= self.failures:
                raise ConnectionResetError("reset by peer")
        return await self._store.get(key, prototype, byte_range)


def test_transient_errors_are_retried_with_a_bound(tmp_path):
    flaky = Flaky(zarr.storage.LocalStore(store(tmp_path, X=X, y=y)))
    with dask.config.set({"daskrecon.retries": 3, "daskrecon.retry-delay": "1ms"}):
        flaky.failures = 3
        assert_reads(flaky, X, y, rows=100)
        flaky.failures, flaky.calls = 4, 0
        with pytest.raises(OSError, match=r"X/c/3/0 .* in 4 tries .*reset by peer"):
            read(flaky, rows=100)


def test_a_store_in_the_drivers_memory_reaches_workers(client):
    group = zarr.group()
    group.create_array("X", data=X)
    group.create_array("y", data=y)
    with open_source(group, Request(client=client)) as source:
        blocks = blocks_of(source, 200, client.get)
    np.testing.assert_array_equal(np.concatenate([block.X for block in blocks]), X)


def converted(path, **about):
    store(path, site=np.int32([1, 0, -1]), when=np.array([1e9, 2e9, 3e9]), out=y[:3])
    columns = [
        {"name": "when?", "array": "when", "kind": "time", "levels": []},
        {"name": "site", "array": "site", "kind": "category", "levels": ["a", "b"]},
        {"name": "y", "array": "out", "kind": "number", "levels": []},
    ]
    header = {"kind": "table", "format": 1, "complete": True, "columns": columns}
    zarr.open_group(path).attrs["daskrecon"] = header | about
    return path


def test_converted_tables(tmp_path):
    path = converted(tmp_path, skipped=[{"name": "id", "problem": "too many levels"}])
    expected = [[1e9, 0, 1], [2e9, 1, 0], [3e9, np.nan, np.nan]]
    schema = assert_reads(path, expected, y[:3])
    assert [column.kind for column in schema.inputs] == ["time", "category"]
    with pytest.raises(DataError, match=r"'id' was left out of .*: too many levels"):
        read(path, features=["id"])
    wider = read({"site": ["0", "a", "b"], "y": y[:3]})[3]
    assert_reads(path, [[0, 0, 1], [0, 1, 0], [np.nan] * 3], y[:3], schema=wider)


@pytest.mark.parametrize(
    ("about", "message"),
    [
        ({"complete": False}, "did not finish"),
        ({"format": 2}, "needs a newer daskrecon"),
        ({"columns": [{"name": "y"}]}, "damaged"),
    ],
)
def test_converted_tables_that_cannot_be_read(tmp_path, about, message):
    with pytest.raises(DataError, match=message):
        read(converted(tmp_path, **about))
