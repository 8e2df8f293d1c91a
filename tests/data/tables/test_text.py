import bz2
import csv
import gzip
import io
import lzma
import re
import unicodedata
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from daskrecon._errors import DataError, DataWarning
from daskrecon._schema.options import ReadOptions
from daskrecon._sources.tables import text as text_module
from tests.data.tables.reading import assert_sample, read, sample

pytestmark = pytest.mark.filterwarnings("error::daskrecon._errors.DataWarning")

FRAME = sample()


def written(frame=FRAME, **options):
    return frame.to_csv(**{"index": False, "lineterminator": "\n"} | options)


CLEAN = written()
HEADER, *LINES = CLEAN.splitlines(keepends=True)


def zipped(data):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("README.txt", "notes")
        archive.writestr("__MACOSX/._table.csv", "junk")
        archive.writestr("table.csv", data)
    return buffer.getvalue()


def grouped(thousands, decimal):
    marks = str.maketrans(",.", thousands + decimal)
    cells = {c: [f"{v:,}".translate(marks) for v in FRAME[c]] for c in ("count", "temp", "y")}
    return written(FRAME.assign(**cells), sep="," if decimal == "." else ";")


def aligned():
    cells = written(sep="|", na_rep="NA", date_format="%Y-%m-%dT%H:%M")
    rows = [line.split("|") for line in cells.replace("New York", '"New York"').splitlines()]
    return "".join("".join(f"{cell:>24}" for cell in row) + " \n" for row in rows)


SAVED = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": written(sep="\t").encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "double spaced": CLEAN.replace("\n", "\r\r\n"),
    "no last newline": CLEAN.rstrip(),
    "end-of-file mark": CLEAN + "\x1a",
    "gzip": gzip.compress(CLEAN.encode()),
    "bz2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "lz4": pa.compress(CLEAN.encode(), "lz4", asbytes=True),
    "zip": zipped(CLEAN),
    "tabs": written(sep="\t"),
    "pipes": written(sep="|"),
    "semicolons": written(sep=";"),
    "decimal commas": written(sep=";", decimal=","),
    "quoted decimal commas": written(decimal=","),
    "thousands commas": grouped(",", "."),
    "thousands points": grouped(".", ","),
    "thousands spaces": grouped("\u202f", ","),
    "runs of spaces": aligned(),
    "all quoted": written(quoting=csv.QUOTE_ALL),
    "spaces after commas": CLEAN.replace(",", ", "),
    "spaces before quotes": written(quoting=csv.QUOTE_ALL).replace(",", ", "),
    "line break in a label": CLEAN.replace("New York", '"New\nYork"'),
    "sep line": "sep=;\n" + written(sep=";"),
    "title": "Results, 2024\n\n" + CLEAN,
    "padded title": "Results,,,,,\nExported,2024-05-01,,,,\n,,,,,\n" + CLEAN,
    "group names": "Place,Place,Place,Values,Values,Values\n" + CLEAN,
    "comments": '# a "remark\n#Source: lab\n' + HEADER + "# more\n" + "".join(LINES) + "# end\n",
    "commented header": "# " + CLEAN,
    "code fence": f"```csv\n{CLEAN}```\n",
    "empty rows": HEADER + "\n" + "".join(LINES[:9]) + ",,,,,\n  \n" + "".join(LINES[9:]),
    "empty rows below": CLEAN + ",,,,,\n" * 300 + "\n",
    "separator ends each line": CLEAN.replace("\n", ",\n"),
    "separator ends the data lines": HEADER + "".join(LINES).replace("\n", ",\n"),
    "case and spaces in names": " When,SITE ,open,count,temp, Y \n" + "".join(LINES),
    "pandas index": written(index=True),
    "pandas index twice": written(pd.read_csv(io.StringIO(written(index=True)), dtype=str)),
    "reset index": written(FRAME.reset_index()),
    "R row names": written(index=True, index_label=False),
    "typographic minus": written(date_format="%Y/%m/%d %H:%M").replace(",-", ",\u2212"),
    "brackets": re.sub(r",-([\d.]+)", r",(\1)", CLEAN),
    "day first": written(date_format="%d/%m/%Y %H:%M"),
    "month first": written(date_format="%m/%d/%y %I:%M:%S %p"),
    "dotted dates": written(date_format="%d.%m.%Y %H:%M"),
    "month names": written(date_format="%d %b %Y %H:%M"),
    "zones": written(
        FRAME.assign(when=FRAME["when"].dt.tz_localize("UTC").dt.tz_convert("America/St_Johns"))
    ),
} | {f"missing as {na}": written(na_rep=na) for na in ("NA", "n/a", "NULL", "#DIV/0!", "-", " ")}


@pytest.mark.parametrize("name", SAVED)
def test_a_file_as_people_save_it_gives_the_clean_values(name, saved, monkeypatch):
    path = saved(SAVED[name])
    assert_sample(read(path), FRAME)
    monkeypatch.setattr(text_module, "BLOCK_BYTES", 700)
    assert_sample(read(path), FRAME)


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (CLEAN.encode("cp1252"), "Windows-1252"),
        (HEADER + ",,,-,°C,m/s\n" + "".join(LINES), "row 2 .* units"),
        (CLEAN + ",Total,,1,2,3\n\n", "last row .* 'Total'"),
    ],
)
def test_what_was_guessed_or_skipped_is_said(content, said, saved):
    with pytest.warns(DataWarning, match=said):
        assert_sample(read(saved(content)), FRAME)


def test_the_encoding_option_settles_a_code_page(saved):
    path = saved("город,y\nОмск,1\nТула,2\n".encode("cp1251"))
    assert read(path, encoding="cp1251").names == ["город=Омск", "город=Тула"]
    with pytest.raises(DataError, match=r"not utf-8 text.*encoding"):
        read(path, encoding="utf-8")


@pytest.mark.parametrize(
    ("content", "message", "option", "values"),
    [
        ("x;y\n1.234;1\n5.678;2\n", "line 2.*'1.234'.*decimal", {"decimal": ","}, [1234, 5678]),
        ('x,y\n"1,234",1\n"5,678",2\n', "'1,234'.*decimal", {"decimal": "."}, [1234, 5678]),
        (
            "x,y\n01/01/1970,1\n01/02/1970,2\n",
            "line 3.*'01/02/1970'.*dayfirst",
            {"dayfirst": True},
            [0, 31 * 86400],
        ),
        ("a,b\nx,z\n1,2\n3,4\n", "row 1 or 2.*header", {"header": 2, "target": "z"}, [1, 3]),
        ("x:y\n1:2\n3:4\n", "no target 'y'; it has 'x:y'", {"sep": ":"}, [1, 3]),
        ("x,y\n1,1\n<LOD,2\n3,3\n", "'<LOD'.*na_values", {"na_values": "<LOD"}, [1, np.nan, 3]),
        ("x,y\n2,1\n5+,2\n2,3\n", r"'5\+'.*categorical", {"categorical": "x"}, [1, 0, 1]),
    ],
)
def test_an_ambiguous_file_names_the_option(content, message, option, values, saved):
    with pytest.raises(DataError, match=message):
        read(saved(content))
    assert_array_equal(read(saved(content), **option).X[:, 0], values)


@pytest.mark.parametrize(
    ("early", "late", "sep", "expected"),
    [
        ("7", "0.5", ",", (7, 0.5)),
        ("7", "0,5", ";", (7, 0.5)),
        ("", "0.5", ",", (np.nan, 0.5)),
        ("1.234", "12.345,5", ";", (1234, 12345.5)),
        ("01/01/1970", "02/01/1970,0\n13/01/1970", ",", (0, 12 * 86400)),
        ("02/01/1970", "01/13/1970", ",", (31 * 86400, 12 * 86400)),
    ],
)
def test_late_rows_settle_how_a_column_is_read(early, late, sep, expected, saved, small_blocks):
    found = read(saved(f"x{sep}y\n" + f"{early}{sep}1\n" * 900 + f"{late}{sep}2\n"), rows=400)
    assert_array_equal(found.X[[0, -1], 0], expected)


@pytest.mark.parametrize("row", [0, 1, 450, 899])
def test_a_stray_word_is_named_and_harmless_if_unused(row, saved, small_blocks):
    lines = [f"{'about 3' if i == row else i % 3},{i},1\n" for i in range(900)]
    path = saved("Title\n\na,b,y\n" + "".join(lines))
    with pytest.raises(DataError, match=rf"line {row + 4}, column 'a' of .* 'about 3'"):
        read(path)
    assert_array_equal(read(path, features=["b"], rows=400).X[:, 0], np.arange(900))


def test_numbers_after_a_run_of_words_do_not_become_levels(saved, small_blocks):
    path = saved("x,y\n" + "pending,1\n" * 500 + "1,1\n2,1\n3,1\n")
    with pytest.raises(DataError, match=r"'x'.* mixes numbers .*'pending'"):
        read(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("\n \n", "is empty"),
        (CLEAN[:-30], "line 61 .* fields where the others have 6"),
        (CLEAN.replace(LINES[40], "1," + LINES[40]), "line 42 .* 7 fields"),
        (CLEAN.replace(LINES[40], '"' + LINES[40]), "quote"),
        (gzip.compress(CLEAN.encode())[:-200], "cannot read .*table.csv"),
        (bytes(range(256)) * 9, "not a text table"),
        ("time x y\n" + "2024-01-01 10:00 1 2\n" * 5, "3 names, but .* 4 fields"),
        ("x,z,y\n1,,2\n3,,4\n", "'z' .* has no values"),
        ("x,y\n1,a\n3,b\n", "'y' .* holds labels"),
        ("t,y\n1,2,5\n2,4,5\n", "2 names, but .* 3 fields"),
        ("t,y\n2024-01-01 10:00 EST,1\n", "'t' .* in a form that is not known"),
        ("a,b\n1,2\n", "no target 'y'; it has 'a', 'b'"),
        ('x,y\n1.5,1\n2.5,1\n"3,5",1\n', "line 4.* decimal mark"),
        ("x,y\n2024-01-01,1\n2024-01-02,1\n2024-02-30,1\n", "line 4.* not a date"),
        ("x,y\ntrue,1\nfalse,1\nmaybe,1\n", "line 4.* not true or false"),
        ("id,y\n" + "".join(f"k{i},1\n" for i in range(3000)), "'id' .* 3,000 different"),
        ("id,y\n" + "".join(f"k{i},1\n" for i in range(50)), "'id' .* 50 different values in 50"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "bytes",
)
def test_a_bad_file_is_refused_with_its_cause(content, message, saved):
    with pytest.raises(DataError, match=message):
        read(saved(content))


@pytest.mark.parametrize(
    ("content", "names", "X"),
    [
        ("1,2,3\n4,5,6\n", ["column1", "column2"], [[1, 2], [4, 5]]),
        ("  1.5e0   2 3\n\t4  5 6  \n", ["column1", "column2"], [[1.5, 2], [4, 5]]),
        ("1,5;2\n2,5;3\n", ["column1"], [[1.5], [2.5]]),
        ("1,5 2,5\n2,5 3,5\n", ["column1"], [[1.5], [2.5]]),
        ("Run A\n1.5,2\n2.5,3\n", ["column1"], [[1.5], [2.5]]),
        (",,3\n4,5,6\n7,8,9\n", ["column1", "column2"], [[np.nan] * 2, [4, 5], [7, 8]]),
        ("M,1\nF,2\n", ["column1=F", "column1=M"], [[0, 1], [1, 0]]),
        ("# x z y\n1 2 3\n4 5 6\n", ["x", "z"], [[1, 2], [4, 5]]),
        ("#x,y\n1,2\n4,5\n", ["x"], [[1], [4]]),
        ("# of cars,y\n1,2\n4,5\n", ["# of cars"], [[1], [4]]),
        (",0,1\n0,.5,1.5\n1,2.5,3.5\n", ["0"], [[0.5], [2.5]]),
        ("400,410,y\n1,2,3\n4,5,6\n", ["400", "410"], [[1, 2], [4, 5]]),
        ("Run,Monday\nx,y\n1,2\n3,4\n", ["x"], [[1], [3]]),
        ("x\ty\n1\t\t2\n3\t\t4\n", ["x"], [[1], [3]]),
        ("run id\ty\nA 1\t2\nA 2\t4\n", ["run id=A 1", "run id=A 2"], [[1, 0], [0, 1]]),
        ("x,y\nJan 1970,1\nFebruary 1970,2\n", ["x"], [[0], [31 * 86400]]),
        ("Na,K,y\n1,2,3\n", ["Na", "K"], [[1, 2]]),
        ("index,y\n1.5,2\n1.6,3\n", ["index"], [[1.5], [1.6]]),
        ("x,y\n#N/A,2\n1,3\n", ["x"], [[np.nan], [1]]),
        ("x,y\n#f00,2\n#00f,3\n", ["x=#00f", "x=#f00"], [[0, 1], [1, 0]]),
        ('x,y\n5" pipe,2\nNone,3\n', ['x=5" pipe', "x=None"], [[1, 0], [0, 1]]),
        ('x,y\n"$1,200.50",2\n12.5%,3\n-inf,4\n', ["x"], [[1200.5], [0.125], [-np.inf]]),
        ("x,y\n01:30,2\n2 days 00:00:01.5,3\n", ["x"], [[5400], [172801.5]]),
        ("x,y\nTotal,2\nPart,1\nTotal,3\n", ["x=Part", "x=Total"], [[0, 1], [1, 0], [0, 1]]),
    ],
)
def test_small_files_with_odd_heads_and_cells(content, names, X, saved):
    last = {"column": f"column{len({n.split('=')[0] for n in names}) + 1}", "0": "1"}
    found = read(saved(content), target=last.get(names[0][:6], "y"))
    assert found.names == names
    assert_array_equal(found.X, X)


def test_the_target_shows_a_header_of_numbers(saved):
    assert read(saved("2019,2020,2021\n1,2,3\n4,5,6\n"), target="2021").names == ["2019", "2020"]


def test_a_level_may_be_called_na_if_the_column_is_declared(saved):
    path = saved("region,y\nNA,1\nEU,2\n,3\n")
    assert_array_equal(read(path).X, [[np.nan], [1], [np.nan]])
    assert read(path, categorical=["Region"]).names == ["region=EU", "region=NA"]


def test_a_sentinel_is_missing_however_it_is_spelled(saved):
    found = read(saved("x,y\n-999,1\n-999.00,2\n3,3\n"), na_values=[-999])
    assert_array_equal(found.X[:, 0], [np.nan, np.nan, 3])


def test_repeated_names_are_told_apart(saved):
    with pytest.warns(DataWarning, match="several columns named 'x'"):
        assert read(saved("x,x,y\n1,2,3\n")).names == ["x", "x.1"]


def test_rows_to_predict_keep_their_places(saved):
    schema = read(saved("a,b,y\n1,2,3\n")).schema
    found = read(saved("b,a\n1,2\n,\n\n3,4\n,\n"), schema=schema, need_target=False)
    assert_array_equal(found.X, [[2, 1], [np.nan, np.nan], [4, 3]])
    schema = read(saved("a,y\n1,3\n")).schema
    for content in ('a\n1,5\n\n2,5\n""\n', "a\n1.5\nNA\n2.5\nNA\n\n"):
        found = read(saved(content), schema=schema, need_target=False)
        assert_array_equal(found.X[:, 0], [1.5, np.nan, 2.5, np.nan])


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(
    rows=st.lists(
        st.tuples(st.floats(allow_nan=False), st.text('ab ,;"\n#é', max_size=6)),
        min_size=1,
        max_size=60,
    ),
    sep=st.sampled_from(",;\t"),
    block=st.integers(16, 400),
)
def test_any_cut_into_blocks_gives_what_was_written(rows, sep, block, tmp_path_factory):
    path = tmp_path_factory.mktemp("any") / "table.csv"
    with path.open("w", newline="", encoding="utf-8") as file:
        lines = [(x, note, i) for i, (x, note) in enumerate(rows)]
        csv.writer(file, delimiter=sep).writerows([("x", "note", "y"), *lines])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text_module, "BLOCK_BYTES", block)
        found = read(path, features=["x"], decimal=".")
    assert_array_equal(found.X[:, 0], [x for x, _ in rows])
    assert_array_equal(found.y[:, 0], range(len(rows)))


@pytest.mark.parametrize(
    "option",
    [{"sep": ";;"}, {"decimal": ";"}, {"encoding": "hex"}, {"header": 0}, {"header": True}],
)
def test_bad_options_are_refused(option):
    with pytest.raises(ValueError, match=f"{next(iter(option))} must be"):
        ReadOptions(**option)


def test_published_files_work_as_they_are(shared_data):
    folder = shared_data / "as_published"
    naval = read(folder / "naval_head.txt", target=["column17", "column18"], rows=9999)
    assert_array_equal(np.hstack([naval.X, naval.y]), np.loadtxt(folder / "naval_head.txt"))
    housing = read(folder / "housing.csv", target="median_house_value", rows=9999)
    frame = pd.read_csv(folder / "housing.csv")
    assert_array_equal(housing.X, pd.get_dummies(frame.drop(columns="median_house_value")) * 1.0)
    with pytest.warns(DataWarning, match="'Sheet1' .* was read"):
        plant = read(folder / "Folds5x2_pp.xlsx", target="PE", rows=9999)
    clean = read(shared_data / "ccpp.csv.gz", target="PE", rows=9999)
    assert_array_equal(np.hstack([plant.X, plant.y]), np.hstack([clean.X, clean.y]))
