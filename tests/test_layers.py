"""Imports point one way, and the core needs no extras."""

import ast
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "daskrecon"
PATHS = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}
#: From the bottom up. A folder imports only from those before it.
LAYERS = (
    "_maths",
    "_schema",
    "_storage",
    "_sources",
    "_engine",
    "_outputs",
    "_predictors",
    "_export",
    "_fitting",
    "_api",
)
WAYS_IN = ("_cli", "_report", "plot", "sklearn")
FORBIDDEN = {
    layer: tuple(f"daskrecon.{name}" for name in LAYERS[i + 1 :] + WAYS_IN)
    for i, layer in enumerate(LAYERS)
}
FORBIDDEN["_maths"] += ("dask", "distributed", "zarr")


def imports(path, on_import=False):
    """With `on_import`, only those that run when the module is imported."""
    tree = ast.parse(path.read_text(encoding="utf-8"))
    for node in tree.body if on_import else ast.walk(tree):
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


def modules():
    """Each module of the package, and those of them that it imports."""
    for module, path in PATHS.items():
        named = (name if name in PATHS else name.rpartition(".")[0] for name in imports(path))
        yield module, {name for name in named if name in PATHS and name != module}


@pytest.mark.parametrize("layer", ["_maths", "_predictors", "_fitting", "_api"])
def test_no_modules_import_each_other_in_a_circle(layer):
    graph = {module: used for module, used in modules() if module.startswith(f"daskrecon.{layer}")}
    assert len(list(TopologicalSorter(graph).static_order())) >= len(graph) > 5


@pytest.mark.parametrize(
    ("folder", "above"),
    [
        ("_maths/families", ["_maths.local", "_maths.exact", "_maths.transform"]),
        ("_maths/transform", ["_maths.local", "_maths.exact", "_maths.families"]),
        ("_maths/local", ["_maths.families", "_maths.transform"]),
        ("_maths/exact", ["_maths.families"]),
        ("_fitting/tuning", ["_fitting.local", "_fitting.training", "_maths.families"]),
        ("_fitting/local", ["_fitting.tuning", "_fitting.plan", "_fitting.candidates"]),
    ],
)
def test_a_sub_folder_imports_nothing_above_it(folder, above):
    names = {f"{name}." for path in (PACKAGE / folder).glob("*.py") for name in imports(path)}
    prefixes = tuple(f"daskrecon.{name}." for name in above)
    assert names
    assert [name for name in names if name.startswith(prefixes)] == []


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
    extras = "{'sklearn', 'matplotlib', 'xarray', 'numba', 'onnx'}"
    code = f"import sys, daskrecon; daskrecon.fit; print({extras} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_a_fit_of_a_frame_imports_neither_zarr_nor_scipys_clustering():
    code = """
import sys, pandas, daskrecon
daskrecon.fit(pandas.DataFrame({"x": range(9), "y": [1, 4, 2] * 3}), m=3, tune="none")
print({"zarr", "scipy.cluster"} & set(sys.modules))
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_the_model_and_the_readers_of_arrays_import_only_numpy_and_scipy():
    """tests/model/test_serving.py predicts in such a process."""
    graph = {module: set(imports(path, on_import=True)) for module, path in PATHS.items()}
    reached = {"daskrecon._public", "daskrecon._sources.mapping"}
    waiting = list(reached)
    while waiting:
        for name in graph.get(waiting.pop(), ()):
            new = {name, name.rpartition(".")[0] or name} - reached
            reached |= new
            waiting += new
    packages = {name.partition(".")[0] for name in reached} - sys.stdlib_module_names
    assert packages == {"daskrecon", "numpy", "scipy"}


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
