"""Imports point one way, and the core needs no extras."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "daskrecon"
ABOVE_THE_MODEL = ("daskrecon._cli", "daskrecon._report", "daskrecon.plot", "daskrecon.sklearn")
ABOVE_PASSES = ("daskrecon._fitting", "daskrecon._model", *ABOVE_THE_MODEL)
FORBIDDEN = {
    "_maths": (
        "dask",
        "distributed",
        "zarr",
        "daskrecon._data",
        "daskrecon._passes",
        *ABOVE_PASSES,
    ),
    "_data": ("daskrecon._passes", *ABOVE_PASSES),
    "_passes": ABOVE_PASSES,
    "_fitting": ABOVE_THE_MODEL,
    "_model": ABOVE_THE_MODEL,
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", FORBIDDEN)
def test_a_layer_imports_nothing_above_it(layer):
    found = [
        (path.name, name) for path in (PACKAGE / layer).rglob("*.py") for name in imports(path)
    ]
    prefixes = tuple(f"{name}." for name in FORBIDDEN[layer])
    assert found
    assert [(file, name) for file, name in found if f"{name}.".startswith(prefixes)] == []


def test_importing_the_package_imports_no_extra():
    code = "import sys, daskrecon; print({'sklearn', 'matplotlib', 'xarray'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
