"""A damaged model file is refused with a DataError, or else gives a model that predicts."""

import io
import json
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest

import daskrecon
from daskrecon import DataError

FIXTURES = Path(__file__).parents[1] / "fixtures"
MODELS = sorted(str(path.relative_to(FIXTURES)) for path in FIXTURES.glob("model-*/*.model"))
PATCHES = "model-2/patches.model"


def members_of(model):
    with zipfile.ZipFile(FIXTURES / model) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


@pytest.fixture
def load(tmp_path):
    """Loads a model from the members of its file."""

    def loaded(members, compression=zipfile.ZIP_STORED):
        with zipfile.ZipFile(tmp_path / "a.model", "w", compression) as archive:
            for name, content in members.items():
                archive.writestr(name, content)
        return daskrecon.load(tmp_path / "a.model")

    return loaded


def mutations(array, rng):
    yield array.astype(rng.choice(["f4", "c16", "U3", "u1"]))
    if array.dtype.kind == "i":
        yield array + 2 * 10**9
        yield -1 - array
    if not array.ndim:
        yield array[None]
        return
    axis = rng.integers(array.ndim)
    yield array.sum(axis=axis, dtype=array.dtype)
    if array.shape[axis] and rng.random() < 0.5:
        yield np.delete(array, 0, axis=axis)
    else:
        yield np.insert(array, 0, 1, axis=axis)


@pytest.mark.parametrize("model", MODELS)
def test_each_array_damaged_in_turn(model, load):
    members, rng = members_of(model), np.random.default_rng(0)
    rows = load(members).knots[:2]
    for name in sorted(members.keys() - {"model.json"}):
        with warnings.catch_warnings(action="ignore"):
            for array in mutations(np.load(io.BytesIO(members[name])), rng):
                try:
                    damaged = load(members | {name: npy(array)})
                except DataError:
                    continue
                damaged.predict(rows)
                damaged.summary()


@pytest.mark.parametrize(
    ("model", "name", "value"),
    [
        (PATCHES, "local/partition/members", 2030),
        (PATCHES, "local/partition/members", -1),
        (PATCHES, "local/partition/reach", 0),
        (PATCHES, "local/partition/reach", np.nan),
        (PATCHES, "local/prior/kernel/nu", 3.5),
        (PATCHES, "features/order", 20),
        (PATCHES, "shape/nu", 1e300),
        (PATCHES, "moments/weight", 0),
        ("model-2/exact.model", "local/prior/kernel/figures", 0.7),
        ("model-2/inputs.model", "transform/5/expanded", False),
    ],
)
def test_an_impossible_value_is_named(model, name, value, load):
    members = members_of(model)
    array = np.load(io.BytesIO(members[f"{name}.npy"]))
    with pytest.raises(DataError, match=name):
        load(members | {f"{name}.npy": npy(np.full_like(array, value))})


@pytest.mark.parametrize(
    "change",
    [
        *({"format": 0}, {"seed": -1}, {"dropped": "3"}, {"fixed_penalty": -1}, {"notes": [3]}),
        *({"trend": "linear 10"}, {"trend": "constant"}, {"trend": 3}, {"stages": []}),
        *({"family": "poisson"}, {"predictor": "patches"}, {"stopped_by": "?"}, {"schema": []}),
        {"transform": None},
        {"transform": {"maps": [["number", [7]]], "marked": [], "linear": []}},
    ],
    ids=repr,
)
def test_a_damaged_header(change, load):
    members = members_of("model-2/inputs.model")
    header = json.loads(members["model.json"]) | change
    with pytest.raises(DataError, match="damaged"):
        load(members | {"model.json": json.dumps(header)})


@pytest.mark.parametrize("dtype", ["<f8", "|S0"])
@pytest.mark.parametrize("shape", [(3,), (10**8, 10**8), (-(10**8), 10**8), (0, 2**70)])
def test_an_array_that_declares_more_than_it_holds(shape, dtype, load):
    content = io.BytesIO()
    description = {"descr": dtype, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(content, description)
    with pytest.raises(DataError, match="damaged"):
        load(members_of(PATCHES) | {"state/low.npy": content.getvalue()})


def test_a_member_that_declares_more_than_the_file_holds(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.model", "w") as archive:
        for name, content in members_of(PATCHES).items():
            archive.writestr(name, content)
        member = archive.getinfo("state/low.npy")
        member.file_size = member.compress_size = 2**50
    with pytest.raises(DataError, match="members declare"):
        daskrecon.load(tmp_path / "a.model")


def test_a_compressed_member(load):
    with pytest.raises(DataError, match="is compressed"):
        load(members_of(PATCHES), zipfile.ZIP_DEFLATED)


def test_unknown_arrays_and_keys_are_ignored(load):
    members = members_of(PATCHES)
    header = json.loads(members["model.json"]) | {"later": 1}
    extended = members | {"model.json": json.dumps(header), "later/a.npy": npy(np.array(["x"]))}
    assert load(extended).predict([0.5, 0.5]) == load(members).predict([0.5, 0.5])
