"""A real cansd over loopback: batching, wake-ups and the offload model."""

import functools
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from subprocess import PIPE

import numpy as np
import torch

from cans_client import Client
from native import Job
from rivals import FASTEST
from stopwatch import label, race, table
from support.programs import Server, cans_json


def batching():
    flags = ["--shape=64x64,64x128", "--concurrency=64", "--duration=5s"]
    with Server() as server:
        s = cans_json("bench", "--server", server.address, *flags)
    row = (
        s["errors"],
        f"{s['matrices_per_second']:.0f}",
        f"{s['mean_batch_size']:.1f}",
        *(f"{s['latency_ms'][rank]:.1f}" for rank in ("p50", "p99")),
    )
    header = ["Errors", "Matrices/s", "Mean batch", "p50, ms", "p99, ms"]
    table(f"`cans bench {' '.join(flags)}`", header, [row])


def idle():
    """A call after an idle second, beside the machine's own delay in waking two processes."""
    rate, calls = 0.95, 105

    def bare_echo():
        with subprocess.Popen("cat", stdin=PIPE, stdout=PIPE, bufsize=0) as cat:
            for due in time.perf_counter() + np.arange(0.5, calls) / rate:
                time.sleep(max(0, due - time.perf_counter()))
                cat.stdin.write(b"x")
                cat.stdout.read(1)
                yield (time.perf_counter() - due) * 1e3

    with Server() as server, ThreadPoolExecutor() as pool:
        echo = pool.submit(list, bare_echo())
        flags = ["--shape=64x64", f"--rate={rate}", f"--duration={calls / rate:.0f}s"]
        ours = cans_json("bench", "--server", server.address, *flags, timeout=200)["latency_ms"]
    floor = np.percentile(echo.result(), [50, 95, 99], method="inverted_cdf")
    rows = [
        (f"`cans bench {' '.join(flags)}`", *(f"{ours[p]:.2f}" for p in ("p50", "p95", "p99"))),
        ("One byte through `cat`", *(f"{value:.2f}" for value in floor)),
    ]
    table("After an idle second", ["Call", "p50, ms", "p95, ms", "p99, ms"], rows)


def offload():
    """Check time = latency + 2·bytes / link + flops / rate, with each constant measured apart."""

    def flops(n, m):
        return 3 * (m + n) * n * n

    def rows():
        echo = functools.partial(client.orthogonalize, coefficients=[[1]], normalization="none")
        large, sample = torch.randn(2048, 2048).bfloat16(), torch.randn(640, 1280).bfloat16()
        for shape in [(256, 256), (128, 8192), (768, 768), (768, 3072)]:
            x = torch.randn(shape).bfloat16()
            t = race(
                {
                    "latency": functools.partial(echo, torch.ones(1, 1)),
                    "link": functools.partial(echo, large),
                    "rate": Job(sample, **FASTEST),
                    "actual": functools.partial(client.orthogonalize, x, **FASTEST),
                },
                5,
            )
            latency, link, rate = (
                t["latency"].median,
                2 * large.nbytes / t["link"].median,
                flops(640, 1280) / t["rate"].median,
            )
            model = latency + 2 * x.nbytes / link + flops(*shape) / rate
            yield (
                label(shape),
                f"{link / 1e9:.2f}",
                f"{rate / 1e9:.0f}",
                f"{model * 1e3:.4g} ms",
                t["actual"],
            )

    with Server() as server, Client(server.address) as client:
        table(
            "The offload model on loopback",
            ["Shape", "Link, GB/s", "GFLOP/s", "Model", "Measured"],
            rows(),
        )
