"""A kept column comes out as it went in, beside the prediction of its own row."""

import datetime
import decimal
import json

import dask.dataframe as dd
import netCDF4
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import daskrecon
from daskrecon import DataError
from daskrecon._sources import tables

IDS = [2**60 + 1, None, 2**60 + 2]
TABLE = pa.table(
    {
        "x": [0.1, 0.2, 0.3],
        "id": IDS,
        "hash": pa.array([2**64 - 1, 1, None], pa.uint64()),
        "small": pa.array([1, None, -128], pa.int8()),
        "single": pa.array([0.1, None, 2], pa.float32()),
        "flag": [True, None, False],
        "text": ["007", None, " NA "],
        "site": pa.array(["b", None, "a"]).dictionary_encode(),
        "at": pa.array([0, None, 1], pa.timestamp("ns", "America/Denver")),
        "day": [datetime.date(2024, 2, 29), None, datetime.date(1969, 1, 1)],
        "money": [decimal.Decimal("0.10"), None, decimal.Decimal("12.00")],
        "raw": [b"\xff\x00", None, b"a"],
        "tags": [[1, 2], None, []],
    }
)


@pytest.fixture(scope="module")
def model():
    """Its prediction is 1000 x."""
    x = np.linspace(0, 1, 50)
    return daskrecon.fit({"x": x, "y": 1000 * x}, m=5, trend="linear", tune="none")


def saved(folder):
    pq.write_table(TABLE, folder / "in.parquet", row_group_size=2)
    return folder / "in.parquet"


FORMS = {
    "arrow": lambda _: TABLE,
    "parquet": saved,
    "pandas": lambda _: TABLE.to_pandas(types_mapper=pd.ArrowDtype),
    "dict": lambda _: {name: TABLE[name] for name in TABLE.column_names},
    "polars": lambda _: pl.from_arrow(TABLE),
    "lazy polars": lambda _: pl.from_arrow(TABLE).lazy(),
}


@pytest.mark.parametrize("form", FORMS)
def test_parquet_has_every_type_and_value(form, model, tmp_path):
    model.predict_to(FORMS[form](tmp_path), tmp_path / "o.parquet", keep=TABLE.column_names)
    found = pq.read_table(tmp_path / "o.parquet").drop_columns("prediction")
    if "polars" in form:
        assert pl.from_arrow(found).schema == pl.from_arrow(TABLE).schema
    else:
        assert found.schema.types == pq.read_schema(saved(tmp_path)).types
    assert found.cast(TABLE.schema).drop_columns("site").equals(TABLE.drop_columns("site"))
    assert found["site"].to_pylist() == ["b", None, "a"]


def test_pandas_types_come_back(model, tmp_path):
    frame = pd.DataFrame(
        {"x": np.float32([0.1, 0.2]), "month": pd.period_range("2020-01", "2020-02", freq="M")}
    )
    frame["size"] = pd.Categorical(["S", "L"], ["S", "M", "L"], ordered=True)
    for i, data in enumerate([frame, dict(frame), dd.from_pandas(frame, 2)]):
        model.predict_to(data, tmp_path / f"{i}.parquet", keep=list(frame))
        found = pd.read_parquet(tmp_path / f"{i}.parquet")
        pd.testing.assert_frame_equal(found[list(frame)], frame, check_categorical=False)


@pytest.mark.parametrize(
    "ids",
    [IDS, pd.array(IDS), pa.array(IDS), pl.Series(IDS), np.ma.masked_equal([IDS[0], 0, IDS[2]], 0)],
    ids=lambda ids: type(ids).__name__,
)
def test_64_bit_ids_with_a_gap_are_exact_in_every_output(ids, model, tmp_path):
    for name in ("o.zarr", "o.nc", "o.csv", "o.parquet"):
        model.predict_to({"x": np.zeros(3), "id": ids}, tmp_path / name, keep="id")
    array = zarr.open_group(tmp_path / "o.zarr")["id"]
    assert np.ma.masked_equal(array[:], array.attrs["_FillValue"]).tolist() == IDS
    with netCDF4.Dataset(tmp_path / "o.nc") as file:
        assert file["id"][:].tolist() == IDS
    assert pl.read_csv(tmp_path / "o.csv")["id"].to_list() == IDS
    assert pq.read_table(tmp_path / "o.parquet")["id"].to_pylist() == IDS


@pytest.mark.parametrize("name", ["o.zarr", "o.nc"])
def test_xarray_opens_the_kept_columns_of_a_table(name, model, tmp_path):
    model.predict_to(TABLE, tmp_path / name, keep=TABLE.column_names[:-2])
    with xr.open_dataset(tmp_path / name) as found:
        assert_array_equal(found["small"], [1, np.nan, -128])
        assert_array_equal(found["flag"], [1, np.nan, 0])
        assert_array_equal(found["single"], np.float32([0.1, np.nan, 2]))
        assert_array_equal(found["at"], np.array([0, "NaT", 1], "M8[ns]"))
        assert_array_equal(found["day"], np.array(["2024-02-29", "NaT", "1969"], "M8[s]"))
        assert found["text"].values.tolist() == ["007", "", " NA "]
        assert found["site"].values.tolist() == ["b", "", "a"]
        assert found["money"].values.tolist() == ["0.10", "", "12.00"]


def test_a_store_needs_no_extra(model, tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "is_installed", lambda: False)
    data = {
        "x": np.zeros(3),
        "n": np.ma.masked_equal([5, 0, 7], 0),
        "id": IDS,
        "t": ["a", "b", "c"],
    }
    model.predict_to(data, tmp_path / "o.zarr", keep=["N", "id", "t"])
    found = xr.open_zarr(tmp_path / "o.zarr")
    assert_array_equal(found["n"], [5, np.nan, 7])
    assert found["id"].values.tolist() == [str(IDS[0]), "", str(IDS[2])]
    assert found["t"].values.tolist() == data["t"]


def test_text_spells_periods_and_durations_and_refuses_lists(model, tmp_path):
    frame = pd.DataFrame(
        {"x": 0, "p": [pd.Period("2020-01"), None], "d": [None, pd.Timedelta("90min")]}
    )
    model.predict_to(frame, tmp_path / "p.csv", keep=["p", "d"])
    found = pl.read_csv(tmp_path / "p.csv", columns=["p", "d"])
    assert found.rows() == [("2020-01", None), (None, "0 days 01:30:00")]
    with pytest.raises(DataError, match="cannot be kept in text"):
        model.predict_to(TABLE, tmp_path / "o.csv", keep="tags")


def test_json_lines_keep_their_values_whichever_block_they_are_in(model, tmp_path, monkeypatch):
    monkeypatch.setattr("daskrecon._sources.tables.streams._JSON_BYTES", 300)
    first = {
        "price": 5,
        "at": "2024-03-01T23:30:00-05:00",
        "late": None,
        "id": 1,
        "day": "2024-01-01",
    }
    last = {"price": 5.5, "at": "never", "late": 2**60 + 1, "id": 2**64 - 2, "day": "2024-01-02"}
    records = [first] * 20 + [last]
    (tmp_path / "a.jsonl").write_text("".join(json.dumps({"x": 0.5} | r) + "\n" for r in records))
    model.predict_to(tmp_path / "a.jsonl", tmp_path / "o.parquet", keep=list(first))
    assert pq.read_table(tmp_path / "o.parquet", columns=list(first)).to_pylist() == records


def test_a_converted_table_gives_its_types_back_or_says_that_it_cannot(model, tmp_path):
    names = ["small", "flag", "day", "site"]
    daskrecon.convert(TABLE.select(["x", "id", *names]), store := tmp_path / "in.zarr")
    model.predict_to(store, tmp_path / "o.parquet", keep=names)
    found = pq.read_table(tmp_path / "o.parquet", columns=names)
    assert found.schema.types[:2] == [pa.int64(), pa.bool_()]
    assert found.cast(TABLE.select(names).schema).to_pylist() == TABLE.select(names).to_pylist()
    model.predict_to(store, tmp_path / "o.zarr", keep=names)
    assert xr.open_zarr(tmp_path / "o.zarr")["day"].values[0] == np.datetime64("2024-02-29")
    with pytest.raises(DataError, match=r"'id' cannot be kept.*rounded"):
        model.predict_to(store, tmp_path / "p.csv", keep="id")


ROWS = pd.DataFrame({"id": np.arange(1000), "x": np.arange(1000) / 1000})
QUERIES = {
    "polars": lambda: (
        pl.from_pandas(ROWS).lazy().map_batches(lambda f: f.sample(fraction=1, shuffle=True))
    ),
    "dask": lambda: dd.from_pandas(ROWS, 3).map_partitions(lambda f: f.sample(frac=1)),
}


@pytest.mark.parametrize("name", ["o.parquet", "o.zarr"])
@pytest.mark.parametrize("form", QUERIES)
@pytest.mark.parametrize("remote", [False, True])
def test_a_query_that_reorders_its_rows_is_read_once(form, name, remote, model, tmp_path, request):
    client = request.getfixturevalue("client") if remote else None
    model.predict_to(QUERIES[form](), out := tmp_path / name, keep="id", client=client)
    found = xr.open_zarr(out) if name == "o.zarr" else pd.read_parquet(out)
    assert_allclose(found["prediction"], found["id"], atol=0.01)
    assert sorted(found["id"].values) == list(range(1000)) != found["id"].values.tolist()
