import contextlib
import itertools
import json
import random
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from cans_client import Client, ResourceExhaustedError
from cans_client.torch import Muon
from proxies.programs import Caddy, Haproxy, Nginx, Tinyproxy, free_port
from support.certificates import issue, make_authority
from support.linalg import gaussian, is_polar_factor
from support.programs import CANS, Server, run
from support.training import assert_same, train, weights

FAULTS = 20  # Of each kind.
SHAPES = [(2100, 256), (256, 300), (64, 64), (64, 64)]  # The first is over 1 MiB in bf16.


@pytest.fixture
def tls_flags(tmp_path):
    make_authority(tmp_path, "our")
    return issue(tmp_path, "our", "server")


def port_of(server):
    return server.address.rpartition(":")[2]


@pytest.mark.parametrize("secure", [False, True], ids=["plain", "TLS"])
@pytest.mark.parametrize("kind", [Nginx, Haproxy, Caddy, Tinyproxy])
def test_training_while_the_server_dies_and_the_proxy_reloads(
    server, tmp_path, tls_flags, monkeypatch, kind, secure
):
    port, rng = free_port(), random.Random(0)
    flags = [f"--listen=127.0.0.1:{port}", *(tls_flags if secure and not kind.ends_tls else [])]
    ours, theirs = weights(*SHAPES), weights(*SHAPES)
    with contextlib.ExitStack() as stack, monkeypatch.context() as patch:
        running = stack.enter_context(Server(*flags))
        proxy = stack.enter_context(kind(tmp_path, port, secure))
        trust = {"CANS_TLS_CA": f"{tmp_path}/our-ca.pem", "CANS_TLS_SERVER_NAME": "localhost"}
        for name, value in (proxy.env | (trust if secure else {})).items():
            patch.setenv(name, value)

        def disturb(running):
            for _ in range(FAULTS):
                before = steps
                while steps == before and not stopped:  # Each server gets to work.
                    time.sleep(0.01)
                time.sleep(rng.uniform(0, 0.2))
                proxy.reload()
                time.sleep(rng.uniform(0.1, 0.3))
                running.kill()
                running = stack.enter_context(Server(*flags))

        load = ["--shape=32x32", "--shape=600x500", "--concurrency=2", "--warmup=0", "--json"]
        command = [CANS, "bench", "--server", proxy.target, "--retry-for=30s", "--duration=15s"]
        bench = stack.enter_context(subprocess.Popen([*command, *load], stdout=subprocess.PIPE))
        optimizer, steps, stopped = Muon(ours, server=proxy.target, timeout=60), 0, False
        with ThreadPoolExecutor() as threads:
            faults = threads.submit(disturb, running)
            try:
                for steps in itertools.count(1):
                    train(optimizer, ours, [steps])
                    if faults.done():
                        break
            finally:
                stopped = True
            faults.result()
        summary = json.loads(bench.communicate()[0])
    train(Muon(theirs, server=server.address), theirs, range(1, steps + 1))
    assert_same(ours, theirs)
    assert steps >= FAULTS
    assert (summary["errors"], summary["wrong_results"]) == (0, 0)
    assert summary["requests"] > FAULTS


@pytest.mark.usefixtures("tls_flags")
def test_more_threads_than_haproxy_allows_connections(server, tmp_path):
    def calls(seed):
        a = gaussian(200, 100, seed=seed)
        return is_polar_factor([client.orthogonalize(a, timeout=6) for _ in range(30)], a)

    limit = {"global\n": "global\n  maxconn 4\n"}
    with Haproxy(tmp_path, port_of(server), False, limit) as proxy, ThreadPoolExecutor(12) as pool:
        client = Client(proxy.target)
        assert all(pool.map(calls, range(12)))
        run(CANS, "info", "--server", proxy.target, "--retry-for=30s")


@pytest.mark.usefixtures("tls_flags")
def test_nginxs_default_limit_is_named_with_its_cure(server, tmp_path):
    np.save(tmp_path / "a.npy", a := gaussian(2000, 500))
    with Nginx(tmp_path, port_of(server), False, {"client_max_body_size 0;": ""}) as proxy:
        with pytest.raises(ResourceExhaustedError, match=r"proxy \(nginx.*client_max_body_size 0"):
            Client(proxy.target).orthogonalize(a)
        files = tmp_path / "a.npy", "-o", tmp_path / "b.npy"
        done = run(CANS, "orthogonalize", *files, "--server", proxy.target, status=4)
        assert "client_max_body_size 0" in done.stderr
