import os
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public data sets, which are not part of the project."""
    folder = Path(os.environ.get("DASKRECON_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the public data sets are absent; set DASKRECON_DATA to their folder")
    return folder


@pytest.fixture(scope="session")
def cluster():
    """A scheduler and two worker processes on loopback."""
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    ) as started:
        yield started


@pytest.fixture
def client(cluster):
    """A client of `cluster` that is not the current one, so other tests stay on threads."""
    from distributed import Client

    with Client(cluster, set_as_default=False) as connected:
        yield connected
