"""What is particular to the engine in this process. test_client.py runs on it too."""

import dataclasses
import os
import signal
import sys
import threading

import numpy as np
import pytest
import torch

from cans_client import Client, polar
from cans_client._engine import _native
from support.linalg import gaussian, is_polar_factor
from support.programs import ROOT, run

SLOW = {"preset": "classic", "steps": 64, "precision": "f64"}


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"tolerance": 0.01, "interval": (0.5, 20), "degree": 3, "precision": "f64"},
        {"steps": 4, "delta": 0.2, "normalization": "frobenius", "min_norm": 100},
        {"degree": [5, 3, 3], "method": "fastest"},
        {"preset": "muon", "steps": 3},
        {"coefficients": [[1.5, -0.5], [2]], "safety_factor": 1.1, "min_norm": 50},
        {"coefficients": [[1.5, -0.5]], "normalization": "gelfand"},
    ],
)
def test_every_option_gives_the_servers_bits_and_report(client, options):
    a, retraction = gaussian(2, 40, 24), {"step_size": 0.3, "project": True, "tolerance": 0.01}
    for call in (
        lambda c: c.submit_orthogonalize(a, **options),
        lambda c: c.submit_retract(a, a[::-1], **retraction),
    ):
        ours, theirs = (call(each).result() for each in (Client(), client))
        assert np.array_equal(ours.value, theirs.value)
        untimed = {"queue_seconds": 0, "compute_seconds": 0}
        assert dataclasses.replace(ours.report, **untimed) == dataclasses.replace(
            theirs.report, **untimed
        )


@pytest.mark.parametrize(
    "query", [{"steps": 5, "delta": 0.1}, {"interval": (0.01, 3), "delta": 1e-3}]
)
@pytest.mark.parametrize("method", ["polynomial", "fastest"])
def test_schedules_are_the_servers(client, query, method):
    assert Client().schedule(**query, method=method) == client.schedule(**query, method=method)


def test_it_follows_the_trainers_threads():
    before, a, results = torch.get_num_threads(), gaussian(400, 300), []
    try:
        for threads, text in [(1, "1 thread"), (3, "3 threads")]:
            torch.set_num_threads(threads)
            assert Client().info().devices[0].endswith(text)
            results.append(Client().orthogonalize(a))
    finally:
        torch.set_num_threads(before)
    assert np.array_equal(*results)
    program = "import cans_client; print(cans_client.Client().info().devices)"
    env = {"OMP_NUM_THREADS": "5", "PYTHONPATH": str(ROOT / "client/python/src")}
    assert "5 threads" in run(sys.executable, "-c", program, env=env).stdout


def test_the_variables_that_kubernetes_sets_for_a_service_called_cansd_change_nothing(monkeypatch):
    monkeypatch.setenv("CANSD_PORT", "tcp://10.0.0.1:50051")
    monkeypatch.setenv("PATH", "/nonexistent")
    assert is_polar_factor(polar(a := gaussian(6, 4))[0], a)


def test_other_threads_run_meanwhile_and_ctrl_c_stops_it():
    a = gaussian(2000, 2000)
    stack = np.stack([a] * 24)  # Many minutes of work. The timer's thread needs the GIL to end it.
    threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        Client().orthogonalize(stack, **SLOW)
    assert is_polar_factor(Client().orthogonalize(a[:9, :4]), a[:9, :4])


FORK = """
import os, sys, torch, cans_client
a = torch.randn(300, 300)
(a @ a).sum()  # OpenMP has threads now, which the child will lack.
client, a = cans_client.Client(), a.numpy()
expected = client.submit_orthogonalize(a).result().value
client.orthogonalize(a)
if os.fork() == 0:
    sys.exit(int((client.orthogonalize(a) != expected).any()))
sys.exit(os.waitstatus_to_exitcode(os.wait()[1]))
"""


def test_a_forked_child_computes_on_its_own_threads_and_exits():
    run(sys.executable, "-c", FORK, env={"PYTHONPATH": str(ROOT / "client/python/src")})


def test_the_extension_exports_its_entry_point_alone():
    symbols = run("nm", "-D", "--defined-only", "--format=just-symbols", _native.__file__)
    assert symbols.stdout.split() == ["PyInit__native"]
    needed = run("ldd", _native.__file__).stdout
    assert not [name for name in ("protobuf", "grpc") if name in needed]
