"""The manual's steps for replacing a token and a certificate, under both clients as they run."""

import contextlib
import json
import os
import signal
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from cans_client import AuthenticationError, Client, Tls
from support.certificates import issue, make_authority
from support.programs import CANS, Server, wait_until


def test_no_call_fails(tmp_path, monkeypatch):
    def put(name, *sources):
        (tmp_path / "new").write_text("".join((tmp_path / each).read_text() for each in sources))
        os.replace(tmp_path / "new", tmp_path / name)

    def put_identity(name, age):
        put(f"{name}.pem", f"{age}-{name}.pem"), put(f"{name}.key", f"{age}-{name}.key")

    for age in ("old", "new"):
        make_authority(tmp_path, age)
        issue(tmp_path, age, f"{age}-server"), issue(tmp_path, age, f"{age}-client")
        (tmp_path / f"{age}-token").write_text(f"{age}-secret\n")
    put("tokens", "old-token"), put("token", "old-token")
    put("ca.pem", "old-ca.pem"), put("client-ca.pem", "old-ca.pem")
    put_identity("server", "old"), put_identity("client", "old")
    files = {
        "TOKEN_FILE": "token",
        "TLS_CA": "ca.pem",
        "TLS_CERT": "client.pem",
        "TLS_KEY": "client.key",
    }
    served = {"tls-cert": "server.pem", "tls-key": "server.key", "tls-client-ca": "client-ca.pem"}
    flags = [f"--{flag}={tmp_path / file}" for flag, file in served.items()]
    flags += [f"--token-file={tmp_path}/tokens", "--max-connection-age=0.3s"]

    with Server(*flags) as server, contextlib.ExitStack() as stack:
        for variable, file in files.items():
            monkeypatch.setenv(f"CANS_{variable}", str(tmp_path / file))
        load = ["--shape=16x16", "--shape=512x300", "--concurrency=2", "--warmup=0", "--json"]
        command = [CANS, "bench", "--server", server.address, "--duration=12s", *load]
        bench = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
        client, done = Client(server.address), threading.Event()

        def call_without_pause():
            while not done.is_set():
                assert np.allclose(client.orthogonalize(3 * np.eye(2)), np.eye(2))

        def reload():
            before = server.metric("cans_reloads_total")
            server.process.send_signal(signal.SIGHUP)
            wait_until(lambda: server.metric("cans_reloads_total") > before)
            done.wait(1)  # Every connection is replaced meanwhile.

        calls = stack.enter_context(ThreadPoolExecutor()).submit(call_without_pause)
        stack.callback(done.set)
        wait_until(lambda: server.metric("cans_open_streams") >= 3)  # Two are the C++ client's.
        began = time.monotonic()
        put("tokens", "old-token", "new-token")
        put("client-ca.pem", "old-ca.pem", "new-ca.pem"), put("ca.pem", "old-ca.pem", "new-ca.pem")
        reload()
        put("token", "new-token"), put_identity("client", "new"), put_identity("server", "new")
        reload()
        put("tokens", "new-token"), put("client-ca.pem", "new-ca.pem"), put("ca.pem", "new-ca.pem")
        reload()
        # The C++ client shows its token again when it renews its streams, after ten seconds.
        refused = 2 if time.monotonic() - began < 8 else 1
        summary = json.loads(bench.communicate()[0])
        done.set()
        calls.result()
        assert server.metric("cans_requests_total", code="UNAUTHENTICATED") >= refused
    assert (summary["errors"], summary["wrong_results"]) == (0, 0)


def test_a_file_is_read_again_only_when_its_token_is_refused(tmp_path, monkeypatch):
    (served := tmp_path / "tokens").write_text("old\n")
    (own := tmp_path / "token").write_text("old\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CANS_TOKEN_FILE", "token")
    make_authority(tmp_path, "our")
    with Server(*issue(tmp_path, "our", "server"), "--token-file", served) as server:
        client = Client(server.address, tls=Tls("our-ca.pem"), retry_for=0)
        client.info()
        monkeypatch.chdir("/")
        own.write_text("new\n")
        client.info()
        served.write_text("new\n")
        server.process.send_signal(signal.SIGHUP)
        wait_until(lambda: server.metric("cans_reloads_total"))
        own.write_text("")
        with pytest.raises(AuthenticationError):
            client.info()
        own.write_text("new\n")
        assert client.info().backend == "cpu"
