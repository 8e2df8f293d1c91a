"""The quick reader of one dict gives what the readers give, with pandas and without it."""

import datetime
import warnings
from unittest import mock
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from daskrecon import DataError
from daskrecon._schema.columns import Column, Schema
from daskrecon._schema.request import Output, Request
from daskrecon._sources import tables
from daskrecon._sources.mapping import map_rows
from daskrecon._sources.quick import QuickReader

MANY = tuple(sorted(f"k{i}" for i in range(20)))
COLUMNS = [
    Column("v"),
    Column("v", decimal=","),
    Column("v", "duration"),
    Column("v", "category", ("NA", "North Pole", "café", "south")),
    Column("v", "category", ("-999", "01", "1.5", "2")),
    Column("v", "category", ("1.5", "2"), held_as="float"),
    Column("v", "category", ("false", "true"), held_as="bool"),
    Column("v", "category", MANY),
    Column("v", "time", calendar="360_day"),
    Column("v", "time", calendar="standard", zone=""),
    Column("v", "time", calendar="standard", zone="UTC", dayfirst=False),
    Column("v", "time", calendar="standard", zone="Europe/Paris", dayfirst=True),
]
ZONES = [
    None,
    datetime.UTC,
    ZoneInfo("Asia/Tokyo"),
    datetime.timezone(datetime.timedelta(hours=-3)),
]
FORMS = [
    *("%Y-%m-%d", "%Y-%m-%dT%H:%M:%S.%f%z", "%Y-%m-%d %H:%M%z", "%Y-%m-%dT%H:%M:%SZ"),
    *("%d/%m/%Y %H:%M", "%m/%d/%y %I:%M %p", "%d.%m.%Y", " %d %b %Y "),
]
times = st.datetimes(
    datetime.datetime(1950, 1, 1), datetime.datetime(2060, 1, 1), timezones=st.sampled_from(ZONES)
)
spans = st.timedeltas(datetime.timedelta(-400), datetime.timedelta(400))
numbers = st.sampled_from([0, 1, 2, 2.0, 1.5, -999, True, np.int8(2), np.False_, 2**60 + 1])
gaps = st.sampled_from(
    [None, np.nan, pd.NaT, np.datetime64("NaT", "s"), "", " ", "NA", "GONE", "-999"]
)
VALUES = {
    "number": st.floats()
    | st.floats(-1e7, 1e7).flatmap(lambda x: st.sampled_from([f"{x}", f"{x:,.3f}", f"{x:e}"]))
    | st.sampled_from(["1,5", "1.500", "1,500", "12%", "$3", "True", " 7 ", "seven"]),
    "duration": spans | spans.map(str) | spans.map(np.timedelta64) | spans.map(pd.Timedelta),
    "category": st.sampled_from(
        ["south", "SOUTH.", " north  pole", "cafe\u0301", "1", "1.50", "2.0", "TRUE", "k3", "new"]
    ),
    "time": times
    | times.map(datetime.datetime.date)
    | times.map(pd.Timestamp)
    | times.map(lambda time: np.datetime64(time.replace(tzinfo=None), "ms"))
    | st.builds(datetime.datetime.strftime, times, st.sampled_from(FORMS)),
}


def outcome(read):
    """The row, or None if it is refused, and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            row = read()
        except DataError:
            row = None
    return row, [str(warning.message) for warning in caught]


def by_readers(row, schema, missing):
    output = Output("X", (("input", ("v",)),))
    return map_rows(row, Request(schema=schema, missing=missing), lambda X: (X,), [output])[0]


@pytest.mark.parametrize("column", COLUMNS, ids=lambda column: column.kind)
@settings(max_examples=25, deadline=None, derandomize=True)
@given(data=st.data(), missing=st.sampled_from(["raise", "impute"]), declares=st.booleans())
def test_every_way_reads_a_value_alike(column, data, missing, declares):
    own = VALUES[column.kind]
    sources = [own, own, own, numbers, gaps, st.one_of(*VALUES.values())]
    row = {"v": data.draw(data.draw(st.sampled_from(sources))), "other": "x"}
    schema = Schema((column,), na_values=("gone", "-999") if declares else ())
    expected, warned = outcome(lambda: by_readers(row, schema, missing))
    with mock.patch.object(tables, "is_installed", return_value=False):
        light, light_warned = outcome(lambda: by_readers(row, schema, missing))
    quick, quick_warned = outcome(lambda: QuickReader(schema, missing).read(row))
    if expected is None:
        assert light is None
        assert quick is None
        return
    np.testing.assert_allclose(light, expected, rtol=1e-15)
    assert light_warned == warned
    if quick is not None:
        np.testing.assert_allclose(quick.X[0], expected, rtol=1e-15)
    assert quick_warned == ([] if quick is None else warned)


@pytest.mark.parametrize(
    ("column", "value", "expected"),
    [
        (COLUMNS[0], 3, 3),
        (COLUMNS[0], None, np.nan),
        (COLUMNS[1], "1,500", 1.5),
        (COLUMNS[2], datetime.timedelta(hours=1), 3600),
        (COLUMNS[3], "South", 3),
        (COLUMNS[4], 1, 1),
        (COLUMNS[6], True, 1),
        (COLUMNS[7], "new", -1),
        (COLUMNS[9], datetime.date(1970, 1, 2), 86400),
        (COLUMNS[9], "1970-01-02 00:01", 86460),
        (COLUMNS[11], "02/01/1970 01:00+01:00", 86400),
    ],
)
def test_ordinary_values_take_the_quick_way(column, value, expected):
    rows = QuickReader(Schema((column,)), "raise").read({"v": value})
    np.testing.assert_array_equal(rows.X, [[expected]])


def test_the_offset_is_read_by_its_name():
    reader = QuickReader(Schema((Column("v"),), offset_key="exposure"), "raise")
    rows = reader.read({"exposure": 2.0, "v": 1.0})
    assert (rows.X.tolist(), rows.offset.tolist()) == ([[1.0]], [2.0])
    assert reader.read({"v": 1.0}) is None
