"""Runs the table of cases.py. A difference between clients is a fault, or has a reason there."""

import contextlib
import functools
import os
import re
import socket

import pytest

from network import cases, ways
from network.clients import PythonClient, cpp_client
from support.programs import CANS, Server


class Scene:
    def __init__(self, stack, folder, keys, shared_server):
        self.enter, self.folder, self.keys = stack.enter_context, folder, keys
        self._shared_server, self.env, self.checks = shared_server, {}, []
        self.then = self.checks.append

    def port(self, *flags):
        return self._shared_server(*flags).address.rpartition(":")[2]

    def own_server(self, *flags):
        return self.enter(Server(*flags))

    def dead_port(self):
        (unused := self.enter(socket.socket())).bind(("127.0.0.1", 0))
        return unused.getsockname()[1]


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    """The clients, the certificates, and what starts a server once for each set of flags."""
    ways.make_certificates(keys := tmp_path_factory.mktemp("keys"))
    with contextlib.ExitStack() as stack, pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
            patch.delenv(name)
        clients = {"cpp": functools.partial(cpp_client, CANS)}
        clients["python"] = stack.enter_context(contextlib.closing(PythonClient()))
        yield clients, keys, functools.cache(lambda *flags: stack.enter_context(Server(*flags)))


@pytest.mark.parametrize("client", ["python", "cpp"])
@pytest.mark.parametrize(
    ("row", "call"),
    [pytest.param(row, call, id=f"{row.name}, {call}") for row in cases.ROWS for call in row.calls],
)
def test_a_row(shared, tmp_path, row, call, client):
    clients, keys, shared_server = shared
    expected = row.but.get(client, [row.outcome])[0]
    retry_for = 10 if expected == cases.OK else 0.2
    with contextlib.ExitStack() as stack:
        scene = Scene(stack, tmp_path, keys, shared_server)
        outcome, said = clients[client](call, row.scene(scene), scene.env, retry_for)
        if client == "cpp" and expected in (cases.FULL, cases.DENIED):
            expected = cases.FAILS  # The program's exit status does not tell them apart.
        assert outcome == expected, said
        assert client in row.but or all(check() for check in scene.checks)
    if client not in row.but:
        assert re.search(row.says, said), said
