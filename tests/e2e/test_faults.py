"""Clients and servers that die, cancel or are told to stop."""

import json
import random
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from cans_client import Client
from support import raw
from support.health import NOT_SERVING, health
from support.linalg import gaussian, is_polar_factor
from support.programs import CANS, ROOT, Server, wait_until
from support.raw import Stream, job, pb

VICTIM = """
import sys, time, types
from support import raw, linalg
messages = raw.job(1, linalg.gaussian(32, 512, 512), orthogonalize=raw.IDENTITY)
connection = raw.channel(types.SimpleNamespace(address=sys.argv[1]))
stream = raw.Stream(connection).send(*(messages[:9] if sys.argv[2] == "upload" else messages))
if sys.argv[2] == "download":
    next(stream.call)
time.sleep(120)
"""


@pytest.mark.parametrize(
    ("stage", "sign"),
    [
        ("upload", "cans_memory_reserved_bytes"),
        ("queue", "cans_queue_depth"),
        ("download", "cans_batch_size_count"),
    ],
)
def test_a_killed_client_leaves_nothing_behind(stage, sign):
    with Server(
        "--max-batch-bytes=1GiB", f"--max-batch-delay={3 if stage == 'queue' else 0}"
    ) as server:
        path = f"{ROOT}/tests:{ROOT}/client/python/src"
        with subprocess.Popen(
            [sys.executable, "-c", VICTIM, server.address, stage], env={"PYTHONPATH": path}
        ) as victim:
            try:
                wait_until(lambda: server.metric(sign))
            finally:
                victim.kill()
        server.wait_idle()
        assert (
            server.metric("cans_requests_total", operation="orthogonalize", code="CANCELLED") == 1
        )
        assert server.metric("cans_batch_size_count") == (stage == "download")
        a = gaussian(9, 5)
        assert is_polar_factor(Client(server.address).orthogonalize(a), a)


def test_ten_thousand_random_cancellations():
    a = gaussian(24, 16)
    messages = [m.SerializeToString() for i in range(2) for m in job(i, a, size=600)]
    unary = pb.OrthogonalizeRequest(
        tensor={"dtype": "DTYPE_F32", "shape": a.shape, "data": a.tobytes()}
    )

    def cancel_many(seed):
        choose = random.Random(seed)
        with raw.channel(server) as connection:
            for _ in range(1250):
                if choose.random() < 0.3:
                    call = connection.unary_unary(raw.SERVICE + "Orthogonalize").future(
                        unary.SerializeToString()
                    )
                else:
                    call = Stream(connection).send(*messages[: choose.randint(0, len(messages))])
                time.sleep(choose.random() * 0.004)
                call.cancel()

    with Server() as server, Client(server.address) as client, ThreadPoolExecutor(8) as pool:
        storms = [pool.submit(cancel_many, seed) for seed in range(8)]
        expected = client.orthogonalize(a)
        while not all(storm.done() for storm in storms):
            assert np.array_equal(client.orthogonalize(a), expected)
            time.sleep(0.02)
        for storm in storms:
            storm.result()
        server.wait_idle()
        assert server.metric("cans_requests_total", code="CANCELLED") > 1000


@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGTERM], ids=["SIGKILL", "SIGTERM"])
def test_losing_one_of_two_replicas_under_load_loses_no_job(ending):
    """The C++ client, through `cans bench`, and the Python client at once."""
    matrices = [gaussian(200, 24, seed=i) for i in range(12)]
    with (
        Server("--threads=1") as doomed,
        Server("--threads=1") as survivor,
        ThreadPoolExecutor(1) as pool,
    ):
        target = f"{doomed.address},{survivor.address}"
        flags = [
            "--shape=32x32,4200x16",
            "--dtype=f32",
            "--concurrency=4",
            "--duration=4s",
            "--warmup=0",
            "--json",
        ]
        command = [CANS, "bench", f"--server={target}", *flags]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as bench, Client(target) as client:
            expected = client.orthogonalize_many(matrices)

            def keep_checking():
                while bench.poll() is None:
                    assert all(map(np.array_equal, client.orthogonalize_many(matrices), expected))

            checking = pool.submit(keep_checking)
            wait_until(lambda: doomed.metric("cans_received_bytes_total") > 1e6)
            assert bench.poll() is None
            doomed.process.send_signal(ending)
            assert doomed.process.wait(60) == (0 if ending == signal.SIGTERM else -ending)
            summary = json.loads(bench.communicate(timeout=60)[0])
            checking.result()
    assert (bench.returncode, summary["errors"]) == (0, 0)
    assert summary["requests"] > 0
    assert all(map(is_polar_factor, expected, matrices))


def test_one_call_is_spread_over_the_replicas():
    with Server() as one, Server() as other, Client([one.address, other.address]) as client:
        # Both must be connected first. Retractions are counted apart.
        wait_until(
            lambda: (
                client.retract(np.eye(2)).any()
                and all(s.metric("cans_flops_total") for s in (one, other))
            )
        )
        client.orthogonalize_many([gaussian(8 + i, 8) for i in range(10)])
        wait_until(lambda: one.answered() + other.answered() == 10)
        assert one.answered() == 5


def test_sigterm_finishes_accepted_work_and_takes_no_more():
    a = gaussian(30, 10)
    head, *chunks = job(1, a, size=400)
    with Server() as server, raw.channel(server) as connection:
        stream = Stream(connection).send(head, chunks[0])
        wait_until(lambda: server.metric("cans_memory_reserved_bytes"))
        server.process.terminate()
        wait_until(lambda: health(connection) == NOT_SERVING)
        answers = stream.send(*job(2, a), *chunks[1:]).results(2)
        assert is_polar_factor(answers[1][1].reshape(a.shape), a)
        assert (answers[2][0].code, answers[2][0].retryable) == (14, True)
        assert server.process.wait(60) == 0
        stream.close()


def test_sigterm_gives_up_at_its_deadline():
    with Server("--shutdown-timeout=100ms") as server, raw.channel(server) as connection:
        stream = Stream(connection).send(*job(1, gaussian(64, 512, 512), orthogonalize=raw.SLOW))
        wait_until(lambda: server.metric("cans_queue_depth"))
        server.process.terminate()
        assert server.process.wait(60) == 0
        assert server.records("cancelling the jobs that outlasted --shutdown-timeout")
        stream.close()
