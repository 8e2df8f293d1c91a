"""Imports point one way, and the core needs no extras."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "daskrecon"
#: From the bottom up. A folder imports only from those before it.
LAYERS = (
    "_maths",
    "_schema",
    "_storage",
    "_sources",
    "_engine",
    "_outputs",
    "_predictors",
    "_fitting",
    "_api",
)
WAYS_IN = ("_cli", "_report", "plot", "sklearn")
FORBIDDEN = {
    "_maths": ("dask", "distributed", "zarr", *(f"daskrecon.{n}" for n in LAYERS[1:] + WAYS_IN)),
    **{layer: tuple(f"daskrecon.{name}" for name in WAYS_IN) for layer in LAYERS[1:]},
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
