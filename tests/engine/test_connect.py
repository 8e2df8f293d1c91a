import socket

import dask
import pytest

from daskrecon import ClusterError
from daskrecon._engine.connect import connect


def test_a_client_that_is_closed_afterwards(cluster):
    with connect(cluster.scheduler_address.removeprefix("tcp://")) as client:
        assert len(client.nthreads()) == 2
    assert client.status == "closed"


def test_no_scheduler_is_an_error_and_not_a_hang(client):
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(ClusterError, match=f"{address} .*refused.*is running"):
            connect(address, timeout=0.3).__enter__()
        silent.listen()
        with pytest.raises(ClusterError, match=r"no answer in 0\.3 s"):
            connect(address, timeout=0.3).__enter__()
    with pytest.raises(ClusterError, match="that is a worker"):
        connect(next(iter(client.nthreads()))).__enter__()


@pytest.mark.parametrize(
    ("address", "files", "message"),
    [
        ("", {}, "must be like tcp://HOST:8786"),
        ("127.0.0.1", {}, "must be like"),
        ("127.0.0.1:port", {}, "must be like"),
        ("127.0.0.1:99999", {}, "must be like"),
        ("http://127.0.0.1:1", {}, "must be like"),
        ("127.0.0.1:1", {"cert": __file__}, "is not encrypted; use tls://127.0.0.1:1"),
        ("tls://127.0.0.1:1", {}, "needs a TLS CA certificate; give --tls-ca-file"),
        ("tls://127.0.0.1:1", {"ca_file": __file__, "cert": "no.pem"}, "no.pem does not exist"),
        ("tls://127.0.0.1:1", {"ca_file": __file__, "cert": __file__}, "in PEM form"),
    ],
)
def test_arguments_that_cannot_work(address, files, message):
    with pytest.raises(ValueError, match=message):
        connect(address, **files).__enter__()


def test_dasks_own_settings_are_followed():
    settings = {"comm.require-encryption": True, "comm.tls.ca-file": "gone.pem"}
    with dask.config.set({f"distributed.{name}": value for name, value in settings.items()}):
        with pytest.raises(ValueError, match="require encryption"):
            connect("tcp://127.0.0.1:1").__enter__()
        with pytest.raises(ValueError, match=r"CA certificate gone\.pem does not exist"):
            connect("tls://127.0.0.1:1").__enter__()
