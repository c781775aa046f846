import os

import pytest

from cans_client import Client
from support.programs import SIMULATOR, Server, self_test

for name in [name for name in os.environ if name.startswith(("CANS_", "CANSD_"))]:
    if name not in ("CANS_ABSEIL_ARCHIVE", "CANS_BUILD"):
        del os.environ[name]


@pytest.fixture(scope="session")
def server():
    with Server() as running:
        yield running


@pytest.fixture(scope="session")
def client(server):
    with Client(server.address) as connected:
        yield connected


@pytest.fixture(scope="session", params=["server", "in process"])
def either(request, server):
    """A client of a server, and then one of the engine in this process."""
    with Client(server.address if request.param == "server" else None) as connected:
        yield connected


@pytest.fixture(scope="session")
def simulator():
    """The flags that put cansd on two simulated GPUs."""
    if not SIMULATOR.exists():
        pytest.skip("the CUDA simulator is not built: it needs the CUDA toolkit's headers")
    return ["--backend=cuda", f"--cuda-plugin={SIMULATOR}"]


@pytest.fixture(
    scope="session",
    params=["cpu", *(pytest.param(name, marks=pytest.mark.cuda) for name in ("simulator", "gpu"))],
)
def any_server(request):
    """A server on each kind of device in turn."""
    flags = request.getfixturevalue("simulator") if request.param == "simulator" else []
    if request.param == "gpu":
        flags = ["--backend=cuda"]
        if absent := self_test()[1]:
            pytest.skip(f"not run on a real GPU: {absent}")
    with Server(*flags) as running:
        yield running
        assert running.metric("cans_failed_checks_total") == 0, "a product failed its check"


@pytest.fixture
def any_client(any_server):
    with Client(any_server.address) as connected:
        yield connected
