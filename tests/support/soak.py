"""Two replicas and their clients, under seeded kills, freezes, thaws and reloads.

Run as a program, it is one client: it checks every result against an SVD until its input ends.
"""

import collections
import contextlib
import json
import random
import select
import signal
import subprocess
import sys
import time

import numpy as np

from cans_client import Client, Tls
from support.certificates import issue, make_authority
from support.linalg import gaussian, is_polar_factor
from support.programs import CANS, ROOT, Server

STALL_SECONDS = 1


def check_until_told(target, authority):
    shapes = [(8, 4), (3, 64, 48), (300, 100), (6000, 48), (200, 400)]
    matrices = [gaussian(*shape, seed=seed) for seed, shape in enumerate(shapes)]
    with Client(target, tls=Tls(authority), token="kept", retry_for=120) as client:
        expected = client.orthogonalize_many(matrices)
        assert all(map(is_polar_factor, expected, matrices))
        checked = len(matrices)
        while not select.select([sys.stdin], [], [], 0)[0]:
            assert all(map(np.array_equal, client.orthogonalize_many(matrices), expected))
            assert np.array_equal(client.orthogonalize(matrices[2]), expected[2])
            checked += len(matrices) + 1
    print(json.dumps({"requests": checked, "errors": 0}))


class Cluster:
    """The first replica is never killed or frozen. Nor are the first Python and C++ clients."""

    def __init__(self, folder, seconds, stack):
        self.folder, self.stack = folder, stack
        make_authority(folder, "soak")
        (folder / "tokens").write_text("kept\n")
        self.flags = [
            *issue(folder, "soak", "server"),
            f"--token-file={folder}/tokens",
            f"--stall-timeout={STALL_SECONDS}s",
            "--threads=1",
            "--memory-budget=32MiB",
        ]
        self.replicas = [stack.enter_context(Server(*self.flags)) for _ in range(2)]
        self.target = ",".join(replica.address for replica in self.replicas)
        load = ["--shape=32x32,4200x16", "--dtype=f32", "--concurrency=2", "--warmup=0", "--json"]
        access = [f"--tls-ca={folder}/soak-ca.pem", f"--token-file={folder}/tokens"]
        self.bench = [CANS, "bench", f"--server={self.target}", *access, *load, "--retry-for=120s"]
        self.clients = [
            self.start(self.python()),
            self.start([*self.bench, f"--duration={seconds}s"]),
            self.start(self.python()),
        ]
        self.frozen = {}

    def python(self):
        return [sys.executable, __file__, self.target, f"{self.folder}/soak-ca.pem"]

    def start(self, command):
        path = {"PYTHONPATH": f"{ROOT}/tests:{ROOT}/client/python/src", "OMP_NUM_THREADS": "1"}
        process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=path)
        self.stack.enter_context(process)
        self.stack.callback(process.kill)
        return process

    def kill_a_client(self, _):
        victim = self.clients.pop()
        assert victim.poll() is None, "a client failed"
        victim.kill()
        self.clients.append(self.start(self.python()))

    def freeze_a_client(self, seconds):
        self.freeze(self.clients[-1], seconds)

    def kill_the_replica(self, _):
        self.replicas[1].kill()
        again = Server(*self.flags, f"--listen={self.replicas[1].address}")
        self.replicas[1] = self.stack.enter_context(again)

    def freeze_the_replica(self, seconds):
        self.freeze(self.replicas[1].process, seconds)

    def reload(self, _):
        issue(self.folder, "soak", "server")
        for replica in self.replicas:
            replica.process.send_signal(signal.SIGHUP)

    def freeze(self, process, seconds):
        process.send_signal(signal.SIGSTOP)
        self.stack.callback(process.send_signal, signal.SIGCONT)
        self.frozen[process] = time.monotonic() + seconds

    def thaw(self, now):
        for process in [each for each, until in self.frozen.items() if until <= now]:
            process.send_signal(signal.SIGCONT)
            del self.frozen[process]


def soak(folder, seconds, longest_freeze, seed=0):
    """Return how often each thing happened. Raises if a result is wrong, lost or left reserved."""
    choose, counts = random.Random(seed), collections.Counter()
    with contextlib.ExitStack() as stack:
        cluster = Cluster(folder, seconds, stack)
        faults = [
            cluster.kill_a_client,
            cluster.freeze_a_client,
            cluster.kill_the_replica,
            cluster.freeze_the_replica,
            cluster.reload,
        ]
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            for fault in choose.sample(faults, len(faults)):
                time.sleep(choose.uniform(0.2, 1.5) * max(1, longest_freeze / 8))
                cluster.thaw(time.monotonic())
                fault(choose.uniform(0.1, longest_freeze))
                counts[fault.__name__] += 1
        cluster.thaw(float("inf"))
        for client in cluster.clients:
            summary = json.loads(client.communicate(timeout=180)[0])
            assert (client.returncode, summary["errors"]) == (0, 0), summary
            counts["results_checked"] += summary["requests"]
        for replica in cluster.replicas:
            replica.wait_idle()
        assert cluster.replicas[0].metric("cans_reloads_total") == counts["reload"]
    return counts


if __name__ == "__main__":
    check_until_told(*sys.argv[1:])
