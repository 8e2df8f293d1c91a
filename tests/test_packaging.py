"""Installed outside the checkout, with no extras, the package runs its demo."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def run(*command, **options):
    return subprocess.run(command, capture_output=True, text=True, **options)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_a_core_install_runs_the_demo(source, tmp_path):
    if source == "wheel":
        run(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, ROOT, check=True)
    wanted = f"git+{ROOT.as_uri()}" if source == "git" else next(tmp_path.glob("*.whl"))
    run(sys.executable, "-m", "venv", tmp_path / "venv", check=True)
    programs = tmp_path / "venv" / "bin"
    run(programs / "pip", "install", wanted, check=True)

    demo = run(
        programs / "daskrecon", "demo", "--rows", "20000", "--json", cwd=tmp_path, check=True
    )
    assert json.loads(demo.stdout)["mse"] < 0.1
    assert list(tmp_path.glob("venv/lib/*/site-packages/daskrecon/py.typed"))

    (tmp_path / "t.csv").write_text("x,y\n1,2\n")
    refused = run(programs / "daskrecon", "fit", "t.csv", "-o", "m", cwd=tmp_path)
    assert refused.returncode
    assert "tables" in refused.stderr
