"""How both clients reach a list of servers."""

import contextlib
import json
import select
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from cans_client import Client, Tls
from support.certificates import issue, make_authority
from support.linalg import gaussian, is_polar_factor
from support.programs import CANS, ROOT, Server, cans_json, run, wait_until
from support.soak import soak

LOAD = ["--shape=32x32", "--dtype=f32", "--concurrency=4", "--warmup=0"]


def test_each_certificate_is_checked_against_its_own_name(tmp_path):
    make_authority(tmp_path, "our")
    with contextlib.ExitStack() as stack:
        replicas = [
            stack.enter_context(
                Server(f"--listen={host}:0", *issue(tmp_path, "our", host, f"IP:{host}"))
            )
            for host in ("127.0.0.2", "127.0.0.3")
        ]
        target, authority = ",".join(each.address for each in replicas), tmp_path / "our-ca.pem"
        with Client(target, tls=Tls(authority)) as client:
            wait_until(
                lambda: (
                    client.orthogonalize(np.eye(2)).any() and all(map(Server.answered, replicas))
                ),
                10,
            )
        before = list(map(Server.answered, replicas))
        cans_json("bench", "--server", target, "--tls-ca", authority, *LOAD, "--duration=1s")
        assert all(each.answered() > count for each, count in zip(replicas, before, strict=True))


def test_both_clients_leave_a_frozen_replica_before_a_20_s_timeout():
    a = gaussian(40, 9)
    with Server() as frozen, Server() as live, ThreadPoolExecutor() as pool:
        target = f"{frozen.address},{live.address}"
        command = [CANS, "bench", "--server", target, *LOAD, "--duration=3s", "--timeout=20s"]
        with (
            Client(target) as client,
            subprocess.Popen([*command, "--json"], stdout=subprocess.PIPE) as bench,
        ):
            wait_until(lambda: frozen.answered() and live.answered())
            frozen.process.send_signal(signal.SIGSTOP)
            try:
                calls = [pool.submit(client.orthogonalize, a, timeout=20) for _ in range(4)]
                lists = [pool.submit(client.orthogonalize_many, [a, a.T], timeout=20)]
                assert all(is_polar_factor(call.result(), a) for call in calls)
                assert is_polar_factor(lists[0].result()[1], a.T)
                summary = json.loads(bench.communicate(timeout=60)[0])
            finally:
                frozen.kill()
    assert summary["errors"] == 0
    assert summary["requests"] > 0


@pytest.mark.parametrize(
    ("host", "no_proxy", "direct"),
    [
        ("127.0.0.1", "", True),
        ("localhost", "", True),
        ("0.0.0.0", "example.invalid, 0.0.0.0", True),
        ("0.0.0.0", "example.invalid", False),
    ],
)
def test_proxies(server, host, no_proxy, direct):
    """0.0.0.0 reaches this machine, but is no loopback address by name."""
    port = server.address.rpartition(":")[2]
    target = f"{host}:{port},127.0.0.1:1" if direct else f"{host}:{port}"
    script = f"import cans_client; cans_client.Client({target!r}).info(timeout=2)"
    for command, failure in [
        ([CANS, "info", "--server", target, "--timeout=2s"], 4),
        ([sys.executable, "-c", script], 1),
    ]:
        with socket.create_server(("127.0.0.1", 0)) as proxy:
            env = {
                "https_proxy": f"http://127.0.0.1:{proxy.getsockname()[1]}",
                "no_proxy": no_proxy,
                "NO_PROXY": "",
                "PYTHONPATH": f"{ROOT}/client/python/src",
            }
            run(*command, env=env, status=0 if direct else failure)
            assert bool(select.select([proxy], [], [], 0)[0]) != direct


def test_a_short_soak_with_faults(tmp_path):
    counts = soak(tmp_path, seconds=12, longest_freeze=2.5)
    assert len(counts) == 6
    assert counts["results_checked"] > 100
