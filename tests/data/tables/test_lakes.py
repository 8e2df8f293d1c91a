"""Delta tables, Arrow datasets and partitioned folders, with their own libraries as the oracles."""

import base64
import datetime
import json
import os
import struct
from urllib.parse import unquote

import deltalake
import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

from daskrecon import DataError
from daskrecon._storage import s3 as spellings
from tests.data import sources
from tests.data.tables.reading import assert_sample, read, sample

ROWS = pd.DataFrame({"x": np.arange(40.0), "part": ["a b/%", "c"] * 20, "y": -np.arange(40.0)})
_B85 = b"0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz!#$%&()*+-;<=>?@^_`{|}~"
_Z85 = b"0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"


@pytest.fixture
def no_copy(monkeypatch):
    """The table must not go through a temporary file."""
    monkeypatch.delattr("daskrecon._sources.tables.spool.tempfile")


def commit(folder, *actions):
    version = deltalake.DeltaTable(folder).version() + 1
    (folder / "_delta_log" / f"{version:020}.json").write_text("\n".join(map(json.dumps, actions)))


def with_deletion_vectors(folder, deleted):
    """`ROWS` in row groups of four, less these rows of each file, as the protocol marks them."""
    deltalake.write_deltalake(
        folder,
        ROWS,
        partition_by=["part"],
        configuration={"delta.enableDeletionVectors": "true"},
        writer_properties=deltalake.WriterProperties(max_row_group_size=4),
    )
    count = len(deleted)
    bitmap = struct.pack(
        f"<IQIIIHHI{count}H", 1681511377, 1, 0, 12346, 1, 0, count - 1, 16, *deleted
    )
    text = base64.b85encode(bitmap, pad=True).translate(bytes.maketrans(_B85, _Z85)).decode()
    vector = {"storageType": "i", "pathOrInlineDv": text}
    vector |= {"sizeInBytes": len(bitmap), "cardinality": count}
    lines = (folder / "_delta_log" / f"{0:020}.json").read_text().splitlines()
    added = [action["add"] for action in map(json.loads, lines) if "add" in action]
    commit(
        folder,
        *({"remove": {"path": add["path"], "dataChange": True}} for add in added),
        *({"add": add | {"deletionVector": vector}} for add in added),
    )
    return ROWS[~(ROWS.index // 2).isin(deleted)]


def assert_rows(found, frame):
    order, frame = np.argsort(found.X[:, 0]), frame.sort_values("x")
    assert_array_equal(found.X[order, 0], frame["x"])
    assert_array_equal(found.y[order, 0], frame["y"])


def test_deletion_vectors(tmp_path, client, no_copy):
    live = with_deletion_vectors(folder := tmp_path / "my table", [0, 4, 5, 6, 7, 13])
    table = deltalake.DeltaTable(folder)
    assert sorted(pa.table(table.scan())["x"].to_pylist()) == live["x"].tolist()
    for data, rows in [(folder, 1), (folder, 5), (table, 100)]:
        assert_rows(found := read(data, rows), live)
        assert found.schema.inputs[1].levels == ("a b/%", "c")
        assert_array_equal(found.X[:, 2], found.X[:, 0] % 2)
    assert_rows(read(folder, client=client), live)
    assert_rows(read(folder / "part=c"), live[live["part"] == "c"])
    first = deltalake.DeltaTable(folder, version=0)
    assert_rows(read(first), ROWS)
    assert sources.fingerprint(first) != sources.fingerprint(table) == sources.fingerprint(folder)


def test_a_part_of_a_table_has_its_live_rows(tmp_path):
    folder = tmp_path / "t"
    deltalake.write_deltalake(folder, ROWS.assign(y=7.0), partition_by=["part"])
    (dead,) = (folder / "part=c").iterdir()
    deltalake.write_deltalake(folder, ROWS, partition_by=["part"], mode="overwrite")
    assert_rows(one := read(folder / "part=c"), ROWS[1::2])
    assert one.names == ["x"]
    for data in (folder / "*" / "*.parquet", folder / "**", tmp_path):
        assert_rows(read(data), ROWS)
    with pytest.raises(DataError, match="no part of its current version"):
        read(dead)
    ROWS.to_parquet(tmp_path / "other.parquet")
    with pytest.raises(DataError, match="both in and outside the Delta Lake table"):
        read(tmp_path)


@pytest.mark.parametrize("mark", ["metadata/v1.metadata.json", ".hoodie/hoodie.properties"])
def test_a_part_of_an_iceberg_or_hudi_table_is_refused(tmp_path, saved, mark):
    saved("{}", mark)
    ROWS.to_parquet(tmp_path / "data", partition_cols=["part"])
    for data in (tmp_path, tmp_path / "data", tmp_path / "data" / "part=c"):
        with pytest.raises(DataError, match="Iceberg or Hudi"):
            read(data)


@pytest.mark.parametrize("mapping", ["none", "name"])
def test_mapped_columns_and_typed_partitions(tmp_path, mapping):
    days = [datetime.date(1970, 1, 3), None] * 20
    frame = ROWS.assign(part=days, n=ROWS.index // 30)
    options = {"delta.columnMapping.mode": mapping}
    deltalake.write_deltalake(tmp_path, frame, partition_by=["part", "n"], configuration=options)
    found = read(tmp_path)
    expected = np.column_stack([frame["x"], [2 * 86_400, np.nan] * 20, frame["n"]])
    assert_array_equal(found.X[np.argsort(found.X[:, 0])], expected)


def test_rows_come_in_the_order_of_deltalake_and_older_files_lack_a_column(tmp_path):
    deltalake.write_deltalake(tmp_path, ROWS[["x", "y"]])
    later = ROWS[["x", "y"]].assign(z=3.0)
    deltalake.write_deltalake(tmp_path, later, mode="append", schema_mode="merge")
    expected = deltalake.DeltaTable(tmp_path).to_pyarrow_dataset().to_table().to_pandas()
    assert_array_equal(read(tmp_path).X, expected[["x", "z"]])


def test_a_table_that_cannot_be_read_says_why(tmp_path):
    deltalake.write_deltalake(tmp_path / "a", ROWS)
    features = {"readerFeatures": ["unheardOf"], "writerFeatures": ["unheardOf"]}
    commit(tmp_path / "a", {"protocol": {"minReaderVersion": 3, "minWriterVersion": 7} | features})
    with pytest.raises(DataError, match="unheardOf"):
        read(tmp_path / "a")
    deltalake.write_deltalake(tmp_path / "b", ROWS)
    os.remove(lost := unquote(deltalake.DeltaTable(tmp_path / "b").file_uris()[0]))
    with pytest.raises(DataError, match=f"cannot read {os.path.basename(lost)} of"):
        read(tmp_path / "b")


def test_delta_on_s3_takes_either_spelling_of_the_credentials(s3, tmp_path, client):
    live = with_deletion_vectors(tmp_path / "t", [1, 2])
    s3.fs.put(str(tmp_path / "t"), url := f"{s3.url}/t", recursive=True)
    theirs = {
        "AWS_ACCESS_KEY_ID": s3.options["key"],
        "AWS_SECRET_ACCESS_KEY": s3.options["secret"],
        "AWS_ENDPOINT_URL": s3.options["endpoint_url"],
        "AWS_REGION": "us-east-1",
        "AWS_ALLOW_HTTP": "true",
    }
    client.run(os.putenv, "AWS_EC2_METADATA_DISABLED", "true")
    assert_rows(read(url, storage_options=s3.options, client=client), live)
    assert_rows(read(url, storage_options=theirs), live)
    assert_rows(read(deltalake.DeltaTable(url, storage_options=theirs)), live)
    assert_rows(read(f"{url}/part=c", storage_options=theirs), live[live["part"] == "c"])


def test_the_spellings_of_s3_options():
    ours = {"key": "k", "secret": "s", "anon": False, "client_kwargs": {"region_name": "r"}}
    theirs = {"aws_access_key_id": "k", "aws_secret_access_key": "s"}
    theirs |= {"aws_skip_signature": "false", "aws_region": "r"}
    assert spellings.for_s3fs(ours) == ours == spellings.for_s3fs(theirs | {"allow_http": "true"})
    assert spellings.for_deltalake(ours) == theirs == spellings.for_deltalake(theirs)


@pytest.mark.parametrize("form", ["parquet", "ipc"])
def test_workers_read_the_fragments_of_a_dataset(tmp_path, monkeypatch, client, no_copy, form):
    monkeypatch.chdir(tmp_path)
    frame = sample().sort_values("site", kind="stable")
    how = {"format": form, "partitioning": ["site"], "partitioning_flavor": "hive"}
    table = pa.Table.from_pandas(frame, preserve_index=False)
    ds.write_dataset(table, "d", max_rows_per_group=7, preserve_order=True, **how)
    dataset = ds.dataset("d", format=form, partitioning="hive")
    assert_sample(read(dataset, 5, features=list(frame)[:-1], client=client), frame)


def test_a_dataset_keeps_its_filter_and_its_row_groups(tmp_path):
    pq.write_table(pa.table(ROWS), path := tmp_path / "t.parquet", row_group_size=10)
    whole = ds.dataset(path)
    groups = next(whole.get_fragments()).split_by_row_group()[1::2]
    some = ds.FileSystemDataset(groups, whole.schema, whole.format, whole.filesystem)
    assert_rows(read(some), ROWS[ROWS.index // 10 % 2 == 1])
    before = sources.fingerprint(whole)
    pq.write_table(pa.table(ROWS.assign(y=1.0)), path, row_group_size=10)
    whole = ds.dataset(path)
    assert sources.fingerprint(whole) != before
    assert_rows(read(whole.filter(ds.field("x") < 3)), ROWS[:3].assign(y=1.0))
    assert_rows(read(ds.dataset(pa.table(ROWS))), ROWS)


@pytest.mark.parametrize("form", ["parquet", "ipc", "union", "memory"])
def test_a_filtered_dataset_is_not_copied(tmp_path, client, no_copy, form):
    def stored(rows, kind):
        how = {"format": kind, "partitioning": ["part"], "partitioning_flavor": "hive"}
        ds.write_dataset(pa.table(rows), tmp_path / kind, max_rows_per_group=4, **how)
        return ds.dataset(tmp_path / kind, format=kind, partitioning="hive")

    if form == "union":
        whole = ds.dataset([stored(ROWS[:25], "parquet"), stored(ROWS[25:], "ipc")])
    else:
        whole = ds.dataset(pa.table(ROWS)) if form == "memory" else stored(ROWS, form)
    assert_rows(read(whole, 3, client=client), ROWS)
    x, prints = ds.field("x"), set()
    for condition in (x.isin([1, 3, 22, 39]), x.isin([1, 3, 22, 37]), ds.field("part") == "c"):
        some = whole.filter(condition).filter(x > 2)
        expected = some.to_table().to_pandas()
        for rows, on in ((1, None), (7, client)):
            found = read(some, rows, features=["x"], client=on)
            assert_array_equal(np.c_[found.X, found.y], expected[["x", "y"]])
        assert sources.fingerprint(some) == sources.fingerprint(
            whole.filter(condition).filter(x > 2)
        )
        prints.add(sources.fingerprint(some, features=["x"]))
    assert len(prints) == 3
    with pytest.raises(DataError, match="has no rows"):
        read(whole.filter(x < 0))


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_a_remote_folder_of_partitions_reads_as_a_local_one(s3, tmp_path, suffix):
    for (site, n), part in ROWS.groupby([ROWS.index % 2, ROWS.index // 20]):
        (folder := tmp_path / "d" / f"site=K%C3%B6ln {site}" / f"n={n}").mkdir(parents=True)
        getattr(part[["x", "y"]], f"to_{suffix}")(folder / f"0.{suffix}", index=False)
    (tmp_path / "d" / "_SUCCESS").touch()
    X, y, _, schema = sources.read(tmp_path / "d")
    assert schema.feature_names == ("x", "site=Köln 0", "site=Köln 1", "n")
    fsspec.filesystem("memory").put(str(tmp_path / "d"), f"/{tmp_path.name}/d", recursive=True)
    s3.fs.put(str(tmp_path / "d"), f"{s3.url}/d", recursive=True)
    assert sources.assert_reads(f"memory://{tmp_path.name}/d", X, y) == schema
    assert sources.assert_reads(f"{s3.url}/d/", X, y, storage_options=s3.options) == schema
