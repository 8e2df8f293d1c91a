"""Stores behind URLs: a real S3 server and a web server, both on loopback."""

import http.server
import logging
import shutil
import threading
import traceback
import zipfile
from collections import Counter
from functools import partial

import dask
import numpy as np
import pytest
import xarray as xr
import zarr

import daskrecon
from daskrecon._errors import DataError
from daskrecon._schema.request import Request
from daskrecon._sources.open import open_source
from daskrecon._storage.secrets import public, redact
from tests.data.sources import assert_reads, fingerprint, read, sample, store

X, y = sample()
FIXED = {"knots": X[:10], "kernel": daskrecon.Gaussian(0.3), "trend": "linear", "tune": "none"}
pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


def upload(s3, path):
    s3.fs.put(str(path), f"{s3.url}/{path.name}", recursive=path.is_dir())
    return f"{s3.url}/{path.name}"


def whole_story(error):
    """Everything that can be reached from an exception, suppressed or not."""
    story = "".join(traceback.format_exception(error))
    return story + "".join(whole_story(e) for e in (error.__cause__, error.__context__) if e)


def test_s3_stores_of_each_kind(s3, tmp_path):
    group = zarr.open_group(store(tmp_path / "sharded.zarr", 250, y=y))
    group.create_array("X", data=X, chunks=(125, 3), shards=(250, 3))
    shutil.make_archive(tmp_path / "zipped", "zip", store(tmp_path / "v2.zarr", 250, 2, X=X, y=y))
    for name in ("sharded.zarr", "v2.zarr", "zipped.zip"):
        assert_reads(upload(s3, tmp_path / name), X, y, storage_options=s3.options, rows=250)
    # Opened by zarr, whose file system is bound to zarr's event loop.
    opened = zarr.open_group(f"{s3.url}/sharded.zarr", mode="r", storage_options=s3.options)
    assert_reads(opened, X, y, rows=250)


def test_changes_on_s3_are_seen(s3, tmp_path):
    url, asked = (
        upload(s3, store(tmp_path / "data", 170, X=X, y=y)),
        {"storage_options": s3.options},
    )
    before = fingerprint(url, **asked)
    assert fingerprint(url, **asked) == before
    s3.fs.pipe_file(f"{url}/X/c/1/0", b"nonsense")
    assert fingerprint(url, **asked) != before
    with pytest.raises(DataError, match=r"chunk X/c/1/0 of s3://.* is corrupt"):
        read(url, **asked)
    s3.fs.rm_file(f"{url}/y/c/1")
    with pytest.raises(DataError, match=r"absent \(y/c/1\)"):
        read(url, **asked)
    with pytest.raises(DataError, match="is not a zarr store; it holds 'data'"):
        read(s3.url, **asked)
    with pytest.raises(DataError, match="there is no zarr store at s3://no-such-bucket/x"):
        read("s3://no-such-bucket/x", **asked)


def test_workers_read_and_write_s3_and_credentials_stay_out(s3, tmp_path, client, caplog, capfd):
    url, out = upload(s3, store(tmp_path / "data", 250, X=X, y=y)), f"{s3.url}/out.zarr"
    remote = {"storage_options": s3.options, "client": client, "progress": "log"}
    with caplog.at_level(logging.DEBUG, "daskrecon"):
        model = daskrecon.fit(url, checkpoint=tmp_path / "checkpoint", **FIXED, **remote)
        model.predict_to(url, out, **remote)
        with pytest.raises(FileExistsError):
            model.predict_to(url, out, **remote)
        with pytest.raises(DataError, match="overlaps the input"):
            model.predict_to(url, f"{url}/X", overwrite=True, **remote)
        model.predict_to(url, out, return_std=True, overwrite=True, **remote)
        s3.fs.pipe_file(f"{url}/X/c/1/0", b"nonsense")
        with pytest.raises(DataError, match="corrupt") as failure:
            model.score(url, **remote)
    np.testing.assert_allclose(model.gamma, daskrecon.fit(X, y, **FIXED).gamma, rtol=1e-8)
    written = xr.open_zarr(out, storage_options=s3.options)
    np.testing.assert_allclose(written.to_dataarray(), model.predict(X, return_std=True))
    assert not [key for key in s3.fs.find(s3.url, refresh=True) if "unfinished" in key]

    model.save(tmp_path / "model")
    with open_source(url, Request(storage_options=s3.options)) as source:
        shown = [source.label, source.pieces(100), source.probe(), model.summary()]
    shown += [caplog.text, capfd.readouterr(), whole_story(failure.value)]
    shown += [client.get_worker_logs(), client.get_scheduler_logs()]
    for file in [tmp_path / "model", *(tmp_path / "checkpoint").iterdir()]:
        shown.append(file.read_bytes())
        if zipfile.is_zipfile(file):
            with zipfile.ZipFile(file) as archive:
                shown += map(archive.read, archive.namelist())
    for name in ("key", "secret", "token"):
        assert s3.options[name] not in repr(shown)


def test_credentials_in_an_s3_url_are_not_repeated(s3):
    url = "s3://KEYID:se/cret@bucket/data.zarr"
    with pytest.raises(DataError, match=r"s3://bucket/data\.zarr holds credentials") as failure:
        read(url, storage_options=s3.options)
    assert "cret" not in whole_story(failure.value)


class Handler(http.server.SimpleHTTPRequestHandler):
    """Serves files without ranges or listings, after the statuses in `server.failures`."""

    def send_head(self):
        path, _, query = self.path.partition("?")
        self.server.asked[path] += 1
        if query != "sig=SIGNATURE":
            return self.send_error(403)
        if self.server.failures.get(path) and self.command == "GET":
            return self.send_error(self.server.failures[path].pop())
        return super().send_head()

    def list_directory(self, path):
        return self.send_error(403)

    def log_message(self, *args):
        pass


@pytest.fixture
def web(tmp_path):
    store(tmp_path / "data", 250, a=X[:, 0], b=X[:, 1], y=y)
    zarr.consolidate_metadata(tmp_path / "data")
    handler = partial(Handler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        server.failures, server.asked = {}, Counter()
        server.url = f"http://127.0.0.1:{server.server_port}/data?sig=SIGNATURE"
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        with dask.config.set({"daskrecon.retries": 2, "daskrecon.retry-delay": "1ms"}):
            yield server
        server.shutdown()


def test_a_web_server_that_fails_now_and_then(web):
    web.failures = {"/data/zarr.json": [500], "/data/b/c/1": [503, 503]}
    assert_reads(web.url, X[:, :2], y, rows=250)
    assert not any(web.failures.values())


@pytest.mark.parametrize(("status", "tries"), [(503, 3), (403, 1)])
def test_errors_that_quote_the_url_lose_its_secrets(web, status, tries):
    web.failures = {"/data/zarr.json": [status] * 9}
    url = web.url.replace("://", "://someone:PASSWORD@")
    with pytest.raises(OSError, match=f"zarr.json of http://127.0.0.1:.*{status}") as failure:
        read(url)
    assert web.asked["/data/zarr.json"] == tries
    for secret in ("SIGNATURE", "PASSWORD"):
        assert secret not in whole_story(failure.value)


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("https://me:p%40ss@host:8080/a.zarr?sig=abcd&b=1", "https://host:8080/a.zarr"),
        ("zip://::ftp://me:a@b@host/a.zip", "zip://::ftp://host/a.zip"),
        ("http://host:8080/run@2/a.zarr", "http://host:8080/run@2/a.zarr"),
    ],
)
def test_public_urls(url, shown):
    assert public(url) == shown


def test_options_are_redacted_however_deep_or_quoted():
    options = {"client_kwargs": {"aws_secret_access_key": "a/b+cd", "region_name": "eu-west-1"}}
    assert redact("a/b+cd, a%2Fb%2Bcd in eu-west-1", "s3://b", options) == "***, *** in eu-west-1"
