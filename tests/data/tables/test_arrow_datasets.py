"""Arrow datasets of text files, and of files and rows in memory, with `to_table` as the oracle."""

import gzip
import re
import threading

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.json
import pyarrow.parquet as pq
import pytest
from fsspec.implementations.local import LocalFileSystem
from numpy.testing import assert_array_equal
from pyarrow import csv
from pyarrow.fs import FSSpecHandler, PyFileSystem

from daskrecon import DataError
from daskrecon._schema.request import Request
from daskrecon._sources.tables import held, lines, open_table
from tests.data import sources
from tests.data.tables.reading import read

ROWS = pd.DataFrame({"x": np.arange(60) / 4, "città": ["Köln", "a;b", "c"] * 20, "y": range(60)})
TEXT = ROWS.to_csv(index=False)
BARE = ROWS.to_csv(index=False, header=False)
JSON = ROWS.to_json(orient="records", lines=True)


@pytest.fixture(autouse=True)
def short_runs(monkeypatch):
    monkeypatch.setattr(lines, "_RUN_BYTES", 300)


@pytest.fixture
def no_copy(monkeypatch):
    monkeypatch.delattr("daskrecon._sources.tables.spool.tempfile")


def csv_format(parse=None, convert=None, **how):
    return ds.CsvFileFormat(
        csv.ParseOptions(**parse or {}),
        convert_options=csv.ConvertOptions(**convert or {}),
        read_options=csv.ReadOptions(**how),
    )


def dataset_of(path, content, form, **more):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return ds.dataset(str(path), format=form, **more)


def assert_as_table(dataset, client=None):
    target = dataset.schema.names[2]
    expected = read(dataset.to_table(), target=target)
    found = read(dataset, 29, target=target, client=client)
    assert found.schema == expected.schema
    assert_array_equal(np.c_[found.X, found.y], np.c_[expected.X, expected.y])


def pieces_of(dataset, client):
    with open_table(dataset, Request(target=dataset.schema.names[2], client=client)) as source:
        return source.pieces(20)


FILES = {
    "plain.csv": (TEXT, "csv"),
    "windows.csv": ("\ufeff" + TEXT.replace("\n", "\r\n\r\n").rstrip(), "csv"),
    "continental.csv": (
        "a;long;title\n" + ROWS.to_csv(index=False, sep=";", decimal=",").replace("7,25", "none"),
        csv_format(
            {"delimiter": ";"}, {"decimal_point": ",", "null_values": ["none"]}, skip_rows=1
        ),
    ),
    "named.csv": (BARE, csv_format(column_names=["a", "b", "c"])),
    "nameless.csv": (BARE, csv_format(autogenerate_column_names=True)),
    "units.csv": (TEXT, csv_format(skip_rows_after_names=40)),
    "quoted.csv": (TEXT.replace("a;b", '"a\nb"'), csv_format({"newlines_in_values": True})),
    "gaps.csv": (TEXT.replace("\n7", "\n\n7"), csv_format({"ignore_empty_lines": False})),
    "packed.csv.gz": (gzip.compress(TEXT.encode()), "csv"),
    "plain.json": (JSON, "json"),
    "sparse.json": (
        re.sub(r'"x":([2-9]|1[0-3])\.\d+,', "", JSON),
        ds.JsonFileFormat(read_options=pyarrow.json.ReadOptions(block_size=100)),
    ),
    "spread.json": (
        JSON.replace(",", ",\n"),
        ds.JsonFileFormat(parse_options=pyarrow.json.ParseOptions(newlines_in_values=True)),
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_workers_read_text_with_the_options_of_its_dataset(tmp_path, client, no_copy, name):
    dataset = dataset_of(tmp_path / name, *FILES[name])
    assert_as_table(dataset, client)
    assert not any(piece.needs for piece in pieces_of(dataset, client))
    assert_as_table(dataset.filter(ds.field(dataset.schema.names[2]) > 25))


def test_a_task_reads_only_its_own_lines(tmp_path):
    dataset = dataset_of(path := tmp_path / "t.csv", TEXT, "csv")
    with open_table(dataset, Request()) as source:
        path.write_bytes(b"?" * 100 + TEXT.encode()[100:])
        assert next(source.piece(59, 60).read()).y.tolist() == [[59]]


def test_the_schema_gives_the_types_when_only_a_folders_column_is_read(tmp_path, no_copy):
    for site in "ab":
        (folder := tmp_path / f"site={site}").mkdir()
        (folder / "0.csv").write_text("x,y\n" + "1,2\n" * 40 + "1.5,3\n")
    schema = pa.schema({"site": pa.string(), "x": pa.float64(), "y": pa.float32()})
    dataset = ds.dataset(tmp_path, schema, csv_format(block_size=64), partitioning="hive")
    assert_as_table(dataset)


@pytest.mark.parametrize(
    ("content", "form"),
    [
        (TEXT.encode("latin1"), csv_format(encoding="latin1")),
        (BARE.encode("utf-16"), csv_format(encoding="utf-16", autogenerate_column_names=True)),
        (TEXT + "the end\n", csv_format({"invalid_row_handler": lambda row: "skip"})),
        (TEXT.replace("\n", "\r"), "csv"),
    ],
    ids=["latin1", "utf-16", "skipped row", "no line feed"],
)
def test_the_driver_reads_text_that_workers_would_misread(tmp_path, client, capfd, content, form):
    assert_as_table(dataset_of(tmp_path / "t.csv", content, form), client)
    assert "Traceback" not in capfd.readouterr().err


def test_the_driver_reads_a_large_file_that_cannot_be_cut(tmp_path, client, monkeypatch):
    monkeypatch.setattr(lines, "_LARGEST_UNCUT", 100)
    dataset = dataset_of(tmp_path / "t.csv.gz", *FILES["packed.csv.gz"])
    assert all(piece.needs for piece in pieces_of(dataset, client))


def test_few_rows_are_sent_to_workers_that_cannot_open_their_files(tmp_path, client, monkeypatch):
    handler = FSSpecHandler(LocalFileSystem())
    monkeypatch.setattr(FSSpecHandler, "__reduce__", lambda self: (id, (threading.Lock(),)))
    dataset = dataset_of(tmp_path / "t.csv", TEXT, "csv", filesystem=PyFileSystem(handler))
    assert_as_table(dataset, client)
    assert sources.fingerprint(dataset, client=client) == sources.fingerprint(dataset)
    monkeypatch.setattr(held, "MAX_SENT_BYTES", 100)
    assert not any(piece.needs for piece in pieces_of(dataset, client))


def test_other_options_make_other_data(tmp_path):
    (path := tmp_path / "t.csv").write_text(TEXT)

    def fingerprint(*gaps):
        form = csv_format(convert={"null_values": gaps})
        return sources.fingerprint(ds.dataset(path, format=form))

    assert fingerprint("7") == fingerprint("7") != fingerprint("8")


def test_only_the_rows_in_memory_of_a_union_are_sent(tmp_path, client, no_copy):
    def union(in_memory):
        return ds.dataset([text, ds.dataset(pa.table(in_memory).cast(text.schema)), binary])

    text = dataset_of(tmp_path / "t.csv", TEXT, "csv")
    pq.write_table(text.to_table(), tmp_path / "t.parquet")
    binary = ds.dataset(tmp_path / "t.parquet")
    mixed = union(ROWS.replace("c", "d"))
    assert_as_table(mixed.filter(ds.field("x") > 3), client)
    assert_as_table(mixed.filter(ds.field("città") == "c"))  # none of the rows in memory
    sent = [(p.start < 120 and p.stop > 60, bool(p.needs)) for p in pieces_of(mixed, client)]
    assert set(sent) == {(False, False), (True, True)}
    assert sources.fingerprint(mixed, client=client) == sources.fingerprint(mixed)
    assert sources.fingerprint(mixed) != sources.fingerprint(
        union(ROWS[::-1].reset_index(drop=True))
    )
    with pytest.raises(DataError, match="has no rows"):
        read(mixed.filter(ds.field("x") < 0))
