"""Installed outside the checkout, with no extras or with one, the package does what it says."""

import ast
import json
import re
import socket
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest

import daskrecon

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = PROJECT["optional-dependencies"]
START = """
import numpy as np, daskrecon
x = np.linspace(0, 1, 60)
data = {"x": x, "site": np.array(["a", "b"] * 30), "y": 2 * x}
def check(data, **options):
    model = daskrecon.fit(data, m=5, tune="none", **options)
    assert model.n_rows == 60 and model.score(data, **options).r2 > 0.99
    return model
def save_zarr():
    import zarr
    group = zarr.open_group("d.zarr")
    group["x"], group["y"] = x, 2 * x
"""
#: What each extra is for.
USES = {
    "tables": """
import dask.dataframe, pandas
frame = pandas.DataFrame(data)
frame.to_csv("t.csv", index=False), frame.to_parquet("t.pq"), frame.to_excel("t.xlsx", index=False)
daskrecon.convert("t.csv", "t.zarr")
for table in (frame, dask.dataframe.from_pandas(frame, 2), "t.csv", "t.pq", "t.xlsx", "t.zarr"):
    check(table).predict_to(table, "out.parquet", overwrite=True)
""",
    "xarray": """
import xarray
dataset = xarray.Dataset({name: ("row", values) for name, values in data.items()})
check(dataset).predict_to(dataset, "out.zarr")
""",
    "netcdf": """
import fsspec, xarray
for form in ("NETCDF4", "NETCDF3_CLASSIC"):
    xarray.Dataset({k: ("row", v) for k, v in data.items()}).to_netcdf(f"{form}.nc", format=form)
    fsspec.filesystem("memory").put_file(f"{form}.nc", "/d.nc")
    check("memory://d.nc").predict_to(f"{form}.nc", "out.nc", overwrite=True)
""",
    "polars": """
import polars
frame = polars.DataFrame(data).lazy()
assert len(check(frame).predict(frame).collect()) == 60
""",
    "delta": """
import deltalake, pyarrow
deltalake.write_deltalake("t", pyarrow.table(data))
check("t")
""",
    "s3": """
import json, s3fs, sys
save_zarr()
url, options = sys.argv[1], json.loads(sys.argv[2])
s3fs.S3FileSystem(**options).put("d.zarr", url, recursive=True)
check(url, storage_options=options)
""",
    "http": """
import http.server, threading
save_zarr()
server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), http.server.SimpleHTTPRequestHandler)
threading.Thread(target=server.serve_forever, daemon=True).start()
check(f"http://127.0.0.1:{server.server_port}/d.zarr")
""",
    "sklearn": """
from daskrecon.sklearn import ReconstructionRegressor
assert ReconstructionRegressor(m=5).fit(x[:, None], x).score(x[:, None], x) > 0.99
""",
    "report": """
daskrecon.plot.report(check(data), data, "page.html")
""",
    "dashboard": """
import distributed.dashboard.scheduler
""",
    "onnx": """
import onnx
check(data).export("m.onnx")
onnx.checker.check_model("m.onnx")
""",
}


def declared(requirements):
    """The distributions that these name, through the package's own extras too."""
    found = set()
    for requirement in requirements:
        name, extras = re.match(r"([\w-]+)(?:\[(.*)\])?", requirement.lower()).groups("")
        found.add(name)
        if name == "daskrecon":
            found |= declared(r for extra in extras.split(",") for r in EXTRAS[extra])
        elif name == "dask" and "distributed" in extras:
            found.add("distributed")
    return found


def nodes():
    for path in (ROOT / "daskrecon").rglob("*.py"):
        yield from ast.walk(ast.parse(path.read_text(encoding="utf-8")))


def test_every_import_is_declared():
    imported = set()
    for node in nodes():
        if isinstance(node, ast.Import):
            imported |= {alias.name.partition(".")[0] for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            imported.add(node.module.partition(".")[0])
    imported -= {*sys.stdlib_module_names, "daskrecon"}
    known, owners = declared(PROJECT["dependencies"] + EXTRAS["all"]), packages_distributions()
    assert {"numpy", "pyarrow"} < imported
    assert {name for name in imported if not known & {o.lower() for o in owners[name]}} == set()


def test_an_error_names_an_extra_that_has_the_module():
    calls = [n for n in nodes() if isinstance(n, ast.Call) and ast.unparse(n.func) == "require"]
    pairs = {tuple(getattr(argument, "value", None) for argument in c.args[:2]) for c in calls}
    owners = packages_distributions()
    assert ("aiohttp", "http") in pairs
    for module, extra in pairs:
        assert module is None or declared(EXTRAS[extra]) & {o.lower() for o in owners[module]}


def test_a_url_without_aiohttp_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "aiohttp", None)
    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        pytest.raises(ImportError, match="needs aiohttp, which comes with the 'http' extra"),
    ):
        daskrecon.fit(f"http://127.0.0.1:{server.getsockname()[1]}/d.zarr")


def test_every_extra_is_in_all_and_is_tried_alone():
    assert EXTRAS["all"] == [f"daskrecon[{','.join(USES)}]"]
    assert set(EXTRAS) - set(USES) == {"all", "test", "dev", "benchmarks"}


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


@pytest.mark.slow
@pytest.mark.parametrize("extra", USES)
def test_an_extra_works_alone(extra, tmp_path, request):
    uv, python = (sys.executable, "-m", "uv"), tmp_path / "venv" / "bin" / "python"
    run(*uv, "venv", "--python", sys.executable, tmp_path / "venv", check=True)
    run(*uv, "pip", "install", "--python", python, f"{ROOT}[{extra}]", check=True)
    bucket = request.getfixturevalue("s3") if extra == "s3" else None
    arguments = [f"{bucket.url}/d.zarr", json.dumps(bucket.options)] if bucket else []
    used = run(python, "-I", "-c", START + USES[extra], *arguments, cwd=tmp_path)
    assert used.returncode == 0, used.stderr
