"""Imports point one way, and the core needs no extras."""

import ast
import re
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
    layer: tuple(f"daskrecon.{name}" for name in LAYERS[i + 1 :] + WAYS_IN)
    for i, layer in enumerate(LAYERS)
}
FORBIDDEN["_maths"] += ("dask", "distributed", "zarr")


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


def test_the_ways_in_use_nothing_private_of_a_model():
    paths = [
        path
        for name in WAYS_IN
        for path in [*PACKAGE.glob(f"{name}/*.py"), *PACKAGE.glob(f"{name}.py")]
    ]
    assert len(paths) > 10
    assert [
        path.name for path in paths if re.search(r"model_?\._\w", path.read_text("utf-8"))
    ] == []


def test_importing_the_package_imports_no_extra():
    extras = "{'sklearn', 'matplotlib', 'xarray', 'numba'}"
    code = f"import sys, daskrecon; daskrecon.fit; print({extras} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_threads_can_import_the_package_from_different_ends():
    """As a worker's threads do when they unpickle their first tasks."""
    code = """
import threading
import dask.array, scipy.interpolate, scipy.optimize, zarr
from concurrent.futures import ThreadPoolExecutor
names = ["_api.model", "_engine.tree", "_sources.source", "_fitting.gram", "_maths.gp", "datasets"]
together = threading.Barrier(len(names))
def load(name):
    together.wait()
    __import__(f"daskrecon.{name}")
list(ThreadPoolExecutor(len(names)).map(load, names))
"""
    subprocess.run([sys.executable, "-c", code], check=True, cwd=PACKAGE.parent)
