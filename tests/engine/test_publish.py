"""Whichever step of a write fails, the old result or the new one is whole, or a new run makes it
so.
"""

import functools
import http.server
import itertools
import json
import os
import shutil
import socket
import subprocess
import threading
import time

import dask
import fsspec
import numpy as np
import pandas as pd
import pytest
import zarr

import daskrecon
from daskrecon._storage.folder import Folder
from daskrecon._storage.locate import place
from daskrecon._storage.remote import Remote

QUICK = {"m": 4, "tune": "none", "budget": daskrecon.Budget(subsets=5)}
OLD, NEW = (pd.DataFrame({"x": np.arange(n * 1.0), "y": np.sqrt(np.arange(n))}) for n in (20, 30))
KEYS = {"key": "dummy", "secret": "dummysecret"}


class Stopped(BaseException):
    pass


def _free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def _command(program, port):
    if program == "rclone":
        keys = ",".join(KEYS.values())
        return f"serve s3 . -q --config {os.devnull} --addr 127.0.0.1:{port} --auth-key {keys}"
    ports = (
        f"-{part}.port={_free_port()} -{part}.port.grpc={_free_port()}"
        for part in ("master", "volume", "filer")
    )
    return (
        f"server -dir=. -ip=127.0.0.1 -ip.bind=127.0.0.1 -master.telemetry=false {' '.join(ports)} "
        f"-s3 -s3.port={port} -s3.port.grpc={_free_port()} -s3.port.iceberg=0 "
        "-s3.config=s3.json -master.volumeSizeLimitMB=50 -volume.max=30"
    )


@pytest.fixture(
    params=[
        "local",
        "memory",
        *(pytest.param(p, marks=pytest.mark.slow) for p in ("rclone", "weed")),
    ]
)
def where(request, tmp_path, monkeypatch):
    """A folder's address, and its storage options."""
    if request.param in ("local", "memory"):
        yield "memory:/" * (request.param == "memory") + str(tmp_path), None
        return
    if not shutil.which(program := request.param):
        pytest.skip(f"{program} is not installed; conda-forge has it")
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    keys = {"accessKey": KEYS["key"], "secretKey": KEYS["secret"]}
    user = {"name": "a", "actions": ["Admin"], "credentials": [keys]}
    (tmp_path / "s3.json").write_text(json.dumps({"identities": [user]}))
    port = _free_port()
    server = subprocess.Popen(
        [program, *_command(program, port).split()],
        cwd=tmp_path,
        stderr=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
    )
    try:
        for _ in range(120):
            with socket.socket() as probe:
                if not probe.connect_ex(("127.0.0.1", port)):
                    break
            time.sleep(0.5)
        options = {"endpoint_url": f"http://127.0.0.1:{port}", **KEYS}
        fsspec.filesystem("s3", **options).mkdir("bucket")
        yield "s3://bucket", options
    finally:
        server.kill()
        server.wait()


def rows_in(url, name, options):
    """The length of an array, all of whose values must be there; None if it does not open."""
    if (store := place(url, options)).get("zarr.json") is None:
        return None
    held = {key: store.get(key) for key in store.files()}
    buffer = zarr.core.buffer.default_buffer_prototype().buffer
    values = zarr.open_group(
        zarr.storage.MemoryStore({k: buffer.from_bytes(v) for k, v in held.items()})
    )[name][:]
    assert np.isfinite(values).all()
    return len(values)


@pytest.mark.parametrize("kind", ["predict", "convert"])
def test_each_step_of_an_overwrite_may_fail(kind, where, monkeypatch):
    (root, options), model = where, daskrecon.fit(OLD, **QUICK)
    write, name = (
        (model.predict_to, "prediction") if kind == "predict" else (daskrecon.convert, "y")
    )
    write = functools.partial(write, storage_options=options, overwrite=True)
    out, neighbour, left = f"{root}/run[1].zarr", f"{root}/run1.zarr", [np.inf]
    write(OLD, neighbour)

    def failing(function):
        def call(*given):
            left[0] -= 1
            if left[0] < 0:  # as after a kill, nothing more is done
                raise Stopped
            return function(*given)

        return call

    for owner, method in [
        *itertools.product((Folder, Remote), ("put", "remove")),
        (Remote, "copy"),
        (os, "rename"),
    ]:
        monkeypatch.setattr(owner, method, failing(getattr(owner, method)))
    for step in itertools.count():
        left[0] = np.inf
        write(OLD, out)
        assert rows_in(out, name, options) == 20
        left[0] = step
        try:
            write(NEW[:25].assign(x=OLD["x"].mean()), out)
            break
        except Stopped:
            assert (
                rows_in(out, name, options) in (20, 25)
                or rows_in(f"{out}.unfinished", name, options) == 25
            )
    assert step > 4
    assert (rows_in(out, name, options), rows_in(neighbour, name, options)) == (25, 20)
    assert not place(f"{out}.unfinished", options).files()


@pytest.fixture
def web(tmp_path):
    """A server that ignores Range, and fails the first request for each path."""
    asked = set()

    class Handler(http.server.SimpleHTTPRequestHandler):
        lists = True

        def log_message(self, *given):
            pass

        def send_head(self):
            if self.path in asked:
                return super().send_head()
            asked.add(self.path)
            return self.send_error(503)

        def list_directory(self, path):
            return super().list_directory(path) if self.lists else self.send_error(404)

    server = http.server.ThreadingHTTPServer(
        ("127.0.0.1", 0), functools.partial(Handler, directory=tmp_path)
    )
    threading.Thread(target=server.serve_forever, daemon=True).start()
    with server, dask.config.set({"daskrecon.retry-delay": 0}):
        yield f"http://127.0.0.1:{server.server_port}", Handler
        server.shutdown()


@pytest.mark.parametrize("lists", [True, False])
@pytest.mark.parametrize("name", ["t.csv", "t.parquet", "t.xlsx", "t.nc", "t.zarr"])
def test_every_format_is_read_from_a_poor_web_server(name, lists, web, tmp_path):
    (url, handler), frame, path = web, NEW.rename(columns={"x": "a b"}), tmp_path / name
    handler.lists = lists
    {
        "t.csv": lambda: frame.to_csv(path, index=False),
        "t.parquet": lambda: frame.to_parquet(path),
        "t.xlsx": lambda: frame.to_excel(path, index=False),
        "t.nc": lambda: frame.to_xarray().to_netcdf(path),
        "t.zarr": lambda: frame.to_xarray().to_zarr(path, consolidated=False),
    }[name]()
    model = daskrecon.fit(f"{url}/{name}", features=["a b"], **QUICK)
    np.testing.assert_allclose(model.gamma, daskrecon.fit(frame, **QUICK).gamma)


def test_a_checkpoint_notices_that_its_web_source_changed(web, tmp_path):
    NEW.to_xarray().to_zarr(tmp_path / "t.zarr", consolidated=False)
    fit = functools.partial(
        daskrecon.fit, f"{web[0]}/t.zarr", checkpoint=tmp_path / "work", **QUICK
    )
    fit()
    os.utime(tmp_path / "t.zarr/y/c/0", (0, 0))
    with pytest.raises(daskrecon.DataError, match="other data"):
        fit()
