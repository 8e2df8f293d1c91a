import datetime
import decimal
import functools
import http.server
import itertools
import subprocess
import sys
import tempfile
import threading
import zipfile

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zarr
from fsspec.implementations.memory import MemoryFileSystem
from numpy.testing import assert_array_equal

from daskrecon._errors import ClusterError, DataError, DataWarning
from daskrecon._schema.request import Request
from daskrecon._sources.tables import is_table, open_table, spool
from tests.data.tables.reading import Whole, assert_sample, encoded, read, sample

pytestmark = pytest.mark.filterwarnings("error::daskrecon._errors.DataWarning")

FRAME = sample()
#: Workbooks are written with 16 digits.
ROUNDED = FRAME.assign(y=FRAME["y"].round(12))


def parquet(folder, frame=FRAME, **options):
    frame.to_parquet(folder / "table.parquet", **options)
    return folder / "table.parquet"


def parts(folder, suffix):
    """Twelve files, so that their order is not that of their names as text, and some strays."""
    folder = folder / "run [1]"
    folder.mkdir()
    for i in range(12):
        part = FRAME.iloc[5 * i : 5 * i + 5, :: -1 if i % 2 else 1]
        write = part.to_parquet if suffix == "parquet" else part.to_csv
        write(folder / f"part.{i}.{suffix}", index=False)
    for stray in ("_SUCCESS", "README.txt", f".part.0.{suffix}"):
        (folder / stray).write_text("notes")
    return folder


def workbook(folder, frame=FRAME, **options):
    with pd.ExcelWriter(folder / "book.xlsx") as writer:
        pd.DataFrame({"Notes": ["Measured in", 2024]}).to_excel(writer, sheet_name="About")
        frame.to_excel(writer, sheet_name="Data", **options)
    return folder / "book.xlsx"


def csv(folder, frame=FRAME):
    frame.to_csv(folder / "table.csv", index=False)
    return folder / "table.csv"


def filtered():
    padded = pd.concat([FRAME.assign(y=99.0), FRAME, FRAME.assign(y=99.0)], ignore_index=True)
    frame = dd.from_pandas(padded, npartitions=11)
    return frame[frame["y"] < 99]


FORMS = {
    "pandas": lambda folder: FRAME,
    "pandas with an index": lambda folder: FRAME.set_axis(pd.Index(range(60, 0, -1), name="id")),
    "pandas objects": lambda folder: FRAME.astype(object),
    "pandas nullable": lambda folder: FRAME.convert_dtypes(),
    "pandas on arrow": lambda folder: FRAME.convert_dtypes(dtype_backend="pyarrow"),
    "pandas text": lambda folder: FRAME.astype(str),
    "pandas categorical": lambda folder: FRAME.assign(
        site=pd.Categorical(FRAME["site"], ["Paris", "unused", "Köln", "New York"])
    ),
    "pandas zones": lambda folder: FRAME.assign(
        when=FRAME["when"].dt.as_unit("ns").dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")
    ),
    "arrow": lambda folder: pa.Table.from_pandas(FRAME),
    "dask": lambda folder: dd.from_pandas(FRAME, npartitions=7),
    "dask with unknown and empty partitions": lambda folder: filtered(),
    "dask with unknown categories": lambda folder: filtered().astype({"site": "category"}),
    "dask from parquet": lambda folder: dd.read_parquet(parquet(folder)),
    "parquet": parquet,
    "parquet in small groups": lambda folder: parquet(folder, row_group_size=7),
    "parquet with an index": lambda folder: parquet(folder, index=True),
    "parquet folder": lambda folder: parts(folder, "parquet"),
    "parquet glob": lambda folder: parts(folder, "parquet") / "part.*.parquet",
    "parquet file URL": lambda folder: f"file://{parquet(folder)}",
    "csv folder": lambda folder: parts(folder, "csv"),
    "csv glob": lambda folder: str(parts(folder, "csv") / "*.csv"),
    "xlsx": lambda folder: workbook(folder, ROUNDED, index=False),
    "xlsx offset": lambda folder: workbook(folder, ROUNDED, startrow=2, startcol=1),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_values(form, tmp_path):
    data = FORMS[form](tmp_path)
    assert is_table(data)
    for rows in (4, 1000):
        assert_sample(read(data, rows), ROUNDED if "xlsx" in form else FRAME)


@pytest.mark.parametrize("form", ["pandas", "dask with unknown categories", "parquet", "csv glob"])
def test_workers_read_the_same_values(form, tmp_path, client, monkeypatch):
    monkeypatch.setattr("daskrecon._sources.tables.held.block_rows", lambda columns: 11)
    assert_sample(read(FORMS[form](tmp_path), client=client), FRAME)


def test_a_persisted_frame_is_read_on_its_cluster(client):
    assert_sample(read(client.persist(filtered()), client=client), FRAME)


def test_large_text_needs_workers_that_see_it(tmp_path, client, monkeypatch):
    monkeypatch.setattr(spool, "MAX_SENT_BYTES", 100)
    assert_sample(read(csv(tmp_path), client=client), FRAME)
    monkeypatch.setattr(spool, "_visible", lambda path, client: False)
    with pytest.raises(ClusterError, match=r"daskrecon\.convert"):
        read(csv(tmp_path), client=client)


def test_the_decoded_copy_is_removed(tmp_path, monkeypatch):
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    with open_table(csv(tmp_path), Request()):
        assert list(scratch.iterdir())
    with pytest.raises(DataError):
        read(csv(tmp_path, FRAME.assign(count=[*range(59), "x"])))
    assert not list(scratch.iterdir())


def test_folder_names_are_columns(tmp_path):
    dd.from_pandas(FRAME, npartitions=1).to_parquet(tmp_path, partition_on=["site", "open"])
    found = read(tmp_path, features=list(FRAME)[:-1])
    assert_sample(found, FRAME.sort_values(["site", "open"], kind="stable"))


def test_urls_are_read_and_their_secrets_not_shown(tmp_path):
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    csv(tmp_path)
    parquet(tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        base = f"http://me:hunter2@127.0.0.1:{server.server_port}"
        try:
            assert is_table(f"{base}/table.csv?token=hunter2")
            assert_sample(read(f"{base}/table.csv?token=hunter2"), FRAME)
            assert_sample(read(f"{base}/table.parquet"), FRAME)
            for name, target in (("table.csv", "z"), ("absent.csv", "y")):
                with pytest.raises(DataError, match=name) as caught:
                    read(f"{base}/{name}?token=hunter2", target=target)
                assert "hunter2" not in str(caught.value)
        finally:
            server.shutdown()


def test_a_folder_behind_a_url_is_read(tmp_path):
    for i in range(3):
        FRAME.iloc[20 * i : 20 * i + 20].to_parquet(f"memory://{tmp_path.name}/t.parquet/{i}.pq")
    assert_sample(read(f"memory://{tmp_path.name}/t.parquet/"), FRAME)
    assert_sample(read(f"memory://{tmp_path.name}/t.parquet/*.pq"), FRAME)


def test_a_failing_store_is_tried_again(tmp_path, monkeypatch):
    url, opened = f"memory://{tmp_path.name}/t.parquet", MemoryFileSystem._open
    FRAME.to_parquet(url)
    failures = itertools.cycle([True, True, False])

    def flaky(*args, **kwargs):
        if next(failures):
            raise ConnectionResetError("reset")
        return opened(*args, **kwargs)

    with open_table(url, Request()) as source, dask.config.set({"daskrecon.retry-delay": 0}):
        monkeypatch.setattr(MemoryFileSystem, "_open", flaky)
        assert_sample(Whole(source, 100), FRAME)
        with dask.config.set({"daskrecon.retries": 1}), pytest.raises(OSError, match="reset"):
            Whole(source, 100)


def test_sheets_are_chosen_by_name_or_position(tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as writer:
        for name, x in (("Old", 1.234), ("New", 2.345)):
            pd.DataFrame({"x": [x, "7,5"], "y": [1, 2]}).to_excel(writer, sheet_name=name)
    with pytest.warns(DataWarning, match="'Old' .* was read and 'New' left out"):
        assert_array_equal(read(path).X, [[1.234], [7.5]])
    assert [read(path, sheet=sheet).X[0, 0] for sheet in ("new", 2, "2")] == [2.345] * 3
    for sheet in (3, "Newer"):
        with pytest.raises(DataError, match=r"no sheet .*'Old', 'New'"):
            read(path, sheet=sheet)


def test_a_workbook_names_the_row_of_a_stray_word(tmp_path):
    book = openpyxl.Workbook()
    for row in (["Title"], [], ["x", "y"], [1, 2], ["#N/A", 3], ["lost", 4], [5, 6], [7, 8]):
        book.active.append(row)
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(DataError, match=r"row 6, column 'x' of sheet 'Sheet' .* 'lost'"):
        read(tmp_path / "book.xlsx")


@pytest.mark.parametrize("write", [parquet, workbook])
def test_a_truncated_file_is_named(write, tmp_path):
    path = write(tmp_path)
    path.write_bytes(path.read_bytes()[:-300])
    with pytest.raises(DataError, match=f"cannot read .*{path.name}"):
        read(path)


def test_absent_files_and_old_workbooks_are_named(tmp_path, saved):
    for name in ("none.csv", "*.parquet"):
        with pytest.raises(DataError, match=name[1:]):
            read(tmp_path / name)
    with pytest.raises(DataError, match=r"save it as plain \.xlsx"):
        read(saved(b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "old.xls"))


def test_rarer_types_become_numbers(tmp_path):
    columns = {
        "day": [datetime.date(1969, 12, 31), None],
        "clock": [datetime.time(1, 0, 0, 500_000), None],
        "wait": [datetime.timedelta(days=-1), None],
        "money": [decimal.Decimal("0.10"), None],
        "half": pa.array(np.array([0.5, np.nan], np.float16)),
        "huge": pa.array([2**63 + 1, None], pa.uint64()),
        "flag": [True, None],
        "y": [1, 2],
        "list": [[1], [2]],
    }
    pq.write_table(pa.table(columns), tmp_path / "t.parquet")
    for data in (tmp_path / "t.parquet", pa.table(columns), pa.table(columns).to_pandas()):
        found = read(data, features=list(columns)[:-2])
        assert_array_equal(found.X, [[-86400, 3600.5, -86400, 0.1, 0.5, 2.0**63, 1], [np.nan] * 7])
        with pytest.raises(DataError, match=r"'list' .* type list"):
            read(data)


def test_declared_categories_may_be_numbers(tmp_path):
    frame = pd.DataFrame({"gear": pd.Categorical([4, 10, 4]), "y": [1.0, 2, 3]})
    schema = read(frame).schema
    assert schema.feature_names == ("gear=10", "gear=4")
    assert read(parquet(tmp_path, frame)).schema == schema
    for data in (frame.astype(float), csv(tmp_path, frame.astype(float))):
        assert_array_equal(read(data, schema=schema).X, [[0, 1], [1, 0], [0, 1]])


def test_a_named_index_is_a_feature_only_on_request(tmp_path):
    indexed = FRAME.set_index("when")
    for data in (indexed, parquet(tmp_path, indexed), dd.from_pandas(indexed, npartitions=2)):
        assert "when" not in read(data).names
        assert_sample(read(data, features=list(FRAME)[:-1]), FRAME)


@pytest.mark.parametrize(
    "form",
    [
        np.asarray,
        list,
        pd.Series,
        lambda y: da.from_array(y, chunks=13),
        lambda y: dd.from_pandas(pd.Series(y), npartitions=4),
        lambda y: zarr.array(y, chunks=(17,)),
    ],
)
@pytest.mark.parametrize("lazy", [False, True])
def test_targets_and_weights_may_come_beside_the_table(form, lazy):
    inputs, y = FRAME.drop(columns="y"), FRAME["y"].to_numpy()
    inputs = dd.from_pandas(inputs, npartitions=3) if lazy else inputs
    found = read(inputs, y=form(y), weights=form(y**2))
    assert_sample(found, FRAME)
    assert_array_equal(found.w, y**2)
    with pytest.raises(DataError, match="y has 59 rows, but the table has 60"):
        read(inputs, y=form(y[1:]))


def test_a_column_passed_as_y_is_not_also_a_feature():
    assert_sample(read(FRAME, y=FRAME["y"]), FRAME)
    assert "temp" in read(FRAME, y=2 * FRAME["temp"]).names


def test_several_targets_and_named_weights(tmp_path):
    found = read(csv(tmp_path), target=["y", "Temp"], weights="count", features=["site"])
    assert_array_equal(found.y, FRAME[["y", "temp"]])
    assert_array_equal(found.w, FRAME["count"])
    schema = found.schema
    assert (schema.targets, schema.multi, schema.weights_key) == (("y", "temp"), True, "count")
    assert_array_equal(read(FRAME, schema=schema, target=None).y, found.y)
    assert_array_equal(read(FRAME, schema=schema, y=FRAME[["temp", "y"]]).y, found.y)
    with pytest.raises(DataError, match="has 1 column, but the model has 2"):
        read(FRAME, schema=schema, target="y")
    with pytest.raises(DataError, match="both a feature and a target"):
        read(FRAME, features=["y"])


@pytest.mark.parametrize("form", [lambda folder, frame: frame, csv, parquet])
def test_a_schema_finds_columns_by_name_and_keeps_its_encoding(form, tmp_path):
    given = {"schema": read(FRAME).schema, "need_target": False}
    some = FRAME[FRAME["site"] == "Paris"]
    shuffled = some.drop(columns="y").iloc[:, ::-1].rename(columns=str.upper).assign(note="a")
    assert_array_equal(read(form(tmp_path, shuffled), **given).X, encoded(some))
    for changed, message in (
        (FRAME.replace("Paris", "Oslo"), r"'site' .*'Oslo'.* not seen; it knows 'Köln'"),
        (FRAME.drop(columns="temp"), "no feature 'temp'"),
        (FRAME.assign(when=45000), "'when'"),
        (FRAME.assign(count=FRAME["when"]), "'count'"),
    ):
        with pytest.raises(DataError, match=message):
            read(form(tmp_path, changed), **given)


def test_without_names_columns_match_by_position(saved):
    nameless = read(saved("9,1,2\n9,3,4\n"), target="column1").schema
    named = read(saved("a,b,y\n1,2,9\n")).schema
    for schema, content in (
        (nameless, "1,2\n"),
        (nameless, "9,1,2\n"),
        (nameless, "p,q\n1,2\n"),
        (named, "1,2\n"),
    ):
        assert_array_equal(read(saved(content), schema=schema, need_target=False).X, [[1, 2]])
    with pytest.raises(DataError, match="has 3 columns, but the model has 2"):
        read(saved("1,2,9\n"), schema=named, need_target=False)


def test_too_many_features_are_refused():
    with pytest.raises(DataError, match=r"5,000 input columns.*limit"):
        read(pd.DataFrame(np.zeros((2, 5000))), y=[1, 2])


@pytest.mark.parametrize("form", [csv, parquet, lambda _, f: f, lambda _, f: dd.from_pandas(f, 2)])
def test_the_fingerprint_follows_the_values(form, tmp_path):
    def fingerprint(data):
        with open_table(data, Request()) as source:
            return source.fingerprint()

    data = form(tmp_path, FRAME)
    first = fingerprint(data)
    assert fingerprint(data) == first
    assert fingerprint(form(tmp_path, FRAME.replace({"temp": {np.nan: 0.0}}))) != first


@pytest.mark.slow
def test_another_process_agrees_and_loads_no_more_than_it_needs(tmp_path):
    script = """
import sys
from daskrecon._schema import request
from daskrecon._sources import tables
assert tables.is_table(sys.argv[1]) and not {"pandas", "pyarrow"} & set(sys.modules)
with tables.open_table(sys.argv[1], request.Request()) as source:
    print(source.fingerprint())
"""
    printed = subprocess.check_output([sys.executable, "-c", script, csv(tmp_path)], text=True)
    with open_table(csv(tmp_path), Request()) as source:
        assert printed.strip() == source.fingerprint()


def test_stores_and_arrays_are_not_tables(tmp_path):
    zarr.open_group(tmp_path / "store").create_array("X", data=np.ones(3))
    (tmp_path / "store" / "notes.csv").write_text("a\n1\n")
    with zipfile.ZipFile(tmp_path / "store.zip", "w") as archive:
        archive.writestr("zarr.json", "{}")
    for data in (np.ones(3), da.ones(3), [1], None, "s3://bucket/data.zarr", "absent"):
        assert not is_table(data)
    assert not is_table(tmp_path / "store")
    assert not is_table(tmp_path / "store.zip")
