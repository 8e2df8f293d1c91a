"""The graph takes the columns as the user has them."""

import json

import numpy as np
import pytest

import daskrecon
from daskrecon import Periodic, ReadOptions
from tests.export.runtime import QUICK, agree, predicted, random_rows, served, session_of

SITES = np.array(["1", "1.10", "NA", "Zürich", "a=b, 'c'", "東京"], object)
UNTUNED = {"m": 15, "tune": "none", "budget": QUICK}


def table(n=400):
    random = np.random.default_rng(0)
    site = random.integers(len(SITES), size=n)
    shop = random.integers(20, size=n)
    x = random.random(n)
    return {
        "x": x,
        "site": SITES[site],
        "shop": np.array([f"shop {i}" for i in shop], object),
        "y": np.sin(4 * x) + site / 3 + np.cos(shop) + random.normal(0, 0.1, n),
    }


def with_gaps(rows):
    rows["x"][1::7] = np.nan
    rows["site"][2::7] = ""
    rows["shop"][3::11] = ""
    return rows


def new_rows(model):
    rows = random_rows(model, 300, 1)
    return with_gaps(rows | {name: rows[name].astype(object) for name in ("site", "shop")})


@pytest.mark.parametrize("options", [UNTUNED, {"terms": "pairs"}], ids=["kernel", "curves"])
def test_gaps_and_unseen_levels_are_imputed(options, tmp_path):
    rows = with_gaps(table())
    rows["y"] += np.isnan(rows["x"])
    model = daskrecon.fit(rows, missing="impute", **options)
    rows = new_rows(model)
    rows["x"][4] = np.inf
    rows["site"][5::7] = "elsewhere"
    rows["shop"][6::7] = "new"
    session = session_of(model, tmp_path)
    assert np.isfinite(served(session, rows)).all()
    agree(model, session, rows)


def test_without_imputing_a_gap_gives_nan_and_so_does_a_level_that_predict_refuses(tmp_path):
    model = daskrecon.fit(table(), **UNTUNED)
    session = session_of(model, tmp_path)
    rows = new_rows(model)
    rows["x"][4] = -np.inf
    rows["shop"][6::7] = "new"
    assert np.isnan(served(session, rows)[:7]).tolist() == [0, 1, 1, 1, 1, 0, 0]
    agree(model, session, rows)
    rows["site"][0] = "elsewhere"
    assert np.isnan(served(session, rows)[0])
    with pytest.raises(daskrecon.DataError, match="has not seen"):
        predicted(model, rows)


def test_declared_missing_values_are_gaps(tmp_path):
    read = ReadOptions(na_values=["-99.9", "Unknown"])
    model = daskrecon.fit(with_gaps(table()), missing="impute", read=read, **UNTUNED)
    rows = new_rows(model)
    rows["x"][::5] = -99.9
    rows["site"][::6] = "Unknown"
    agree(model, session_of(model, tmp_path), rows)


@pytest.mark.parametrize("degrees", [10, 85], ids=["region", "globe"])
def test_times_durations_flags_and_places(degrees, tmp_path):
    random = np.random.default_rng(0)
    seconds = random.integers(30 * 86_400, size=300)
    lon, lat = random.uniform(-degrees, degrees, (2, 300))
    rows = {
        "when": np.datetime64("1969-12-20T00:00:00") + seconds.astype("m8[s]"),
        "wait": random.integers(5000, size=300).astype("m8[s]"),
        "open": random.random(300) < 0.5,
        "lon": 2 * lon,
        "lat": lat,
        "y": np.sin(2 * np.pi * seconds / 86_400) + (lon + lat) / degrees,
    }
    inputs = {"when": Periodic("day"), "lon": "longitude", "lat": "latitude", "open": "linear"}
    model = daskrecon.fit(rows, inputs=inputs, **UNTUNED)
    session = session_of(model, tmp_path)
    agree(model, session, rows)
    agree(model, session, random_rows(model, 300, 1))


def test_an_offset_may_be_an_input_too_and_its_gap_gives_nan(tmp_path):
    rows = table()
    model = daskrecon.fit(rows, features=["x", "site"], offset="x", missing="impute", **UNTUNED)
    session = session_of(model, tmp_path)
    assert [one.name for one in session.get_inputs()] == ["x", "site"]
    agree(model, session, with_gaps(rows))


def test_the_file_names_its_columns_levels_and_classes(tmp_path):
    rows = table()
    classes = np.array(["low", "mid", "top"])[np.searchsorted([0.5, 1.5], rows["y"])]
    # The graph's own values have names like "t0".
    rows = {"t0": rows["x"], "größe (m/s)": rows["site"], "y": classes}
    model = daskrecon.fit(rows, family="multinomial", **UNTUNED)
    session = session_of(model, tmp_path)
    agree(model, session, rows)
    ends = [(one.name, one.type, one.shape) for one in session.get_inputs() + session.get_outputs()]
    assert ends == [
        ("t0", "tensor(double)", ["n"]),
        ("größe (m/s)", "tensor(string)", ["n"]),
        ("prediction", "tensor(double)", ["n", 3]),
    ]
    metadata = session.get_modelmeta().custom_metadata_map
    assert metadata["family"] == "multinomial"
    assert json.loads(metadata["outputs"]) == ["low", "mid", "top"]
    assert json.loads(metadata["inputs"]) == [
        {"name": "t0", "kind": "number", "levels": []},
        {"name": "größe (m/s)", "kind": "category", "levels": SITES.tolist()},
    ]
