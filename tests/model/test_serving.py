"""A stored model of any kind serves with NumPy and SciPy alone, a row at a time, on threads."""

import json
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import daskrecon
from daskrecon._predictors.predictor import stored_terms
from tests.conftest import ROOT
from tests.oracle import QUICK, close

FILES = sorted((Path(__file__).parents[1] / "fixtures").glob("model-*/*.model"))
each_file = pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
ONLY_NUMPY_AND_SCIPY = """
import json, sys, warnings

class Absent:
    def find_spec(self, name, path=None, target=None):
        allowed = {*sys.stdlib_module_names, "numpy", "scipy", "daskrecon"}
        if name.partition(".")[0] not in allowed and not name.startswith("_sysconfigdata"):
            raise ModuleNotFoundError(f"No module named {name!r}", name=name)

sys.meta_path.insert(0, Absent())
import numpy as np
import daskrecon
warnings.simplefilter("error", RuntimeWarning)
"""
ANSWERS = """
def answers(path, rows, row):
    model = daskrecon.load(path)
    found = [model.predict(rows), model.predict(rows, True), model.predict_interval(rows)]
    found += [model.gradient(rows), model.predict(row), model.explain(row).values]
    return [np.asarray(one).tolist() for one in found]
"""


def light(code, given=None):
    """What the code prints as JSON, in a process that can import only NumPy and SciPy."""
    command = [sys.executable, "-c", ONLY_NUMPY_AND_SCIPY + code]
    return json.loads(subprocess.check_output(command, input=json.dumps(given).encode(), cwd=ROOT))


def rows_of(path):
    """A few rows, as lists by name or as a list of lists."""
    expected = json.loads(path.with_name("expected.json").read_text())[path.stem]
    if "rows" in expected:
        return expected["rows"]
    schema = daskrecon.load(path)._state.schema
    columns = zip(schema.inputs, schema.by_input(np.array(expected["points"])).T, strict=True)
    return {c.name: [c.levels[int(v)] if c.levels else v for v in x.tolist()] for c, x in columns}


def singly(rows):
    if isinstance(rows, dict):
        return [dict(zip(rows, row, strict=True)) for row in zip(*rows.values(), strict=True)]
    return rows


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    """Counts by text, local time and a skewed number with gaps, with an offset."""
    import pandas as pd

    random = np.random.default_rng(0)
    table = pd.DataFrame({"size": random.lognormal(0, 2, 200), "open": random.random(200)})
    table["shop"] = random.choice(["north", "south"], 200)
    table["when"] = pd.date_range("2024-03-01", periods=200, freq="7h", tz="Europe/Paris")
    table["y"] = random.poisson(1 + np.log1p(table["size"]))
    table.loc[::9, "size"] = np.nan
    options = {"family": "poisson", "offset": "open", "missing": "impute", "budget": QUICK}
    path = tmp_path_factory.mktemp("serving") / "shop.model"
    daskrecon.fit(table, m=12, **options).save(path)
    return path


SHOP_ROWS = {
    "size": [1.5, None],
    "shop": ["North", "south"],
    "when": ["2024-03-05T10:00:00+01:00", "2024-04-05T10:00:00Z"],
    "open": [0.1, 0.4],
}


def test_the_stored_models_have_every_kind_of_term():
    states = [daskrecon.load(path)._state for path in FILES]
    headers = [term.header for state in states for term in stored_terms(state.stored())]
    kinds = {header.get("predictor", "basis") for header in headers}
    assert kinds == {"basis", "generalised", "patches", "stacked"}
    assert {header["interpolator"] for header in headers} >= {"gp", "additive", "polynomial"}
    levels = [state.predictor.patches for state in states if state.predictor.patches]
    assert {level.exact for level in levels} == {True, False}


def test_numpy_and_scipy_alone_give_the_same_answers(shop):
    cases = [(str(path), rows_of(path)) for path in FILES] + [(str(shop), SHOP_ROWS)]
    cases = [(path, rows, singly(rows)[0]) for path, rows in cases]
    found = light(ANSWERS + "print(json.dumps([answers(*c) for c in json.load(sys.stdin)]))", cases)
    exec(ANSWERS, names := {"daskrecon": daskrecon, "np": np})
    for case, answers in zip(cases, found, strict=True):
        for ours, theirs in zip(answers, names["answers"](*case), strict=True):
            close(ours, theirs, 1e-6)


def test_without_its_dependencies_the_package_has_help_and_names_what_is_missing():
    code = """
import pydoc
model = daskrecon.load(json.load(sys.stdin))
many = model.predict(np.tile(model.knots[0], (10_000, 1)))
errors = []
for call in (lambda: daskrecon.fit, lambda: model.predict("a.zarr"), lambda: model.score([], [])):
    try:
        call()
    except ImportError as error:
        errors.append(str(error))
print(json.dumps([pydoc.render_doc(daskrecon, renderer=pydoc.plaintext), errors, len(many)]))
"""
    page, errors, count = light(code, str(next(path for path in FILES if path.stem == "tuned")))
    assert "predict_interval" in page
    assert count == 10_000
    starts = [
        "daskrecon.fit needs dask",
        "reading this str needs dask",
        "a pass over data needs dask",
    ]
    assert [error.partition(",")[0] for error in errors] == starts


def test_draws_and_suggestions_need_numpy_and_scipy_alone():
    path = str(next(path for path in FILES if path.stem == "exact"))
    code = """
model = daskrecon.load(json.load(sys.stdin))
print(json.dumps(model.sample(model.suggest(1, "minimum"), 2).tolist()))
"""
    assert np.isfinite(light(code, path)).sum() == 2


def test_a_first_prediction_imports_nothing_slow(shop, tmp_path):
    paths = [path for path in FILES if path.stem in ("exact", "patches", "average", "classes")]
    cases = [(str(path), singly(rows_of(path))[0]) for path in paths]
    x = np.linspace(0, 9, 50)
    daskrecon.fit(x, np.sin(x), terms="additive", inputs={0: "increasing"}).save(tmp_path / "up")
    cases.append((str(tmp_path / "up"), [0.5]))
    cases.append((str(shop), singly(SHOP_ROWS)[0]))
    code = f"""
import json, sys, daskrecon
for path, row in {cases}:
    daskrecon.load(path).predict(row)
print(json.dumps(list(sys.modules)))
"""
    loaded = json.loads(subprocess.check_output([sys.executable, "-c", code], cwd=ROOT))
    slow = {"dask", "distributed", "zarr", "numba", "pandas", "pyarrow", "fsspec", "tqdm"}
    slow |= {f"scipy.{name}" for name in ("special", "spatial", "optimize", "interpolate", "stats")}
    assert slow & set(loaded) == set()


def test_every_name_is_listed_and_found():
    assert set(daskrecon.__all__) <= set(dir(daskrecon))
    exec("from daskrecon import *", names := {})
    assert set(daskrecon.__all__) <= set(names)
    assert not hasattr(daskrecon, "DEFERRED")


@pytest.mark.filterwarnings("ignore::daskrecon.DataWarning")
@pytest.mark.parametrize("path", [*FILES, None], ids=lambda path: path and path.stem)
def test_a_row_alone_gives_what_it_gives_among_many(path, shop):
    """Many rows go through the compiled loops and the tiles, and one row through neither."""
    model = daskrecon.load(path or shop)
    given = singly(rows_of(path) if path else SHOP_ROWS)
    if not isinstance(given[0], dict):
        given = [dict(zip(model.feature_names, row, strict=True)) for row in given]
    random = np.random.default_rng(0)
    rows = [{name: random.choice(given)[name] for name in given[0]} for _ in range(40)]
    number = next(name for name, value in given[0].items() if isinstance(value, float))
    rows[0][number] = 50 * given[0][number]
    rows[1][number] = None
    columns = {name: [row[name] for row in rows] for name in rows[0]}
    for method in (model.predict, model.gradient):
        np.testing.assert_allclose([*map(method, rows)], method(columns), rtol=1e-6, atol=1e-7)


def test_one_row_far_outside_warns(shop):
    with pytest.warns(daskrecon.DataWarning, match="'when' lies far outside"):
        daskrecon.load(shop).predict({**singly(SHOP_ROWS)[0], "when": "2031-01-01T00:00Z"})


@each_file
def test_threads_share_a_model_from_its_first_call(path):
    def answers(model, row):
        return np.hstack([np.ravel(f(row)) for f in (model.predict, model.predict_interval)])

    rows = singly(rows_of(path)) * 2
    alone = daskrecon.load(path)
    expected = [answers(alone, row) for row in rows]
    shared = daskrecon.load(path)
    together = threading.Barrier(len(rows))

    def serve(row):
        together.wait()
        return [answers(shared, row) for _ in range(5)]

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(len(rows)) as pool:
            found = list(pool.map(serve, rows))
    finally:
        sys.setswitchinterval(interval)
    np.testing.assert_array_equal(found, [[one] * 5 for one in expected])
