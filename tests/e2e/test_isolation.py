"""No client stalls another, or the server."""

import contextlib
import os
import signal
import subprocess
import sys
import tempfile

import numpy as np
import pytest

from cans_client import Client, DeadlineExceededError
from support import raw
from support.linalg import gaussian, is_polar_factor
from support.programs import CANS, CANSD, ROOT, Server, run, wait_until
from support.raw import Stream, job

# It stops itself while the server is writing to it, or waiting for it.
FREEZER = """
import os, signal, sys, time, grpc
from support import raw, linalg
a = linalg.gaussian(48, 512, 512)
messages = raw.job(1, a, orthogonalize=raw.IDENTITY)
window = [("grpc.http2.lookahead_bytes", 1 << 26), ("grpc.max_receive_message_length", -1)]
stream = raw.Stream(grpc.insecure_channel(sys.argv[1], window))
stream.send(*(messages[:9] if sys.argv[2] == "upload" else messages))
time.sleep(0.3) if sys.argv[2] == "upload" else next(stream.call)
os.kill(os.getpid(), signal.SIGSTOP)
"""


@contextlib.contextmanager
def frozen_client(server, stage):
    path = {"PYTHONPATH": f"{ROOT}/tests:{ROOT}/client/python/src"}
    with subprocess.Popen([sys.executable, "-c", FREEZER, server.address, stage], env=path) as peer:
        try:
            assert os.WIFSTOPPED(os.waitpid(peer.pid, os.WUNTRACED)[1])
            yield
        finally:
            peer.kill()


@pytest.fixture(params=["tcp", "unix"])
def listen(request):
    with tempfile.TemporaryDirectory() as folder:
        yield "--listen=" + ("127.0.0.1:0" if request.param == "tcp" else f"unix:{folder}/s")


@pytest.mark.parametrize("stage", ["upload", "download"])
def test_a_frozen_client_loses_its_memory(listen, stage):
    with Server(listen, "--stall-timeout=1s") as server, frozen_client(server, stage):
        wait_until(lambda: server.metric("cans_memory_reserved_bytes") == 0, 10)
        assert server.metric("cans_requests_total", operation="orthogonalize") == 1


@pytest.mark.parametrize("stage", ["upload", "download"])
def test_a_frozen_client_does_not_hold_up_shutdown(listen, stage):
    with Server(listen, "--shutdown-timeout=200ms") as server, frozen_client(server, stage):
        assert server.metric("cans_memory_reserved_bytes") > 0
        server.process.terminate()
        assert server.process.wait(10) == 0


def test_beside_a_large_job_small_ones_finish_and_others_expire(client):
    """The large one would take minutes."""
    small = gaussian(8, 4)
    with Server("--threads=1") as server, raw.channel(server) as connection:
        large = Stream(connection).send(*job(1, gaussian(2500, 2500), orthogonalize=raw.SLOW))
        wait_until(lambda: server.memory("VmRSS") > 130e6)  # It has its workspace.
        with Client(server.address) as other:
            result = other.orthogonalize(small, timeout=20)
            assert np.array_equal(result, client.orthogonalize(small))
            with pytest.raises(DeadlineExceededError):
                other.orthogonalize(gaussian(600, 600), timeout=0.5)
        wait_until(lambda: server.metric("cans_expired_jobs_total") == 1, 20)
        large.cancel()
        wait_until(lambda: server.metric("cans_memory_reserved_bytes") == 0, 20)


def test_a_deadline_ends_a_job_that_is_running():
    with Server("--threads=1") as server, raw.channel(server) as connection:
        messages = job(1, gaussian(2500, 2500), orthogonalize=raw.SLOW, timeout_seconds=1)
        stream = Stream(connection).send(*messages)
        wait_until(lambda: server.metric("cans_memory_reserved_bytes"))
        wait_until(lambda: server.metric("cans_memory_reserved_bytes") == 0, 20)
        assert stream.result()[1].code == 4
        stream.close()


def test_a_clients_own_backlog_waits():
    matrices = [gaussian(1000, 400, seed=seed) for seed in range(6)]
    flags = ["--memory-budget=9MiB", "--admission-timeout=1ms", "--threads=1"]
    with Server(*flags) as server, Client(server.address, retry_for=0) as client:
        assert all(map(is_polar_factor, client.orthogonalize_many(matrices), matrices))
        assert server.metric("cans_requests_total", code="RESOURCE_EXHAUSTED") == 0


@pytest.mark.skipif(os.getuid() != 0, reason="only root can be another user")
def test_another_user_cannot_take_over_a_live_socket():
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o777)
        listen = f"--listen=unix:{folder}/s"
        with Server(listen) as server, open(CANSD, "rb") as program:
            os.chmod(f"{folder}/s", 0o700)
            flags = [listen, "--backend=cpu", "--metrics-listen=off"]
            as_nobody = {"user": 65534, "pass_fds": [program.fileno()], "timeout": 20}
            done = run(f"/proc/self/fd/{program.fileno()}", *flags, status=1, **as_nobody)
            assert "in use" in done.stderr
            run(CANS, "info", "--server", server.address)


def test_a_server_that_was_killed_leaves_its_socket_free():
    with tempfile.TemporaryDirectory() as folder:
        with Server(f"--listen=unix:{folder}/s") as first:
            first.process.send_signal(signal.SIGKILL)
            first.process.wait()
        with Server(f"--listen=unix:{folder}/s") as second:
            assert Client(second.address).info().backend == "cpu"
