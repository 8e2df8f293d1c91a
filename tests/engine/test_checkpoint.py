"""Checkpoints on threads. tests/cluster has drivers that are really killed."""

import dataclasses
import json
import shutil
from collections import Counter
from functools import partial
from pathlib import Path

import dask
import deltalake
import numpy as np
import pandas as pd
import pyarrow.dataset as ds
import pytest
import xarray as xr
import zarr

import daskrecon
from daskrecon import Budget, DataError, _digest
from daskrecon._digest import digest
from daskrecon._engine import checkpoint, runner
from daskrecon._engine.tree import Setup
from daskrecon._fitting.options import Options
from tests.cluster.farm import assert_same

FIXTURE = Path(__file__).parents[1] / "fixtures" / "checkpoint-1"

# No random numbers, whose streams may change: the fixture was made from these very rows.
X = np.arange(12_000)[:, None] * [4099, 7001] % 10_007 / 10_007
y = X[:, 0] * (1 - X[:, 1] * X[:, 1]) + np.arange(12_000) * 37 % 101 / 1010
FIXED = {"knots": X[:6], "kernel": daskrecon.Gaussian(2.0), "trend": "linear", "tune": "none"}
TUNED = {"m": 6, "kernel": "gaussian", "trend": "linear", "budget": Budget(20, iterations=2)}
STORED = TUNED | {"tune": "kernel", "budget": Budget(20, 200, iterations=2)}


class Killed(BaseException):
    pass


@pytest.fixture(autouse=True)
def ran(monkeypatch):
    """How many tasks of each pass have run. A pass over the data has four."""
    names, leaf = [], Setup.leaf

    def counted(setup, *args):
        result = leaf(setup, *args)
        names.append(setup.op.name)
        return result

    monkeypatch.setattr(Setup, "leaf", counted)
    monkeypatch.setattr(runner, "rows_per_task", lambda n_rows, cost: -(-n_rows // 4))
    return names


def interrupt(call, name, saves):
    """Make the call, and end it once it has stored so many results with this in their name."""
    save, stored = checkpoint.Checkpoint.save, []

    def fatal(self, saved, result):
        save(self, saved, result)
        stored.extend([saved] * (name in saved))
        if len(stored) == saves:
            raise Killed

    # With one thread, no task is left running.
    with pytest.MonkeyPatch.context() as patch, dask.config.set(num_workers=1):
        patch.setattr(checkpoint.Checkpoint, "save", fatal)
        with pytest.raises(Killed):
            call()


def test_finished_stages_and_parts_are_not_repeated(tmp_path, ran):
    expected = daskrecon.fit(X, y, **TUNED)
    interrupt(lambda: daskrecon.fit(X, y, checkpoint=tmp_path, **TUNED), "gram", 3)
    ran.clear()
    assert_same(daskrecon.fit(X, y, checkpoint=tmp_path, **TUNED), expected)
    assert_same(daskrecon.fit(X, y, checkpoint=tmp_path, **TUNED), expected)
    assert ran == ["gram"]
    assert not list(tmp_path.glob("*part*"))


def test_tuning_on_all_rows_resumes_within_the_stage(tmp_path, ran, monkeypatch):
    monkeypatch.setattr(runner, "_LONG_SECONDS", 1e-4)
    monkeypatch.setattr("daskrecon._fitting.fit.sample_size", lambda *args: 3000)
    options = TUNED | {"tune": "gcv", "budget": Budget(20, "all", iterations=4)}
    data = np.tile(X, (2, 1)), np.tile(y, 2)
    expected, whole = daskrecon.fit(*data, **options), Counter(ran)
    ran.clear()
    interrupt(lambda: daskrecon.fit(*data, checkpoint=tmp_path, **options), "tune-gradient", 8)
    assert_same(daskrecon.fit(*data, checkpoint=tmp_path, **options), expected)
    assert ran.count("tune-gradient") == whole["tune-gradient"]
    assert not list(tmp_path.glob("*tune-gradient*"))


def test_growth_and_knot_addition_resume(tmp_path, ran):
    grown = TUNED | {"m": "auto", "budget": Budget(20, iterations=1, max_knots=30)}
    model = daskrecon.fit(X, y, **FIXED)
    for name, saves, call in [
        ("growth", 1, lambda **more: daskrecon.fit(X, y, **grown, **more)),
        ("border", 7, lambda **more: model.add_knots(X, y, 3, "residual", **more)),
    ]:
        ran.clear()
        expected, whole = call(), Counter(ran)
        ran.clear()
        interrupt(partial(call, checkpoint=tmp_path / name), name, saves)
        assert_same(call(checkpoint=tmp_path / name), expected)
        assert set(Counter(ran) - whole) <= {"tune-gram"}  # judging a size on the sample


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 1},
        {"penalty": 0.1},
        {"kernel": daskrecon.Gaussian(3.0)},
        {"knots": X[1:7]},
        {"trend": lambda X: X},
        {"budget": Budget(subsets=5)},
    ],
)
def test_other_options_are_refused(tmp_path, change):
    daskrecon.fit(X, y, checkpoint=tmp_path, **FIXED)
    with pytest.raises(DataError, match=rf"other options \({next(iter(change))}\)"):
        daskrecon.fit(X, y, checkpoint=tmp_path, **FIXED | change)


def test_other_data_is_refused(tmp_path):
    model = daskrecon.fit(X, y, checkpoint=tmp_path / "arrays", **FIXED)
    for other in ({"y": y + (np.arange(len(y)) == 5555)}, {"y": y, "weights": y + 1}):
        with pytest.raises(DataError, match="made from other data"):
            daskrecon.fit(X, **other, checkpoint=tmp_path / "arrays", **FIXED)
    with pytest.raises(DataError, match="another kind of call"):
        model.add_knots(X, y, checkpoint=tmp_path / "arrays")

    group = zarr.open_group(tmp_path / "data.zarr")
    group.create_array("X", data=X, chunks=(3000, 2))
    group.create_array("y", data=y, chunks=(3000,))
    daskrecon.fit(tmp_path / "data.zarr", checkpoint=tmp_path / "store", **FIXED)
    group["y"][5555] = 9
    with pytest.raises(DataError, match="made from other data"):
        daskrecon.fit(tmp_path / "data.zarr", checkpoint=tmp_path / "store", **FIXED)


def test_the_same_store_by_another_spelling_of_its_path_resumes(tmp_path, ran, monkeypatch):
    monkeypatch.chdir(tmp_path)
    daskrecon.datasets.write_borehole("data.zarr", 500)
    daskrecon.fit("data.zarr", checkpoint="checkpoint", **TUNED)
    ran.clear()
    daskrecon.fit(tmp_path / "data.zarr", checkpoint="checkpoint", **TUNED)
    assert not ran


@pytest.mark.parametrize("damage", ["cut", "flipped", "swapped"])
def test_a_damaged_part_is_computed_again(tmp_path, ran, damage):
    interrupt(lambda: daskrecon.fit(X, y, checkpoint=tmp_path, **FIXED), "gram", 3)
    first, second, _ = tmp_path.glob("*part*")
    data = bytearray((second if damage == "swapped" else first).read_bytes())
    data[300] ^= damage == "flipped"
    first.write_bytes(data[:200] if damage == "cut" else data)
    expected = daskrecon.fit(X, y, **FIXED)
    ran.clear()
    assert_same(daskrecon.fit(X, y, checkpoint=tmp_path, **FIXED), expected)
    assert ran == ["gram"] * 2


def test_what_is_not_a_checkpoint_is_left_alone(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    for path, message in [
        (tmp_path, "is not a checkpoint"),
        (tmp_path / "notes.txt", "is not a checkpoint"),
        ("s3://bucket/folder", "not a URL"),
        (True, "must be the path of a folder, not True"),
    ]:
        with pytest.raises(ValueError, match=message):
            daskrecon.fit(X, y, checkpoint=path, **FIXED)
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]
    for text, message in [("{", "damaged"), ("[]", "damaged"), ('{"format": 2}', "newer")]:
        (tmp_path / "checkpoint.json").write_text(text)
        with pytest.raises(DataError, match=message):
            daskrecon.fit(X, y, checkpoint=tmp_path, **FIXED)


def test_a_checkpoint_of_format_1_resumes_to_the_right_model(tmp_path, ran):
    """The fixture is this fit, ended half way through its Gram pass."""
    folder = shutil.copytree(FIXTURE, tmp_path / "checkpoint")
    model = daskrecon.fit(X, y, checkpoint=folder, **STORED)
    # The Gram pass's parts are reused too, unless this processor rounds the features differently.
    assert set(ran) == {"gram"}
    given = {"knots": model.knots, "kernel": model.kernel, "trend": "linear", "tune": "none"}
    assert model.n_rows == len(y)
    np.testing.assert_allclose(model.gamma, daskrecon.fit(X, y, **given).gamma, rtol=1e-7)


def test_a_checkpoint_from_before_an_option_existed_is_resumed(tmp_path):
    checkpoint.Checkpoint(tmp_path, "data", {"m": "1"}).save("scan", {"rows": np.arange(3)})
    later = checkpoint.Checkpoint(tmp_path, "data", {"m": "1", "new": digest(None)})
    assert later.load("scan")["rows"].tolist() == [0, 1, 2]
    assert later.predates("new")
    assert not later.predates("m")
    with pytest.raises(DataError, match=r"other options \(new\)"):
        checkpoint.Checkpoint(tmp_path, "data", {"m": "1", "new": digest(2)})


def test_every_option_of_a_fit_identifies_its_checkpoint(tmp_path):
    daskrecon.fit(X, y, checkpoint=tmp_path, **FIXED)
    stored = json.loads((tmp_path / "checkpoint.json").read_text())["options"]
    assert {field.name for field in dataclasses.fields(Options)} <= set(stored)


def test_no_private_name_of_the_fit_enters_a_key(tmp_path, monkeypatch):
    by_name, children = set(), _digest._children

    def watched(value):
        by_name.add(f"{type(value).__module__}.{type(value).__name__}")
        return children(value)

    monkeypatch.setattr(_digest, "_children", watched)
    grown = TUNED | {"m": "auto", "budget": Budget(20, iterations=1, max_knots=12)}
    model = daskrecon.fit(X, y, checkpoint=tmp_path / "fit", **grown)
    model.add_knots(X, y, 2, checkpoint=tmp_path / "added")
    daskrecon.fit(X[:, 0], y, m=5, interpolator="spline", checkpoint=tmp_path / "spline")
    layers = tuple(f"daskrecon.{layer}" for layer in ("_maths", "_engine", "_fitting", "_pred"))
    assert "builtins.list" in by_name
    assert [name for name in by_name if name.startswith(layers)] == []


def test_an_earlier_versions_checkpoint_of_other_arrays_is_refused(tmp_path):
    folder = shutil.copytree(FIXTURE, tmp_path / "old")
    with pytest.raises(DataError, match="made from other data"):
        daskrecon.fit(X, 2 * y, **STORED, checkpoint=folder)


def in_form(form, path):
    frame = pd.DataFrame({"a": X[:200, 0], "b": X[:200, 1], "y": y[:200]})
    dataset = xr.Dataset({name: ("row", values) for name, values in frame.items()})
    if form in ("netcdf", "opened netcdf"):
        dataset.to_netcdf(path := path.with_suffix(".nc"))
        return path if form == "netcdf" else xr.open_dataset(path)
    if form in ("zarr", "valid range"):
        dataset["y"].attrs = {"valid_min": 0.0} if form == "valid range" else {}
        dataset.to_zarr(path, consolidated=False)
        return path
    if form == "delta":
        deltalake.write_deltalake(path, frame)
        return path
    if form == "text dataset":
        frame.to_csv(path, index=False)
        return ds.dataset(path, format="csv")
    frame.to_parquet(path)
    return {
        "parquet": path,
        "frame": frame,
        "dict": dict(frame),
        "dataset": ds.dataset(path),
        "filtered": ds.dataset(path).filter(ds.field("a") > 0.1),
        "zoned times": dict(frame) | {"a": pd.date_range("2024", periods=200, tz="Europe/Paris")},
        "nullable": dict(frame.astype({"a": "Float64"})),
    }[form]


@pytest.mark.parametrize("stored", [1, 2, 3])
@pytest.mark.parametrize(
    ("form", "revision"),
    [
        *((form, 1) for form in ("zarr", "parquet", "frame", "dict")),
        *((form, 2) for form in ("netcdf", "opened netcdf", "valid range", "delta", "dataset")),
        *((form, 2) for form in ("zoned times", "nullable")),
        ("filtered", 3),
        ("text dataset", 4),
    ],
)
def test_a_mismatch_is_excused_only_where_the_fingerprint_was_revised_since(
    tmp_path, ran, form, revision, stored
):
    fit = partial(daskrecon.fit, in_form(form, tmp_path / "data"), m=4, tune="none")
    expected = fit(checkpoint=(folder := tmp_path / "checkpoint"))
    manifest = json.loads((folder / "checkpoint.json").read_text())
    del manifest["fingerprints"]
    manifest |= {"data": "another"} | ({"fingerprints": stored} if stored > 1 else {})
    (folder / "checkpoint.json").write_text(json.dumps(manifest))
    for path in folder.glob("*.npz"):
        path.rename(folder / f"earlier-{path.name}")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    if stored >= revision:
        with pytest.raises(DataError, match="made from other data"):
            fit(checkpoint=folder)
    else:
        for _ in range(2):
            ran.clear()
            with pytest.warns(daskrecon.DataWarning, match="from an earlier daskrecon"):
                assert_same(fit(checkpoint=folder), expected)
        assert "scan" not in ran
    assert all(path.read_bytes() == content for path, content in before.items())
