"""What is written, what is refused, and the command."""

import json
import sys
from pathlib import Path

import numpy as np
import onnx
import pytest

import daskrecon
from daskrecon._cli import main
from daskrecon._export import file
from tests.oracle import fixed, problem

X, y = problem(100)
STACKED = Path(__file__).parents[1] / "fixtures" / "model-2" / "quantiles.model"


class Line:
    knots = np.array([[0.0], [1.0]])

    def __call__(self, X):
        return np.hstack([1 - X, X])


def refused(model, folder, error, match):
    """The file that was there stays as it was, and is the only one."""
    path = folder / "model.onnx"
    path.write_text("old")
    with pytest.raises(error, match=match):
        model.export(path)
    assert list(folder.iterdir()) == [path]
    assert path.read_text() == "old"


def test_your_own_function_is_refused(tmp_path):
    refused(daskrecon.fit(X, y, **fixed(X, trend=np.cos)), tmp_path, ValueError, "your own trend")
    model = daskrecon.fit(X[:, :1], y, interpolator=Line())
    refused(model, tmp_path, ValueError, "your own interpolator")


def test_a_column_with_the_outputs_name_is_refused(tmp_path):
    model = daskrecon.fit({"prediction": X[:, 0], "y": y}, m=4, tune="none")
    refused(model, tmp_path, ValueError, "column named 'prediction'.*rename")


def test_a_model_too_large_is_refused_with_its_size(tmp_path, monkeypatch):
    monkeypatch.setattr(file, "MOST_BYTES", 1000)
    match = r"2,050 knots: its graph takes 0\.1 MiB"
    refused(daskrecon.load(STACKED), tmp_path, ValueError, match)


def test_without_onnx_the_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "onnx", None)
    refused(daskrecon.load(STACKED), tmp_path, ImportError, "comes with the 'onnx' extra")


def test_a_path_that_cannot_be_written(tmp_path):
    model = daskrecon.load(STACKED)
    with pytest.raises(FileNotFoundError, match="does not exist"):
        model.export(tmp_path / "absent" / "model.onnx")
    with pytest.raises(ValueError, match="not a URL"):
        model.export("memory://model.onnx")


def test_the_command_writes_what_the_method_does(tmp_path, capsys):
    out = tmp_path / "a.onnx"
    command = ["export", str(STACKED), "-o", str(out), "--json"]
    assert main(command) == 0
    assert json.loads(capsys.readouterr().out) == {"output": str(out)}
    daskrecon.load(STACKED).export(tmp_path / "b.onnx")
    assert out.read_bytes() == (tmp_path / "b.onnx").read_bytes()
    assert [one.domain for one in onnx.load(out).opset_import] == ["", "ai.onnx.ml"]
    assert main(command) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert main([*command, "--overwrite"]) == 0
