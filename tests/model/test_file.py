import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

import daskrecon
from daskrecon import DataError, Matern
from daskrecon._cli.messages import as_flags
from tests.oracle import QUICK, close, fixed, problem

X, y = problem()
FIXTURES = Path(__file__).parents[1] / "fixtures" / "model-1"


@pytest.fixture
def saved(tmp_path):
    daskrecon.fit(X, y, **fixed(X)).save(tmp_path / "a.model")
    return tmp_path / "a.model"


def rewrite(path, name, change):
    with zipfile.ZipFile(path) as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for member, content in members.items():
            archive.writestr(member, change(content) if member == name else content)


@pytest.mark.parametrize(
    "options",
    [
        {"m": 12, "budget": QUICK},
        {"m": "auto", "budget": daskrecon.Budget(subsets=9, iterations=4, max_knots=35)},
        fixed(X, kernel=Matern(1.3, [1, np.inf, 2], fixed_nu=True), trend="none", penalty=0.0),
        fixed(X, kernel=Matern(0.5, 1, radial=True, metric=np.eye(3) + 0.5)),
    ],
)
def test_a_loaded_model_is_the_saved_one(options, tmp_path):
    model = daskrecon.fit(X, y, **options)
    model.save(tmp_path / "a")
    loaded = daskrecon.load(tmp_path / "a")
    np.testing.assert_array_equal(loaded.predict(X), model.predict(X))
    close(loaded.predict_interval(X), model.predict_interval(X), 1e-12)
    for name in ("kernel", "trend", "penalty", "history", "notes", "stopped_by", "feature_names"):
        assert getattr(loaded, name) == getattr(model, name)
    assert loaded.summary() == model.summary()
    close(loaded.add_knots(X, y, 2).gamma, model.add_knots(X, y, 2).gamma)
    loaded.save(tmp_path / "b")
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()


def test_a_saved_note_keeps_the_options_that_it_names(tmp_path):
    model = daskrecon.fit({"id": np.arange(400.0), "x": X[:, 0], "y": y}, m=5, tune="none")
    model.save(tmp_path / "a")
    assert "--exclude id" in as_flags(daskrecon.load(tmp_path / "a").summary())


def test_a_users_trend_must_be_given_again_and_is_recognised(tmp_path):
    model = daskrecon.fit(X, y, **fixed(X, trend=np.cos))
    model.save(tmp_path / "a")
    close(daskrecon.load(tmp_path / "a", trend=np.cos).gamma, model.gamma, 0)
    with pytest.raises(DataError, match=r"load\(path, trend="):
        daskrecon.load(tmp_path / "a")
    with pytest.raises(DataError, match="not the one that was fitted"):
        daskrecon.load(tmp_path / "a", trend=np.sin)


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.999])
def test_a_truncated_file(saved, share):
    saved.write_bytes(saved.read_bytes()[: int(share * saved.stat().st_size)])
    with pytest.raises(DataError, match="truncated or damaged"):
        daskrecon.load(saved)


def test_a_changed_byte_is_noticed(saved):
    content = bytearray(saved.read_bytes())
    content[content.index(b"moments/gram.npy") + 1000] ^= 1
    saved.write_bytes(content)
    with pytest.raises(DataError, match="damaged"):
        daskrecon.load(saved)


def test_a_newer_format(saved):
    rewrite(saved, "model.json", lambda text: json.dumps({**json.loads(text), "format": 99}))
    with pytest.raises(DataError, match=r"format 99, from a newer daskrecon.*upgrade"):
        daskrecon.load(saved)


def test_a_pickle_inside_is_refused(saved):
    pickled = io.BytesIO()
    np.save(pickled, np.array([{}]), allow_pickle=True)
    rewrite(saved, "features/knots.npy", lambda _: pickled.getvalue())
    with pytest.raises(DataError, match="allow_pickle"):
        daskrecon.load(saved)


def test_a_missing_file_or_a_folder(tmp_path):
    with pytest.raises(DataError, match="does not exist"):
        daskrecon.load(tmp_path / "absent")
    with pytest.raises(DataError, match="is a folder"):
        daskrecon.load(tmp_path)


def test_a_failed_save_leaves_the_old_file_and_nothing_else(saved, monkeypatch):
    before, model = saved.read_bytes(), daskrecon.load(saved)

    def full_disk(*arguments, **keywords):
        raise OSError("No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(OSError, match="No space"):
        model.save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.parametrize("name", ["tuned", "product", "table", "polynomial"])
def test_a_model_of_format_1_opens_whole(name):
    """`expected.json` holds what each model gave when it was saved."""
    expected = json.loads((FIXTURES / "expected.json").read_text())[name]
    model, points = daskrecon.load(FIXTURES / f"{name}.model"), np.array(expected["points"])
    close(model.predict(points), expected["prediction"])
    close(model.predict_interval(points), expected["interval"], 1e-6)
    close(model.gradient(points), expected["gradient"], 1e-6)
    for attribute in ("knots", "gamma", "penalty", "gcv", "edf", "noise_std", "importance"):
        close(getattr(model, attribute), expected[attribute])
    assert list(model.feature_names) == expected["feature_names"]
    assert [step.m for step in model.history] == expected["history"]
    assert (model.knot_variance is not None) == (name == "polynomial")
    updated = model.update(points, np.array(expected["prediction"]) + 0.1, weights=np.ones(3))
    close(updated.gamma, expected["updated"], 1e-5)


@pytest.mark.parametrize(
    ("version", "name"),
    [
        *((2, name) for name in ("inputs", "exact", "patches", "classes", "quantiles")),
        *((3, name) for name in ("average", "targets", "pairs")),
    ],
)
def test_a_model_of_a_later_format_opens_whole(version, name):
    folder = FIXTURES.with_name(f"model-{version}")
    expected, model = (
        json.loads((folder / "expected.json").read_text())[name],
        daskrecon.load(folder / f"{name}.model"),
    )
    close(model.predict(expected["rows"], True), expected["prediction"], 1e-6)
    close(model.predict_interval(expected["rows"]), expected["interval"], 1e-6)
    close(model.gradient(expected["rows"]), expected["gradient"], 1e-5)
    assert len(model.knots) == expected["m"]
    assert (model.validation and model.validation.n_rows) == expected["held_out"]
