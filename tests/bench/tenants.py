"""One server, shared: a small job beside a large one, overload, and faults."""

import functools
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import torch

from cans_client import Client
from native import Job
from stopwatch import race, ratio, table
from support.linalg import gaussian
from support.programs import Server, cans_json
from support.soak import soak


def isolation():
    large, small = gaussian(2500, 2500, dtype=np.float64), gaussian(8, 4)
    with (
        Server() as server,
        Client(server.address) as one,
        Client(server.address) as other,
        ThreadPoolExecutor() as pool,
    ):
        through = functools.partial(one.orthogonalize, large)
        alone = race({"server": through, "engine": Job(torch.from_numpy(large))}, 3)
        other.orthogonalize(small)
        latencies, began = [], time.perf_counter()
        running = pool.submit(through)
        while not running.done():
            start = time.perf_counter()
            other.orthogonalize(small)
            latencies.append((time.perf_counter() - start) * 1e3)
            time.sleep(0.01)
        shared = time.perf_counter() - began
        running.result()
    p50, p99 = np.percentile(latencies, [50, 99])
    rows = [
        (f"8 × 4 beside it, {len(latencies)} calls", f"p50 {p50:.2f} ms, p99 {p99:.2f} ms"),
        ("The large one, meanwhile", f"{shared:.2f} s"),
        ("The large one alone", alone["server"]),
        ("The same, over the bare engine's time", ratio(alone["server"], alone["engine"])),
    ]
    table("A small job beside another client's 2500 × 2500 in f64", ["Job", "Time"], rows)


def overload():
    """Python's futures, offered at several times what the server can do."""
    x, seconds = gaussian(512, 512), 8
    with Server() as server, Client(server.address) as client:
        capacity = 1 / race({"": functools.partial(client.orthogonalize, x)}, 9)[""].median

        def rows():
            for factor in (2, 5):
                futures, start = [], time.perf_counter()
                for due in np.arange(0, seconds, 1 / (factor * capacity)):
                    time.sleep(max(0, start + due - time.perf_counter()))
                    futures.append(client.submit_orthogonalize(x, timeout=1))
                answered = sum(future.exception() is None for future in futures)
                load = [f"--rate={factor * capacity}", f"--duration={seconds}s", "--timeout=1s"]
                same = ["--shape=512x512", "--dtype=f32", "--exact", "--warmup=0"]
                cpp = cans_json("bench", "--server", server.address, *same, *load)
                counts = (answered, cpp["requests"] - cpp["errors"])
                yield f"{factor}×", *(f"{each / seconds / capacity:.0%}" for each in counts)

        header = ["Offered", "Answered, from Python", "From C++"]
        table("Overload with a 1 s timeout, as shares of the server's rate", header, rows())


def faults():
    with tempfile.TemporaryDirectory() as folder:
        counts = soak(Path(folder), seconds=300, longest_freeze=20)
    rows = [(name.replace("_", " "), count) for name, count in sorted(counts.items())]
    table("Five minutes of faults: nothing wrong, lost or left reserved", ["Event", "Count"], rows)
