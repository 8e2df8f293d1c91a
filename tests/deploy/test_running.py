"""The compose services as processes: health, dashboard, demo, and mutual TLS."""

import asyncio
import http.client
import os
import re
import shutil
import signal
import ssl
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import zarr
from distributed import Client
from distributed.comm import connect as open_comm

import daskrecon
from daskrecon import ClusterError
from daskrecon._engine.connect import connect
from tests.cluster.farm import until
from tests.deploy.compose import PLAIN, ROOT, TLS, Project, instructions

ROWS = 2000
QUICK = "-m 8 --kernel gaussian --trend linear --subsets 10 --iterations 2"


def make_certs(folder):
    subprocess.run([ROOT / "deploy" / "make-certs.sh", folder], check=True, capture_output=True)
    return {
        "ca_file": folder / "ca.pem",
        "cert": folder / "client.pem",
        "key": folder / "client.key",
    }


def fetch(port, path):
    connection = http.client.HTTPConnection(f"127.0.0.1:{port}", timeout=60)
    connection.request("GET", path)
    response = connection.getresponse()
    assert response.status == 200
    return response.read().decode()


def bring_up(project, workers):
    """Each service waits for the health of the one that it depends on."""
    scheduler = project.up("scheduler")
    until(scheduler.healthy)
    started = [project.up("worker") for _ in range(workers)]
    for worker in started:
        until(worker.healthy)
    return scheduler, started


def check_dashboard(project):
    """Without bokeh there is still a page, but it has no plots."""
    page = fetch(project.ports["8787"], "/status")
    assert "Bokeh.embed.embed_items" in page
    script = re.search(r'src="(\S*bokeh\.min\.js\S*)"', page)[1]
    assert len(fetch(project.ports["8787"], "/" + script.lstrip("/"))) > 100_000


def check_demo(project):
    status, output = project.up("demo").wait()
    assert status == 0, output
    y = zarr.open_group(project.data / "demo" / "demo-data.zarr")["y"][:]
    fitted = zarr.open_group(project.data / "demo" / "demo-predictions.zarr")["prediction"][:]
    assert np.mean((y - fitted) ** 2) < 1.5  # the noise has variance 1
    assert daskrecon.load(project.data / "demo" / "demo.model").n_rows == len(y)


@pytest.mark.slow
def test_the_cluster_its_dashboard_its_demo_and_its_health(tmp_path):
    with Project(PLAIN, tmp_path, DEMO_ROWS=ROWS) as project:
        replicas = project.config["services"]["worker"]["deploy"]["replicas"]
        scheduler, workers = bring_up(project, replicas)
        assert {ip for each in project.containers for ip in each.listens_on()} == {"127.0.0.1"}
        check_dashboard(project)

        check_demo(project)
        with Client(f"127.0.0.1:{project.ports['8786']}", set_as_default=False) as client:
            assert list(client.nthreads().values()) == [2] * replicas
            ran = client.run_on_scheduler(lambda dask_scheduler: set(dask_scheduler.task_prefixes))
        assert {"scan", "search", "tune-trial", "gram", "predict"} <= ran

        workers[0].signal(signal.SIGSTOP)
        assert not workers[0].healthy()
        assert workers[1].healthy()
        scheduler.signal(signal.SIGKILL)
        assert not scheduler.healthy()
        assert not workers[1].healthy()
        workers[1].wait()  # it exits, so that `restart` brings it to the next scheduler


@pytest.fixture(scope="module")
def secure(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tls")
    files = make_certs(folder / "certs")
    with Project(TLS, folder, CERTS=folder / "certs") as project:
        bring_up(project, 1)
        yield project, f"tls://127.0.0.1:{project.ports['8786']}", files


def test_a_users_own_data_is_fitted_over_tls(secure):
    project, address, files = secure
    daskrecon.datasets.write_borehole(project.data / "mine.zarr", ROWS)
    command = f"daskrecon fit mine.zarr -o mine.model --scheduler tls://scheduler:8786 {QUICK}"
    status, output = project.up("client", command).wait()
    assert status == 0, output
    assert daskrecon.load(project.data / "mine.model").n_rows == ROWS
    with connect(address, **files) as client:
        assert [worker[:6] for worker in client.nthreads()] == ["tls://"]


def test_a_client_with_no_certificate_is_refused(secure):
    _, address, files = secure
    with pytest.raises(ValueError, match="needs a TLS certificate; give --tls-cert"):
        connect(address, ca_file=files["ca_file"]).__enter__()
    with pytest.raises(ClusterError, match="if it uses TLS, write tls://"):
        connect(address.replace("tls", "tcp"), timeout=1).__enter__()

    async def knock(context):
        await (await open_comm(address, 2, ssl_context=context)).close()

    # The scheduler itself refuses, too.
    context = ssl.create_default_context(cafile=files["ca_file"])
    context.check_hostname = False
    with pytest.raises(OSError, match=r"(?i)closed|certificate|timed out"):
        asyncio.run(knock(context))
    context.load_cert_chain(files["cert"], files["key"])
    asyncio.run(knock(context))


def test_certificates_of_another_authority_are_refused(secure, tmp_path):
    _, address, files = secure
    other = make_certs(tmp_path / "other")
    with pytest.raises(ClusterError, match="signed by the same CA"):
        connect(address, **other).__enter__()
    with pytest.raises(ClusterError, match="certificate"):
        connect(address, **other | {"ca_file": files["ca_file"]}, timeout=1).__enter__()
    with pytest.raises(ValueError, match="cannot be used"):
        connect(address, **files | {"key": other["key"]}).__enter__()


def test_tls_never_falls_back_to_a_plain_scheduler(secure, cluster):
    with pytest.raises(ClusterError, match="uses TLS"):
        connect(cluster.scheduler_address.replace("tcp", "tls"), **secure[2], timeout=1).__enter__()


@pytest.mark.slow
@pytest.mark.timeout(1200)
def test_the_tls_demo_installed_as_the_dockerfile_installs(tmp_path):
    def local(text):
        return text.replace("/src", f"{tmp_path}/src").replace("/opt/venv", f"{tmp_path}/venv")

    (tmp_path / "src").mkdir()
    steps = instructions()
    second = [name for name, _ in steps].index("FROM", 1)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for name, text in steps[1:second]:
        if name == "RUN":
            subprocess.run(local(text), shell=True, check=True, env=os.environ | {"PATH": path})
            continue
        *sources, target = local(text).split()
        for source in sources:
            (shutil.copytree if (ROOT / source).is_dir() else shutil.copy)(ROOT / source, target)
    shutil.rmtree(tmp_path / "src")
    make_certs(tmp_path / "certs")
    variables = {"CERTS": tmp_path / "certs", "DEMO_ROWS": 200_000}
    with Project(TLS, tmp_path, tmp_path / "venv" / "bin", **variables) as project:
        bring_up(project, 2)
        check_dashboard(project)
        check_demo(project)
    shutil.rmtree(tmp_path / "venv")
