"""Forks at seeded random moments, from several threads, beside every kind of call in flight.

Arguments: a server, the number of forks, a seed, and the modules to import first, in order.
"""

import faulthandler
import importlib
import os
import random
import signal
import sys
import threading
import time
import traceback
import warnings

SERVER, FORKS, SEED = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
for name in sys.argv[4:]:
    importlib.import_module(name)

import numpy as np  # noqa: E402
import torch  # noqa: E402

from cans_client import CansError, Client  # noqa: E402
from cans_client.torch import Muon  # noqa: E402
from support.linalg import gaussian  # noqa: E402
from support.training import assert_same, train, weights  # noqa: E402

warnings.simplefilter("ignore", DeprecationWarning)  # From 3.12, of a fork beside threads.
SHAPES = [(48, 32), (16, 64), (16, 64)]  # Too small for OpenMP, which a child may not use.
MATRICES = [gaussian(*shape) for shape in [(9, 4), (64, 64), (300, 200), (5000, 60)]]
remote, here = Client(SERVER), Client()
EXPECTED = [here.orthogonalize(each) for each in MATRICES]
done, counts, in_flight = threading.Event(), dict.fromkeys(["futures", "calls", "steps"], 0), []


def check(client, i):
    assert np.array_equal(client.orthogonalize(MATRICES[i], timeout=60), EXPECTED[i])


def futures(client, choose):
    while not done.is_set():
        picked = choose.choices(range(len(MATRICES)), [8, 8, 2, 1], k=12)
        submitted = [client.submit_orthogonalize(MATRICES[i]) for i in picked]
        in_flight[:] = submitted
        for i, future in zip(picked, submitted, strict=True):
            assert np.array_equal(future.result(120).value, EXPECTED[i])
        counts["futures"] += len(picked)


def calls(client, choose):
    while not done.is_set():
        with Client(SERVER) if choose.random() < 0.1 else Client() as new:
            check(choose.choice([client, new]), choose.randrange(len(MATRICES)))
        counts["calls"] += 1


def delayed_steps():
    params, control = weights(*SHAPES), weights(*SHAPES)
    ours, theirs = Muon(params, server=remote, delay=True), Muon(control, delay=True)
    while not done.is_set():
        for optimizer, each in ((ours, params), (theirs, control)):
            train(optimizer, each, [counts["steps"]])
        assert_same(params, control)
        counts["steps"] += 1


def child(choose):
    """It ignores the package, or uses what it has inherited, or makes its own."""
    faulthandler.register(signal.SIGALRM, chain=True)  # A child that hangs shows where.
    signal.alarm(100)
    kind = choose.randrange(5)
    if kind == 1:
        check(choose.choice([remote, here]), choose.randrange(len(MATRICES)))
    elif kind == 2:
        future = choose.choice([remote, here, Client(SERVER)]).submit_orthogonalize(MATRICES[1])
        assert np.array_equal(future.result().value, EXPECTED[1])
    elif kind == 3:
        assert all(isinstance(each.exception(), CansError | None) for each in in_flight)
        remote.close()
    elif kind == 4:
        params = weights(*SHAPES)
        optimizer = Muon(params, server=remote, delay=True)
        train(optimizer, params, range(2))
        optimizer.flush()


def forks(count, choose):
    for number in range(count):
        time.sleep(choose.random() * 0.02)
        if choose.random() < 0.2:
            check(here, 2)  # On the main thread, this starts OpenMP's threads.
        seed = choose.random()
        if (pid := os.fork()) == 0:
            try:
                child(random.Random(seed))
            except BaseException:
                traceback.print_exc()
                os._exit(1)
            os._exit(0)
        status = os.waitpid(pid, 0)[1]
        assert status == 0, f"child {number} ended with {os.waitstatus_to_exitcode(status)}"


def fail(problem):
    traceback.print_exception(problem.exc_value)
    os._exit(1)


threading.excepthook = fail
seeded = [random.Random(f"{SEED} {i}") for i in range(6)]
work = [(futures, remote, seeded[0]), (futures, here, seeded[1]), (calls, remote, seeded[2])]
threads = [
    threading.Thread(target=f, args=rest, daemon=True) for f, *rest in [*work, [delayed_steps]]
]
other = threading.Thread(target=forks, args=(FORKS // 2, seeded[3]), daemon=True)
# PyTorch imports more on first use, and a child would inherit the lock of an import under way.
train(Muon(warm := weights((2, 2))), warm, [0])
assert_same(torch.ones(1), torch.ones(1))
for thread in [*threads, other]:
    thread.start()
forks(FORKS - FORKS // 2, seeded[4])
other.join()
done.set()
for thread in threads:
    thread.join()
assert all(counts.values())
print(FORKS, "forks beside", counts)
